"""Sums over blocks of nodes, written so that they vectorise. Both kinds of nodes use them."""

import numpy as np

from pymc_rppi.compiled import inlined, inner
from pymc_rppi.density.parameters import Array

BLOCK = 256  # nodes that stay in the fastest cache together


@inner
def add_tilt(A: Array, u: Array, out: Array) -> None:
    """Add ``u' A u`` to `out`, for `u` of shape (blocks, parts, BLOCK) and `out` of shape (blocks, BLOCK).

    Each pass takes two rows and four columns of `A`, to spare loads and stores.
    """
    d = len(A)
    upper = np.zeros((d + 1, d + 3), u.dtype)
    for i in range(d):
        for j in range(i, d):
            upper[i, j] = A[i, j] + A[j, i] if j > i else A[i, i]
    for b in range(len(u)):
        for i in range(0, d, 2):
            for j in range(i, d, 4):
                a0, a1, a2, a3 = upper[i, j], upper[i, j + 1], upper[i, j + 2], upper[i, j + 3]
                b0 = upper[i + 1, j]
                b1 = upper[i + 1, j + 1]
                b2 = upper[i + 1, j + 2]
                b3 = upper[i + 1, j + 3]
                i1, j1, j2, j3 = _others(i, j, d)
                for k in range(BLOCK):
                    u0, u1, u2, u3 = u[b, j, k], u[b, j1, k], u[b, j2, k], u[b, j3, k]
                    first = a0 * u0 + a1 * u1 + a2 * u2 + a3 * u3
                    second = b0 * u0 + b1 * u1 + b2 * u2 + b3 * u3
                    out[b, k] += first * u[b, i, k] + second * u[b, i1, k]


@inner
def summed_products(weights: Array, u: Array) -> Array:
    """The weighted sum of ``u u'``, in the same layout and passes."""
    d, zero = u.shape[1], u[0, 0, 0] - u[0, 0, 0]  # a zero of the nodes' own precision
    upper = np.zeros((d + 1, d + 3))
    for b in range(len(u)):
        for i in range(0, d, 2):
            for j in range(i, d, 4):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
                i1, j1, j2, j3 = _others(i, j, d)
                for k in range(BLOCK):
                    first, second = weights[b, k] * u[b, i, k], weights[b, k] * u[b, i1, k]
                    u0, u1, u2, u3 = u[b, j, k], u[b, j1, k], u[b, j2, k], u[b, j3, k]
                    a0, a1, a2, a3 = a0 + first * u0, a1 + first * u1, a2 + first * u2, a3 + first * u3
                    b0, b1, b2, b3 = b0 + second * u0, b1 + second * u1, b2 + second * u2, b3 + second * u3
                for h, (a, c) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
                    upper[i, j + h] += a
                    upper[i + 1, j + h] += c
    found = np.empty((d, d))
    for i in range(d):
        for j in range(i, d):
            found[i, j] = found[j, i] = upper[i, j]
    return found


@inlined
def _others(i: int, j: int, d: int) -> tuple[int, int, int, int]:
    """The second row of a pass and its other columns. The last part stands in for any that are beyond it."""
    return min(i + 1, d - 1), min(j + 1, d - 1), min(j + 2, d - 1), min(j + 3, d - 1)


def in_blocks(values: Array, fill: float) -> Array:
    """Lay rows out as (blocks, ..., BLOCK), padding the last block."""
    padded = np.full((-(-len(values) // BLOCK) * BLOCK, *values.shape[1:]), fill)
    padded[: len(values)] = values
    blocks = padded.reshape(len(padded) // BLOCK, BLOCK, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(blocks, 1, -1))
