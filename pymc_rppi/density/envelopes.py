"""Envelopes for exact rejection sampling.

Each one lies above the unnormalised density by a proved bound. Its `log_mass` says how wasteful it is,
and `propose` returns compositions with their log acceptance probabilities.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_rppi.density.maximum import EXACT_PARTS, Tilt
from pymc_rppi.density.parameters import Array, Parameters
from pymc_rppi.density.power import powered, secant

_BOX_PARTS = 8  # beyond this, boxes are too many to be tight


class Envelope(NamedTuple):
    log_mass: float
    propose: Callable[[int, np.random.Generator], tuple[Array, Array]]


def tightest_envelope(theta: Parameters, size: int) -> Envelope:
    """The best envelope that is worth building for `size` draws."""
    found = [dirichlet_envelope(theta)]
    if theta.alpha[-1] >= 1 and not theta.is_dirichlet:  # the others bound u_p ** beta_ref by 1
        found += product_envelopes(theta)
        if len(theta.alpha) <= _BOX_PARTS:
            found.append(box_envelope(theta, size))
    return min(found, key=lambda envelope: envelope.log_mass)


def log_dirichlet_constant(alpha: Array) -> Array:
    return gammaln(alpha).sum(axis=-1) - gammaln(alpha.sum(axis=-1))


def log_gamma_draws(shape: Array, size: int, rng: np.random.Generator) -> Array:
    """Logs of gamma variables, which themselves underflow when the shape is near 0."""
    dims = (size, shape.shape[-1])
    return np.log(rng.standard_gamma(shape + 1, dims)) - rng.standard_exponential(dims) / shape


def dirichlet_envelope(theta: Parameters) -> Envelope:
    """The Dirichlet factor, times the largest value of the tilt."""
    if len(theta.alpha) <= EXACT_PARTS:
        top = Tilt.of_parameters(theta).maximum()[0]
    else:
        by_entries = theta.A.max() * len(theta.A) ** (2 - 2 * theta.power)  # times the most of sum(phi) ** 2
        top = max(0, min(by_entries, np.linalg.eigvalsh(theta.A)[-1])) + max(0, theta.b.max())

    def propose(size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        logs = log_gamma_draws(theta.alpha, size, rng)
        u = np.exp(logs - logs.max(axis=1, keepdims=True))
        u /= u.sum(axis=1, keepdims=True)
        return u, theta.tilt(u) - top

    return Envelope(float(log_dirichlet_constant(theta.alpha)) + top, propose)


def product_envelopes(theta: Parameters) -> list[Envelope]:
    """Independent parts with densities ``u ** beta * exp(-rate * phi ** 2)``.

    Let B be -A without the interactions that only lower the density. For any v > 0, the inequality of
    the means gives ``phi'B phi >= sum(rate * phi ** 2)`` with ``rate = Bv / v``. Adding `lift` to the
    diagonal of B costs at most `lift`, because ``sum(phi ** 2) <= 1``.
    """
    alpha = theta.alpha[:-1]
    eye = np.eye(len(alpha))
    B = -np.where(eye == 1, theta.A, np.maximum(theta.A, 0))
    lowest = np.linalg.eigvalsh(B)[0]
    found = []
    for lift in max(0, -lowest) + np.array([0.0, 1.0, 4.0]):
        if lowest + lift <= 1e-10 * (1 + np.abs(B).max()):
            continue
        inverse, r = np.linalg.inv(B + lift * eye), np.sqrt(alpha)
        for _ in range(12):  # the best v has v * Bv proportional to alpha
            r = np.sqrt(r * alpha / (inverse @ r))
        found.append(_product(theta, r / (inverse @ r), lift + max(0, theta.b.max())))
    return found


def _product(theta: Parameters, rate: Array, top: float) -> Envelope:
    degree = 2 * theta.power
    shapes = theta.alpha[:-1] / degree

    def propose(size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        u = np.exp((log_gamma_draws(shapes, size, rng) - np.log(rate)) / degree)
        return _complete(theta, u, top - u**degree @ rate)

    return Envelope(float(np.sum(gammaln(shapes) - shapes * np.log(rate) - np.log(degree)) + top), propose)


def box_envelope(theta: Parameters, size: int) -> Envelope:
    """The Dirichlet factor times a constant on each of many boxes, split where the bound is loosest."""
    d = len(theta.b)
    alpha = theta.alpha[:-1]
    table = _describe_boxes(theta, np.zeros((1, d)), np.ones((1, d)))
    for _ in range(200):
        log_mass, log_typical = table[:, -2], table[:, -1]
        mass, typical = np.exp(log_mass - log_mass.max()), np.exp(log_typical - log_mass.max())
        # A box costs about as much as 30 proposals.
        if len(table) * 30 * typical.sum() > max(size, 300) * mass.sum() or len(table) > 30_000:
            break
        order = np.argsort(typical - mass)
        split, kept = np.split(table[order], [max(min(len(table), 32), len(table) // 3)])
        lo, hi, rows, axis = split[:, :d], split[:, d : 2 * d], np.arange(len(split)), split[:, -4]
        at = rows, axis.astype(int)
        upper_lo, lower_hi = lo.copy(), hi.copy()
        upper_lo[at] = lower_hi[at] = np.where(lo[at] == 0, hi[at] / 4, np.sqrt(lo[at] * hi[at]))
        halves = _describe_boxes(theta, np.vstack([lo, upper_lo]), np.vstack([lower_hi, hi]))
        table = np.vstack([kept, halves])
    hi, top, log_mass = table[:, d : 2 * d], table[:, -3], table[:, -2]
    floor = (table[:, :d] / hi) ** alpha
    mass = np.exp(log_mass - log_mass.max())

    def propose(size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        box = rng.permutation(np.repeat(np.arange(len(mass)), rng.multinomial(size, mass / mass.sum())))
        power = 1 - rng.random((size, d)) * (1 - floor).take(box, axis=0)
        return _complete(theta, hi.take(box, axis=0) * np.exp(np.log(power) / alpha), top[box])

    return Envelope(float(np.log(mass.sum()) + log_mass.max()), propose)


def _describe_boxes(theta: Parameters, lo: Array, hi: Array) -> Array:
    """A row a box: its corners, the axis to split, the bound, the envelope's log mass and a typical one."""
    A, alpha, beta_ref = theta.A, theta.alpha[:-1], theta.alpha[-1] - 1
    ones, diagonal = np.ones(len(A)), np.diag(A)
    hi = np.minimum(hi, lo + (1 - lo @ ones)[:, None])
    meets_simplex = (hi > lo).all(axis=1)
    lo, hi = lo[meets_simplex], hi[meets_simplex]
    low, high = powered(lo, theta.power), powered(hi, theta.power)
    width, middle, cross = high - low, (high + low) / 2, A - np.diag(diagonal)

    def bound(origin: Array, back: Array | float, forward: Array, interactions: Array) -> Array:
        """Expand about `origin`, maximise along each axis alone, and bound the cross terms."""
        slope = 2 * origin @ A + theta.b
        peak = np.clip(slope / np.where(diagonal < 0, -2 * diagonal, np.inf), -back, forward)
        along = np.maximum.reduce([t * (slope + diagonal * t) for t in (peak, -back, forward)])
        return theta.quadratic(origin) + (along + (forward @ interactions) * forward) @ ones

    top = np.minimum(
        bound(low, 0.0, width, np.maximum(cross, 0)), bound(middle, width / 2, width / 2, np.abs(cross))
    )
    room = 1 - lo @ ones
    top += beta_ref * np.log(room)
    ratio = lo / hi
    floor = ratio**alpha
    log_base = (alpha * np.log(hi) + np.log((1 - floor) / alpha)) @ ones
    mean = hi * alpha / (alpha + 1) * (1 - floor * ratio) / (1 - floor)
    typical = np.minimum(_complete(theta, mean, np.zeros(len(lo)))[1], top)
    change = np.abs(2 * middle @ A + theta.b) + width @ np.abs(A) / 2
    change += (beta_ref + 1) / room[:, None] / secant(lo, hi, theta.power)
    return np.column_stack([lo, hi, (change * width).argmax(axis=1), top, log_base + top, log_base + typical])


def _complete(theta: Parameters, u: Array, top: Array) -> tuple[Array, Array]:
    """Append the reference part, and compare the density with the bound."""
    rest = 1 - u @ np.ones(u.shape[1])
    log_ratio = theta.tilt(u) - top
    if theta.alpha[-1] != 1:
        log_ratio += (theta.alpha[-1] - 1) * np.log(np.where(rest > 0, rest, 1))
    return np.column_stack([u, rest]), np.where(rest > 0, log_ratio, -np.inf)
