"""Coordinates y in which the latent posterior is nearly Gaussian. The posterior of z is unchanged.

The likelihood levels off as a part's scale, or a pair's distance below its bound, goes to 0. On the log
scale that leaves a narrow peak beside a tail as wide as the prior, which chains cross slowly. So for those
variables z is a hyperbola in y, which is steeper on the left.

The means of the parts tie each exponent to a linear function of `A`. Where parts vary little, that is a thin
ridge, and in z it is curved. So an exponent is that function plus y, kept above 0 by another
hyperbola. An exponent that follows no ridge keeps its log.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from pymc_rppi.bayes.latent import kernels
from pymc_rppi.bayes.latent.density import LatentDensity
from pymc_rppi.bayes.latent.kernels import ABSENT, Places
from pymc_rppi.compiled import compiled, compiled_brief, inlined
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.local_kernels import LocalTable
from pymc_rppi.integration.protocol import Point

_WITH_TAILS = ("A_scale", "A_pair", "alpha_ref", "outlier_share", "subject_sd")
_STEEPEST, _TAIL_SD = 9.0, 1.5  # the slope of z in a tail, and the sd of z there
_LEAST_GAIN = 0.03  # in nats a draw. Where the likelihood has a wall and no tail, a bend makes chains diverge
_LEAST_SD = 0.2  # the likelihood cannot level off within a few sds of a narrower peak
# Where a bend may lie below the median, and its width, in sds of z. The first is for want of any better.
_BENDS = np.array(list(product([3.0, 2.0, 1.0, 0.5, 0.0, -0.5, -1.0], [1.0, 0.5])))
_FLOOR_SDS = 2.0  # an exponent turns logarithmic below this many of its sds given `A`
_in_z = inlined(kernels.value_and_gradient)


class Tails(NamedTuple):
    """With ``x = bend - y``, z is ``y - stretch * (x + sqrt(x^2 + softness^2))``."""

    bend: Array
    stretch: Array
    softness: Array

    @classmethod
    def none(cls, size: int) -> "Tails":
        return cls(np.zeros(size), np.zeros(size), np.ones(size))

    @classmethod
    def fitted(cls, z: Array, has_tail: Array, sampled: bool = True) -> "Tails":
        """For each coordinate that may have a tail, the bend under which the draws are most nearly normal."""
        bends = _BENDS if sampled else _BENDS[:1]
        median, high = np.quantile(z, [0.5, 0.84], axis=0)
        sd = np.maximum(high - median, _LEAST_SD)  # of the peak, as the tail is on the left

        def bent(depth: Array, width: Array) -> "Tails":
            # A tail that begins beyond the peak must stay as wide as the peak, or chains diverge in it.
            slope = np.where(depth < 1, _STEEPEST, np.clip(_TAIL_SD / sd, 1, _STEEPEST))
            return cls(median - depth * sd, has_tail * (slope - 1) / 2, width * sd)

        every = bent(*bends.T[..., None, None])
        y = every.to_y(z)
        misfit = np.log(y.std(axis=1) + 1e-300) + np.log(every.slope(y)).mean(axis=1)
        found = bent(*bends[misfit.argmin(axis=0)].T)
        gain = np.log(z.std(axis=0) + 1e-300) - misfit.min(axis=0)
        worthwhile = (gain > _LEAST_GAIN) & (z.std(axis=0) > _LEAST_SD)
        return found._replace(stretch=found.stretch * worthwhile) if sampled else found

    def to_y(self, z: Array) -> Array:
        depth, steepest = self.bend - z, 1 + 2 * self.stretch
        x = (
            (1 + self.stretch) * depth - self.stretch * np.sqrt(depth**2 + steepest * self.softness**2)
        ) / steepest
        return self.bend - x

    def to_z(self, y: Array) -> tuple[Array, Array]:
        """z and the log Jacobian, for points along the last axis."""
        x = self.bend - y
        return y - self.stretch * (x + np.hypot(x, self.softness)), np.log(self.slope(y)).sum(axis=-1)

    def at(self, y: Array) -> tuple[Array, Array, Array]:
        """For one point: z, its slope in y, and the slope of the log of that."""
        return _with_tails(*self, y)

    def slope(self, y: Array) -> Array:
        """That of z in y."""
        return 1 + self.stretch * (1 + (self.bend - y) / np.hypot(self.bend - y, self.softness))

    def pulled_back(self, y: Array, gradients: Array) -> Array:
        return gradients * self.slope(y)


class Coordinates(NamedTuple):
    """An exponent is ``floor * h``, where ``h - 1 / h = y + ridge @ (A.ravel(), alpha_ref)``.

    One whose floor is 0 is ``exp(y)``.
    """

    layout: Places
    tails: Tails
    floor: Array
    ridge: Array

    @classmethod
    def fitted(cls, density: LatentDensity, z: Array, sampled: bool = True) -> "Coordinates":
        """To draws z. Unless they are `sampled`, they are normal, and say nothing of which shapes suit."""
        terms, middle = density.model.terms, np.median(z, axis=0)
        where, (slopes, log_sd) = terms.where["concentration"], _ridge(density, middle)
        height = 1 / (_FLOOR_SDS * log_sd)  # of the typical exponent, in floors
        ridge = slopes * (height + 1 / height)[:, None]
        has_tail = np.zeros(z.shape[1], bool)
        for name in terms.where.keys() & _WITH_TAILS:
            has_tail[terms.where[name]] = True
        tails = Tails.fitted(z, has_tail, sampled)
        found = cls(density.model.layout, tails, np.exp(middle[where]) / height, ridge)
        on_ridge = found._gains_from_ridges(z, where) > 0 if sampled else middle[where] > 0
        return found._replace(floor=found.floor * on_ridge, ridge=ridge * on_ridge[:, None])

    def _gains_from_ridges(self, z: Array, where: slice) -> Array:
        """In the normal log likelihood of a draw of each exponent, given the other variables."""
        y, height = self.to_y(z), np.exp(z[:, where]) / self.floor
        others = np.column_stack([np.delete(y, where, axis=1), np.ones(len(y))])
        plain, ridged = (x - others @ np.linalg.lstsq(others, x)[0] for x in (z[:, where], y[:, where]))
        narrowing = (plain.std(axis=0) + 1e-9) / (ridged.std(axis=0) + 1e-9)
        return np.log(narrowing) + np.log(height + 1 / height).mean(axis=0)

    def to_z(self, y: Array) -> tuple[Array, Array]:
        """z and the log Jacobian, for points along the last axis."""
        z, log_jacobian = _all_to_z(self, np.ascontiguousarray(y).reshape(-1, y.shape[-1]))
        return z.reshape(y.shape), log_jacobian.reshape(y.shape[:-1])

    def to_y(self, z: Array) -> Array:
        """For a row of z each."""
        y, ridged = self.tails.to_y(z), np.flatnonzero(self.floor)
        height = np.exp(z[:, self.layout.alpha + ridged]) / self.floor[ridged]
        inputs = np.array([_ridge_inputs(self.layout, point) for point in np.ascontiguousarray(z)])
        y[:, self.layout.alpha + ridged] = height - 1 / height - inputs @ self.ridge[ridged].T
        return y

    def pulled_back(self, y: Array, gradients: Array) -> Array:
        """Gradients with respect to y, from those with respect to z, a row each."""
        pairs = zip(y, gradients, strict=True)
        return np.array([_pulled_back(self, *_to_z(self, at)[:2], for_z, 0 * at) for at, for_z in pairs])


def _ridge(density: LatentDensity, z: Array) -> tuple[Array, Array]:
    """How each log exponent's most probable value moves with the inputs, and its sd given them."""
    model, nodes, step = density.model, density.nodes, 0.02
    (A, alpha), weights = model.point(z), density.pointwise(z)[1]

    def gradient(factors: Array) -> Array:
        point = Point(A, alpha * factors)
        found = nodes.gradient(point, nodes.log_probabilities(point)[1], weights)
        by_part = found.alpha * alpha
        return np.r_[by_part[:, :-1].sum(axis=0), found.A.ravel(), found.alpha[:, -1].sum()]

    moves = np.exp(step * np.eye(model.d, model.d + 1))
    second = np.array([gradient(move) - gradient(1 / move) for move in moves]) / (2 * step)
    own, cross = np.split(second, [model.d], axis=1)
    values, vectors = np.linalg.eigh(-(own + own.T) / 2)
    covariance = (vectors / (np.abs(values) + 1)) @ vectors.T
    return covariance @ cross, np.sqrt(covariance.diagonal())


