"""The Dirichlet-multinomial baseline: the model at A = 0, with the reference's exponent free."""

from functools import cached_property

import numpy as np
from scipy.optimize import approx_fprime, minimize
from scipy.special import digamma

from pymc_rppi.comparison.points import PointEstimate
from pymc_rppi.density.envelopes import log_dirichlet_constant
from pymc_rppi.density.parameters import Array
from pymc_rppi.formula.design import Design
from pymc_rppi.formula.link import exponents
from pymc_rppi.integration.multinomial import log_multinomial_coefficient
from pymc_rppi.sampling.sampler import run_nutpie
from pymc_rppi.sampling.settings import Settings

_LOG_ALPHA_SD, _COEF_SD = 3.0, 1.0  # of normal priors around 0; a coefficient is that of a standardised term


def log_probability(counts: Array, alpha: Array) -> Array:
    """Of each row of counts, for `alpha` of shape (p,) or (n, p)."""
    ratio = log_dirichlet_constant(alpha + counts) - log_dirichlet_constant(alpha)
    return ratio + log_multinomial_coefficient(counts)


class Baseline:
    """The posterior of `z`: the p log concentrations, and then the coefficients, term by term."""

    def __init__(self, counts: Array, design: Design | None = None) -> None:
        self.counts, self.design, self.p = counts, design, counts.shape[1]
        self.x = np.empty((1, 0)) if design is None else design.standardised
        self.prior_sd = np.repeat([_LOG_ALPHA_SD, _COEF_SD], [self.p, self.x.shape[1] * self.p])

    def alpha(self, z: Array) -> Array:
        """A row for each sample, or one for all if there are no covariates."""
        return exponents(z[: self.p], self.x, z[self.p :].reshape(-1, self.p))

    def log_density(self, z: Array) -> tuple[float, Array]:
        """Without its constant, and with its gradient."""
        alpha = self.alpha(z)
        updated = alpha + self.counts
        value = (log_dirichlet_constant(updated) - log_dirichlet_constant(alpha)).sum()
        slope = alpha * (_mean_log(updated) - _mean_log(alpha))
        by_term = [] if self.design is None else (self.x.T @ slope).ravel()
        gradient = np.concatenate([slope.sum(axis=0), by_term])
        return float(value - ((z / self.prior_sd) ** 2).sum() / 2), gradient - z / self.prior_sd**2

    def mode(self) -> PointEstimate:
        coef = self._mode[self.p :].reshape(-1, self.p)
        return PointEstimate(
            np.zeros((self.p - 1, self.p - 1)),
            np.exp(self._mode[: self.p]),
            None if self.design is None else self.design.to_user_units @ coef,
        )

    def log_likelihood(self, seed: int) -> Array:
        """Each sample's log probability at posterior draws, of shape (chain, draw, sample)."""
        curvature = -approx_fprime(self._mode, lambda z: self.log_density(z)[1], 1e-5)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        root = vectors / np.sqrt(np.maximum(values, _LOG_ALPHA_SD**-2))
        # The more samples, the less each one moves the posterior, and the fewer draws its score needs.
        size = int(np.clip(2e7 / self.counts.size, 200, 1000))
        settings = Settings(draws=size, tune=100, chains=1, cores=1, target_accept=0.8, progressbar=False)
        [draws] = run_nutpie(self.log_density, self._mode[None] + root.sum(axis=1), root, settings, seed).z
        return np.array([[log_probability(self.counts, self.alpha(z)) for z in draws]])

    @cached_property
    def _mode(self) -> Array:
        def loss(z: Array) -> tuple[float, Array]:
            value, gradient = self.log_density(z)
            return -value, -gradient

        size = len(self.prior_sd)
        options = {"ftol": 1e-13}  # the log density is large, since it lacks its constant
        return minimize(loss, np.zeros(size), jac=True, bounds=[(-15, 20)] * size, options=options).x


def _mean_log(alpha: Array) -> Array:
    """The expected log of each part under a Dirichlet distribution."""
    return digamma(alpha) - digamma(alpha.sum(axis=1, keepdims=True))
