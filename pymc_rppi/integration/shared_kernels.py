"""The fused value and gradient of the likelihood on shared nodes."""

from typing import NamedTuple

import numpy as np

from pymc_rppi.compiled import compiled, exp_of_negative
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import powered
from pymc_rppi.integration.shared_placement import CountsAtNodes
from pymc_rppi.integration.tilt_kernels import BLOCK, add_tilt, in_blocks, summed_products

_UNDERFLOW = 1e-100  # a row whose scaled probability is smaller is a gross outlier, and is summed in logs
_NEGLIGIBLE = -300.0  # a log weight below which products would be subnormal, and slow


class SharedTable(NamedTuple):
    """`CountsAtNodes` laid out for the kernels."""

    u: Array  # (blocks, p - 1, BLOCK): the powers of the shares
    log_u: Array  # (blocks, p, BLOCK)
    offset: Array  # (blocks, BLOCK)
    starts: Array
    columns: Array
    log_L: Array
    scaled_L: Array  # over the largest of its row
    log_scale: Array

    @classmethod
    def of(cls, found: CountsAtNodes, power: float) -> "SharedTable":
        nodes, _, starts, columns, log_L = found
        log_u, log_scale = in_blocks(nodes.log_u, 0.0), np.maximum.reduceat(log_L, starts[:-1])
        return cls(
            u=powered(np.exp(log_u[:, :-1]), power)
            * (log_u[:, :-1] > -100),  # products of smaller parts are slow
            log_u=log_u,
            offset=in_blocks(nodes.offset - nodes.log_u[:, -1], -np.inf),
            starts=starts,
            columns=columns,
            log_L=log_L,
            scaled_L=np.exp(np.maximum(log_L - np.repeat(log_scale, np.diff(starts)), -350)),
            log_scale=log_scale,
        )


@compiled
def evaluate(table: SharedTable, A: Array, alpha: Array, which: Array) -> tuple[Array, Array]:
    """The log probabilities of the distinct rows `which`; and the nodes' log weights and weights."""
    size = table.offset.size
    work, lanes = np.empty(2 * size + len(which)), np.full(BLOCK, -np.inf)
    logs, weights, log_p = work[:size], work[size : 2 * size], work[2 * size :]
    logs[:] = 0.0
    add_tilt(A, table.u, logs.reshape(-1, BLOCK))
    for block in range(len(table.u)):
        terms = logs[block * BLOCK : (block + 1) * BLOCK]
        for k in range(BLOCK):
            terms[k] += table.offset[block, k]
        for j in range(len(alpha)):
            power, log_u = alpha[j], table.log_u[block, j]
            for k in range(BLOCK):
                terms[k] += power * log_u[k]
        for k in range(BLOCK):
            lanes[k] = terms[k] if terms[k] > lanes[k] else lanes[k]
    top, total = -np.inf, 0.0
    for k in range(BLOCK):
        top = max(top, lanes[k])
    for k in range(size):
        weights[k] = exp_of_negative(logs[k] - top) if logs[k] - top > _NEGLIGIBLE else 0.0
    for k in range(size):
        total += weights[k]
    log_Z = top + np.log(total)
    for k in range(size):
        logs[k] -= log_Z
        weights[k] /= total
    for place, i in enumerate(which):
        start, stop = table.starts[i], table.starts[i + 1]
        at, values, mass = table.columns[start:stop], table.scaled_L[start:stop], 0.0
        for k in range(len(at)):
            mass += values[k] * weights[at[k]]
        log_p[place] = np.log(mass) + table.log_scale[i]
        if mass <= _UNDERFLOW:
            values, best, mass = table.log_L[start:stop], -np.inf, 0.0
            for k in range(len(at)):
                best = max(best, values[k] + logs[at[k]])
            for k in range(len(at)):
                mass += np.exp(values[k] + logs[at[k]] - best)
            log_p[place] = np.log(mass) + best
    return log_p, work


@compiled
def gradient(table: SharedTable, which: Array, work: Array, row_weights: Array) -> tuple[Array, Array]:
    """The gradient of ``row_weights @ log_p`` with respect to `A` and `alpha`."""
    size, p = table.offset.size, table.log_u.shape[1]
    logs, weights, log_p = work[:size], work[size : 2 * size], work[2 * size :]
    pull, in_logs, count = np.zeros(size), np.zeros(size), 0.0
    for place, i in enumerate(which):
        if abs(row_weights[place]) < 1e-30:
            continue
        start, stop = table.starts[i], table.starts[i + 1]
        at, mass = table.columns[start:stop], np.exp(log_p[place] - table.log_scale[i])
        count += row_weights[place]
        if mass > _UNDERFLOW:
            values, share = table.scaled_L[start:stop], row_weights[place] / mass
            for k in range(len(at)):
                pull[at[k]] += share * values[k]
        else:
            values = table.log_L[start:stop]
            for k in range(len(at)):
                in_logs[at[k]] += row_weights[place] * np.exp(values[k] + logs[at[k]] - log_p[place])
    for k in range(size):
        pull[k] = (pull[k] - count) * weights[k] + in_logs[k]
    for_alpha = np.zeros(p)
    for block in range(len(table.u)):
        signed = pull[block * BLOCK : (block + 1) * BLOCK]
        for j in range(p):
            total, log_u = 0.0, table.log_u[block, j]
            for k in range(BLOCK):
                total += signed[k] * log_u[k]
            for_alpha[j] += total
    return summed_products(pull.reshape(-1, BLOCK), table.u), for_alpha
