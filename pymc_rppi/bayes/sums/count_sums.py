"""The integrators' sums in pure PyTensor, for JAX and for any batch of parameters."""

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_rppi.bayes.sums.node_sums import log_sum, log_terms
from pymc_rppi.bayes.tensors import Tensor, floats, table
from pymc_rppi.integration.local_kernels import LocalTable
from pymc_rppi.integration.local_nodes import LocalNodes
from pymc_rppi.integration.protocol import Integrator
from pymc_rppi.integration.shared_nodes import SharedNodes

_IN_LOGS = 32  # each row's leading nodes are summed in logs, so that a gross outlier cannot underflow
FEW_GROUPS = 16


def plain_sums(integrator: Integrator, A: Tensor, alpha: Tensor) -> Tensor:
    """What ``integrator.log_probabilities`` gives, with `alpha` by group."""
    if isinstance(integrator, LocalNodes):
        return _local_sums(integrator.table, A, alpha)
    assert isinstance(integrator, SharedNodes)
    return shared_sums(integrator, A, alpha[0, :-1] - 1, alpha[0, -1] - 1, integrator.rows.groups.shape)


def _local_sums(nodes: LocalTable, A: Tensor, alpha: Tensor) -> Tensor:
    (depth, p, lanes), (pools, _, size), n = nodes.own_logs.shape, nodes.common_logs.shape, len(nodes.level)
    u = table(nodes.shares.mT.reshape(-1, p - 1) * nodes.scale[:-1])
    tilt = ((u @ (A - nodes.A)) * u).sum(axis=-1)
    power, ratio = alpha - nodes.alpha, pt.log(alpha / nodes.alpha)

    def log_sums(terms: Tensor, logs: np.ndarray, thresholds: np.ndarray, groups: np.ndarray) -> Tensor:
        """`terms` has a row for each sum, and `logs` has the shape (sum, part, node)."""
        below = table((logs <= thresholds).astype(float))
        # Indexed in two steps, since PyTensor 2.35 gives x[groups, :, None] the wrong shape.
        by_part = power[groups][..., None] * table(logs) - ratio[groups][..., None] * below
        return log_sum(terms + by_part.sum(axis=1))

    own = (tilt[: depth * lanes].reshape((depth, lanes)) + table(nodes.own_weights)).T[:n]
    above = log_sums(own, nodes.own_logs.T[:n], nodes.own_thresholds.T[:n, :, None], nodes.group_of_row)
    common = tilt[depth * lanes :].reshape((pools, size)) + table(nodes.common_weights)
    pool = nodes.pool_of_group
    below = log_sums(
        common[pool], nodes.common_logs[pool], nodes.common_thresholds[:, None], np.arange(len(pool))
    )
    by_group = nodes.correction.by_group(A, alpha, pt) - below
    return pt.minimum(nodes.level + above + by_group[nodes.group_of_row], nodes.highest)


def shared_sums(
    nodes: SharedNodes, A: Tensor, beta: Tensor, beta_ref: Tensor, shape: tuple[int, ...]
) -> Tensor:
    """The log probability of the rows, which have this batch shape, broadcast against the parameters."""
    terms, index, groups = log_terms(nodes.found.nodes, A, beta, None, beta_ref, nodes.cover.power)
    log_w = terms - log_sum(terms)[..., None]
    leading, leading_log_L, rest, rest_scale = _split(nodes)
    row_of = nodes.found.row_of.reshape(shape)
    rows, group = pt.arange(len(leading)), pt.zeros(len(leading), "int64")
    if index is not None:
        wide = pt.broadcast_arrays(pt.as_tensor_variable(row_of), index)
        rows, group = (tensor.ravel() for tensor in wide)
    at = group[:, None] * rest.shape[1] + table(leading)[rows]
    logp = log_sum(log_w.ravel()[at] + table(leading_log_L)[rows])
    if rest.any():
        if index is None:
            mass = table(rest) @ pt.exp(log_w)
        elif _every_row_meets_every_set(shape, index) or (groups is not None and groups <= FEW_GROUPS):
            mass = (table(rest) @ pt.exp(log_w).T)[rows, group]
        else:
            mass = (table(rest)[rows] * pt.exp(log_w)[group]).sum(axis=-1)
        least = floats(np.finfo(pytensor.config.floatX).tiny ** 0.5)
        log_mass = pt.switch(mass > least, pt.log(pt.maximum(mass, least)), floats(-1e30))
        logp = log_sum(pt.stack([logp, log_mass + table(rest_scale)[rows]], axis=-1))
    return logp[row_of] if index is None else logp.reshape(wide[0].shape, ndim=wide[0].ndim)


def _every_row_meets_every_set(shape: tuple[int, ...], index: Tensor) -> bool:
    """Whether the rows and the parameters vary along different axes, as in a mixture."""
    return all(
        length == 1 or one for length, one in zip(shape[::-1], index.broadcastable[::-1], strict=False)
    )


def _split(nodes: SharedNodes) -> tuple[np.ndarray, ...]:
    """Each row's leading nodes with their logs of L, and the rest of L as a scaled dense matrix."""
    found = nodes.found
    count, log_w = len(found.starts) - 1, found.nodes.log_terms(nodes.cover.centre)
    lengths = np.diff(found.starts)
    width = lengths.max() if lengths.max() <= 8 * _IN_LOGS else _IN_LOGS
    leading, leading_log_L = np.zeros((count, width), np.int64), np.full((count, width), -1e30)
    rest, rest_scale = np.zeros((count, len(log_w))), np.zeros(count)
    for i, (start, stop) in enumerate(zip(found.starts[:-1], found.starts[1:], strict=True)):
        columns, log_L = found.columns[start:stop], found.log_L[start:stop]
        best, others = np.split(np.argsort(-log_L - log_w[columns]), [width])
        leading[i, : len(best)], leading_log_L[i, : len(best)] = columns[best], log_L[best]
        if len(others):
            rest_scale[i] = log_L[others].max()
            rest[i, columns[others]] = np.exp(log_L[others] - rest_scale[i])
    return leading, leading_log_L, rest, rest_scale
