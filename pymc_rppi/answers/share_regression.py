"""The regression of mean shares, from which folds and predictions come.

For each part, ``E[share | x] / E[reference's share | x] = exp(eta)``, with eta linear in the terms. Nothing
else is assumed of the shares, so for one category the fit is each level's ratio of mean shares.

A sample's residual is ``(share - exp(eta) * reference) / (expected share + one read)``. Dividing by the
expected share suits noise that grows with it, and the one read keeps samples where none is expected from
deciding the fit. These are the equations of a logistic regression, so they have one solution.

References
----------
Firth and Sammut (2023), arXiv:2312.10548.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_rppi.answers.fits import Observed
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import ConvergenceError
from pymc_rppi.formula.design import Design

CAP_QUANTILE, CAP_FACTOR = 0.85, 2.0


class Residuals(NamedTuple):
    """By part and sample: the residuals, their expected fall with eta, and the least variance of a zero's."""

    values: Array
    weights: Array
    counting_variance: Array


class ShareEquations(NamedTuple):
    """The equations of some parts. `reads` is by part and sample, and the other arrays are by sample.

    `reads` are the shares in units of one read. `reference` is its share over the trend of that share, and
    `trend` is in reads too. `trace` is added to the first two, so that eta is finite where a level lacks a
    part or the reference.
    """

    reads: Array
    reference: Array
    trend: Array
    trace: tuple[Array | float, Array | float]
    sample_weights: Array
    robust: bool

    @classmethod
    def of(cls, data: Observed, basis: Array, robust: bool) -> "ShareEquations":
        depth = _depth(data, basis)
        reads = data.proportions.T * depth
        trend = _trend(reads[-1] + 1, basis, robust)
        [reference] = _capped(reads[-1:] / trend) if robust else reads[-1:] / trend
        share = 0.05 / depth.sum()  # a twentieth of a read in the whole table
        return cls(reads[:-1], reference, trend, (share * trend, share * depth / trend), data.weights, robust)

    def batches(self, columns: int, most_values: int = 500_000) -> list["ShareEquations"]:
        """A few parts at a time, to bound the memory."""
        size = max(1, most_values // (len(self.trend) * columns))
        return [self.take(slice(first, first + size)) for first in range(0, len(self.reads), size)]

    def take(self, parts: Array | slice) -> "ShareEquations":
        return self._replace(reads=self.reads[parts])

    def solve(self, basis: Array, start: Array, most_steps: int = 1000) -> tuple[Array, bool]:
        """Eta by part and sample, and whether it has settled. It moves from `start` only along `basis`."""
        eta, active = start.copy(), np.arange(len(start))
        last, pace = np.zeros(start.shape), np.ones(len(start))
        for _ in range(most_steps):
            chance, rest, ratios = self.take(active)._terms(eta[active])
            gains = (ratios + self.trace[0] * rest) * self.sample_weights
            losses = (self.reference + self.trace[1]) * chance * self.sample_weights
            step = projected(basis, gains * chance + losses * rest + 1e-12, gains - losses)
            # Newton's step ignores the cap, so it can be too long or too short. The last one shows which.
            left = np.sum(step * last[active], axis=1) / (np.sum(last[active] ** 2, axis=1) + 1e-300)
            pace[active] /= np.clip(1 - left, 0.7, 4) if self.robust else 1
            last[active], move = step, step * pace[active, None]
            # The curvature grows towards one expected read, so a long move that way is cut the most.
            longest = np.max(np.abs(move) * np.where(move * (rest - chance) > 0, 1, 0.1), axis=1) + 1e-9
            eta[active] += move * (np.log1p(longest) / longest)[:, None]
            if not len(active := active[np.sum(step * (gains - losses), axis=1) > 1e-10]):
                break
        return eta, not len(active)

    def residuals(self, eta: Array) -> Residuals:
        chance, rest, ratios = self._terms(eta)
        lacking = np.minimum(1 / self.trend, 1)  # near 1 where the reference is absent, and says nothing
        weights = chance * (1 - lacking + lacking * ratios) + 1e-200
        counting = weights * ((self.reads == 0) * rest + (self.reference == 0) * chance * lacking)
        return Residuals(ratios - self.reference * chance, weights, counting)

    def start(self) -> Array:
        """Eta without covariates."""
        ratio = (self.reads + self.trace[0]).sum(axis=1, keepdims=True) / self.trend.sum()
        return np.log(ratio) + np.zeros(self.reads.shape)

    def _terms(self, eta: Array) -> tuple[Array, Array, Array]:
        """With mu the expected reads: ``mu / (mu + 1)``, ``1 / (mu + 1)`` and ``reads / (mu + 1)``."""
        log_expected = eta + np.log(self.trend)
        rest = expit(-log_expected)
        ratios = self.reads * rest
        return expit(log_expected), rest, _capped(ratios) if self.robust else ratios


class ShareRegression(NamedTuple):
    """`eta` is by part and sample, and the columns of `basis` are orthonormal and span the design."""

    design: Design
    basis: Array
    equations: ShareEquations
    eta: Array

    @classmethod
    def of(cls, data: Observed, robust: bool) -> "ShareRegression":
        design = data.require_design()
        basis = np.linalg.qr(design.with_intercept).Q
        equations = ShareEquations.of(data, basis, robust)
        fits = [some.solve(basis, some.start()) for some in equations.batches(basis.shape[1])]
        if not all(settled for _, settled in fits):
            raise ConvergenceError(
                "The regression of the mean shares did not converge. Use fewer terms, or the logarithm of a "
                "skewed covariate."
            )
        eta = np.vstack([eta for eta, _ in fits])
        return cls(design, basis, equations, eta)

    @property
    def to_slopes(self) -> Array:
        """Times values by sample, this gives their least-squares slope on each term, in the user's units."""
        return self.design.to_user_units @ np.linalg.pinv(self.design.with_intercept)[1:]

    def eta_at(self, design: Design) -> Array:
        """For the samples of another design, by sample and part. The reference is last, with 0."""
        coefficients = np.linalg.lstsq(self.design.with_intercept, self.eta.T)[0]
        return np.pad(design.with_intercept @ coefficients, ((0, 0), (0, 1)))


def projected(basis: Array, weights: Array, weighted_values: Array) -> Array:
    """For each row of weights, the fitted values of a weighted least-squares fit on the basis."""
    squares = (basis.T * weights[:, None]) @ basis
    squares += 1e-13 * weights.max(axis=1)[:, None, None] * np.eye(basis.shape[1])
    return np.linalg.solve(squares, (weighted_values @ basis)[..., None])[..., 0] @ basis.T


def _capped(ratios: Array) -> Array:
    """Each row is cut off at a multiple of a high quantile of its values above 0."""
    ordered, last = np.sort(ratios, axis=1), ratios.shape[1] - 1
    present = np.count_nonzero(ratios, axis=1, keepdims=True)
    position = last - (1 - CAP_QUANTILE) * np.maximum(present - 1, 0)
    low, high = (np.take_along_axis(ordered, x(position).astype(int), 1) for x in (np.floor, np.ceil))
    return np.minimum(ratios, CAP_FACTOR * (low + position % 1 * (high - low)))


def _depth(data: Observed, basis: Array) -> Array:
    """The typical total at each sample's covariates. Proportions have as many as their zeros suggest."""
    if data.totals is not None:
        return _trend(data.totals, basis, robust=False)
    u = data.proportions
    smallest = max(u[u > 0].min(), 1e-15)
    return np.full(len(u), (1e6 if u.all() else 1) / smallest)


def _trend(values: Array, basis: Array, robust: bool) -> Array:
    """The log-linear mean of positive values: the same equations, where every sample expects many reads."""
    unit, ones = 1e9 / values.min(), np.ones(len(values))
    equations = ShareEquations(unit * values[None], ones, ones, (0.0, 0.0), ones, robust)
    [logs], _ = equations.solve(basis, equations.start())
    return np.exp(np.clip(logs - np.log(unit), *np.log([values.min(), values.max()])))
