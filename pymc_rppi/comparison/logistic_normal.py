"""The logistic-normal multinomial baseline: the log-ratios of the shares to the reference's are normal.

References
----------
Aitchison (1986), The Statistical Analysis of Compositional Data, chapter 6.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, gammaln, log_softmax, ndtri

from pymc_rppi.density.parameters import Array
from pymc_rppi.density.weights import log_sum
from pymc_rppi.integration.multinomial import log_multinomial_coefficient
from pymc_rppi.integration.proposals import sobol

_FITTING_NODES, _SCORING_NODES, _MOST_VALUES = 256, 2048, 2 * 10**6  # a row; and held at once
_FREEDOM = 8.0  # of the t distribution that they are drawn from
_MOST_ROUNDS, _SETTLED = 100, 2e-4  # of EM; its last gain, in nats a sample
_SLOPE_RIDGE, _COVARIANCE_RIDGE = 0.25, 2.0  # in samples: towards no slope, and towards no correlation


class _Latent(NamedTuple):
    """Given each row's counts: their log probability, and the mode and moments of its log-ratios."""

    log_p: Array
    mode: Array
    mean: Array
    covariance: Array


class LogisticNormal(NamedTuple):
    """The mean of the log-ratios is ``predictors @ slopes``, and the first predictor is 1."""

    slopes: Array
    covariance: Array

    @classmethod
    def fitted(cls, counts: Array, predictors: Array, rng: np.random.Generator) -> "LogisticNormal":
        """By EM, with importance sampling for each row."""
        n, d = len(counts), counts.shape[1] - 1
        ridge = np.diag(np.r_[0, np.full(predictors.shape[1] - 1, _SLOPE_RIDGE)])
        regress = np.linalg.solve(predictors.T @ predictors + ridge, predictors.T)
        nodes = _t_nodes(_FITTING_NODES, d, rng)
        start = _log_ratios(counts)
        latent = _Latent(np.full(n, -np.inf), start, start, 0.01 * np.eye(d)[None])
        for _ in range(_MOST_ROUNDS):
            slopes = regress @ latent.mean
            residuals = latent.mean - predictors @ slopes
            scatter = residuals.T @ residuals / n + latent.covariance.mean(axis=0)
            found = cls(
                slopes,
                (n * scatter + _COVARIANCE_RIDGE * np.diag(scatter.diagonal())) / (n + _COVARIANCE_RIDGE),
            )
            before, latent = latent.log_p, found._latent(counts, predictors, latent.mode, nodes)
            if np.mean(latent.log_p - before) < _SETTLED:
                break
        return found

    def log_probability(self, counts: Array, predictors: Array, rng: np.random.Generator) -> Array:
        """Of each row of counts."""
        nodes = _t_nodes(_SCORING_NODES, len(self.covariance), rng)
        return self._latent(counts, predictors, _log_ratios(counts), nodes).log_p

    def _latent(self, counts: Array, predictors: Array, start: Array, nodes: tuple[Array, Array]) -> _Latent:
        batches = np.array_split(np.arange(len(counts)), 1 + counts.size * len(nodes[0]) // _MOST_VALUES)
        found = [
            self._integrated(counts[rows], predictors[rows] @ self.slopes, start[rows], *nodes)
            for rows in batches
        ]
        return _Latent(*map(np.concatenate, zip(*found, strict=True)))

    def _integrated(self, counts: Array, centre: Array, start: Array, steps: Array, log_q: Array) -> _Latent:
        precision = np.linalg.inv(self.covariance)
        mode, curvature = _modes(counts, centre, precision, start)
        root = np.linalg.cholesky(np.linalg.inv(curvature))
        offsets = steps @ root.mT
        logs = _log_joint(counts, centre, precision, mode[:, None] + offsets) - log_q
        total = log_sum(logs)
        weighted = np.exp(logs - total[:, None])[..., None] * offsets
        shift = weighted.sum(axis=1)
        volume = (
            np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
            + np.linalg.slogdet(precision / 2 / np.pi)[1] / 2
        )
        log_p = log_multinomial_coefficient(counts) + total - np.log(len(steps)) + volume
        return _Latent(log_p, mode, mode + shift, weighted.mT @ offsets - shift[:, :, None] * shift[:, None])


def _log_ratios(counts: Array) -> Array:
    """Only to start from."""
    return np.log((counts[:, :-1] + 0.5) / (counts[:, -1:] + 0.5))


def _log_shares(ratios: Array) -> Array:
    return log_softmax(np.concatenate([ratios, np.zeros((*ratios.shape[:-1], 1))], axis=-1), axis=-1)


def _log_joint(counts: Array, centre: Array, precision: Array, ratios: Array) -> Array:
    """Without its constant, at log-ratios by row, node and part."""
    offsets = ratios - centre[:, None]
    return (_log_shares(ratios) @ counts[..., None])[..., 0] - np.einsum(
        "ikj,ikj->ik", offsets @ precision, offsets
    ) / 2


def _modes(counts: Array, centre: Array, precision: Array, start: Array) -> tuple[Array, Array]:
    """Each row's most probable log-ratios, by Newton steps of at most 1, and the curvature there."""
    mode, totals = start.copy(), counts.sum(axis=1, keepdims=True)
    for _ in range(100):
        u = np.exp(_log_shares(mode))[:, :-1]
        curvature = precision + (totals * u)[..., None] * (np.eye(len(precision)) - u[:, None])
        slope = counts[:, :-1] - totals * u - (mode - centre) @ precision
        step = np.linalg.solve(curvature, slope[..., None])[..., 0]
        mode += step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        if (step * slope).sum(axis=1).max() < 0.01:
            break
    return mode, curvature


def _t_nodes(size: int, d: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Quasi-random points of a standard t distribution, in opposite pairs, and its log density there."""
    [points] = sobol(size // 2, d + 1, rng)
    steps = ndtri(points[:, 1:]) * np.sqrt(_FREEDOM / chdtri(_FREEDOM, points[:, :1]))
    steps, power = np.vstack([steps, -steps]), (_FREEDOM + d) / 2
    constant = gammaln(power) - gammaln(_FREEDOM / 2) - d * np.log(_FREEDOM * np.pi) / 2
    return steps, constant - power * np.log1p((steps**2).sum(axis=1) / _FREEDOM)
