"""The maximum of a quadratic over the simplex."""

from functools import cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from pymc_rppi.density.parameters import Array

EXACT_PARTS = 12  # the simplex has 2**p - 1 faces
HIGHEST_TILT = 1.0  # a tilt that stays below this cannot raise a mode


def tilt_matrix(A: Array, b: Array | None = None) -> Array:
    """The p x p matrix D for which ``u' D u = u_L' A u_L + b' u_L`` on the simplex."""
    p = len(A) + 1
    D = np.zeros((p, p))
    D[:-1, :-1] = A
    if b is not None:  # on the simplex, b'u = u' (b 1' + 1 b') u / 2
        half = np.append(b, 0.0) / 2
        D += half[:, None] + half
    return D


def maximize_quadratic(A: Array, b: Array | None = None) -> tuple[float, Array]:
    """The maximum of ``u_L' A u_L + b' u_L`` over the simplex, and a composition that attains it.

    Exact up to `EXACT_PARTS` parts. Beyond that the problem is NP-hard, and the result is the best
    of the local maxima reached from every vertex and from the best edges: a lower bound.
    """
    D = tilt_matrix(A, b)
    p = len(D)
    largest = p if p <= EXACT_PARTS else 2
    points = np.vstack([np.eye(p), *(_stationary(D, _faces(p, k)) for k in range(2, largest + 1))])
    values = ((points @ D) * points).sum(axis=1)
    if largest < p:
        starts = np.union1d(np.arange(p), np.argsort(values)[-p:])
        points = _climb(D, points[starts])
        values = ((points @ D) * points).sum(axis=1)
    best = np.argmax(values)
    return float(values[best]), points[best]


def may_have_far_mode(A: Array) -> bool:
    if not np.isfinite(A).all():
        return True
    A = A.reshape(A.shape[-2:]).astype(float)
    return maximize_quadratic((A + A.T) / 2)[0] > HIGHEST_TILT + 1e-9 * np.abs(A).max()


def may_have_two_modes(A: Array, b: Array | None = None) -> bool:
    """Whether the tilt rises away from the reference, and is not concave. Chains cannot weigh such modes."""
    return np.linalg.eigvalsh(A)[-1] > HIGHEST_TILT and maximize_quadratic(A, b)[0] > HIGHEST_TILT


@cache
def _faces(p: int, size: int) -> NDArray[np.intp]:
    return np.array(list(combinations(range(p), size)))


def _stationary(D: Array, faces: NDArray[np.intp]) -> Array:
    """Stationary points inside faces of one size. A singular face has its maximum on a smaller one."""
    count, k = faces.shape
    system = np.ones((count, k + 1, k + 1))
    system[:, :k, :k] = D[faces[:, :, None], faces[:, None, :]]
    system[:, k, k] = 0
    regular = np.linalg.slogdet(system).sign != 0
    x = np.linalg.solve(system[regular], np.eye(k + 1)[k])[:, :k]
    inside = ((x > 0) & (x <= 1)).all(axis=1)
    points = np.zeros((inside.sum(), len(D)))
    np.put_along_axis(points, faces[regular][inside], x[inside], axis=1)
    return points / points.sum(axis=1, keepdims=True)


def _climb(D: Array, points: Array) -> Array:
    """Move mass from the worst part present to the best part, by exact line search."""
    rows = np.arange(len(points))
    slope = points @ D
    for _ in range(20 * len(D)):
        to, source = slope.argmax(axis=1), np.where(points > 0, slope, np.inf).argmin(axis=1)
        gain = slope[rows, to] - slope[rows, source]
        if gain.max() <= 1e-9 * (1 + np.abs(slope).max()):
            break
        bend = 2 * D[to, source] - D[to, to] - D[source, source]
        room = points[rows, source]
        step = np.divide(gain, bend, out=room.copy(), where=bend * room > gain)
        points[rows, to] += step
        points[rows, source] -= step
        slope += step[:, None] * (D[to] - D[source])
    return points
