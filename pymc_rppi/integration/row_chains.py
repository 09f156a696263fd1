"""Gibbs chains on both sides of ``p(x) = coefficient * Z(A, alpha + x) / Z(A, alpha)``.

Each integral is a *set*: first one for each row's numerator, then one for each group's denominator. The
gradient of the log of an integral is the mean of the sufficient statistics under it, which a chain gives.
"""

from typing import NamedTuple

import numpy as np

from pymc_rppi.compiled import compiled
from pymc_rppi.density.gibbs import advance, annealed_draws, sweep
from pymc_rppi.density.maximum import tilt_matrix
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.protocol import Point, Rows

NO_THRESHOLD = -1e30
_FEWEST_MODEL_CHAINS, _ROWS_PER_CHAIN = 32, 16
_FLAT = 0.005  # the most by which anything but its own power may change the log density below a threshold


class RowChains(NamedTuple):
    """The set that each chain samples, in ascending order, and the log of its present composition."""

    rows: Rows
    owner: Array
    log_u: Array

    @classmethod
    def start(cls, rows: Rows, point: Point, rng: np.random.Generator) -> "RowChains":
        n, sizes = len(rows.counts), rows.group_sizes
        each = np.ceil(sizes * max(_FEWEST_MODEL_CHAINS / n, 1 / _ROWS_PER_CHAIN) - 1e-9).astype(int)
        owner = np.r_[np.arange(n), n + np.repeat(np.arange(len(sizes)), each)]
        return cls(rows, owner, annealed_draws(tilt_matrix(point.A), exponents(rows, point)[owner], rng))

    def moved(self, point: Point, rng: np.random.Generator) -> "RowChains":
        """The chains after they have settled at nearby parameters."""
        log_u, alpha = self.log_u.copy(), exponents(self.rows, point)[self.owner]
        advance(tilt_matrix(point.A), alpha, log_u, np.ones(8), 1.5, rng)
        return self._replace(log_u=log_u)

    def shared_out(self, per_row: float, per_model_row: float) -> Array:
        """How many draws each chain makes, if each numerator and each row's denominator get so many."""
        n = len(self.rows.counts)
        wanted = np.r_[np.full(n, per_row), per_model_row * self.rows.group_sizes]
        return np.ceil(wanted / np.bincount(self.owner) - 1e-9).astype(np.int64)[self.owner]

    def gradient(
        self, point: Point, weights: Array, settling: Array, sweeps: Array, rng: np.random.Generator
    ) -> tuple[Point, "RowChains"]:
        """The gradient of the weighted log likelihood, and the chains afterwards.

        Each chain makes so many `settling` sweeps, and then so many `sweeps` that count.
        """
        rows, log_u, alpha = self.rows, self.log_u.copy(), exponents(self.rows, point)
        signed = np.r_[weights, -np.bincount(rows.groups, weights)]
        share = (signed / np.bincount(self.owner, sweeps))[self.owner]
        products, logs = _summed_statistics(
            tilt_matrix(point.A),
            alpha[self.owner],
            log_thresholds(rows, point)[self.owner],
            log_u,
            settling,
            sweeps,
            share,
            rng,
        )
        by_group = np.zeros(point.alpha.shape)
        np.add.at(by_group, groups_of_sets(rows)[self.owner], logs)
        return Point(products, by_group), self._replace(log_u=log_u)


def groups_of_sets(rows: Rows) -> Array:
    return np.r_[rows.groups, np.arange(rows.groups.max() + 1)]


def exponents(rows: Rows, point: Point) -> Array:
    """`alpha` for each set."""
    return np.vstack([point.alpha[rows.groups] + rows.counts, point.alpha])


def log_thresholds(rows: Rows, point: Point) -> Array:
    """For each set and part, the log of a share below which the density is ``u^(alpha - 1)`` alone.

    That stretch can be integrated exactly, which removes most of the noise of ``log(u)`` for rare parts.
    A part that was counted needs no threshold.
    """
    largest = rows.shares.max(axis=0)[:-1]
    size = np.abs(point.A)
    slope = np.append(2 * size @ largest + np.sqrt(size.diagonal()), 50.0)
    logs = np.log(_FLAT / (exponents(rows, point).sum(axis=1, keepdims=True) + 1 + slope))
    logs[: len(rows.counts)][rows.counts > 0] = NO_THRESHOLD
    return logs


@compiled
def _summed_statistics(
    D: Array,
    alpha: Array,
    thresholds: Array,
    log_u: Array,
    settling: Array,
    sweeps: Array,
    share: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The sums of ``share * u u'`` over all chains, and of ``share * log(u)`` for each."""
    count, p = log_u.shape
    products, logs, work = np.zeros((p - 1, p - 1)), np.zeros((count, p)), np.empty((2, p))
    for c in range(count):
        for _ in range(settling[c]):
            sweep(D, alpha[c], log_u[c], work, 1.0, 1.0, rng)
        for _ in range(sweeps[c] if abs(share[c]) > 1e-12 else 0):
            sweep(D, alpha[c], log_u[c], work, 1.0, 1.0, rng)
            for j in range(p):
                below = log_u[c, j] < thresholds[c, j]
                logs[c, j] += share[c] * (thresholds[c, j] - 1 / alpha[c, j] if below else log_u[c, j])
            for j in range(p - 1):
                first = share[c] * work[0, j]
                for k in range(p - 1):
                    products[j, k] += first * work[0, k]
    return products, logs
