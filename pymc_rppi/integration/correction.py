"""The term that removes the linear part of the nodes' error.

That part is the one that grows with the rows, and that moves posterior means. The term is nearly linear in
`A` and `alpha` over the posterior, and levels off beyond, so that it can make no far mode.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.compiled import compiled
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.protocol import Point

_HALF_LEVEL = 12.0  # the term is halfway to level at this multiple of a parameter's typical size
_RIDGE = 1e-4


class Correction(NamedTuple):
    """Each row gains ``slope * x / (scale + |x|)`` for each entry x of `A`, and of its group's `alpha`."""

    slope: Point
    scale: Point

    @classmethod
    def none(cls, like: Point) -> "Correction":
        return cls(Point(*map(np.zeros_like, like)), Point(*map(np.ones_like, like)))

    @classmethod
    def of_errors(cls, points: Sequence[Point], errors: Sequence[Point], in_group: Array) -> "Correction":
        """The term whose mean gradient is the mean error. `in_group` is each group's weight of rows."""
        A, alpha = (np.abs(values) for values in _stacked(points))
        typical = np.median(A, axis=0) + 1
        own = np.sqrt(typical.diagonal())  # an interaction may be near 0, so it has at least its parts' scale
        scale = Point(
            _HALF_LEVEL * np.maximum(typical, np.outer(own, own)), _HALF_LEVEL * np.median(alpha, axis=0)
        )
        slopes = []
        for size, error, level, rows in zip((A, alpha), _stacked(errors), scale, _rows_of(in_group), strict=True):
            step = level + size  # each point counts as in a relative step
            slopes.append((error * step).sum(axis=0) / (level / step).sum(axis=0) / rows)
        return cls(Point(*slopes), scale)

    def plus(self, points: Sequence[Point], totals: Array, in_group: Array) -> "Correction":
        """The term whose sum over the rows has gained these `totals` at the points, as nearly as it can."""
        features = [levelled(values, scale) for values, scale in zip(_stacked(points), self.scale, strict=True)]
        X = np.hstack([values.reshape(len(points), -1) for values in features])
        spread = X.std(axis=0) + 1e-9
        X = (X - X.mean(axis=0)) / spread
        gram = X @ X.T + _RIDGE * len(X) * np.eye(len(X))
        found = np.split(X.T @ np.linalg.solve(gram, totals - totals.mean()) / spread, [self.slope.A.size])
        more = zip(self.slope, found, _rows_of(in_group), strict=True)
        return self._replace(slope=Point(*(old + new.reshape(old.shape) / rows for old, new, rows in more)))

    def by_group(self, A: Any, alpha: Any) -> Any:
        """The term, for arrays or for tensors."""
        of_A = (levelled(A, self.scale.A) * self.slope.A).sum()
        return of_A + (levelled(alpha, self.scale.alpha) * self.slope.alpha).sum(axis=-1)


def levelled(x: Any, scale: Array) -> Any:
    return x / (abs(x) + scale)


def _stacked(points: Sequence[Point]) -> Point:
    return Point(np.array([A for A, _ in points]), np.array([alpha for _, alpha in points]))


def _rows_of(in_group: Array) -> tuple[float, Array]:
    """The rows that a slope of `A` acts on, and those for each group's `alpha`."""
    return in_group.sum(), in_group[:, None]


@compiled
def add_term(correction: Correction, A: Array, alpha: Array, by_group: Array) -> None:
    slope, scale, of_A = correction.slope, correction.scale, 0.0
    for i in range(len(A)):
        for j in range(len(A)):
            of_A += slope.A[i, j] * A[i, j] / (scale.A[i, j] + abs(A[i, j]))
    for g in range(len(alpha)):
        by_group[g] += of_A
        for j in range(alpha.shape[1]):
            by_group[g] += slope.alpha[g, j] * alpha[g, j] / (scale.alpha[g, j] + alpha[g, j])


@compiled
def add_gradient(
    correction: Correction, A: Array, alpha: Array, in_group: Array, for_A: Array, for_alpha: Array
) -> None:
    slope, scale, total = correction.slope, correction.scale, 0.0
    for g in range(len(alpha)):
        total += in_group[g]
        for j in range(alpha.shape[1]):
            level = scale.alpha[g, j]
            for_alpha[g, j] += in_group[g] * slope.alpha[g, j] * level / (level + alpha[g, j]) ** 2
    for i in range(len(A)):
        for j in range(len(A)):
            for_A[i, j] += total * slope.A[i, j] * scale.A[i, j] / (scale.A[i, j] + abs(A[i, j])) ** 2
