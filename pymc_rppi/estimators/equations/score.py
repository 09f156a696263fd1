"""The score-matching equations `sum_i w_i (W_1(u_i) pi - d_1(u_i)) = 0`, for every metric.

With `T` a statistic of the layout, `kappa` its powers and `s` their sum, the derivative along `log u_j` is
`R_j = T (kappa_j - s u_j)`; this is the matrix R of the paper's appendix A.1. A metric gives each of the p
columns a weight `M_j`, so that `W_1 = sum_j M_j R_j R_j'`. The equations here keep a row and a column for
every entry of the layout, held or free, so `d_1` is just minus the Laplacian term. Everything is a
polynomial in `u` or its square root: no logarithm of the data is taken.

Arrays have a column for each sample, which makes picking statistics and parts a copy of whole rows.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.blas import dgemm

from pymc_rppi.estimators.equations.fixed_weights import FixedWeights
from pymc_rppi.estimators.equations.layout import Layout

_SAMPLES_AT_ONCE = 1024  # Keeps memory flat in n, and small models in the processor's cache.
MOST_KEPT = 4_000_000  # Largest n * q for which an iteration keeps its blocks instead of rebuilding them.
MOST_TABULATED = 300_000  # Largest n * q * q for which a table of each sample's W_1 is quicker still.


class Equations(Protocol):
    """What the solvers need of a set of estimating equations."""

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted sums of `W_1` and of `d_1`."""

    def residuals(
        self, pi: np.ndarray, ridge: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """For each block of samples, `(W_1 + ridge * diag(W_1)) pi - d_1` with a column a sample."""


@dataclass(frozen=True)
class Metric:
    """The geometry in which scores are matched: "alr", "clr", or "sqrt" with a boundary weight."""

    name: str = "alr"
    a_c: float = 1.0
    boundary: str = "min"
    fixed: FixedWeights | None = None

    @property
    def shift(self) -> float:
        """What the change of coordinates adds to each beta to make the coefficient of `log u_j`."""
        return 0.5 if self.name == "sqrt" else 1.0

    def boundary_weight(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The square-root metric's weight `h`, its gradient, and `h / u_j` with its limit at `u_j = 0`."""
        if self.boundary == "min":
            raw = u.min(axis=0)
            smallest = u == raw
            gradient = smallest / smallest.sum(axis=0)  # Ties share it, so the order of parts plays no role.
        else:
            raw = u.prod(axis=0)
            gradient = np.stack([np.delete(u, j, axis=0).prod(axis=0) for j in range(len(u))])
        h = np.minimum(raw, self.a_c**2)
        gradient *= raw < self.a_c**2
        return h, gradient, np.divide(h, u, out=gradient.copy(), where=u > 0)


class _Block(NamedTuple):
    rows: slice
    u: np.ndarray
    T: np.ndarray
    M: np.ndarray  # (p, 1) where it is the same for all samples
    cross: np.ndarray  # W_1 = (T T') * (kappa M kappa') + (s T) cross' + cross (s T)'
    d: np.ndarray


class ScoreEquations:
    """The equations at some compositions, built without any array of size n x q x p."""

    def __init__(self, u: np.ndarray, layout: Layout, metric: Metric, keep: bool = False) -> None:
        self.u, self.layout, self.metric = u, layout, metric
        self._kept = list(self._build()) if keep else None

    def _blocks(self) -> Iterable[_Block]:
        return self._kept or self._build()

    def _build(self) -> Iterator[_Block]:
        layout, p = self.layout, self.layout.p
        kappa, s, is_log = layout.kappa, layout.degree[:, None], layout.is_log
        for start in range(0, len(self.u), _SAMPLES_AT_ONCE):
            rows = slice(start, start + _SAMPLES_AT_ONCE)
            u = np.ascontiguousarray(self.u[rows].T)
            T = layout.monomials(u)
            if self.metric.name == "sqrt":
                h, gradient, ratio = self.metric.boundary_weight(u)
                M = 4 * ratio
            elif self.metric.fixed:
                M, slope = self.metric.fixed.part_weights(u)
            else:
                M = np.ones((p, 1))
                M[-1] = self.metric.name == "clr"
            Mu = M * u
            square = (Mu * u).sum(axis=0)
            cross = kappa @ (square / 2 - Mu)
            if self.metric.name == "sqrt":
                d = h * s * (4 * s - 4 + 2 * p) - (kappa * (4 * kappa - 2)) @ ratio
                d[is_log] = 2 * ratio + (2 * p - 4) * h
                d -= 4 * kappa @ (gradient - (gradient * u).sum(axis=0))
            else:
                variance = Mu.sum(axis=0) - square
                d = variance - 2 * cross
                d *= s
                d -= kappa**2 @ M
                d[is_log] = variance
                if self.metric.fixed:
                    d -= kappa @ (M * slope) - s * (Mu * slope).sum(axis=0)
            d *= T
            cross *= T
            yield _Block(rows, u, T, M, cross, d)

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        layout = self.layout
        half, d = np.zeros((layout.size, layout.size)), np.zeros(layout.size)
        for block in self._blocks():
            w = weights[block.rows]
            d += block.d @ w
            weighted = block.T * w
            for j, which in enumerate(layout.involving):
                if block.M[j].any():
                    product = (weighted[which] * block.M[j]) @ block.T[which].T
                    powers = layout.kappa[which, j]
                    half[which[:, None], which] += product * (powers[:, None] * (powers / 2))
            weighted *= layout.degree[:, None]
            _add_product(half, weighted, block.cross)
        return _add_transpose(half), d

    def residuals(
        self, pi: np.ndarray, ridge: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        kappa, s = self.layout.kappa, self.layout.degree
        for rows, u, T, M, cross, d in self._blocks():
            score = M * ((kappa.T * pi) @ T - u * ((s * pi) @ T))
            residual = kappa @ (score - (u * score).sum(axis=0))
            if ridge is not None:
                residual += (ridge * pi)[:, None] * (T * (kappa**2 @ M) + 2 * s[:, None] * cross)
            residual *= T
            residual -= d
            yield rows, residual

    def tabulate(self) -> "TabulatedEquations":
        """The same equations with each sample's `W_1` written out."""
        layout, tables, ds = self.layout, [], []
        for _, u, T, M, _, d in self._blocks():
            R = layout.kappa - layout.degree[:, None] * u.T[:, None, :]
            R *= T.T[:, :, None]
            tables.append((R * M.T[:, None, :]) @ R.transpose(0, 2, 1).copy())
            ds.append(d)
        return TabulatedEquations(np.concatenate(tables), np.concatenate(ds, axis=1))


class TabulatedEquations:
    """Equations given by an (n, q, q) table of `W_1` and a (q, n) table of `d_1`."""

    def __init__(self, W: np.ndarray, d: np.ndarray) -> None:
        self.W, self.d = W, d

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q, n = self.d.shape
        return (weights @ self.W.reshape(n, -1)).reshape(q, q), self.d @ weights

    def residuals(
        self, pi: np.ndarray, ridge: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray]]:
        q, n = self.d.shape
        product = (self.W.reshape(-1, q) @ pi).reshape(n, q)
        if ridge is not None:
            product += ridge * pi * self.W.diagonal(axis1=1, axis2=2)
        yield slice(0, n), product.T - self.d


def reusable_equations(u: np.ndarray, layout: Layout) -> Equations:
    """The ALR equations in the form that is quickest to evaluate many times within bounded memory."""
    if len(u) * layout.size**2 <= MOST_TABULATED:
        return ScoreEquations(u, layout, Metric()).tabulate()
    return ScoreEquations(u, layout, Metric(), keep=len(u) * layout.size <= MOST_KEPT)


def _add_product(total: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """`total += left @ right.T`, without a temporary where that would be large."""
    if len(total) < 512:
        total += left @ right.T
    else:
        dgemm(1.0, right.T, left.T, beta=1.0, c=total.T, trans_a=True, overwrite_c=True)


def _add_transpose(matrix: np.ndarray, tile: int = 256) -> np.ndarray:
    """`matrix + matrix.T` in place, by tiles that stay in the processor's cache."""
    for i in range(0, len(matrix), tile):
        for j in range(i, len(matrix), tile):
            upper, lower = matrix[i : i + tile, j : j + tile], matrix[j : j + tile, i : i + tile]
            both = upper + lower.T
            upper[:], lower[:] = both, both.T
    return matrix
