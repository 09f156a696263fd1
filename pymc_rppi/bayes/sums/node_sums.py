"""The quadrature sums in pure PyTensor, so that every backend can run and differentiate them."""

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_rppi.bayes.tensors import Tensor, probe_blas, row_groups, table, while_unchanged
from pymc_rppi.density.parameters import entry_order, statistics
from pymc_rppi.integration.proposals import Nodes


def entries(A: Tensor, d: int) -> Tensor:
    """The entries of the symmetric part of `A`, in the paper's order, along the last axis."""
    i, j = entry_order(d)
    flat = (A + A.mT).reshape((*tuple(A.shape)[:-2], d * d))
    return pt.take(flat, i * d + j, axis=-1) / 2


def join(*vectors: Tensor) -> Tensor:
    """Concatenate along the last axis, broadcasting the others."""
    if all(vector.ndim == 1 for vector in vectors):
        return pt.concatenate(vectors)
    zero = sum(pt.zeros_like(vector[..., :1]) for vector in vectors)
    return pt.concatenate([vector + zero for vector in vectors], axis=-1)


def log_normalizer(
    nodes: Nodes, A: Tensor, beta: Tensor, b: Tensor | None, beta_ref: Tensor | None, power: float
) -> Tensor:
    """The log normalizer for every set of parameters."""
    terms, index, _ = log_terms(nodes, A, beta, b, beta_ref, power)
    log_Z = log_sum(terms)
    return log_Z if index is None else log_Z[index]


def log_terms(
    nodes: Nodes, A: Tensor, beta: Tensor, b: Tensor | None, beta_ref: Tensor | None, power: float
) -> tuple[Tensor, Tensor | None, int | None]:
    """The nodes' log weights for each distinct set of parameters, where each is used, and their number."""
    probe_blas()
    columns, vectors = [statistics(nodes.log_u, power)], [entries(A, nodes.log_u.shape[1] - 1), beta + 1]
    cores = [(A, 2), (beta, 1)]
    if b is not None:
        columns, vectors, cores = [*columns, np.exp(nodes.log_u[:, :-1])], [*vectors, b], [*cores, (b, 1)]
    if beta_ref is not None:
        columns, vectors = [*columns, nodes.log_u[:, -1]], [*vectors, beta_ref[..., None]]
        cores.append((beta_ref, 0))
    T = np.column_stack(columns)
    T[np.abs(T) < 1e-30] = 0  # subnormal products are slow
    pi = join(*vectors)
    if all(pi.type.broadcastable[:-1]):
        return table(T) @ pi.ravel() + table(nodes.offset), None, None
    found = row_groups([tensor for tensor, core in cores if tensor.ndim > core]) if pi.ndim == 2 else None
    if found is None:
        index, groups = pt.arange(pt.prod(pi.shape[:-1])).reshape(pi.shape[:-1], ndim=pi.ndim - 1), None
        index, pi = pt.specify_shape(index, pi.type.shape[:-1]), pi.reshape((-1, T.shape[1]))
    else:
        first, group, keys = found
        pi, index, groups = while_unchanged(pi, keys)[first], pt.as_tensor_variable(group), len(first)
    return pi @ table(T.T) + table(nodes.offset), index, groups


def log_sum(logs: Tensor) -> Tensor:
    top = pytensor.gradient.disconnected_grad(logs.max(axis=-1))
    return pt.log(pt.exp(logs - top[..., None]).sum(axis=-1)) + top
