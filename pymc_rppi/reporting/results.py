"""What a comparison found, as plain values that the tables, plots and writers take."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from pymc_rppi.data import Compositions
from pymc_rppi.errors import InputError, name_some
from pymc_rppi.estimators import Estimate
from pymc_rppi.formula.contrasts import checked_kind
from pymc_rppi.formula.design import Design
from pymc_rppi.reporting.draws import Loo, Sensitivity, loo, prior_sensitivity
from pymc_rppi.reporting.effects import effects
from pymc_rppi.reporting.failures import Log
from pymc_rppi.reporting.interactions import interactions
from pymc_rppi.reporting.methods import LIKELIHOODS, METHODS, Choices, most_trusted
from pymc_rppi.reporting.parameters import parameter_names
from pymc_rppi.sampling.datatrees import values_in
from pymc_rppi.threads import available_cores

Value = TypeVar("Value")
COMBINED_SDS, LATENT_SDS = "the two fits' combined sds", "the latent fit's sds"
INTERACTIONS = "table of interactions"
SCORES, PATH, EFFECTS = "table of held-out scores", "path over c", "table of effects"


@dataclass
class Results:
    """The fits, and what has been computed from them. A method that failed is absent, and `log` says why."""

    data: Compositions
    design: Design | None
    choices: Choices
    seed: int
    estimates: dict[str, Estimate] = field(default_factory=dict)
    posteriors: dict[str, xr.DataTree] = field(default_factory=dict)
    log: Log = field(default_factory=Log)
    computed: dict[str, Any] = field(default_factory=dict)
    cores: int = field(default_factory=available_cores)
    contrasts: str = "baseline"
    latent_prior: str = "pairwise"
    shift_unit: str = COMBINED_SDS

    def once(self, what: str, work: Callable[[], Value]) -> Value | None:
        """Compute something on first use. If that fails, it is None from then on."""
        if what not in self.computed:
            self.computed[what] = self.log.attempt(what, work)
        return self.computed[what]

    @property
    def scores(self) -> pd.DataFrame | None:
        return self.computed.get(SCORES)

    @property
    def path(self) -> pd.DataFrame | None:
        return self.computed.get(PATH)

    @property
    def fits(self) -> dict[str, xr.DataTree | Estimate]:
        """Each method's posterior or, failing that, its estimate."""
        found = self.estimates | self.posteriors
        return {method: found[method] for method in METHODS if method in found}

    @property
    def parameters(self) -> pd.Index:
        """The names of the columns of `parameter_draws`."""
        return parameter_names(self.data.parts, self.choices.beta_ref == "free")

    def prior(self, method: str) -> str:
        return self.posteriors[method].attrs.get("prior", METHODS[method].prior)

    def choose(self, method: str | None) -> str:
        """The method that the user named or, by default, the most trusted one that was fitted."""
        if method is None:
            return most_trusted(self.fits)
        if not isinstance(method, str) or method not in self.fits:
            raise InputError(f"method must be one of {name_some(self.fits)}; got {method!r}.")
        return method

    def loo(self) -> dict[str, Loo]:
        def of(tree: xr.DataTree) -> Loo:
            return loo(values_in(tree, "log_likelihood", "counts"))

        return self._for_each("PSIS-LOO score", of, (m for m in LIKELIHOODS if m in self.posteriors))

    def sensitivity(self) -> dict[str, Sensitivity]:
        with_prior = (method for method, tree in self.posteriors.items() if "log_prior" in tree.children)
        return self._for_each("prior sensitivity", prior_sensitivity, with_prior)

    def effects(self, contrasts: str | None = None) -> dict[str, pd.DataFrame]:
        work = partial(effects, contrasts=checked_kind(self.contrasts if contrasts is None else contrasts))
        return self._for_each(self.effects_name(contrasts), work, () if self.design is None else self.fits)

    def interactions(self) -> dict[str, pd.DataFrame]:
        return self._for_each(INTERACTIONS, interactions, self.fits)

    def effects_name(self, contrasts: str | None) -> str:
        return EFFECTS if contrasts in (None, self.contrasts) else f"{EFFECTS} with {contrasts} contrasts"

    def _for_each(self, what: str, work: Callable[[Any], Value], methods: Iterable[str]) -> dict[str, Value]:
        found = {
            method: self.once(f"{method} {what}", partial(work, self.fits[method])) for method in methods
        }
        return {method: value for method, value in found.items() if value is not None}
