"""Solve the robust equation from one start: the paper's iteration, finished by Newton steps."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from pymc_rppi.density.weights import effective_size
from pymc_rppi.estimators.equations.score import reusable_equations
from pymc_rppi.estimators.equations.specification import LEAST_LOG_WEIGHT, Estimator, Solution, normalize

_SETTLED_CHANGE = 1e-9  # On every sample's log weight. The weights determine all the parameters.
_NOISE_OF_ROUNDING = (
    1e-6  # A change this small that no longer shrinks is rounding error in an ill-conditioned W.
)
NEAR = 0.2  # Newton steps may move a weight by this share of the largest, so they stay with the same root.
SAME = 2e-3  # Roots are one and the same if no weight differs by this share of the largest.


class Windham:
    """The robust equation of one data set.

    Given the weights the equation is linear, and only A_KK enters the weights. So the paper's steps 2 to 5
    are a fixed-point iteration in A_KK, and the other parameters need no iterating.
    """

    def __init__(self, estimator: Estimator, u: np.ndarray) -> None:
        self.estimator, self.u = estimator, u
        self.equations = reusable_equations(u, estimator.layout)
        self.statistics = estimator.layout.monomials(u.T, estimator.tilted)
        self.statistics *= estimator.c
        n, q = len(u), len(estimator.free)
        self.least_size = max(estimator.p, min(0.1 * n, 5 * q))

    def log_weights(self, theta: np.ndarray) -> np.ndarray:
        return theta[self.estimator.tilted] @ self.statistics

    def first_step(self, log_weights: np.ndarray) -> np.ndarray:
        """The parameters that one step from any weights gives."""
        return self.estimator.solve(self.equations, normalize(log_weights)).theta

    def solve(
        self,
        start: np.ndarray,
        known: Sequence[Solution] = (),
        steps: int = 500,
        hopeless: float = 0.0,
    ) -> Solution | None:
        """Iterate from the parameters `start`.

        Returns the root, which is an element of `known` if the path leads to one, or None if the weights
        collapse on a few samples or do not settle, or as soon as their effective size is below `hopeless`.
        """
        estimator, tilted = self.estimator, self.estimator.tilted
        known_weights = np.array([root.weights for root in known])
        current = start[tilted]
        collapsed = newton_from = setbacks = 0
        last_change, last_move, newton = np.inf, None, False
        for step in range(steps):
            log_weights = _relative(current @ self.statistics)
            weights = normalize(log_weights)
            top = weights.max()
            size = effective_size(weights)
            collapsed += bool(size < self.least_size)
            if collapsed > 8 or (step and size < hopeless):
                return None
            if known:
                distances = np.abs(known_weights - weights).max(axis=1)
                if distances.min() < SAME * top:
                    return known[int(distances.argmin())]

            solution = estimator.solve(self.equations, weights)
            move = solution.theta[tilted] - current
            proposed = _relative(solution.theta[tilted] @ self.statistics)
            change = np.abs(proposed - log_weights).max()
            if not np.isfinite(change):
                return None
            if change < _SETTLED_CHANGE or last_change <= change < _NOISE_OF_ROUNDING:
                return solution if size >= self.least_size else None

            if newton and change >= last_change:
                setbacks += 1
                newton_from = step + 2**setbacks
            newton, last_change = False, change
            relative = weights / top
            if step >= newton_from and np.abs(np.exp(proposed) - relative).max() < NEAR:
                jump = self._newton(solution, move)
                if jump is not None:
                    distance = np.abs(np.exp(_relative((current + jump) @ self.statistics)) - relative).max()
                    newton = distance < NEAR
                    if newton:
                        current, last_move = current + jump, None
                        continue
            # The plain iteration can circle a root for ever. Shorter steps settle on it.
            shift = (proposed - log_weights) * relative
            circling = step >= 15 and last_move is not None and shift @ last_move < 0
            current, last_move = current + (0.4 * move if circling else move), shift
        return None

    def _newton(self, solution: Solution, move: np.ndarray) -> np.ndarray | None:
        """The Newton step of the fixed-point map, or None beside a root that repels the plain iteration."""
        estimator, tilted, factor = self.estimator, self.estimator.tilted, solution.factor
        assert factor is not None
        # The first term of G in Theorem 2: how the equations move with the weights.
        tilt = sum(
            (residual * solution.weights[rows]) @ self.statistics[:, rows].T
            for rows, residual in estimator.residuals(self.equations, solution.theta)
        )
        response, scale = np.zeros((estimator.layout.size, len(tilted))), np.ones(estimator.layout.size)
        response[factor.kept], scale[factor.kept] = (
            factor.solve(np.asarray(tilt)[factor.kept]),
            factor.scale,
        )
        scale = scale[tilted]
        jacobian = response[tilted] * (scale / (1 + estimator.c)) / scale[:, None]
        jacobian.flat[:: len(tilted) + 1] += 1
        lu, pivots, jump, failed = lapack.dgesv(jacobian, move / scale)
        negative = np.count_nonzero(lu.diagonal() < 0) + np.count_nonzero(pivots != np.arange(len(pivots)))
        return None if failed or negative % 2 else jump * scale


def _relative(log_weights: np.ndarray) -> np.ndarray:
    return np.maximum(log_weights - log_weights.max(), LEAST_LOG_WEIGHT)
