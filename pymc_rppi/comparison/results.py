"""What a comparison found, as plain values that the tables, plots and writers take."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rppi.answers.draws import Loo, loo, prior_sensitivity
from pymc_rppi.answers.effects import with_coefficients
from pymc_rppi.answers.fits import Observed, is_robust
from pymc_rppi.answers.folds import fold_table
from pymc_rppi.answers.interactions import pair_table
from pymc_rppi.answers.parameters import parameter_names
from pymc_rppi.answers.ranks import rank_z
from pymc_rppi.answers.scalars import PARAMETERS, figures
from pymc_rppi.comparison.failures import Log
from pymc_rppi.comparison.methods import METHODS, ROBUST, Arguments, most_trusted
from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import InputError
from pymc_rppi.estimators import Estimate
from pymc_rppi.formula.contrasts import checked_kind
from pymc_rppi.formula.design import Design
from pymc_rppi.threads import available_cores

Value = TypeVar("Value")
SCORES, PATH, CHOICE = "table of held-out scores", "path over c", "choice of model"
INTERACTIONS, EFFECTS = "table of interactions", "table of effects"


@dataclass
class Results:
    """The fits, and what has been computed from them. A method that failed is absent, and `log` says why."""

    data: Compositions
    design: Design | None
    arguments: Arguments
    seed: int
    contrasts: str
    prior: str
    versions: dict[str, str]
    estimates: dict[str, Estimate] = field(default_factory=dict)
    posteriors: dict[str, xr.DataTree] = field(default_factory=dict)
    log: Log = field(default_factory=Log)
    computed: dict[str, Any] = field(default_factory=dict)
    cores: int = field(default_factory=available_cores)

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
    def choice(self) -> pd.DataFrame | None:
        return self.computed.get(CHOICE)

    @property
    def fits(self) -> dict[str, xr.DataTree | Estimate]:
        """Each method's posterior or, failing that, its estimate."""
        found = self.estimates | self.posteriors
        return {method: found[method] for method in METHODS if method in found}

    @property
    def observed(self) -> Observed:
        return Observed.of(self.data, self.design)

    @property
    def parameters(self) -> pd.Index:
        return parameter_names(self.data.parts, self.arguments.beta_ref == "free")

    def choose(self, method: str | None) -> str:
        """The method that the user named or, by default, the most trusted one."""
        if method is None:
            return most_trusted(self.fits or METHODS)
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"method must be one of {name_some(METHODS)}; got {method!r}.")
        return method

    def is_robust(self, method: str) -> bool:
        return is_robust(self.fits[method]) if method in self.fits else method in ROBUST

    def figures(self) -> dict[str, pd.DataFrame]:
        return self._for_each("summary", partial(figures, variables=PARAMETERS), self.posteriors)

    def loo(self) -> dict[str, Loo]:
        return self._for_each("PSIS-LOO score", loo, self.posteriors)

    def sensitivity(self) -> dict[str, pd.Series]:
        return self._for_each("prior sensitivity", prior_sensitivity, self.posteriors)

    def interactions(self) -> dict[str, pd.DataFrame]:
        ranks = self.once("test of the ranks", partial(rank_z, self.observed, np.random.default_rng(0)))
        return (
            {}
            if ranks is None
            else self._for_each(INTERACTIONS, partial(pair_table, of_ranks=ranks), self.fits)
        )

    def folds(self, robust: bool = True, contrasts: str | None = None) -> pd.DataFrame | None:
        """They need no fit. None without a formula."""
        kind = checked_kind(self.contrasts if contrasts is None else contrasts)
        what = f"table of {'robust' if robust else 'plain'} folds with {kind} contrasts"
        return self.design and self.once(what, partial(fold_table, self.observed, robust, 0.95, kind))

    def effects(self, contrasts: str | None = None) -> dict[str, pd.DataFrame]:
        kind = checked_kind(self.contrasts if contrasts is None else contrasts)

        def of(fit: Any) -> pd.DataFrame | None:
            folds = self.folds(is_robust(fit), kind)
            return None if folds is None else with_coefficients(folds, fit, 0.95, kind)

        return self._for_each(f"{EFFECTS} with {kind} contrasts", of, self.fits)

    def _for_each(
        self, what: str, work: Callable[[Any], Value | None], methods: Iterable[str]
    ) -> dict[str, Value]:
        found = {
            method: self.once(f"{method} {what}", partial(work, self.fits[method])) for method in methods
        }
        return {method: value for method, value in found.items() if value is not None}
