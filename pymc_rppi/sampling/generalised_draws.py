"""Independent draws from a score-matching likelihood under the wide prior.

On the likelihood's bent scales it is a Gaussian. If the prior were normal there too, the posterior would be a
Gaussian that is cut at ``beta > -1``. That is drawn from, and resampling makes up the priors' difference.
"""

import numpy as np
from scipy.stats import truncnorm

from pymc_rppi.density.parameters import Array
from pymc_rppi.estimators.uncertainty.likelihood import ScoreLikelihood, straightened

_SPARE = 3  # draws for each one that is kept
_SWEEPS = 40


def posterior_draws(
    likelihood: ScoreLikelihood, prior_sds: Array, positive: slice, size: int, rng: np.random.Generator
) -> Array:
    """A row of the likelihood's parameters for each draw. Their priors are normal around 0."""
    center, root, bend, _ = likelihood
    unit = 1 / np.hypot(np.linalg.norm(root, axis=0), 1 / prior_sds)
    Q, R = np.linalg.qr(np.vstack([root, np.diag(1 / prior_sds)]) * unit)
    spread = unit[:, None] * np.linalg.inv(R)
    mean = spread @ Q[: len(root)].T @ root @ center
    draws = mean + rng.standard_normal((_SPARE * size, len(mean))) @ spread.T
    # Each draw beyond the bound is brought inside, and the other parameters follow by their regression.
    outside, covariance = (draws[:, positive] <= 0).any(axis=1), spread @ spread[positive].T
    before = draws[outside, positive]
    after = _within_bound(before, mean[positive], covariance[positive], rng)
    draws[outside] += np.linalg.solve(covariance[positive], (after - before).T).T @ covariance.T
    draws[outside, positive] = after
    straight = straightened(draws, bend)
    log_weights = np.sum((draws**2 - straight**2) / prior_sds**2, axis=1) / 2
    return straight[np.sort(np.argsort(log_weights + rng.gumbel(size=len(draws)))[-size:])]


def _within_bound(starts: Array, mean: Array, covariance: Array, rng: np.random.Generator) -> Array:
    """A Gibbs chain from each row, on the Gaussian that is cut to positive values."""
    draws, precision = np.maximum(starts, 0), np.linalg.inv(covariance)
    for _ in range(_SWEEPS if len(draws) else 0):
        for j, row in enumerate(precision):
            centre, sd = draws[:, j] - (draws - mean) @ row / row[j], row[j] ** -0.5
            proposed = rng.normal(centre, sd)
            if (low := proposed <= 0).any():
                proposed[low] = truncnorm.rvs(-centre[low] / sd, np.inf, centre[low], sd, random_state=rng)
            draws[:, j] = np.maximum(proposed, 1e-9 * sd)
    return draws
