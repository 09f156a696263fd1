"""The bounded prior, and what the pairwise one shares with it.

``A = -S (C + N) S``, with S diagonal, C a correlation matrix and N >= 0 off the diagonal, so that
``u' A u <= 0`` on the simplex and no far mode can appear.
"""

from typing import NamedTuple

import numpy as np

from pymc_rppi.bayes.priors.terms import Term, Terms
from pymc_rppi.compiled import compiled_brief
from pymc_rppi.density.parameters import Array

_LOG_SD = 1.5  # of the scales, the exclusions and alpha
_LKJ_ETA = 2.0


class BoundedPrior(NamedTuple):
    """C has an LKJ prior, through its partial correlations, and N a log-normal one."""

    terms: Terms
    d: int
    kind: str = "bounded"

    @classmethod
    def for_proportions(cls, u: Array) -> "BoundedPrior":
        d = u.shape[1] - 1
        shape = _LKJ_ETA + (d - 2 - np.triu_indices(d, 1)[0]) / 2
        pairs = [
            Term("A_partial", "Beta", shape, shape, ("pair",)),
            Term(
                "A_exclusion", "LogNormal", np.full(len(shape), -1.5), np.full(len(shape), _LOG_SD), ("pair",)
            ),
        ]
        return cls(with_scale_and_alpha(u, pairs), d)

    def matrix(self, z: Array) -> Array:
        """`A` at a point that begins with these terms."""
        return bounded_matrix(z, self.d, z[:0], z[:0])

    def implied_variables(self, z: Array) -> dict[str, Array]:
        return {}

    def nearest(self, A: Array, beta: Array) -> Array:
        """An interior point that gives these parameters or, if the prior rules them out, close ones."""
        scale, M = scaled_entries(A, self.terms)
        C = _correlation_below(M)
        partial = np.clip(partial_correlations(C), -0.9999, 0.9999)
        exclusion = np.maximum((M - C)[np.triu_indices(self.d, 1)], 1e-3)
        return np.r_[
            np.log(scale), 2 * np.arctanh(partial), np.log(exclusion), np.log(np.maximum(beta + 1, 0.01))
        ]


def with_scale_and_alpha(u: Array, pairs: list[Term]) -> Terms:
    """The terms of the pairs, between those of S and of ``beta + 1``."""
    log_size = np.log(np.maximum(np.mean(u[:, :-1] ** 2, axis=0), 1e-16)) / 2
    width = np.full(len(log_size), _LOG_SD)
    scale = Term("A_scale", "LogNormal", -1 - log_size, width, ("part",))
    return Terms([scale, *pairs, alpha_term(len(width))])


def alpha_term(d: int) -> Term:
    return Term("alpha", "LogNormal", np.zeros(d), np.full(d, _LOG_SD), ("part",))


def scaled_entries(A: Array, terms: Terms) -> tuple[Array, Array]:
    """S, and what C + N would have to be. A part whose own entry is not negative gets a typical scale."""
    typical, scale = np.exp(terms.location[: len(A)]), np.sqrt(np.maximum(-np.diag(A), 0))
    scale = np.where(scale > 0.01 * typical, scale, typical)
    return scale, np.clip(-A / np.outer(scale, scale), -1, 500)


def partial_correlations(C: Array) -> Array:
    """Those of each pair given the earlier parts, for matrices on the last two axes."""
    L = np.linalg.cholesky(C + 1e-12 * np.eye(C.shape[-1]))
    rest = np.sqrt(np.cumsum(L[..., ::-1] ** 2, axis=-1)[..., ::-1])
    first, second = np.triu_indices(C.shape[-1], 1)
    return L[..., second, first] / rest[..., second, first]


@compiled_brief
def bounded_matrix(z: Array, d: int, for_A: Array, grad: Array) -> Array:
    """`A`. Unless `grad` is empty, the gradient of ``for_A @ A.ravel()`` is added to it."""
    m, k = d * (d - 1) // 2, d
    A, L, for_L, rest = np.empty((d, d)), np.zeros((d, d)), np.zeros((d, d)), np.ones((d, d))
    for j in range(d):
        L[j, j], A[j, j] = rest[j, j], -np.exp(2 * z[j])
        for i in range(j + 1, d):
            L[i, j], rest[i, j + 1] = np.tanh(z[k] / 2) * rest[i, j], rest[i, j] / np.cosh(z[k] / 2)
            scale, exclusion, correlation = -np.exp(z[i] + z[j]), np.exp(z[m + k]), 0.0
            for h in range(j + 1):
                correlation += L[i, h] * L[j, h]
            A[i, j] = A[j, i] = scale * (correlation + exclusion)
            if len(grad):
                pull = 2 * for_A[i * d + j]
                grad[i] += pull * A[i, j]
                grad[j] += pull * A[i, j]
                grad[m + k] += pull * scale * exclusion
                for h in range(j + 1):
                    for_L[i, h] += pull * scale * L[j, h]
                    for_L[j, h] += pull * scale * L[i, h]
            k += 1
    k = d
    for j in range(d if len(grad) else 0):
        grad[j] += 2 * A[j, j] * for_A[j * d + j]
        for i in range(j + 1, d):
            later, r = 0.0, np.tanh(z[k] / 2)
            for h in range(j + 1, i + 1):
                later += for_L[i, h] * L[i, h]
            grad[k] += (for_L[i, j] * rest[i, j] * (1 - r * r) - r * later) / 2
            k += 1
    return A


def _correlation_below(M: Array) -> Array:
    """A correlation matrix below `M` off the diagonal, by the widest margin that projections find."""
    for margin in (0.2, 0.05, 0.01, 0.002):
        C = np.minimum(M - margin, 0.3)
        for _ in range(200):
            C = np.minimum(C, M - margin)
            np.fill_diagonal(C, 1)
            values, vectors = np.linalg.eigh(C)
            if values[0] > margin / 2:
                return C
            C = (vectors * np.maximum(values, margin)) @ vectors.T
    shrink = 0.95 / (1 - values[0])
    return shrink * (vectors * values) @ vectors.T + (1 - shrink) * np.eye(len(M))
