"""The RPPI distribution and robust score matching for compositional data, for PyMC."""

from importlib import import_module
from typing import Any

from pymc_rppi._version import __version__ as __version__
from pymc_rppi.errors import ConvergenceError, InputError, RPPIError, RPPIWarning

# Names load on first use, so that the point estimators never import PyMC.
_HOMES = {
    "data": ["Compositions", "example_data", "read_table"],
    "density": ["count_logp", "log_normalizer", "simulate"],
    "estimators": ["Estimate", "alr_sme", "clr_sme", "robust_alr_sme", "sqrt_sme", "tune_c"],
    "bayes": ["PPI", "RPPI", "Quadrature", "RPPIMultinomial", "ScoreMatching", "default_priors", "initvals"],
    "workflow": ["Comparison", "compare", "load", "sample_latent", "sample_score_matching"],
}
__all__ = ["ConvergenceError", "InputError", "RPPIError", "RPPIWarning"]
__all__ += [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
