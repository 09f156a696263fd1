"""The loss that a fit without covariates and a design define together.

That fit lends its settings, its weights and a start. Its robust weights h(u) are held fixed, and the
equations gain the term in the gradient of log h that keeps them unbiased for any h (Hyvärinen, 2007, Some
extensions of score matching, Computational Statistics & Data Analysis 51). So the error in h does not matter
to first order.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_rppi.estimators.equations.specification import Estimator, normalize
from pymc_rppi.estimators.regression.loss import Loss, Samples
from pymc_rppi.estimators.robust.fixed import widenings
from pymc_rppi.estimators.solved import Solved
from pymc_rppi.formula.design import Design
from pymc_rppi.formula.strata import strata

PENALTY_SD = 2.5  # The penalty pulls log alpha and each standardised coefficient as a normal prior would.


@dataclass(frozen=True, eq=False)
class Problem:
    """`widenings` holds, for each set of samples that an effect rests on, factors on the fixed weights."""

    pilot: Solved
    design: Design
    widenings: dict[str, np.ndarray]

    @classmethod
    def of(cls, pilot: Solved, design: Design) -> "Problem":
        """Fixed weights are widened for a level that lies apart, which would otherwise pass for outliers."""
        fixed, data = pilot.estimator.metric.fixed, pilot.data
        if fixed is None:
            return cls(pilot, design, {})
        masks = strata(design, data.metadata)
        factors = widenings(fixed, data.proportions, data.totals, masks.values())
        return cls(pilot, design, dict(zip(masks, factors, strict=True)))

    @cached_property
    def weights(self) -> np.ndarray:
        """Those of the samples, which sum to 1."""
        if not self.widenings:
            return self.pilot.solution.weights
        return normalize(self.log_weights(self.pilot.data.proportions, self.widths))

    @cached_property
    def widths(self) -> np.ndarray:
        return self.widths_for(self.design, self.pilot.data.metadata)

    def widths_for(self, design: Design, metadata: pd.DataFrame) -> np.ndarray:
        """Each sample's factors on the cutoffs and the scales: the largest of any of its strata."""
        found = np.ones((len(design), 2, self.pilot.estimator.p))
        for name, rows in (
            strata(design, metadata, self.pilot.data.metadata).items() if self.widenings else ()
        ):
            found[rows] = np.maximum(found[rows], self.widenings.get(name, 1))
        return found

    def log_weights(self, u: np.ndarray, widths: np.ndarray) -> np.ndarray:
        found = np.empty(len(u))
        for estimator, rows in self._estimators(widths):
            found[rows] = estimator.log_weights(u[rows], self.pilot.solution.theta)
        return found

    def rows(self, u: np.ndarray, design: Design, weights: np.ndarray, widths: np.ndarray) -> Samples:
        layout = self.pilot.estimator.layout
        R = (layout.kappa.T - layout.degree * u[:, :, None]) * layout.monomials(u.T).T[:, None, :]
        d = np.empty((len(u), layout.size))
        for estimator, rows in self._estimators(widths):
            fixed = estimator.metric.fixed
            directions = fixed.part_weights(u[rows].T)[0].T if fixed else np.arange(layout.p) < layout.p - 1
            R[rows] *= np.sqrt(directions, dtype=float)[..., None]
            # Windham's log weight is the tilt of (H - 1) theta, so its gradient is the score of that.
            blocks = estimator.equations(u[rows]).residuals((estimator.H - 1) * self.pilot.solution.theta)
            d[rows] = -np.hstack([residual for _, residual in blocks]).T
        return Samples(R, d, np.column_stack([np.ones(len(u)), design.standardised]), weights)

    def loss(self) -> Loss:
        """The loss over the samples that have weight. Its centre is a start for `effects`."""
        estimator, solution, used = self.pilot.estimator, self.pilot.solution, self.weights > 0
        weights, known = (each[used] / each[used].mean() for each in (self.weights, solution.weights))
        rows = self.rows(
            self.pilot.data.proportions[used], self.design.take(used), weights, self.widths[used]
        )
        pi, k, p = solution.theta + estimator.offset, len(self.design.terms), estimator.p
        squares = (rows.R**2).sum(axis=1)
        # The loss over this dispersion has the curvature of a log likelihood, the unit of the penalty.
        curvature = known @ squares[:, -p:]
        dispersion = known**2 @ rows.residuals(np.tile(pi, (len(weights), 1)))[:, -p:] ** 2 / curvature
        least = np.where(solution.identified[-p:], np.sqrt(dispersion / curvature), 0)
        ridge = weights @ squares * (0 if estimator.penalty is None else estimator.penalty)
        return Loss(
            rows,
            free=np.flatnonzero(np.r_[solution.identified, np.ones(k * p, bool)]),
            centre=np.r_[np.zeros(len(pi) - p), np.log(np.maximum(pi[-p:], least)), np.zeros(k * p)],
            penalty=np.r_[ridge[:-p], np.tile(dispersion, k + 1) / PENALTY_SD**2],
        )

    def _estimators(self, widths: np.ndarray) -> Iterator[tuple[Estimator, np.ndarray]]:
        """Each with the positions of its samples."""
        estimator = self.pilot.estimator
        if not self.widenings:
            yield estimator, np.arange(len(widths))
            return
        distinct, which = np.unique(widths, axis=0, return_inverse=True)
        for k, own in enumerate(distinct):
            cutoffs, scales = map(tuple, own * [estimator.cutoffs, estimator.scales])
            yield replace(estimator, cutoffs=cutoffs, scales=scales), np.flatnonzero(which == k)
