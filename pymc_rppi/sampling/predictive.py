"""New counts, and each sample's own composition, at the draws of a latent fit."""

from collections.abc import Iterator

import numpy as np

from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.density.gibbs import advance, annealed_draws, dirichlet_draws
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.simulation import within_bounds
from pymc_rppi.integration.multinomial import OUTLIER_SHAPE

_MOST_PREDICTED, _FEWEST_DRAWS = 2_000_000, 100  # counts, and draws over all chains
_SWEEPS = 5  # between successive draws


def predicted_counts(model: LatentTerms, z: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The positions of the draws that are used, and counts of shape (chain, draw, sample, part) at them.

    Each sample keeps its total and its covariates. A large table is predicted at fewer draws.
    """
    counts, (chains, draws, size) = model.rows.counts, z.shape
    most = max(_FEWEST_DRAWS, _MOST_PREDICTED // counts.size)
    used = np.arange(0, draws, -(-chains * draws // most))
    points, totals = z[:, used].reshape(-1, size), counts.sum(axis=1).astype(np.int64)
    found = np.empty((len(points), *counts.shape), np.int32)
    for k, u in enumerate(_compositions(model, points, 0 * counts, rng)):
        found[k] = rng.multinomial(totals, _with_outliers(u, 0 * counts, model.outlier_share(points[k]), rng))
    return used, found.reshape(chains, len(used), *counts.shape)


def latent_compositions(
    model: LatentTerms, z: Array, outlier_probability: Array, rng: np.random.Generator
) -> Array:
    """Each sample's composition given its counts, of shape (chain, draw, sample, part)."""
    counts, points = model.rows.counts, z.reshape(-1, z.shape[-1])
    chance = outlier_probability.reshape(len(points), -1)
    found = np.empty((len(points), *counts.shape), float if len(points) * counts.size < 2e7 else np.float32)
    for k, u in enumerate(_compositions(model, points, counts, rng)):
        found[k] = _with_outliers(u, counts, chance[k], rng)
    return found.reshape(*z.shape[:2], *counts.shape)


def _compositions(
    model: LatentTerms, points: Array, counts: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """One Gibbs chain for each row, carried from one draw of the parameters to the next."""
    log_u = None
    for A, alpha in map(model.point, points):
        tilt, alpha = Tilt.of(A, model.power), alpha[model.rows.groups] + counts
        log_u = annealed_draws(tilt, alpha, rng) if log_u is None else log_u
        advance(tilt, alpha, log_u, np.ones(_SWEEPS), 1.0, rng)
        u = np.exp(log_u)
        yield u / u.sum(axis=1, keepdims=True)


def _with_outliers(u: Array, counts: Array, chance: Array | float, rng: np.random.Generator) -> Array:
    outlying = rng.random(len(u)) < chance
    if outlying.any():
        u[outlying] = within_bounds(np.exp(dirichlet_draws(OUTLIER_SHAPE + counts[outlying], rng)))
    return u
