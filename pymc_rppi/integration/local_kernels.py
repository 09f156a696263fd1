"""The fused value and gradient of the likelihood on local nodes, in the precision of their table.

The rows' *own* nodes are stored with the rows side by side, so that sums run across rows and vectorise
however few nodes each has. The *common* nodes are stored in pools, and each group sums over one pool.
A part below its threshold tau stands for the integral ``tau^alpha / alpha``.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.compiled import compiled, inlined, inner
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.correction import Correction, damped, term_and_steepness
from pymc_rppi.integration.tilt_kernels import BLOCK, add_tilt, summed_products

LANES = 32  # the rows are padded to a multiple of this
_LOWEST = np.float32(-30)  # a node this far below the best of its sum has no weight


class LocalTable(NamedTuple):
    """Nodes, as powers of the shares over their part's `scale`, with log weights at `A` and `alpha`."""

    shares: Array  # (blocks, p - 1, BLOCK): the own nodes, and then the common ones
    own_logs: Array  # (nodes a row, p, padded rows), raised to the threshold
    own_weights: Array  # (nodes a row, padded rows)
    own_thresholds: Array  # (p, padded rows)
    common_logs: Array  # (pools, p, nodes a pool)
    common_weights: Array  # (pools, nodes a pool)
    common_thresholds: Array  # (p,)
    group_of_row: Array
    pool_of_group: Array
    scale: Array
    A: Array
    alpha: Array  # (p,)
    level: Array  # what is added to each row's log ratio of sums
    highest: Array  # a row's log probability above this is no rounding error: the nodes have missed the mass
    correction: Correction


@compiled
def split_work(table: LocalTable, work: Array) -> tuple[Array, Array, Array]:
    """The normalised weights of the own nodes and of each group's pool, and 1 for each uncapped row."""
    depth, lanes = table.own_weights.shape
    groups, size = len(table.pool_of_group), table.common_weights.shape[1]
    own_end = depth * lanes
    common_end = own_end + groups * size
    return (
        work[:own_end].reshape(depth, lanes),
        work[own_end:common_end].reshape(groups, size),
        work[common_end:],
    )


@compiled
def evaluate(table: LocalTable, A: Array, alpha: Array) -> tuple[Array, Array]:
    """Each row's log probability, and the work that `split_work` reads."""
    real = table.shares.dtype.type
    n, (groups, p), size = len(table.level), alpha.shape, table.common_weights.shape[1]
    work = np.empty(table.own_weights.size + groups * size + n, real)
    own, common, counted = split_work(table, work)
    change = np.empty((p - 1, p - 1), real)
    for i in range(p - 1):
        for j in range(p - 1):
            change[i, j] = (A[i, j] - table.A[i, j]) * table.scale[i] * table.scale[j]
    tilt = np.zeros(len(table.shares) * BLOCK, real)
    add_tilt(change, table.shares, tilt.reshape(-1, BLOCK))
    power, ratio = np.empty((groups, p), real), np.empty((groups, p), real)
    for g in range(groups):
        for j in range(p):
            power[g, j] = alpha[g, j] - table.alpha[j]
            ratio[g, j] = np.log(real(alpha[g, j] / table.alpha[j]))
    log_p = _log_own_sums(table, tilt, power, ratio, own)
    below = _log_common_sums(table, tilt[own.size :], power, ratio, common)
    correction = term_and_steepness(table.correction, A, alpha)[0]
    for i, g in enumerate(table.group_of_row):
        log_p[i] += table.level[i] - below[g] + correction[0, g]
        counted[i] = log_p[i] < table.highest[i]
        log_p[i] = table.highest[i] if log_p[i] > table.highest[i] else log_p[i]
    return log_p, work


@inner
def _log_own_sums(table: LocalTable, tilt: Array, power: Array, ratio: Array, terms: Array) -> Array:
    real = table.shares.dtype.type
    logs, thresholds, n = table.own_logs, table.own_thresholds, len(table.level)
    depth, p, lanes = logs.shape
    powers, ratios = np.zeros((p, lanes), real), np.zeros((p, lanes), real)
    for i in range(n):
        for j in range(p):
            powers[j, i], ratios[j, i] = power[table.group_of_row[i], j], ratio[table.group_of_row[i], j]
    top, total = np.full(lanes, -np.inf, real), np.zeros(lanes, real)
    tilts = tilt[: depth * lanes].reshape(depth, lanes)
    for k in range(depth):
        for i in range(lanes):
            terms[k, i] = table.own_weights[k, i] + tilts[k, i]
        for j in range(p):
            for i in range(lanes):
                terms[k, i] += _log_power(logs[k, j, i], thresholds[j, i], powers[j, i], ratios[j, i])
        for i in range(lanes):
            top[i] = terms[k, i] if terms[k, i] > top[i] else top[i]
    for k in range(depth):
        for i in range(lanes):
            terms[k, i] = _exp(terms[k, i] - top[i])
            total[i] += terms[k, i]
    for k in range(depth):
        for i in range(lanes):
            terms[k, i] /= total[i]
    found = np.empty(n)
    for i in range(n):
        found[i] = np.float64(top[i]) + np.log(total[i])
    return found


