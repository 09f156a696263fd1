"""What a way of integrating out the composition must offer."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from pymc_rppi.density.parameters import Array


class Rows(NamedTuple):
    """Counts of shape (n, p), and for each row the group whose exponents it has, numbered from 0.

    `power` is that of the shares in their model's tilt.
    """

    counts: Array
    groups: Array
    power: float

    @classmethod
    def alike(cls, counts: Array, power: float) -> "Rows":
        return cls(np.ascontiguousarray(counts, dtype=float), np.zeros(len(counts), np.int64), power)

    def apart(self) -> "Rows":
        return self._replace(groups=np.arange(len(self.counts)))

    @property
    def group_sizes(self) -> Array:
        return np.bincount(self.groups)

    def group_means(self, alpha: Array) -> Array:
        """From exponents for all the rows, or for each."""
        by_part = np.broadcast_to(alpha, self.counts.shape).T
        return np.column_stack([np.bincount(self.groups, values) / self.group_sizes for values in by_part])

    @property
    def shares(self) -> Array:
        return self.counts / np.maximum(self.counts.sum(axis=1, keepdims=True), 1)


class Point(NamedTuple):
    """One value of the parameters, or a gradient with respect to them.

    `A` is symmetric, and the same for all rows. `alpha` has shape (groups, p), and holds ``beta + 1`` for
    every part, the reference included.
    """

    A: Array
    alpha: Array


@runtime_checkable
class Integrator(Protocol):
    """Fixed nodes that make each row's log probability a smooth function of the parameters."""

    @property
    def rows(self) -> Rows: ...

    @property
    def size(self) -> int:
        """The number of nodes."""

    def log_probabilities(self, point: Point) -> tuple[Array, Array]:
        """Each row's log probability, and a vector of intermediate results for `gradient`."""

    def gradient(self, point: Point, work: Array, weights: Array) -> Point:
        """The gradient of ``weights @ log_probabilities``."""