@compiled_brief
def _ridge_inputs(layout: Places, z: Array) -> Array:
    reference = 0.0 if layout.alpha_ref == ABSENT else np.exp(z[layout.alpha_ref])
    return np.append(kernels.matrix(layout, z, z[:0], z[:0]), reference)


@compiled_brief
def _with_tails(bend: Array, stretch: Array, softness: Array, y: Array) -> tuple[Array, Array, Array]:
    z, slope, bending = y.copy(), np.ones(len(y)), np.zeros(len(y))
    for k in range(len(y)):
        x = bend[k] - y[k]
        root = np.sqrt(x * x + softness[k] ** 2)
        z[k] -= stretch[k] * (x + root)
        slope[k] += stretch[k] * (1 + x / root)
        bending[k] = -stretch[k] * softness[k] ** 2 / root**3 / slope[k]
    return z, slope, bending


@compiled_brief
def _to_z(coordinates: Coordinates, y: Array) -> tuple[Array, Array, Array]:
    """z, the slope of each coordinate in its own y, and the slope of the log of that."""
    layout, (bend, stretch, softness), floor, ridge = coordinates
    z, slope, bending = _with_tails(bend, stretch, softness, y)
    inputs = _ridge_inputs(layout, z)
    for j in range(layout.d):
        k, x = layout.alpha + j, y[layout.alpha + j]
        for h in range(len(inputs)):
            x += ridge[j, h] * inputs[h]
        if floor[j]:
            z[k], slope[k] = np.log(floor[j]) + np.arcsinh(x / 2), 1 / np.sqrt(x * x + 4)
            bending[k] = -x * slope[k] ** 2
    return z, slope, bending