@inner
def _log_common_sums(table: LocalTable, tilt: Array, power: Array, ratio: Array, terms: Array) -> Array:
    real = table.shares.dtype.type
    logs, (pools, p, size) = table.common_logs, table.common_logs.shape
    found, tops = np.empty(len(power)), np.empty(BLOCK // 4, real)
    tilts, in_runs = tilt.reshape(pools, size), terms.reshape(len(power), -1, len(tops))
    for g in range(len(power)):
        pool = table.pool_of_group[g]
        for k in range(size):
            terms[g, k] = table.common_weights[pool, k] + tilts[pool, k]
        for j in range(p):
            threshold, own_power, own_ratio = table.common_thresholds[j], power[g, j], ratio[g, j]
            for k in range(size):
                terms[g, k] += _log_power(logs[pool, j, k], threshold, own_power, own_ratio)
        tops[:] = -np.inf  # a running maximum does not vectorise, but several side by side do
        for run in range(in_runs.shape[1]):
            for k in range(in_runs.shape[2]):
                tops[k] = in_runs[g, run, k] if in_runs[g, run, k] > tops[k] else tops[k]
        top, total = tops[0], 0.0
        for value in tops:
            top = value if value > top else top
        for k in range(size):
            terms[g, k] = _exp(terms[g, k] - top)
        for k in range(size):
            total += terms[g, k]
        factor = real(1 / total)
        for k in range(size):
            terms[g, k] *= factor
        found[g] = top + np.log(total)
    return found


@compiled
def gradient(table: LocalTable, A: Array, alpha: Array, work: Array, weights: Array) -> tuple[Array, Array]:
    """The gradient of ``weights @ log_p`` with respect to `A` and `alpha`."""
    real = table.shares.dtype.type
    own, common, counted = split_work(table, work)
    by_row, by_group = np.zeros(own.shape[1], real), np.zeros(len(alpha))
    for i in range(len(weights)):
        by_row[i] = weights[i] * counted[i] if abs(weights[i]) > 1e-9 else 0.0  # subnormal products are slow
        by_group[table.group_of_row[i]] += by_row[i]
    pull, for_alpha = np.zeros(len(table.shares) * BLOCK, real), np.zeros(alpha.shape)
    _add_own_means(table, alpha, own, by_row, pull[: own.size].reshape(own.shape), for_alpha)
    _take_common_means(
        table, alpha, common, by_group, pull[own.size :].reshape(table.common_weights.shape), for_alpha
    )
    slope, bend, corrected = table.correction.slope, table.correction.bend, 0.0
    correction, offsets = term_and_steepness(table.correction, A, alpha)
    for g in range(len(alpha)):
        corrected += by_group[g] * correction[1, g]
        for j in range(alpha.shape[1]):
            for_log = slope.alpha[g, j] + offsets[g, j] * bend[g, j]
            for_alpha[g, j] += by_group[g] * correction[1, g] * for_log / alpha[g, j]
    for_A = summed_products(pull.reshape(-1, BLOCK), table.shares)
    for i in range(len(A)):
        for j in range(len(A)):
            for_A[i, j] *= table.scale[i] * table.scale[j]
            for_A[i, j] += corrected * slope.A[i, j] * damped(A[i, j], table.correction.tail[i, j])[1]
    return for_A, for_alpha


@inner
def _add_own_means(
    table: LocalTable, alpha: Array, own: Array, by_row: Array, pull: Array, for_alpha: Array
) -> None:
    """Give each node its `pull`, and add each row's weighted mean of ``log(u)`` to its group."""
    real = table.shares.dtype.type
    logs, thresholds, (depth, p, lanes) = table.own_logs, table.own_thresholds, table.own_logs.shape
    means, inverse = np.zeros((p, lanes), real), np.zeros((p, lanes), real)
    for i, g in enumerate(table.group_of_row):
        for j in range(p):
            inverse[j, i] = real(1) / real(alpha[g, j])
    for k in range(depth):
        for i in range(lanes):
            pull[k, i] = own[k, i] * by_row[i]
        for j in range(p):
            for i in range(lanes):
                means[j, i] += pull[k, i] * _mean_log(logs[k, j, i], thresholds[j, i], inverse[j, i])
    for i, g in enumerate(table.group_of_row):
        for j in range(p):
            for_alpha[g, j] += means[j, i]


@inner
def _take_common_means(
    table: LocalTable, alpha: Array, common: Array, by_group: Array, pull: Array, for_alpha: Array
) -> None:
    real = table.shares.dtype.type
    logs, (_, p, size) = table.common_logs, table.common_logs.shape
    for g, pool in enumerate(table.pool_of_group):
        weight = real(by_group[g])
        for k in range(size):
            pull[pool, k] -= weight * common[g, k]
        for j in range(p):
            threshold, inverse, mean = table.common_thresholds[j], real(1 / alpha[g, j]), real(0)
            for k in range(size):
                mean += common[g, k] * _mean_log(logs[pool, j, k], threshold, inverse)
            for_alpha[g, j] -= by_group[g] * mean


@inlined
def _log_power(log_u: float, threshold: float, power: float, log_ratio: float) -> Any:
    return power * log_u - (log_ratio if log_u <= threshold else np.float32(0))


@inlined
def _mean_log(log_u: float, threshold: float, inverse_alpha: float) -> Any:
    return log_u - (inverse_alpha if log_u <= threshold else np.float32(0))


@inlined
def _exp(x: float) -> Any:
    """For x <= 0. A Taylor series and repeated squaring, which unlike the library's function vectorise."""
    one = np.float32(1)
    y = (x if x > _LOWEST else _LOWEST) * np.float32(1 / 16)
    e = np.float32(1 / 120) + y * (
        np.float32(1 / 720) + y * (np.float32(1 / 5040) + y * np.float32(1 / 40320))
    )
    e = one + y * (one + y * (np.float32(1 / 2) + y * (np.float32(1 / 6) + y * (np.float32(1 / 24) + y * e))))
    for _ in range(4):
        e *= e
    return np.float32(0) if x <= _LOWEST else e
