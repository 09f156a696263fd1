"""Fused values and gradients of the bounded prior and the likelihoods, in Numba.

Whole fits and the placing of nodes run on these. `priors` and `graphs` state the same functions in
PyTensor for users' models, and the tests compare the two by automatic differentiation.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from pymc_rppi.density.parameters import Array

_BLOCK = 256  # nodes that stay in the fastest cache together


def _compiled(function: Callable[..., Any]) -> Any:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz", "arcp"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**options)(function)


@_compiled
def log_prior(z: Array, d: int, location: Array, width: Array, pi: Array, pull: Array, grad: Array) -> float:
    """Write the parameters at `z` to `pi`, and the gradient of ``log prior + pull @ pi`` to `grad`.

    `z` holds log S, the logits of the partial correlations, log N and log alpha. Each is normal with this
    `location` and `width`, except the logits, for which `width` is the shape of a symmetric beta.
    The density is returned without its constant.
    """
    m = d * (d - 1) // 2
    L, dL, rest = np.zeros((d, d)), np.zeros((d, d)), np.ones((d, d))
    value = 0.0
    for k in range(len(z)):
        if d <= k < d + m:
            value -= width[k] * (abs(z[k]) + 2 * np.log1p(np.exp(-abs(z[k]))))
            grad[k] = -width[k] * np.tanh(z[k] / 2)
        else:
            value -= ((z[k] - location[k]) / width[k]) ** 2 / 2
            grad[k] = (location[k] - z[k]) / width[k] ** 2
    k = d
    for j in range(d):
        L[j, j] = rest[j, j]
        for i in range(j + 1, d):
            L[i, j] = np.tanh(z[k] / 2) * rest[i, j]
            rest[i, j + 1] = rest[i, j] / np.cosh(z[k] / 2)
            k += 1
    k = d
    for j in range(d):
        pi[j] = -np.exp(2 * z[j])
        grad[j] += 2 * pi[j] * pull[j]
        pi[d + m + j] = np.exp(z[d + 2 * m + j])
        grad[d + 2 * m + j] += pi[d + m + j] * pull[d + m + j]
        for i in range(j + 1, d):
            scale, exclusion, correlation = -np.exp(z[i] + z[j]), np.exp(z[m + k]), 0.0
            for h in range(j + 1):
                correlation += L[i, h] * L[j, h]
                dL[i, h] += pull[k] * scale * L[j, h]
                dL[j, h] += pull[k] * scale * L[i, h]
            pi[k] = scale * (correlation + exclusion)
            grad[i] += pi[k] * pull[k]
            grad[j] += pi[k] * pull[k]
            grad[m + k] += scale * exclusion * pull[k]
            k += 1
    k = d
    for j in range(d):
        for i in range(j + 1, d):
            later, r = 0.0, np.tanh(z[k] / 2)
            for h in range(j + 1, i + 1):
                later += dL[i, h] * L[i, h]
            grad[k] += (dL[i, j] * rest[i, j] * (1 - r * r) - r * later) / 2
            k += 1
    return value


@_compiled
def log_terms(pi: Array, u: Array, log_u: Array, offset: Array, out: Array) -> None:
    """``T @ pi + offset``, from nodes laid out as (blocks, parts, _BLOCK)."""
    d, q = u.shape[1], len(pi)
    row = np.empty(_BLOCK)
    for block in range(len(u)):
        here, t = u[block], out[block * _BLOCK : (block + 1) * _BLOCK]
        for k in range(_BLOCK):
            t[k] = offset[block, k]
        entry = d
        for i in range(d):
            a, alpha, ui, logs = pi[i], pi[q - d + i], here[i], log_u[block, i]
            for k in range(_BLOCK):
                row[k] = a * ui[k]
            for j in range(i + 1, d):
                a, uj = 2 * pi[entry], here[j]
                for k in range(_BLOCK):
                    row[k] += a * uj[k]
                entry += 1
            for k in range(_BLOCK):
                t[k] += row[k] * ui[k] + alpha * logs[k]


@_compiled
def _add_moments(weights: Array, u: Array, log_u: Array, out: Array) -> None:
    """Add ``weights @ T`` to `out`."""
    d, q = u.shape[1], len(out)
    row = np.empty(_BLOCK)
    for block in range(len(u)):
        here, w = u[block], weights[block * _BLOCK : (block + 1) * _BLOCK]
        entry = d
        for i in range(d):
            square, logarithm, ui, logs = 0.0, 0.0, here[i], log_u[block, i]
            for k in range(_BLOCK):
                row[k] = w[k] * ui[k]
                square += row[k] * ui[k]
                logarithm += w[k] * logs[k]
            out[i] += square
            out[q - d + i] += logarithm
            for j in range(i + 1, d):
                cross, uj = 0.0, here[j]
                for k in range(_BLOCK):
                    cross += row[k] * uj[k]
                out[entry] += 2 * cross
                entry += 1


@_compiled
def _exponentiate(t: Array, top: float, out: Array) -> float:
    """Write ``exp(t - top)`` to `out`, 0 below 1e-130, and return the sum.

    A Taylor series and repeated squaring give 11 digits, and unlike the library call they vectorise.
    """
    total = 0.0
    for k in range(len(t)):
        x = t[k] - top
        y = max(x, -300.0) / 1024
        e = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y * (1 / 3628800 + y / 39916800))))
        e = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * e)))))
        for _ in range(10):
            e *= e
        out[k] = e if x > -300 else 0.0
        total += out[k]
    return total


@_compiled
def _largest(t: Array) -> float:
    lanes = np.full(_BLOCK, -np.inf)
    for block in range(len(t) // _BLOCK):
        part = t[block * _BLOCK : (block + 1) * _BLOCK]
        for k in range(_BLOCK):
            lanes[k] = part[k] if part[k] > lanes[k] else lanes[k]
    top = -np.inf
    for k in range(_BLOCK):
        top = max(top, lanes[k])
    return top


@_compiled
def log_mixture(pi: Array, table: Any, rows: Array, grad: Array) -> float:
    """Write each distinct row's log probability to `rows`, and return the log normalizer.

    Unless `grad` is empty, add to it the gradient of ``repeats @ rows - unseen * log normalizer``.
    """
    u, log_u, offset, starts, columns, log_L, L, log_scale, repeats, unseen = table
    t, w = np.empty(offset.size), np.empty(offset.size)
    log_terms(pi, u, log_u, offset, t)
    top = _largest(t)
    total = _exponentiate(t, top, w)
    log_Z, count, wanted = top + np.log(total), unseen, len(grad) > 0
    pull, in_logs = np.zeros(len(t) if wanted else 0), np.zeros(len(t) if wanted else 0)
    for i in range(len(rows)):
        at, values = columns[starts[i] : starts[i + 1]], L[starts[i] : starts[i + 1]]
        count += repeats[i]
        p = 0.0
        for k in range(len(at)):
            p += values[k] * w[at[k]]
        if p > 1e-100:
            rows[i] = np.log(p / total) + log_scale[i]
            share = repeats[i] / p
            for k in range(len(at) if wanted else 0):
                pull[at[k]] += share * values[k]
            continue
        logs, best, p = log_L[starts[i] : starts[i + 1]], -np.inf, 0.0  # a gross outlier: work in logs
        for k in range(len(at)):
            best = max(best, logs[k] + t[at[k]])
        for k in range(len(at)):
            p += np.exp(logs[k] + t[at[k]] - best)
        rows[i] = np.log(p) + best - log_Z
        for k in range(len(at) if wanted else 0):
            in_logs[at[k]] += repeats[i] / p * np.exp(logs[k] + t[at[k]] - best)
    if wanted:
        for k in range(len(t)):
            pull[k] = (pull[k] - count / total) * w[k] + in_logs[k]
        _add_moments(pull, u, log_u, grad)
    return log_Z


@_compiled
def log_posterior(
    z: Array, d: int, location: Array, width: Array, linear: Array, table: Any, grad: Array
) -> float:
    """The prior, plus ``linear @ pi``, plus the mixture."""
    pi, pull = np.empty(len(linear)), np.zeros(len(linear))
    value = log_prior(z, d, location, width, pi, pull, grad)
    for k in range(len(pi)):
        value += linear[k] * pi[k]
        pull[k] = linear[k]
    repeats, unseen = table[-2], table[-1]
    rows = np.empty(len(repeats))
    value -= unseen * log_mixture(pi, table, rows, pull)
    for i in range(len(rows)):
        value += repeats[i] * rows[i]
    log_prior(z, d, location, width, pi, pull, grad)
    return value


def in_blocks(values: Array, fill: float) -> Array:
    """Lay rows out as (blocks, ..., _BLOCK), padding the last block."""
    padded = np.full((-(-len(values) // _BLOCK) * _BLOCK, *values.shape[1:]), fill)
    padded[: len(values)] = values
    blocks = padded.reshape(len(padded) // _BLOCK, _BLOCK, *values.shape[1:])
    return np.ascontiguousarray(np.moveaxis(blocks, 1, -1))
