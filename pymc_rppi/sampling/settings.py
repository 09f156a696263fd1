"""The sampler arguments of a whole fit, checked before any work. Each is either used or refused."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from pymc_rppi.errors import InputError
from pymc_rppi.limits import DRAWS
from pymc_rppi.threads import available_cores

_COMMON = (
    "draws",
    "tune",
    "chains",
    "cores",
    "target_accept",
    "max_treedepth",
    "discard_tuned_samples",
    "nuts_sampler",
)
_NESTED = ("nuts", "nuts_sampler_kwargs")
_PYMC_ONLY = ("compile_kwargs", "mp_ctx", "blas_cores", "callback")

# Sound posteriors need trees of depth 3 to 6 in nutpie's whitened coordinates, and a hard one must not run
# for hours. The other samplers are not whitened, and those in JAX start without a mass matrix.
_DEFAULT_DEPTH = {"nutpie": 7, "pymc": 8, "numpyro": 10, "blackjax": 10}
_DEEPEST = 30
DEPTH_NAMES = {"nutpie": "maxdepth", "numpyro": "max_tree_depth", "blackjax": "max_num_doublings"}
_SYNONYMS = dict.fromkeys(DEPTH_NAMES.values(), "max_treedepth")

JAX_DRIVER_OPTIONS = (
    "chain_method",
    "jitter",
    "keep_untransformed",
    "postprocessing_backend",
    "postprocessing_chunks",
    "postprocessing_vectorize",
)
_NUTS_OPTIONS = {
    "nutpie": (),
    "pymc": ("Emax", "adapt_step_size", "early_max_treedepth", "gamma", "k", "step_rand", "step_scale", "t0"),
    "numpyro": (
        "adapt_mass_matrix",
        "adapt_step_size",
        "dense_mass",
        "find_heuristic_step_size",
        "forward_mode_differentiation",
        "inverse_mass_matrix",
        "regularize_mass_matrix",
        "step_size",
        *JAX_DRIVER_OPTIONS,
    ),
    "blackjax": ("divergence_threshold", "initial_step_size", "is_mass_matrix_diagonal", *JAX_DRIVER_OPTIONS),
}


@dataclass(frozen=True)
class Settings:
    """Checked sampler arguments.

    `nuts` holds the options that are particular to the sampler, and `others` those for ``pm.sample``.
    `given` names the settings that the user chose, which are never changed. `label` is the progress bar's.
    """

    draws: int = 1000
    most_draws: int = 4000  # of a chain that is extended
    tune: int = 500
    chains: int = 4
    cores: int = field(default_factory=available_cores)
    target_accept: float = 0.9
    least_target_accept: float = 0.0  # of one that the pilot runs choose
    max_treedepth: int = _DEFAULT_DEPTH["nutpie"]
    discard_tuned_samples: bool = True
    progressbar: bool = True
    nuts_sampler: str = "nutpie"
    nuts: dict[str, Any] = field(default_factory=dict)
    others: dict[str, Any] = field(default_factory=dict)
    given: frozenset[str] = frozenset()
    label: str = "Sampling"

    def with_defaults(self, **defaults: Any) -> "Settings":
        """Other values for those of these settings that the user did not choose."""
        return replace(self, **{name: value for name, value in defaults.items() if name not in self.given})

    @classmethod
    def from_arguments(
        cls, progressbar: bool, arguments: Mapping[str, Any], own_model: bool = False
    ) -> "Settings":
        """Read the arguments in any of the forms that ``pm.sample`` takes, in PyMC 5 or 6.

        With a user's `own_model`, any that are not known here are for PyMC's own samplers.
        """
        arguments = _without_output_options(arguments)
        if not own_model and (unknown := arguments.keys() - {*_COMMON, *_NESTED, *_PYMC_ONLY}):
            raise InputError(
                f"Unknown argument '{min(unknown)}'. The sampler takes {', '.join(_COMMON)}, and pm.sample's "
                f"{', '.join(_NESTED + _PYMC_ONLY)}."
            )
        common = {name: arguments[name] for name in _COMMON if name in arguments}
        others = {name: x for name, x in arguments.items() if name not in (*_COMMON, *_NESTED)}
        nuts: dict[str, Any] = {}
        for name, value in _nested_options(arguments, _NESTED):
            home = common if name in ("target_accept", "max_treedepth") else nuts
            if home.setdefault(name, value) is not value and np.any(home[name] != value):
                raise InputError(f"{name} is given twice, as {home[name]!r} and {value!r}. Give it once.")
        sampler = common.get("nuts_sampler", "pymc" if others or (own_model and nuts) else "nutpie")
        if not isinstance(sampler, str) or sampler not in _DEFAULT_DEPTH:
            raise InputError(f"nuts_sampler must be one of {tuple(_DEFAULT_DEPTH)}, not {sampler!r}.")
        settings = cls(
            **{"nuts_sampler": sampler, "max_treedepth": _DEFAULT_DEPTH[sampler], **common},
            progressbar=bool(progressbar),
            nuts=nuts,
            others=others,
            given=frozenset(common),
        )
        settings._check_values()
        settings._check_sampler()
        return settings

    def _check_values(self) -> None:
        for name, least in (("draws", 4), ("tune", 1), ("chains", 1), ("cores", 1), ("max_treedepth", 1)):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
                raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
        if (int(self.draws) + int(self.tune)) * int(self.chains) > DRAWS:
            raise InputError(f"At most {DRAWS:,} draws are allowed over all chains, tuning included.")
        if self.max_treedepth > _DEEPEST:
            raise InputError(f"max_treedepth must be at most {_DEEPEST}: each level doubles a draw's work.")
        if not (isinstance(self.target_accept, float) and 0 < self.target_accept < 1):
            raise InputError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")
        if self.discard_tuned_samples not in (True, False):
            raise InputError(
                f"discard_tuned_samples must be True or False, not {self.discard_tuned_samples!r}."
            )

    def _check_sampler(self) -> None:
        sampler = self.nuts_sampler
        if self.others and sampler != "pymc":
            raise InputError(
                f"'{min(self.others)}' is for pm.sample's own NUTS, and {sampler} would ignore it. Leave it "
                "out, or pass nuts_sampler='pymc'."
            )
        if unknown := self.nuts.keys() - set(_NUTS_OPTIONS[sampler]):
            taken = ", ".join(("target_accept", "max_treedepth", *_NUTS_OPTIONS[sampler]))
            raise InputError(
                f"nuts_sampler='{sampler}' cannot take the option '{min(unknown)}' here. In nuts and "
                f"nuts_sampler_kwargs it takes {taken}. For another sampler's options, give nuts_sampler."
            )
        if sampler in ("numpyro", "blackjax"):
            if not self.discard_tuned_samples:
                raise InputError(
                    f"PyMC does not keep the tuning draws of {sampler}, so discard_tuned_samples=False needs "
                    "nuts_sampler='nutpie' or 'pymc'."
                )
            if find_spec(sampler) is None:
                raise InputError(f"nuts_sampler='{sampler}' needs that package: pip install {sampler}.")


def _without_output_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Drop what is None, and the options of ``pm.sample`` that ask for what a whole fit does anyway."""
    rest = {name: value for name, value in arguments.items() if value is not None}
    rest.pop("compute_convergence_checks", None)  # PyMC's never run, and the fit's own always do
    if not rest.pop("return_inferencedata", True):
        raise InputError(
            "return_inferencedata=False cannot be used: the checks are attributes of the DataTree."
        )
    if unknown := _as_mapping(rest.pop("idata_kwargs", {}), "idata_kwargs").keys() - {"log_likelihood"}:
        raise InputError(
            f"'{min(unknown)}' in idata_kwargs cannot be used: a whole fit makes its own groups and labels."
        )
    return rest


def _nested_options(arguments: Mapping[str, Any], groups: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    """The options in these dictionaries, and in the `nuts_kwargs` inside them, under PyMC's names."""
    for group in groups:
        options = _as_mapping(arguments.get(group, {}), group)
        for name, value in options.items():
            if value is not None and name == "nuts_kwargs":
                yield from _nested_options(options, (name,))
            elif value is not None:
                yield _SYNONYMS.get(name, str(name)), value


def _as_mapping(value: Any, name: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dictionary, not {value!r}.")
    return value
