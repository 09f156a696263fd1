"""A sum over shared nodes for any batch of parameters, in NumPy, with the methods of local nodes."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.density.batches import Shape, distinct_parameters
from pymc_rppi.density.parameters import Array, Parameters
from pymc_rppi.integration.shared_nodes import NormalizerNodes, SharedNodes
from pymc_rppi.integration.true_gradients import TrueGradients

_FOLLOWED = 64  # sets of parameters
_FINER, _FEWEST_FINER, _MOST_FINER = 8, 2**14, 2**19  # the nodes that stand for the truth


class Batch(NamedTuple):
    """Parameters with the same leading axes, or a gradient with respect to them."""

    A: Array
    beta: Array
    b: Array
    beta_ref: Array


class BatchedSum(NamedTuple):
    """The rows have the batch `shape`, and are broadcast against the parameters.

    These nodes are accurate by their number, of which `usual` is the first, and take no correction.
    """

    nodes: SharedNodes | NormalizerNodes
    shape: Shape
    usual: int

    @property
    def size(self) -> int:
        return self.nodes.size

    def log_probabilities(self, point: Batch) -> tuple[Array, None]:
        """For a normalizer, its logs."""
        found = np.empty(np.broadcast_shapes(self.shape, point.beta_ref.shape))
        for theta, _, where, rows in self._sets(point):
            found[where] = self.nodes.of_some_rows(theta, rows)
        return found, None

    def gradient(self, point: Batch, work: None, weights: Array) -> Batch:
        """That of equal parameters is put at the first of them."""
        found = Batch(*(np.zeros(values.shape) for values in point))
        for theta, first, where, rows in self._sets(point):
            A, b, alpha, _ = self.nodes.gradient_of_some_rows(theta, rows, weights[where])
            for values, own in zip(found, (A, alpha[:-1], b, alpha[-1]), strict=True):
                values[first] = own
        return found

    def following(self, points: Sequence[Batch], factor: float, rng: np.random.Generator) -> "BatchedSum":
        some = [points[k] for k in rng.permutation(len(points))[:_FOLLOWED]]
        thetas = [theta for point in some for theta, *_ in self._sets(point)]
        cover = self.nodes.cover.around([thetas[k] for k in rng.permutation(len(thetas))[:_FOLLOWED]], rng)
        return self._replace(nodes=type(self.nodes)(self.nodes.values, cover, int(factor * self.usual), rng))

    def true_gradients(
        self, points: list[Any], weights: list[Array], rng: np.random.Generator, cores: int = 1
    ) -> TrueGradients:
        """From far more nodes, since Gibbs chains would not find a far mode."""
        size = np.clip(_FINER * self.nodes.common, _FEWEST_FINER, _MOST_FINER)
        finer = self.following(points, size / self.usual, rng)
        found: list[Any] = [finer.gradient(at, None, own) for at, own in zip(points, weights, strict=True)]
        return TrueGradients(points, weights, found)

    def corrected(self, truth: TrueGradients) -> "BatchedSum":
        return self

    def tilted(self, points: Sequence[Batch], change: Array, truth: TrueGradients) -> "BatchedSum":
        return self

    def _sets(self, point: Batch) -> Iterator[tuple[Parameters, tuple[int, ...], Array, Array]]:
        """Each distinct set, its first place in the batch, its places in the result, and the rows there."""
        for theta, where in distinct_parameters(point.beta_ref.shape, self.nodes.cover.power, *point):
            rows, places = np.broadcast_arrays(np.arange(prod(self.shape)).reshape(self.shape), where)
            yield theta, tuple(np.argwhere(where)[0]), places, rows[places]
