"""The term that removes the smooth part of the nodes' error.

That part is the one that grows with the rows, and that moves posterior means. The term is linear in `A`, but
for its heavy tails. It is quadratic in the log of each exponent, since a subject's can be uncertain by a
factor of several. It levels off beyond the posterior, so that it can make no far mode.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_rppi.compiled import inner, log
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.protocol import Point

_TAIL = 8.0  # an entry of A counts half at this multiple of its typical size
_HELD = 1e-8  # the variance of an entry or a log exponent below which it counts as fixed
_RIDGE = 1e-4
_SHARED = 0.05  # the least share of a log exponent's variance that all groups have in common, for a slope
_LEVEL_SDS = 4.0  # the term levels off at this many of its sds over the posterior


class Correction(NamedTuple):
    """A row gains a term in `damped` A and its group's log exponents, centred and `levelled` by group.

    `slope` is in those two, where the logs are at their `middle`, and `bend` is the curvature in each log.
    """

    slope: Point
    bend: Array
    middle: Array
    tail: Array
    centre: Array
    level: Array

    @classmethod
    def none(cls, like: Point) -> "Correction":
        (groups, _), nothing = like.alpha.shape, Point(0 * like.A, 0 * like.alpha)
        return cls(
            nothing, nothing.alpha, nothing.alpha, np.ones(like.A.shape), np.zeros(groups), np.ones(groups)
        )

    @classmethod
    def of_errors(cls, points: Sequence[Point], errors: Sequence[Point], in_group: Array) -> "Correction":
        """The term whose gradient follows the errors. `in_group` is each group's weight of rows."""
        (A, alpha), (for_A, for_alpha) = _stacked(points), _stacked(errors)
        typical = np.median(np.abs(A), axis=0) + 1
        own = np.sqrt(typical.diagonal())
        typical = np.maximum(typical, np.outer(own, own))  # an interaction may be near 0 at every point
        step, tail = np.abs(A) + typical, _TAIL * typical
        weights = _trimming_weights((for_A * step).reshape(len(A), -1))
        mean = partial(np.average, axis=0, weights=weights)
        of_A = mean(for_A * step) / mean(damped(A, tail)[1] * step) / in_group.sum()
        middle, for_log = mean(np.log(alpha)), for_alpha * alpha / in_group[:, None]
        offsets = np.log(alpha) - middle
        # The error is about linear in an exponent, which makes the bend the slope. Only a group's moves
        # against the others can show more: those that all share also move `A`.
        slope, apart = mean(for_log), offsets - offsets.mean(axis=1, keepdims=True)
        bend = slope + mean((for_log - slope * (1 + offsets)) * apart) / (mean(offsets**2) + _HELD)
        found = cls.none(points[0])._replace(slope=Point(of_A, slope), bend=bend, middle=middle, tail=tail)
        return found._centred(points)

    def plus(self, points: Sequence[Point], totals: Array, in_group: Array) -> "Correction":
        """The term whose sum has gained about these `totals` at the points, by slopes that all rows share."""
        (A, alpha), rows = _stacked(points), in_group.sum()
        logs = np.average(np.log(alpha), axis=1, weights=in_group)
        # Covariates hardly move the mean of a held exponent, which would take a huge slope in every group.
        logs *= logs.var(axis=0) > _SHARED * np.log(alpha).var(axis=0).mean(axis=0)
        features = np.hstack([damped(A, self.tail)[0].reshape(len(A), -1), logs])
        for_A, for_log = np.split(_regression(features, totals) / rows, [self.tail.size])
        slope = Point(self.slope.A + for_A.reshape(self.tail.shape), self.slope.alpha + for_log)
        return self._replace(slope=slope)._centred(points)

    def by_group(self, A: Any, alpha: Any, xp: Any = np) -> Any:
        """The term. `xp` is NumPy or ``pytensor.tensor``."""
        return levelled(self._unlevelled(A, alpha, xp) - self.centre, self.level)[0]

    def _centred(self, points: Sequence[Point]) -> "Correction":
        values = np.array([self._unlevelled(*point) for point in points])
        return self._replace(centre=values.mean(axis=0), level=_LEVEL_SDS * values.std(axis=0) + 1e-3)

    def _unlevelled(self, A: Any, alpha: Any, xp: Any = np) -> Any:
        offsets = xp.log(alpha) - self.middle
        of_alpha = offsets * (self.slope.alpha + offsets * self.bend / 2)
        return (damped(A, self.tail)[0] * self.slope.A).sum() + of_alpha.sum(axis=-1)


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
    """The slopes of a slight ridge regression. A column that is held has none."""
    spread = np.where(X.var(axis=0) > _HELD, X.std(axis=0), np.inf)
    X, penalty = (X - X.mean(axis=0)) / spread, _RIDGE * len(X) * np.eye(X.shape[1])
    return np.linalg.solve(X.T @ X + penalty, X.T @ y) / spread


def _stacked(points: Sequence[Point]) -> Point:
    return Point(np.array([A for A, _ in points]), np.array([alpha for _, alpha in points]))


@inner
def term_and_steepness(correction: Correction, A: Array, alpha: Array) -> tuple[Array, Array]:
    """By group, the term and the factor by which levelling has reduced its slope; and the `offsets`."""
    found, offsets, of_A = np.empty((2, len(alpha))), np.empty(alpha.shape), 0.0
    flat, exponents, middle = offsets.ravel(), alpha.ravel(), correction.middle.ravel()
    for k in range(len(flat)):
        flat[k] = log(exponents[k]) - middle[k]
    for i in range(len(A)):
        for j in range(len(A)):
            of_A += correction.slope.A[i, j] * damped(A[i, j], correction.tail[i, j])[0]
    for g in range(len(alpha)):
        linear = of_A - correction.centre[g]
        for j in range(alpha.shape[1]):
            linear += offsets[g, j] * (
                correction.slope.alpha[g, j] + offsets[g, j] * correction.bend[g, j] / 2
            )
        found[0, g], found[1, g] = levelled(linear, correction.level[g])
    return found, offsets
