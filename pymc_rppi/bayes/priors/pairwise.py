"""A prior without far modes that has one variable for each entry of `A`.

``A = -S (C + N) S``, with S diagonal, C a correlation matrix and N >= 0 off the diagonal. So ``u' A u <= 0``
on the simplex, and no mode can appear far from the data. The pairs are taken in turn, as in a Cholesky
factorisation. Those before it leave each entry of `A` an upper bound, and the pair's variable t says how far
below the bound it lies: ``A_ij = bound - t W_i W_j``. The entry is split into a partial correlation, while
that is negative or small, and an exclusion.

``W_i^2 = S_i^2 + 1 / mean(u_i^2)``. A long-tailed part has S near 0, and must still be able to exclude
others. W must also depend little on S, or each pair that is near 0 would pull S down, which adds up over
many parts. The density of t is flat at 0, so a nearly singular `A` is not penalised.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.bayes.priors.terms import Term, Terms, concentration_term
from pymc_rppi.compiled import compiled_brief
from pymc_rppi.density.parameters import Array

_RIGHT_TAIL = 1.5  # the power at which the chance of a strong exclusion falls
_LARGEST_RATIO = 100.0  # the split is level from here on, and its powers fit in single precision
_PEAK, _HALFWAY = 1.3, 3.0  # where the split stops following an entry, and where it is halfway back to 1


class PairwisePrior(NamedTuple):
    """`order` is that in which the parts are taken, and `pair_of` numbers the pairs in that order."""

    terms: Terms
    order: Array
    pair_of: Array
    kind: str = "pairwise"

    @classmethod
    def for_proportions(cls, u: Array) -> "PairwisePrior":
        d = u.shape[1] - 1
        upper, pair_of = np.triu_indices(d, 1), np.zeros((d, d), np.int64)
        ones = np.ones(len(upper[0]))
        pair_of[upper] = pair_of[upper[::-1]] = np.arange(len(ones))
        log_size = np.log(np.maximum(np.mean(u[:, :-1] ** 2, axis=0), 1e-16)) / 2
        scales = Term("A_scale", "LogNormal", -1 - log_size, np.full(d, 1.5), ("part",))
        pairs = Term("A_pair", "Beta", ones, _RIGHT_TAIL * ones, ("pair",))
        terms = Terms([scales, pairs, concentration_term(d)])
        # The least dispersed part first. A long-tailed one has S near 0, so the data say little of its
        # correlations, and those must not decide the bounds of other parts.
        order = np.argsort(-np.mean(u[:, :-1], axis=0) * np.exp(terms.location[:d]), kind="stable")
        return cls(terms, order, pair_of[np.ix_(order, order)])

    @property
    def d(self) -> int:
        return len(self.order)

    @property
    def least_width(self) -> Array:
        """W where S is 0: one over each part's root mean square, which is e times the prior median of S."""
        return np.exp(self.terms.location[: self.d] + 1)

    @property
    def kernel_arguments(self) -> tuple[Array, Array, Array]:
        return self.order, self.pair_of, self.least_width

    def written_out(self, xp: Any, scale: Any, t: Any) -> Any:
        """`A`, with any leading axes. `xp` is NumPy or ``pytensor.tensor``; t is the odds of A_pair."""
        d, rank, dtype = self.d, np.argsort(self.order), scale.dtype
        wider = (1 + (self.least_width.astype(dtype) / scale) ** 2) ** 0.5
        wider, eye = xp.take(wider, self.order, axis=-1), np.eye(d, dtype=dtype)
        rest, C, N = xp.ones_like(wider), 0, 0
        for j in range(d - 1):
            later = (np.arange(d) > j).astype(dtype)
            depth = xp.take(t, self.pair_of[j], axis=-1) * wider * wider[..., j, None]
            room = rest * rest[..., j, None]
            above = later * _correlated_share(xp.minimum(depth / room, _LARGEST_RATIO)) + (1 - later)
            column = (above - 1 + eye[j]) * rest
            C = C + column[..., :, None] * column[..., None, :]
            N = N + (later * (depth - room * above))[..., :, None] * eye[j]
            rest = rest * (above * (2 - above)) ** 0.5
        whole = C * (1 - eye) + eye + N + xp.swapaxes(N, -1, -2)
        whole = xp.take(xp.take(whole, rank, axis=-1), rank, axis=-2)
        return -whole * (scale[..., :, None] * scale[..., None, :])

    def matrix(self, z: Array) -> Array:
        """`A` at a point that begins with these terms."""
        return pairwise_matrix(z, *self.kernel_arguments, z[:0], z[:0])

    def variables_at(self, A: Array, beta: Array) -> dict[str, Array]:
        return self.terms.variables(self.nearest(A, beta))

    def nearest(self, A: Array, beta: Array) -> Array:
        """An interior point that gives these parameters or, if the prior rules them out, close ones."""
        typical, scale = np.exp(self.terms.location[: self.d]), np.sqrt(np.maximum(-np.diag(A), 0))
        scale = np.where(scale > 0.01 * typical, scale, typical)  # where a part's own entry is not negative
        M = np.clip(-A / np.outer(scale, scale), -1, 500)  # what C + N would have to be
        wider = np.hypot(1, self.least_width / scale)[self.order]
        M, L, rest = M[np.ix_(self.order, self.order)], np.zeros(M.shape), np.ones(self.d)
        t = np.empty(self.d * (self.d - 1) // 2)
        for j in range(self.d):
            for i in range(j + 1, self.d):
                room = rest[i] * rest[j]
                depth = max(M[i, j] - L[i] @ L[j] + room, 0.1 * room)
                above, t[self.pair_of[i, j]] = _correlated_share(depth / room), depth / wider[i] / wider[j]
                L[i, j], rest[i] = (above - 1) * rest[i], rest[i] * np.sqrt(above * (2 - above))
        return np.log(np.r_[scale, t, beta + 1])


def _correlated_share(x: Any) -> Any:
    """One plus the partial correlation: x up to beyond 1, never above x, and tending to 1.

    It must follow x closely. Any shortfall is a negative correlation that the entry did not ask for. Those
    add up over the parts, and leave the last pairs no room, even if `A` is nearly diagonal.
    """
    return x / (1 + (x / _PEAK) ** 16) ** (1 / 16) - (_PEAK - 1) * x**6 / (x**6 + _HALFWAY**6)


@compiled_brief
def pairwise_matrix(
    z: Array, order: Array, pair_of: Array, least_width: Array, for_A: Array, grad: Array
) -> Array:
    """`A`. Unless `grad` is empty, the gradient of ``for_A @ A.ravel()`` is added to it."""
    d = len(order)
    A, L = np.empty((d, d)), np.zeros((d, d))
    rest = np.ones((d, d))  # a row's length left, by column
    depth, above, slope = np.empty((d, d)), np.empty((d, d)), np.empty((d, d))
    scale, wider = np.empty(d), np.empty(d)
    for j in range(d):
        scale[j] = np.exp(z[order[j]])
        wider[j] = np.sqrt(1 + (least_width[order[j]] / scale[j]) ** 2)
    for j in range(d):
        A[order[j], order[j]] = -(scale[j] ** 2)
        for i in range(j + 1, d):
            room, base = rest[i, j] * rest[j, j], 0.0
            for h in range(j):
                base += L[i, h] * L[j, h]
            depth[i, j] = np.exp(z[d + pair_of[i, j]]) * wider[i] * wider[j]
            A[order[i], order[j]] = A[order[j], order[i]] = -scale[i] * scale[j] * (base - room + depth[i, j])
            x = min(depth[i, j] / room, _LARGEST_RATIO)
            level, fall = 1 + (x / _PEAK) ** 16, x**6 / (x**6 + _HALFWAY**6)
            rising = x / np.sqrt(np.sqrt(np.sqrt(np.sqrt(level))))  # far quicker than a power of 1/16
            above[i, j] = rising - (_PEAK - 1) * fall
            slope[i, j] = rising / level - 6 * (_PEAK - 1) * fall * (1 - fall)  # in log x
            L[i, j] = (above[i, j] - 1) * rest[i, j]
            rest[i, j + 1] = rest[i, j] * np.sqrt(above[i, j] * (2 - above[i, j]))
    for_L, for_log_rest = np.zeros((d, d)), np.zeros(d)
    for j in range(d - 1 if len(grad) else -1, -1, -1):
        b = order[j]
        grad[b] += 2 * A[b, b] * for_A[b * d + b]
        for i in range(j + 1, d):
            a, g = order[i], above[i, j]
            own = 2 * for_A[a * d + b] * A[a, b]
            for_entry = -2 * for_A[a * d + b] * scale[i] * scale[j]
            for_log_x = slope[i, j] * (for_L[i, j] * rest[i, j] + for_log_rest[i] * (1 - g) / (g * (2 - g)))
            for_log_depth = for_entry * depth[i, j] + for_log_x
            for_log_room = -for_entry * rest[i, j] * rest[j, j] - for_log_x
            grad[d + pair_of[i, j]] += for_log_depth
            grad[a] += own + for_log_depth * (1 / wider[i] ** 2 - 1)
            grad[b] += own + for_log_depth * (1 / wider[j] ** 2 - 1)
            for_log_rest[i] += for_L[i, j] * L[i, j] + for_log_room
            for_log_rest[j] += for_log_room
            for h in range(j):
                for_L[i, h] += for_entry * L[j, h]
                for_L[j, h] += for_entry * L[i, h]
    return A
