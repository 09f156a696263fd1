"""Gibbs sampling on the simplex.

The exponents are given as ``alpha = beta + 1``. With ``alpha + counts`` a chain draws from a sample's
posterior instead. The state is ``log(u)``, so parts far below 1e-308 stay exact.
"""

import numpy as np
from scipy.special import log_softmax, softmax

from pymc_rppi.density import gibbs_kernels
from pymc_rppi.density.envelopes import log_gamma_draws
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array, Parameters
from pymc_rppi.density.weights import effective_size

_FEWEST_PARTICLES, _MOST_PARTICLES = 256, 2000


def advance(
    tilt: Tilt, alpha: Array, log_u: Array, temperatures: Array, reach: float, rng: np.random.Generator
) -> None:
    """Give each row of `log_u`, with its row of `alpha`, a sweep under each multiple of the tilt, in place.

    A `reach` above 1 makes slice sampling wider and more frequent, for chains that have far to go.
    """
    gibbs_kernels.run(*tilt, alpha, log_u, temperatures, reach, 1, np.empty((2, 0, 0, 0)), rng)


def chain_draws(
    tilt: Tilt,
    alpha: Array,
    log_u: Array,
    count: int,
    rng: np.random.Generator,
    settling: int = 0,
    spacing: int = 1,
) -> Array:
    """Advance the chains, and return their logs and their shares, each of shape (count, part, chain)."""
    kept = np.empty((2, count, *log_u.shape[::-1]))
    gibbs_kernels.run(*tilt, alpha, log_u, np.ones(settling + count * spacing), 1.0, spacing, kept, rng)
    return kept


def dirichlet_draws(alpha: Array, rng: np.random.Generator) -> Array:
    """The logs of one Dirichlet draw for each row of `alpha`."""
    return log_softmax(log_gamma_draws(alpha, len(alpha), rng), axis=1)


def annealed_draws(tilt: Tilt, alpha: Array, rng: np.random.Generator) -> Array:
    """The logs of one draw for each row of `alpha`, each from its own chain.

    A chain starts from the Dirichlet distribution, and the tilt is switched on gradually.
    """
    alpha = np.ascontiguousarray(alpha, dtype=float)
    log_u, size = dirichlet_draws(alpha, rng), 1 + np.abs(tilt.D).max()
    advance(tilt, alpha, log_u, np.geomspace(1 / size, 1, 8 + int(3 * np.log(size))), 3.0, rng)
    advance(tilt, alpha, log_u, np.ones(24), 1.0, rng)
    return log_u


def draws_by_row(theta: Parameters, alpha: Array, rng: np.random.Generator) -> Array:
    """One composition for each row of `alpha`, with the tilt of `theta`.

    A chain cannot weigh two modes. Where there may be two, each row takes its start from a population at the
    rows' mean exponents, by its own density's ratio to theirs.
    """
    tilt, alpha = Tilt.of_parameters(theta), np.ascontiguousarray(alpha, dtype=float)
    if not tilt.may_have_two_modes():
        return np.exp(annealed_draws(tilt, alpha, rng))
    middle = theta._replace(alpha=np.exp(np.log(alpha).mean(axis=0)))
    logs = np.log(np.maximum(population_draws(middle, int(np.clip(len(alpha), 512, 4096)), rng), 1e-300))
    log_u = np.array([rng.choice(logs, p=softmax(logs @ (own - middle.alpha))) for own in alpha])
    advance(tilt, alpha, log_u, np.ones(24), 1.0, rng)
    return np.exp(log_u)


def population_draws(theta: Parameters, size: int, rng: np.random.Generator) -> Array:
    """Draws from one distribution by sequential Monte Carlo, which gives separate modes their weights."""
    tilt, count = Tilt.of_parameters(theta), int(np.clip(size, _FEWEST_PARTICLES, _MOST_PARTICLES))
    alpha = np.tile(theta.alpha, (count, 1))
    log_u, temperature = dirichlet_draws(alpha, rng), 0.0
    tilts = theta.tilt(np.exp(log_u))
    while temperature < 1:
        step = 1 - temperature
        while effective_size(softmax(step * tilts)) < 0.7 * count:
            step *= 0.7
        edges = np.cumsum(softmax(step * tilts))[:-1]
        log_u = log_u[np.searchsorted(edges, (np.arange(count) + rng.random()) / count)]
        temperature = min(temperature + step, 1.0)
        advance(tilt, alpha, log_u, np.full(4, temperature), 2.5, rng)
        tilts = theta.tilt(np.exp(log_u))
    draws = []
    for _ in range(-(-size // count)):
        advance(tilt, alpha, log_u, np.ones(16), 1.7, rng)
        draws.append(np.exp(log_u))
    return rng.permutation(np.concatenate(draws))[:size]
