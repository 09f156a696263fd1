"""A log posterior whose likelihood has sums over nodes, and the ways in which those nodes are renewed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.far_modes import far_samples
from pymc_rppi.integration.local_nodes import LocalNodes
from pymc_rppi.integration.true_gradients import TrueGradients


@dataclass(frozen=True, eq=False)
class Density(ABC):
    """The `model` takes the sampler's point z to the parameters of each of the `sums`, and back.

    Each list has an item for each sum. Where z holds several draws, it has a row for each.
    """

    model: Any
    sums: Sequence[Any]

    @property
    @abstractmethod
    def may_have_walls(self) -> bool:
        """Whether it can fall steeply, as where a far mode appears or covariates act on a rare part."""

    @abstractmethod
    def value_and_gradient(self, z: Array) -> tuple[float, Array]: ...

    @abstractmethod
    def quantities(self, z: Array) -> Array:
        """What the checks look at, for points along the last axis."""

    @abstractmethod
    def pulled_back(self, z: Array, gradients: list[list[Any]]) -> Array:
        """Gradients with respect to the draws z, from those with respect to the parameters at each."""

    @property
    def size(self) -> int:
        """The number of nodes."""
        return sum(own.size for own in self.sums)

    @property
    def takes_correction(self) -> bool:
        return all(isinstance(own, LocalNodes) for own in self.sums)

    def values(self, z: Array) -> list[Array]:
        """Of the sums."""
        return [own.log_probabilities(x)[0] for own, x in zip(self.sums, self.model.points(z), strict=True)]

    def value(self, z: Array) -> float:
        return self.model.total(z, self.values(z))[0]

    def on_new_nodes(self, z: Array, factor: float, rng: np.random.Generator) -> Self:
        """With nodes that follow these draws, `factor` times as many as is usual, and no correction."""
        return replace(self, sums=[own.following(points, factor, rng) for own, points in self._points(z)])

    def true_gradients(self, z: Array, rng: np.random.Generator, cores: int = 1) -> list[TrueGradients]:
        weights = zip(*(self.model.total(draw, self.values(draw))[1] for draw in z), strict=True)
        each = zip(self._points(z), weights, strict=True)
        return [own.true_gradients(points, list(by_draw), rng, cores) for (own, points), by_draw in each]

    def errors(self, z: Array, truths: list[TrueGradients]) -> list[Array]:
        """The true gradient less this one, at each of the draws z that it was found at."""
        zeros = [[0 * values for values in truth.points[0]] for truth in truths]
        return [
            self.pulled_back(z, [[*zeros[:k], error, *zeros[k + 1 :]] for error in truth.errors(own)])
            for k, (own, truth) in enumerate(zip(self.sums, truths, strict=True))
        ]

    def corrected(self, truths: list[TrueGradients]) -> Self:
        return replace(
            self, sums=[own.corrected(truth) for own, truth in zip(self.sums, truths, strict=True)]
        )

    def tilted(self, z: Array, changes: list[Array], truths: list[TrueGradients]) -> Self:
        """With the changes added at the draws z, as nearly as the corrections can."""
        each = zip(self._points(z), changes, truths, strict=True)
        return replace(
            self, sums=[own.tilted(points, change, truth) for (own, points), change, truth in each]
        )

    def far_samples(self, truths: list[TrueGradients], rng: np.random.Generator) -> float:
        """The most samples that a checked draw expects far from the data, where local nodes may be blind."""
        pairs = zip(self.sums, truths, strict=True)
        found = [far_samples(truth, own.rows, rng) for own, truth in pairs if isinstance(own, LocalNodes)]
        return max(found, default=0.0)

    def _points(self, z: Array) -> list[tuple[Any, list[Any]]]:
        """Each sum, with its parameters at the draws z."""
        by_sum = zip(*map(self.model.points, z), strict=True)
        return [(own, list(points)) for own, points in zip(self.sums, by_sum, strict=True)]
