"""Gibbs chains on both sides of ``p(x) = coefficient * Z(A, alpha + x) / Z(A, alpha)``.

Each integral is a *set*: first one for each row's numerator, then one for each group's denominator. The
gradient of the log of an integral is the mean of the sufficient statistics under it, which a chain gives.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_rppi.density.gibbs import advance, annealed_draws, chain_draws
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import powered
from pymc_rppi.integration.protocol import Point, Rows

NO_THRESHOLD = -1e30
_FEWEST_MODEL_CHAINS, _ROWS_PER_CHAIN = 32, 16
_SETTLING_ABOVE, _SETTLING_BELOW = 2, 8  # sweeps of a numerator and of a denominator on reaching a point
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
        return cls(
            rows, owner, annealed_draws(Tilt.of(point.A, rows.power), set_exponents(rows, point)[owner], rng)
        )

    def moved(self, point: Point, rng: np.random.Generator) -> "RowChains":
        """The chains after they have settled at nearby parameters."""
        log_u, alpha = self.log_u.copy(), set_exponents(self.rows, point)[self.owner]
        advance(Tilt.of(point.A, self.rows.power), alpha, log_u, np.ones(8), 2.0, rng)
        return self._replace(log_u=log_u)

    def batches(self, per_row: float, per_model_row: float) -> Iterator[tuple[Array, int]]:
        """Chains that make equally many draws, if each numerator and each row's denominator get so many."""
        n = len(self.rows.counts)
        yield np.arange(n), int(np.ceil(per_row))
        groups = self.owner[n:] - n
        by_group = np.ceil(per_model_row * self.rows.group_sizes / np.bincount(groups) - 1e-9)
        draws = by_group.astype(int)[groups]
        for count in np.unique(draws[draws > 0]):
            yield n + np.flatnonzero(draws == count), int(count)

    def gradient(
        self, point: Point, weights: Array, sweeps: tuple[float, float], rng: np.random.Generator
    ) -> tuple[Point, "RowChains"]:
        """The gradient of the weighted log likelihood from so many `sweeps`, and the chains afterwards."""
        rows, log_u, tilt = self.rows, self.log_u.copy(), Tilt.of(point.A, self.rows.power)
        alpha, thresholds = set_exponents(rows, point)[self.owner], log_thresholds(rows, point)[self.owner]
        signed = np.r_[weights, -np.bincount(rows.groups, weights)] / np.bincount(self.owner)
        found = Point(np.zeros(point.A.shape), np.zeros(point.alpha.shape))
        for batch, count in self.batches(*sweeps):
            state, sets = log_u[batch], self.owner[batch]
            settling = _SETTLING_ABOVE if sets[0] < len(weights) else _SETTLING_BELOW
            logs, u = chain_draws(tilt, alpha[batch], state, count, rng, settling)
            log_u[batch], floor = state, thresholds[batch].T
            mean_logs = np.where(logs < floor, floor - 1 / alpha[batch].T, logs).mean(axis=0)
            np.add.at(found.alpha, groups_of_sets(rows)[sets], (signed[sets] * mean_logs).T)
            phi = powered(u[:, :-1], rows.power)
            found.A[:] += ((signed[sets] * phi) @ phi.mT).mean(axis=0)
        return found, self._replace(log_u=log_u)


def groups_of_sets(rows: Rows) -> Array:
    return np.r_[rows.groups, np.arange(rows.groups.max() + 1)]


def set_exponents(rows: Rows, point: Point) -> Array:
    """`alpha` for each set."""
    return np.vstack([point.alpha[rows.groups] + rows.counts, point.alpha])


def log_thresholds(rows: Rows, point: Point) -> Array:
    """For each set and part, the log of a share below which the density is ``u^(alpha - 1)`` alone.

    That stretch can be integrated exactly, which removes most of the noise of ``log(u)`` for rare parts.
    A part that was counted needs no threshold.
    """
    largest = powered(rows.shares.max(axis=0)[:-1], rows.power)
    size = np.abs(point.A)
    slope = np.append(2 * size @ largest + np.sqrt(size.diagonal()), 50.0)
    logs = np.log(_FLAT / (set_exponents(rows, point).sum(axis=1, keepdims=True) + 1 + slope))
    logs[:, :-1] = np.minimum(logs[:, :-1], np.log(_FLAT / (1 + slope[:-1])) / rows.power)
    logs[: len(rows.counts)][rows.counts > 0] = NO_THRESHOLD
    return logs
