"""The methods of a comparison, and the choices that the user made for them."""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.data import Compositions
from pymc_rppi.density.power import other_power
from pymc_rppi.estimators import Estimate, alr_sme, robust_alr_sme
from pymc_rppi.estimators.robust.fit import check_robust_arguments
from pymc_rppi.formula.design import Design
from pymc_rppi.sampling.titles import TITLES


class Method(NamedTuple):
    """How a method is shown and fitted.

    `partner` is the latent fit that an estimator is set against. `prior` is for a posterior that does not
    name its own, as those of format 1 do not.
    """

    title: str
    colour: str
    robust: bool
    prior: str
    partner: str = ""


METHODS = {
    "alr_sme": Method(TITLES["alr_sme"], "#8a8a8a", False, "wide", partner="latent"),
    "robust_alr_sme": Method(TITLES["robust_alr_sme"], "#d55e00", True, "wide", partner="robust_latent"),
    "latent": Method(TITLES["latent"], "#0072b2", False, "bounded"),
    "robust_latent": Method(TITLES["robust_latent"], "#009e73", True, "bounded"),
}
ESTIMATORS = tuple(name for name, method in METHODS.items() if method.partner)
LIKELIHOODS = tuple(name for name in METHODS if name not in ESTIMATORS)
BY_TRUST = tuple(reversed(METHODS))
BASELINE, RIVAL = "dirichlet_multinomial", "logistic_normal"  # the model without A, and the usual other one
BASELINES = {BASELINE: "Dirichlet-multinomial", RIVAL: "logistic-normal multinomial"}
OTHER_POWER = "other_power"  # the score of the robust latent fit with the power that was not chosen
LOO = " (PSIS-LOO)"  # ends the name of a score that is of a whole posterior


def most_trusted(fitted: Container[str]) -> str:
    """The method that speaks for all."""
    return next(method for method in BY_TRUST if method in fitted)


class Choices(NamedTuple):
    """The arguments as they were given, so that "auto" chooses afresh in each fold."""

    c: float | str = "auto"
    concentrated: Any = "auto"
    start: Any = None
    weighting: str = "auto"
    beta_ref: float | str = 0.0
    power: float = 1.0

    def checked(self, data: Compositions) -> "Choices":
        """Refuse a bad argument now, so that it is not taken for a fit that failed."""
        named = np.iterable(self.concentrated) and not isinstance(self.concentrated, str)
        choices = self._replace(concentrated=list(self.concentrated)) if named else self
        check_robust_arguments(data, *choices)
        return choices._replace(power=float(self.power))

    def titles(self) -> dict[str, str]:
        """Of everything that has a held-out score."""
        other = f"{METHODS['robust_latent'].title}, power {other_power(self.power):g}"
        return TITLES | BASELINES | {OTHER_POWER: other}

    def estimate(self, method: str, data: Compositions, design: Design | None) -> Estimate:
        if not METHODS[method].robust:
            return alr_sme(data, beta_ref=self.beta_ref, formula=design, power=self.power)
        return robust_alr_sme(data, **self._asdict(), formula=design)
