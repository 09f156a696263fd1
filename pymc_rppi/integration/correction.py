"""The term that removes the linear part of the nodes' error.

That part is the one that grows with the rows, and that moves posterior means. The term is linear in `alpha`,
and in `A` but for its heavy tails. It levels off beyond the posterior, so that it can make no far mode.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_rppi.compiled import compiled
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.protocol import Point

_TAIL = 8.0  # an entry of A counts half at this multiple of its typical size
_LEVEL_SDS = 4.0  # the term levels off at this many of its sds over the posterior
_RIDGE = 1e-4


class Correction(NamedTuple):
    """A row gains `slope` times `damped` A and its group's alpha, centred and `levelled` by group."""

    slope: Point
    tail: Array
    centre: Array
    level: Array

    @classmethod
    def none(cls, like: Point) -> "Correction":
        groups = len(like.alpha)
        return cls(
            Point(0 * like.A, 0 * like.alpha), np.ones(like.A.shape), np.zeros(groups), np.ones(groups)
        )

    @classmethod
    def of_errors(cls, points: Sequence[Point], errors: Sequence[Point], in_group: Array) -> "Correction":
        """The term whose gradient is the mean error. `in_group` is each group's weight of rows."""
        A, (for_A, for_alpha) = _stacked(points).A, _stacked(errors)
        typical = np.median(np.abs(A), axis=0) + 1
        own = np.sqrt(typical.diagonal())
        typical = np.maximum(typical, np.outer(own, own))  # an interaction may be near 0 at every point
        step = np.abs(A) + typical
        weights = _trimming_weights((for_A * step).reshape(len(A), -1))
        step *= weights[:, None, None]
        slope = (for_A * step).sum(axis=0) / (damped(A, _TAIL * typical)[1] * step).sum(axis=0)
        slopes = Point(slope / in_group.sum(), np.average(for_alpha, 0, weights) / in_group[:, None])
        return cls.none(points[0])._replace(tail=_TAIL * typical)._with(slopes, points)

    def plus(self, points: Sequence[Point], totals: Array, in_group: Array) -> "Correction":
        """The term whose sum over the rows has gained these `totals` at the points, as nearly as it can."""
        A, alpha = _stacked(points)
        features = np.hstack([values.reshape(len(points), -1) for values in (damped(A, self.tail)[0], alpha)])
        for_A, for_alpha = np.split(_regression(features, totals), [self.tail.size])
        slopes = Point(
            self.slope.A + for_A.reshape(A.shape[1:]) / in_group.sum(),
            self.slope.alpha + for_alpha.reshape(alpha.shape[1:]) / in_group[:, None],
        )
        return self._with(slopes, points)

    def by_group(self, A: Any, alpha: Any) -> Any:
        """The term, for arrays or for tensors."""
        return levelled(self._linear(A, alpha) - self.centre, self.level)[0]

    def _linear(self, A: Any, alpha: Any) -> Any:
        return (damped(A, self.tail)[0] * self.slope.A).sum() + (alpha * self.slope.alpha).sum(axis=-1)

    def _with(self, slope: Point, points: Sequence[Point]) -> "Correction":
        found = self._replace(slope=slope)
        values = np.array([found._linear(*point) for point in points])
        return found._replace(centre=values.mean(axis=0), level=_LEVEL_SDS * values.std(axis=0) + 1e-3)


@register_jitable
def damped(x: Any, tail: Any) -> tuple[Any, Any]:
    """With its slope."""
    factor = 1 / (1 + abs(x) / tail)
    return x * factor, factor * factor


@register_jitable
def levelled(x: Any, level: Any) -> tuple[Any, Any]:
    """About x up to the level, and never beyond it; and the slope of that."""
    excess = 1 + (x / level) ** 4
    factor = 1 / (excess**0.5) ** 0.5
    return x * factor, factor / excess


def _trimming_weights(errors: Array) -> Array:
    """Where A is nearly singular the error is huge over a short stretch, and must not decide the mean."""
    distances = np.linalg.norm(errors - np.median(errors, axis=0), axis=1) + 1e-300
    return np.minimum(1, 2 * np.median(distances) / distances)


def _regression(X: Array, y: Array) -> Array:
    """The slopes of a slight ridge regression, solved in the rows or in the columns, whichever are fewer."""
    spread = X.std(axis=0) + 1e-9
    X, penalty = (X - X.mean(axis=0)) / spread, _RIDGE * len(X) * np.eye(min(X.shape))
    if len(X) < X.shape[1]:
        return X.T @ np.linalg.solve(X @ X.T + penalty, y - y.mean()) / spread
    return np.linalg.solve(X.T @ X + penalty, X.T @ y) / spread


def _stacked(points: Sequence[Point]) -> Point:
    return Point(np.array([A for A, _ in points]), np.array([alpha for _, alpha in points]))


@compiled
def term_and_steepness(correction: Correction, A: Array, alpha: Array) -> Array:
    """For each group, the term and the factor by which its levelling has reduced its slope."""
    found, of_A = np.empty((2, len(alpha))), 0.0
    for i in range(len(A)):
        for j in range(len(A)):
            of_A += correction.slope.A[i, j] * damped(A[i, j], correction.tail[i, j])[0]
    for g in range(len(alpha)):
        linear = of_A - correction.centre[g]
        for j in range(alpha.shape[1]):
            linear += correction.slope.alpha[g, j] * alpha[g, j]
        found[0, g], found[1, g] = levelled(linear, correction.level[g])
    return found
