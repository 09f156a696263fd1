"""The denominators where the tilt may raise a far mode, by importance sampling.

A Gibbs chain seldom enters such a mode and then seldom leaves it, so its draws cannot weigh it. Here they
only shape proposals of known density, beside others that lie where the tilt is highest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, softmax

from pymc_rppi.density.envelopes import log_gamma_draws
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array, Parameters, entry_order
from pymc_rppi.density.power import powered, secant
from pymc_rppi.density.weights import log_sum
from pymc_rppi.integration.proposals import Betas, Blend, Copula, Nodes, draw_nodes, to_sticks
from pymc_rppi.integration.protocol import Point, Rows

_SUMMITS, _SEARCHED = 16, 32  # that get proposals; the points that they are sought at
_PRESENT = 0.2  # the share of a part that belongs to a summit's face
_LEAST_HEIGHT = 10.0  # a tilt must be about so high to raise a mode, so a lower summit is taken to be
_SPARSE = 0.15  # the exponents of a Dirichlet distribution whose draws lie near all the edges
_FEW_ROWS = 256  # a smaller table gets as many fine nodes, to weigh its far modes
_FINE_A_ROW, _FEWEST_FINE, _MOST_FINE = 64, 2**10, 2**16  # nodes of a pool that stand for the truth


class _RandomBetas(Betas):
    """Many proposals of few points each gain little from quasi-random ones, whose quantiles are slow."""

    def draw(self, size: int, rng: np.random.Generator, copies: int = 1) -> Array:
        taken, left = (log_gamma_draws(shapes.ravel(), copies * size, rng) for shapes in self)
        return (taken - left).reshape(-1, *self.a.shape).swapaxes(0, 1)


class Summits(NamedTuple):
    """Where the tilt is high: counts that pull a Dirichlet distribution there, and each part's rate."""

    counts: Array
    rates: Array

    @classmethod
    def of(cls, points: Sequence[Point], power: float) -> "Summits":
        """The top of the tilt on each face where some point has it, and every vertex, the highest first."""
        found: dict[bytes, tuple[float, Array, Array]] = {}
        for A, _ in points[:: len(points) // _SEARCHED + 1]:
            tilt = Tilt.of(A, power)
            for u in (tilt.maximum()[1], *np.eye(len(tilt.D))):
                face, height = (u > _PRESENT).tobytes(), float(tilt.at(u))
                if u[-1] < 1 - _PRESENT and (face not in found or height > found[face][0]):
                    pull = 2 * power * max(height, _LEAST_HEIGHT)
                    slope = tilt.D @ powered(u, power) * secant(u, u + 1 / pull, power)
                    found[face] = height, pull * u, pull - 2 * np.minimum(slope, pull / 4)
        highest = sorted(found.values(), key=lambda summit: -summit[0])[:_SUMMITS]
        return cls(
            *(np.array([highest[k % len(highest)][field] for k in range(_SUMMITS)]) for field in (1, 2))
        )

    def proposals(self, alpha: Array) -> Betas:
        """One at each summit, and one on the way up."""
        counts, rates = np.vstack([self.counts, self.counts / 3]), np.vstack([self.rates, self.rates / 3])
        # A part takes its exponent over its rate, and those of the summit share the rest.
        shares = (alpha + counts) / (
            alpha.sum() + np.where(counts > 0, counts.sum(axis=1, keepdims=True), rates)
        )
        return _RandomBetas.peaked_at(log_softmax(np.log(shares), axis=1), alpha + 0 * counts)


class Pool(NamedTuple):
    """Groups that are alike, and proposals for their usual mass, for wider mass and for far modes."""

    members: Array
    usual: Copula
    wide: Copula
    far: Betas

    @classmethod
    def fitted(cls, members: Array, log_u: Array, untempered: int, far: Betas) -> "Pool":
        """To Gibbs draws, of which the first are `untempered`."""
        y = to_sticks(log_u)
        return cls(
            members,
            Copula.fit(y[:untempered], np.ones(untempered), 1.1),
            Copula.fit(y, np.ones(len(y)), 1.3),
            far,
        )

    def nodes(self, size: int, rng: np.random.Generator) -> Nodes:
        sparse = Betas.dirichlet(np.full(self.far.a.shape[1] + 1, _SPARSE))
        blend: Blend = [(self.usual, size // 2), (self.wide, size // 8), (sparse, size // 8)]
        return draw_nodes([*blend, (self.far, size // 4 // len(self.far.a))], rng)

    def fine_nodes(self, rows: Rows, rng: np.random.Generator, effort: float = 1) -> Nodes:
        share = effort * rows.group_sizes[self.members].sum() / len(rows.counts)
        wanted = np.clip(_FINE_A_ROW * max(len(rows.counts), _FEW_ROWS) * share, _FEWEST_FINE, _MOST_FINE)
        return self.nodes(2 ** round(np.log2(wanted)), rng)


def group_log_normalizers(
    pools: Sequence[Pool], rows: Rows, point: Point, effort: float, rng: np.random.Generator
) -> Array:
    """For each group. An `effort` below 1 takes fewer nodes."""
    found, flat = np.empty(len(point.alpha)), Parameters.restricted(point.A, 0 * point.alpha[0], rows.power)
    for pool in pools:
        nodes = pool.fine_nodes(rows, rng, min(effort, 1))
        found[pool.members] = log_sum(nodes.log_terms(flat) + point.alpha[pool.members] @ nodes.log_u.T)
    return found


def normalizer_gradients(
    pools: Sequence[Pool],
    rows: Rows,
    points: Sequence[Point],
    weights: Sequence[Array],
    rng: np.random.Generator,
) -> list[Point]:
    """At each point, that of the rows' weighted log normalizers."""
    found = [Point(np.zeros(A.shape), np.zeros(alpha.shape)) for A, alpha in points]
    i, j = entry_order(len(points[0].A))
    by_group = [np.bincount(rows.groups, own) for own in weights]
    for pool in pools:
        log_u, offset = pool.fine_nodes(rows, rng)
        u, offset = powered(np.exp(log_u.T), rows.power), offset - log_u[:, -1]
        products, logs = u[i] * u[j], np.ascontiguousarray(log_u.T)
        for (A, alpha), own, (for_A, for_alpha) in zip(points, by_group, found, strict=True):
            terms = alpha[pool.members] @ logs + (offset + (A[i, j] * np.where(i == j, 1, 2)) @ products)
            pull = own[pool.members, None] * softmax(terms, axis=1)
            for_alpha[pool.members] = pull @ log_u
            for_A[j, i] = for_A[i, j] = for_A[i, j] + products @ pull.sum(axis=0)
    return found
