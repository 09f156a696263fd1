"""An estimator's settings, and its estimating equations on plain arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_rppi.density.power import powered
from pymc_rppi.estimators.equations.count_corrected import CountCorrectedEquations
from pymc_rppi.estimators.equations.fixed_weights import FixedWeights
from pymc_rppi.estimators.equations.layout import Layout, get_layout
from pymc_rppi.estimators.equations.score import Equations, Metric, ScoreEquations
from pymc_rppi.estimators.equations.solve import Factor, at_least, solve

LEAST_ALPHA = 0.02  # The least beta + 1 where an exponent is kept above -1.
LEAST_LOG_WEIGHT = (
    -30.0
)  # A sample whose log weight is this far below the largest has a weight of exactly zero.


class Solution(NamedTuple):
    """A solution of the equations. `theta` and `identified` follow the layout; `weights` sum to 1."""

    theta: np.ndarray
    identified: np.ndarray
    weights: np.ndarray
    factor: Factor | None = None


@dataclass(frozen=True)
class Estimator:
    """Everything but the data that defines an estimate. Saved results store these fields by name."""

    method: str
    p: int
    model: str = "rppi"
    beta: tuple[float, ...] | None = None
    beta_ref: float = 0.0
    ridge: float = 0.0
    count_correction: bool = False
    a_c: float = 1.0
    boundary: str = "min"
    c: float = 0.0
    concentrated: tuple[int, ...] = ()
    free_reference: bool = False
    centres: tuple[float, ...] = ()  # This and the next two are the fields of `FixedWeights`.
    cutoffs: tuple[float, ...] = ()
    scales: tuple[float, ...] = ()
    shrinkage: float = 0.0  # A ridge on the interactions alone.
    power: float = 1.0

    @property
    def weighting(self) -> str:
        return "fixed" if self.cutoffs else "windham" if self.c else "none"

    @property
    def layout(self) -> Layout:
        return get_layout(self.p, self.model, self.power)

    @cached_property
    def metric(self) -> Metric:
        fixed = FixedWeights(self.centres, self.cutoffs, self.scales) if self.cutoffs else None
        return Metric(self.method.split("_")[-2], self.a_c, self.boundary, fixed)

    @cached_property
    def free(self) -> np.ndarray:
        """The positions in the layout of the parameters that are estimated."""
        free = np.ones(self.layout.size, bool)
        free[self.layout.beta] = self.beta is None
        free[-1] = self.free_reference or (self.beta is None and self.model != "rppi")
        return np.flatnonzero(free)

    @cached_property
    def tilted(self) -> np.ndarray:
        """The positions in the layout of A_KK, the block of A that enters the weights."""
        inside = np.zeros(self.p + 1, bool)
        inside[list(self.concentrated)] = True
        return np.flatnonzero(inside[self.layout.first] & inside[self.layout.second])

    @cached_property
    def H(self) -> np.ndarray:
        """The diagonal of the paper's H: the weights multiply A_KK by 1 + c."""
        H = np.ones(self.layout.size)
        H[self.tilted] += self.c
        return H

    @cached_property
    def offset(self) -> np.ndarray:
        """`pi - theta`: the paper's pi holds beta + 1 where theta holds beta."""
        return self.metric.shift * self.layout.is_log

    @cached_property
    def held(self) -> np.ndarray:
        """The value in theta of each parameter that is not estimated."""
        theta = np.zeros(self.layout.size)
        theta[self.layout.beta] = 0.0 if self.beta is None else self.beta
        theta[-1] = self.beta_ref
        return theta

    @cached_property
    def penalty(self) -> np.ndarray | None:
        """The share by which each entry on the diagonal of W is raised."""
        penalty = self.ridge * ~self.layout.is_log + self.shrinkage * self.layout.is_interaction
        return penalty if penalty.any() else None

    def equations(self, u: np.ndarray, counts: np.ndarray | None = None) -> Equations:
        if self.count_correction:
            assert counts is not None
            return CountCorrectedEquations(counts, self.layout)
        return ScoreEquations(u, self.layout, self.metric)

    def moments(self, equations: Equations, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        W, d = equations.moments(weights)
        return self.penalized(W), d

    def penalized(self, W: np.ndarray) -> np.ndarray:
        """`W`, changed in place."""
        if self.penalty is not None:
            np.fill_diagonal(W, W.diagonal() * (1 + self.penalty))
        return W

    def minimize(self, W: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, Factor]:
        """Solve `W pi = d`. With fixed weights, minimise the same loss over exponents above -1."""
        held = self.held + self.offset
        pi, factor = solve(W, d, self.free, held, self.layout.priority, not self.count_correction)
        return at_least(pi, factor, self.layout.is_log, LEAST_ALPHA) if self.cutoffs else pi, factor

    def solve(self, equations: Equations, weights: np.ndarray) -> Solution:
        """Solve `sum_i w_i (W_1 H pi - d_1) = 0` at given weights."""
        pi, factor = self.minimize(*self.moments(equations, weights))
        identified = np.zeros(len(pi), bool)
        identified[factor.kept] = True
        return Solution(
            np.where(identified, pi / self.H - self.offset, self.held), identified, weights, factor
        )

    def residuals(self, equations: Equations, theta: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """For each block of samples, `W_1 H pi - d_1` with a column a sample."""
        return equations.residuals(self.H * (theta + self.offset), self.penalty)

    def log_weights(self, u: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """For each row of `u`, the paper's `c u_K' A_KK u_K` or the log of the fixed weight."""
        if self.metric.fixed:
            return self.metric.fixed.log_sample_weights(u.T)
        A = self.layout.unpack(theta * (self.H - 1)).A
        phi = powered(u[:, :-1], self.power)
        return np.einsum("ij,ij->i", phi @ A, phi)


def normalize(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1.

    Negligible weights become zero. Otherwise a parameter that only outliers inform, such as the interaction
    of two parts that meet nowhere else, would be fitted to them however small their weights were.
    """
    relative = log_weights - log_weights.max()
    weights = np.exp(np.maximum(relative, LEAST_LOG_WEIGHT))
    weights *= relative > LEAST_LOG_WEIGHT
    weights /= weights.sum()
    return weights
