"""The methods of a comparison, and the arguments that the user gave for them."""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.data import Compositions
from pymc_rppi.estimators import Estimate, alr_sme, robust_alr_sme
from pymc_rppi.estimators.robust.fit import check_robust_arguments
from pymc_rppi.formula.design import Design
from pymc_rppi.sampling.titles import TITLES

METHODS = tuple(TITLES)
PARTNERS = {"alr_sme": "latent", "robust_alr_sme": "robust_latent"}  # the latent fit beside each estimator
ESTIMATORS, LIKELIHOODS = tuple(PARTNERS), tuple(PARTNERS.values())
ROBUST = ("robust_alr_sme", "robust_latent")
BY_TRUST = METHODS[::-1]
BASELINE, RIVAL = "dirichlet_multinomial", "logistic_normal"  # the model without A, and the usual other one
BASELINES = {BASELINE: "Dirichlet-multinomial", RIVAL: "logistic-normal multinomial"}
LOO = " (PSIS-LOO)"  # ends the name of a score that is of a whole posterior


def most_trusted(fitted: Container[str]) -> str:
    """The method that speaks for all."""
    return next(method for method in BY_TRUST if method in fitted)


class Arguments(NamedTuple):
    """As they were given, so that "auto" chooses afresh in each fold. None is for `compare` to choose."""

    c: float | str = "auto"
    concentrated: Any = "auto"
    start: Any = None
    weighting: str = "auto"
    beta_ref: Any = 0.0
    power: Any = 1.0

    def checked(self, data: Compositions) -> "Arguments":
        """Refuse a bad argument now, so that it is not taken for a fit that failed."""
        named = np.iterable(self.concentrated) and not isinstance(self.concentrated, str)
        own = self._replace(concentrated=list(self.concentrated)) if named else self
        usual = own._replace(
            beta_ref=0.0 if self.beta_ref is None else self.beta_ref,
            power=getattr(self.start, "power", 1.0) if self.power is None else self.power,
        )
        check_robust_arguments(data, *usual)
        own = own if self.start is None else usual  # a start is one of a given model
        return own._replace(power=own.power and float(own.power))

    def estimate(self, method: str, data: Compositions, design: Design | None) -> Estimate:
        if method not in ROBUST:
            return alr_sme(data, beta_ref=self.beta_ref, formula=design, power=self.power)
        return robust_alr_sme(data, **self._asdict(), formula=design)
