"""The tilt as one matrix, and its maximum over the simplex."""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_rppi.density.parameters import Array, Parameters
from pymc_rppi.density.power import powered

EXACT_PARTS = 12  # the simplex has 2**p - 1 faces
HIGHEST_TILT = 1.0  # a tilt that stays below this cannot raise a mode


class Tilt(NamedTuple):
    """The tilt is ``phi' D phi``, where `phi` holds the `power` of all p shares."""

    D: Array
    power: float

    @classmethod
    def of(cls, A: Array, power: float, b: Array | None = None) -> "Tilt":
        p = len(A) + 1
        D = np.zeros((p, p))
        D[:-1, :-1] = A
        if b is not None:  # on the simplex, b'u = u' (b 1' + 1 b') u / 2
            half = np.append(b, 0.0) / 2
            D += half[:, None] + half
        return cls(D, power)

    @classmethod
    def of_parameters(cls, theta: Parameters) -> "Tilt":
        return cls.of(theta.A, theta.power, theta.b)

    def at(self, u: Array) -> Array:
        """At compositions along the last axis."""
        phi = powered(u, self.power)
        return ((phi @ self.D) * phi).sum(axis=-1)

    def maximum(self) -> tuple[float, Array]:
        """Over the simplex, and a composition that attains it.

        Exact up to `EXACT_PARTS` parts. Beyond that the problem is NP-hard, and the result is the best
        of the local maxima reached from every vertex and from the best edges: a lower bound.
        """
        D, p = self.D, len(self.D)
        # The shares lie on a plane, and their square roots on a sphere.
        stationary, climb = (_stationary, _climb) if self.power == 1 else (_stationary_roots, _climb_roots)
        largest = p if p <= EXACT_PARTS else 2
        points = np.vstack([np.eye(p), *(stationary(D, _faces(p, k)) for k in range(2, largest + 1))])
        if largest < p:
            points = climb(D, points[np.union1d(np.arange(p), np.argsort(self.at(points))[-p:])])
        values = self.at(points)
        best = np.argmax(values)
        return float(values[best]), points[best]

    def may_have_two_modes(self) -> bool:
        """Whether it rises away from the reference, and is not concave. Chains cannot weigh such modes."""
        D = self.D
        A = (D - D[-1] - D[:, -1:])[:-1, :-1]
        return np.linalg.eigvalsh(A)[-1] > HIGHEST_TILT and self.maximum()[0] > HIGHEST_TILT


def may_have_far_mode(A: Array, power: float) -> bool:
    if not np.isfinite(A).all():
        return True
    A = A.reshape(A.shape[-2:]).astype(float)
    return Tilt.of((A + A.T) / 2, power).maximum()[0] > HIGHEST_TILT + 1e-9 * np.abs(A).max()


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


def _stationary_roots(D: Array, faces: NDArray[np.intp]) -> Array:
    """A maximum inside a face has the face's leading eigenvector for its roots."""
    x = np.linalg.eigh(D[faces[:, :, None], faces[:, None, :]]).eigenvectors[..., -1]
    inside = (x * x[:, :1] > 0).all(axis=1)
    points = np.zeros((inside.sum(), len(D)))
    np.put_along_axis(points, faces[inside], x[inside] ** 2, axis=1)
    return points


def _climb_roots(D: Array, points: Array) -> Array:
    """Rotate the roots towards each part in turn, by the best angle that keeps them above 0."""
    roots = np.sqrt(points)
    for j in np.tile(np.arange(len(D)), 20):
        roots[:, j] = 0
        length = np.linalg.norm(roots, axis=1)
        roots /= np.maximum(length, 1e-300)[:, None]
        rest, cross = ((roots @ D) * roots).sum(axis=1), np.maximum(roots @ D[j], 0)
        angle = np.where(length > 1e-8, np.arctan2(2 * cross, rest - D[j, j]) / 2, np.pi / 2)
        roots *= np.cos(angle)[:, None]
        roots[:, j] = np.sin(angle)
    return roots**2
