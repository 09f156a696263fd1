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
    "bayes.check": ["check_quadrature"],
    "bayes.distributions": ["PPI", "RPPI"],
    "bayes.initial": ["initvals"],
    "bayes.multinomial": ["RPPIMultinomial"],
    "bayes.priors": ["default_priors"],
    "bayes.quadrature": ["Quadrature"],
    "bayes.score_matching": ["ScoreMatching"],
    "workflow.comparison": ["Comparison", "compare"],
    "workflow.generalised": ["sample_score_matching"],
    "workflow.latent": ["sample_latent"],
    "workflow.storage": ["load"],
}
__all__ = ["ConvergenceError", "InputError", "RPPIError", "RPPIWarning"]
__all__ += [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
