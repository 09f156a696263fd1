"""Shared nodes: one quasi-random set over the whole simplex, for all rows.

With ``w`` the model's normalised weights of the nodes and ``L[i, k]`` the multinomial probability of row i at
node k, ``p(x_i) = (L @ w)[i]``. Numerator and denominator use the same nodes, so this is a probability
distribution for every value of the parameters, and far modes lower it as they should. Each distinct set of
parameters costs a pass over all the nodes, and the error grows with the rows and the parts.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from pymc_rppi.density.parameters import Array, Parameters
from pymc_rppi.density.power import powered
from pymc_rppi.density.weights import log_sum
from pymc_rppi.integration import shared_kernels
from pymc_rppi.integration.accuracy import TOLERANCE
from pymc_rppi.integration.proposals import draw_nodes
from pymc_rppi.integration.protocol import Point, Rows
from pymc_rppi.integration.shared_placement import Cover, counts_at_nodes

# Errors to aim at, and the nanoseconds a gradient that each is worth: a wide margin where nodes are cheap.
_AIMS = ((TOLERANCE / 3, 2.5e5), (TOLERANCE, 1.5e6))


class SharedNodes:
    """An `Integrator` of about `common` nodes, and more for rows that have too few of them nearby."""

    def __init__(self, counts: Array, cover: Cover, common: int, rng: np.random.Generator) -> None:
        self.rows = Rows.alike(counts, cover.power)
        self.values = counts
        self.cover = cover
        self.common = common
        self.found = counts_at_nodes(self.rows.counts, cover, common, rng)
        self.size = len(self.found.nodes.offset)
        self._table = shared_kernels.SharedTable.of(self.found, cover.power)
        self._distinct = np.arange(len(self._table.log_scale))

    def log_probabilities(self, point: Point) -> tuple[Array, Array]:
        log_p, work = shared_kernels.evaluate(self._table, point.A, point.alpha[0], self._distinct)
        return log_p[self.found.row_of], work

    def of_some_rows(self, theta: Parameters, rows: Array) -> Array:
        """The log probabilities of the rows at these positions, all under one distribution."""
        return shared_kernels.evaluate(self._table, theta.A, theta.alpha, self.found.row_of[rows])[0]

    def gradient(self, point: Point, work: Array, weights: Array) -> Point:
        summed = np.bincount(self.found.row_of, weights)
        for_A, for_alpha = shared_kernels.gradient(self._table, self._distinct, work, summed)
        return Point(for_A, for_alpha[None])

    def gradient_of_some_rows(self, theta: Parameters, rows: Array, weights: Array) -> Parameters:
        which = self.found.row_of[rows]
        work = shared_kernels.evaluate(self._table, theta.A, theta.alpha, which)[1]
        for_A, for_alpha = shared_kernels.gradient(self._table, which, work, weights)
        return Parameters(for_A, 0 * theta.b, for_alpha, theta.power)

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds of one gradient."""
        return self.size * _node_cost(self.rows.counts.shape[1]) + 1.5 * len(self.found.log_L)


class NormalizerNodes:
    """About `common` nodes for the log normalizer, which each row of the proportions `values` has."""

    def __init__(self, values: Array, cover: Cover, common: int, rng: np.random.Generator) -> None:
        self.values, self.cover, self.common = values, cover, common
        self.rule = draw_nodes(cover.blend(common), rng)
        self.size = len(self.rule.offset)
        self.cost = self.size * _node_cost(values.shape[1])

    def of_some_rows(self, theta: Parameters, rows: Array) -> Array:
        return np.full(len(rows), log_sum(self.rule.log_terms(theta)))

    def gradient_of_some_rows(self, theta: Parameters, rows: Array, weights: Array) -> Parameters:
        pull = weights.sum() * softmax(self.rule.log_terms(theta))
        phi = powered(np.exp(self.rule.log_u[:, :-1]), theta.power)
        return Parameters((pull * phi.T) @ phi, pull @ phi, pull @ self.rule.log_u, theta.power)


def enough_nodes(
    values: Array, are_counts: bool, cover: Cover, thetas: Sequence[Parameters], rng: np.random.Generator
) -> int:
    """The least size at which the total log likelihood's error over `thetas` is small, or is not worth it."""
    size, everyone, kind = 1024, np.arange(len(values)), SharedNodes if are_counts else NormalizerNodes
    while True:
        sets = [kind(values, cover, size, rng) for _ in range(3)]
        totals = [[each.of_some_rows(theta, everyone).sum() for theta in thetas] for each in sets]
        error = np.sqrt(np.var(totals - np.mean(totals, axis=1, keepdims=True), axis=0, ddof=1).mean())
        if all(error <= aim or 2 * sets[0].cost > budget for aim, budget in _AIMS):
            return size
        size *= 2


def _node_cost(p: int) -> float:
    return 5 + p * p / 6


def some_parameters(
    points: Sequence[Point], power: float, rng: np.random.Generator, count: int = 64
) -> list[Parameters]:
    """The distributions of a few groups at a few of the points."""
    pairs = [(k, g) for k, point in enumerate(points) for g in range(len(point.alpha))]
    chosen = (pairs[i] for i in rng.permutation(len(pairs))[:count])
    return [Parameters.restricted(points[k].A, points[k].alpha[g], power) for k, g in chosen]
