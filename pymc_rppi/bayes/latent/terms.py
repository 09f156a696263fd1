"""The terms of the latent model, from which both its PyMC model and its direct density are built."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.special import expit, polygamma

from pymc_rppi.bayes.latent import kernels
from pymc_rppi.bayes.priors.normal import NormalPrior
from pymc_rppi.bayes.priors.pairwise import PairwisePrior
from pymc_rppi.bayes.priors.terms import Term, Terms
from pymc_rppi.data.spread import without_extremes
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import powered
from pymc_rppi.estimators.equations.specification import LEAST_ALPHA
from pymc_rppi.formula.design import Design
from pymc_rppi.integration.multinomial import outlier_logp
from pymc_rppi.integration.protocol import Point, Rows

Prior = PairwisePrior | NormalPrior
PRIORS: dict[str, type[Prior]] = {"pairwise": PairwisePrior, "normal": NormalPrior}
TYPICAL_SUBJECT_SD = 0.4  # the median of its log-normal prior
_PRIOR_SDS = 4.0


class Predictors(Protocol):
    """What the model needs of a `Design`."""

    @property
    def standardised(self) -> Array: ...

    @property
    def to_user_units(self) -> Array: ...


class LatentTerms:
    """The counts, the priors, and the way that a point z gives each row's parameters.

    Rows with the same covariates and subject form one group of `rows`, and `covariates` has a row for each.
    To imitate a user's model, `A` can be held, and `own_terms` replace or join the usual ones.
    """

    def __init__(
        self,
        counts: Array,
        kind: str = "pairwise",
        outliers: bool = False,
        beta_ref: float | str = 0.0,
        design: Predictors | None = None,
        held_A: Array | None = None,
        own_terms: Sequence[Term] = (),
        power: float = 1.0,
    ) -> None:
        self.rows = Rows.alike(counts, power)
        u = without_extremes(self.rows.shares) if outliers else self.rows.shares
        self.prior = PRIORS[kind].for_proportions(powered(u, power))
        self.beta_ref, self.design, self.power = beta_ref, design, power
        self.d = self.prior.d
        self.covariates, self._subjects = np.zeros((1, 0)), np.zeros(0, np.int64)
        terms = list(self.prior.terms.by_name.values())
        if beta_ref == "free":
            terms.append(Term("alpha_ref", "LogNormal", np.array(0.0), np.array(1.5)))
        if outliers:
            terms.append(Term("outlier_share", "Beta", np.array(1.0), np.array(19.0)))
        if design is not None:
            self._group_rows(design.standardised, design.groups if isinstance(design, Design) else None)
            terms.append(_standard_normal("coef_standardised", part=self.d, term=self.covariates.shape[1]))
        if isinstance(design, Design):
            terms.append(_standard_normal("coef_ref_standardised", term=len(design.terms)))
        if len(self._subjects):
            ones, count = np.ones(self.d), int(self._subjects.max()) + 1
            terms.append(Term("subject_sd", "LogNormal", np.log(TYPICAL_SUBJECT_SD) * ones, ones, ("part",)))
            terms.append(_standard_normal("subject_standardised", part=self.d, subject=count))
        self.terms, self._own_terms = Terms([*terms, *own_terms]), own_terms
        self.layout = self._layout(np.zeros((0, 0)) if held_A is None else np.array(held_A, float))

    def _group_rows(self, covariates: Array, subjects: Array | None) -> None:
        keys = covariates if subjects is None else np.column_stack([covariates, subjects])
        _, first, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.covariates, self.rows = covariates[first], self.rows._replace(groups=groups)
        if subjects is not None:
            self._subjects = subjects[first].astype(np.int64)

    def _layout(self, held_A: Array) -> kernels.Places:
        prior, where = self.prior, self.terms.where
        pairwise = (np.zeros(0, np.int64), np.zeros((0, 0), np.int64), np.zeros(0))
        if isinstance(prior, PairwisePrior):
            pairwise = prior.kernel_arguments
        unit = prior.unit if isinstance(prior, NormalPrior) else np.zeros(0)
        held = 0.0 if isinstance(self.beta_ref, str) else np.log1p(self.beta_ref)
        names = ["concentration", "alpha_ref", "outlier_share", "coef_standardised", "coef_ref_standardised"]
        names += ["subject_sd", "subject_standardised"]
        places = [where[name].start if name in where else kernels.ABSENT for name in names]
        covariates, as_outlier = np.ascontiguousarray(self.covariates), outlier_logp(self.rows.counts)
        return kernels.Places(
            self.d,
            self.terms.arrays,
            pairwise,
            unit,
            held_A,
            covariates,
            self._subjects,
            int(self._subjects.max(initial=-1)) + 1,
            as_outlier,
            held,
            *places,
        )

    @property
    def may_have_several_modes(self) -> bool:
        return self.has("outlier_share") or self.has("alpha_ref")

    @property
    def may_have_far_mode(self) -> bool:
        return isinstance(self.prior, NormalPrior)

    def has(self, name: str) -> bool:
        return name in self.terms.where

    def point(self, z: Array) -> Point:
        return Point(*kernels.parameters(self.layout, z))

    def outlier_share(self, z: Array) -> float:
        return float(expit(self.terms.part(z, "outlier_share"))) if self.has("outlier_share") else 0.0

    def mixed(self, z: Array, log_p: Array) -> tuple[Array, Array]:
        """Each row's log probability with the outliers allowed for, and the probability that it is none."""
        mixed = log_p.copy()
        return mixed, kernels.mix_in_outliers(self.layout, z, mixed)

    def points(self, z: Array) -> list[Point]:
        return [self.point(z)]

    def total(self, z: Array, sums: Sequence[Array]) -> tuple[float, list[Array]]:
        """The log posterior, and its gradient with respect to the rows' log probabilities."""
        log_p, kept = self.mixed(z, sums[0])
        return self.terms.log_density(z)[0] + float(log_p.sum()), [kept]

    def start_at(self, A: Array, beta: Array) -> Array:
        """A point with about these parameters, and the rest at the centre of their priors."""
        own = self.prior.nearest(A, np.maximum(beta, LEAST_ALPHA - 1))
        return np.r_[own, self.terms.location[len(own) :]]

    def with_fitted_subject_sd(self, z: Array) -> tuple[Array, float]:
        """The point with these intercepts and the sds that they suggest; the largest change of a log sd.

        The intercepts at a mode are shrunk, so each counts only as far as the data decide it (MacKay, 1992,
        Bayesian interpolation, Neural Computation 4). The prior adds one more, of the typical size.
        """
        alpha, where = self.point(z).alpha[self.rows.groups, :-1], self.terms.where
        by_row = alpha**2 * (polygamma(1, alpha) - polygamma(1, alpha + self.rows.counts[:, :-1]))
        sd, effects = np.exp(z[where["subject_sd"]]), self.derived(z)["subject_effect"].T
        information = np.zeros(effects.shape)
        np.add.at(information, self._subjects[self.rows.groups], sd**2 * by_row)
        decided = (information / (1 + information)).sum(axis=0)
        new_sd = np.sqrt(((effects**2).sum(axis=0) + TYPICAL_SUBJECT_SD**2) / (decided + 1))
        z = z.copy()
        z[where["subject_sd"]] = np.log(new_sd)
        z[where["subject_standardised"]] = (effects / new_sd).T.ravel()
        return z, float(np.abs(np.log(new_sd / sd)).max())

    def within_own_terms(self, z: Array) -> Array:
        """The nearest point that they allow. A search moves a prior sd a round, so it must begin there."""
        reach = np.full(len(z), np.inf)
        for term in self._own_terms:
            reach[self.terms.where.get(term.name, slice(0))] = _PRIOR_SDS * np.ravel(term.second)
        return np.clip(z, self.terms.location - reach, self.terms.location + reach)

    def matrices(self, z: Array) -> tuple[Array, Array]:
        """`A` and `beta` at points along the last axis."""
        A = [self.prior.matrix(point) for point in np.ascontiguousarray(z, float).reshape(-1, z.shape[-1])]
        return np.reshape(A, (*z.shape[:-1], self.d, self.d)), np.exp(self.terms.part(z, "concentration")) - 1

    def derived(self, z: Array) -> dict[str, Array]:
        """The deterministics of `latent_model` other than `A` and `beta`."""
        found = {}
        if self.has("alpha_ref"):
            found["beta_ref"] = np.expm1(self.terms.part(z, "alpha_ref"))
        if self.design is not None:
            found["coef"] = self.terms.part(z, "coef_standardised") @ self.design.to_user_units.T
        if self.design is not None and self.has("coef_ref_standardised"):
            found["coef_ref"] = self.terms.part(z, "coef_ref_standardised") @ self.design.to_user_units.T
        if self.has("subject_sd"):
            sd = np.exp(self.terms.part(z, "subject_sd"))
            found["subject_effect"] = sd[..., None] * self.terms.part(z, "subject_standardised")
        return found


def _standard_normal(name: str, **sizes: int) -> Term:
    ones = np.ones(tuple(sizes.values()))
    return Term(name, "Normal", 0 * ones, ones, tuple(sizes))