@compiled
def _all_to_z(coordinates: Coordinates, y: Array) -> tuple[Array, Array]:
    z, log_jacobians = np.empty(y.shape), np.zeros(len(y))
    for i in range(len(y)):
        found, slope, _ = _to_z(coordinates, y[i])
        for k in range(len(found)):
            z[i, k] = found[k]
            log_jacobians[i] += np.log(slope[k])
    return z, log_jacobians


@compiled_brief
def _pulled_back(coordinates: Coordinates, z: Array, slope: Array, for_z: Array, for_y: Array) -> Array:
    """Add to a gradient `for_y`, in place, that which comes through z."""
    layout, ridge = coordinates.layout, coordinates.ridge
    for_inputs, through_ridge = np.zeros(ridge.shape[1]), np.zeros(len(z))
    for j in range(layout.d):
        k = layout.alpha + j
        for h in range(len(for_inputs)):
            for_inputs[h] += (for_y[k] + for_z[k] * slope[k]) * ridge[j, h]
    kernels.matrix(layout, z, for_inputs, through_ridge)
    if layout.alpha_ref != ABSENT:
        through_ridge[layout.alpha_ref] = for_inputs[-1] * np.exp(z[layout.alpha_ref])
    for k in range(len(z)):
        for_y[k] += (for_z[k] + through_ridge[k]) * slope[k]
    return for_y


@compiled
def value_and_gradient(coordinates: Coordinates, table: LocalTable, y: Array) -> tuple[float, Array]:
    """The log posterior of y."""
    z, slope, bending = _to_z(coordinates, y)
    value, for_z = _in_z(coordinates.layout, table, z)
    for k in range(len(y)):
        value += np.log(slope[k])
    return value, _pulled_back(coordinates, z, slope, for_z, bending)
