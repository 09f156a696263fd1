"""Log probabilities of counts by bridge sampling, at a cost that is linear in the rows and nearly so in p.

The bridge runs between Gibbs draws and a scaled Dirichlet distribution, ``u = y / sum(y)`` with
``y_j ~ Gamma(alpha_j, rate_j)``, whose constant is known. It is exact at A = 0.

References
----------
Meng and Wong (1996), Simulating ratios of normalizing constants via a simple identity, Statistica Sinica 6.
"""

import numpy as np
from scipy.special import expit

from pymc_rppi.density.envelopes import log_dirichlet_constant
from pymc_rppi.density.gibbs import annealed_draws, chain_draws
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import powered
from pymc_rppi.integration.multinomial import log_multinomial_coefficient
from pymc_rppi.integration.protocol import Point
from pymc_rppi.integration.row_chains import RowChains, set_exponents

_EASY = 0.3  # an sd of the log ratios above which a row gets more draws
_COPIES = 6
_FEWEST_DRAWS, _MOST_VALUES = 8, 10**6  # of a chain; held at once
_PER_ROW, _PER_GROUP, _IN_ALL = 16, 128, 8192  # draws at an effort of 1


def bridged_log_probabilities(
    chains: RowChains, point: Point, rng: np.random.Generator, effort: float = 1.0
) -> Array:
    """Each row's log probability, from chains that have settled at `point`."""
    above, below = bridged_log_integrals(chains, point, rng, effort)
    return above - below[chains.rows.groups]


def bridged_log_integrals(
    chains: RowChains, point: Point, rng: np.random.Generator, effort: float, below: Array | None = None
) -> tuple[Array, Array]:
    """The logs of each row's numerator and of each group's normalizer, unless those are known as `below`."""
    rows, n = chains.rows, len(chains.rows.counts)
    in_all = max(_IN_ALL, _PER_GROUP * len(point.alpha))
    tilt, alpha = Tilt.of(point.A, rows.power), set_exponents(rows, point)[chains.owner]
    logs, spreads = np.zeros((2, len(alpha)))
    for batch, draws in chains.batches(effort * _PER_ROW, effort * in_all / n * (below is None)):
        logs[batch], spreads[batch] = _log_integrals(tilt, alpha[batch], chains.log_u[batch], draws, rng)
    if effort >= 1:  # shallow rows are as hard as the model itself
        hard = np.flatnonzero(spreads[:n] > _EASY)
        logs[hard] = _log_integrals(tilt, alpha[hard], chains.log_u[hard], int(8 * effort * _PER_ROW), rng)[0]
    by_set = np.bincount(chains.owner, logs) / np.bincount(chains.owner)
    return log_multinomial_coefficient(rows.counts) + by_set[:n], by_set[n:] if below is None else below


def replicated_log_integrals(
    tilt: Tilt, alpha: Array, aim: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The log normalizer for each row of `alpha` and its standard error, from independent chains."""
    values, errors = np.zeros(len(alpha)), np.full(len(alpha), np.inf)
    for draws in (32, 256, 2048):
        waiting = np.flatnonzero(errors > aim)
        for rows in np.array_split(waiting, 1 + len(waiting) // 1000) if len(waiting) else ():
            copies = np.repeat(alpha[rows], _COPIES, axis=0)
            logs = _log_integrals(tilt, copies, annealed_draws(tilt, copies, rng), draws, rng)[0]
            logs = logs.reshape(-1, _COPIES)
            values[rows], errors[rows] = logs.mean(axis=1), logs.std(axis=1, ddof=1) / np.sqrt(_COPIES)
    return values, errors


def _log_integrals(tilt: Tilt, alpha: Array, log_u: Array, draws: int, rng: np.random.Generator) -> Array:
    """The log normalizer for each row of `alpha`, and the sd of the log ratios that it comes from."""
    draws, found = max(draws, _FEWEST_DRAWS), np.empty((2, len(alpha)))
    step = max(_MOST_VALUES // (draws * len(tilt.D)), 1)
    for some in (slice(first, first + step) for first in range(0, len(alpha), step)):
        shapes, state = alpha[some], log_u[some].copy()
        rates = _rates(tilt, shapes.T, chain_draws(tilt, shapes, state, 8 + draws // 4, rng)[1])
        proposed = rng.standard_gamma(shapes.T, (draws, *rates.shape)) / rates + 1e-300
        at_target, at_proposal = (
            _by_part(tilt, u).sum(axis=1) + shapes.sum(axis=1) * np.log((rates * u).sum(axis=1))
            for u in (
                chain_draws(tilt, shapes, state, draws, rng)[1],
                proposed / proposed.sum(axis=1, keepdims=True),
            )
        )
        log_ratio = _bridge(at_target, at_proposal)
        found[0, some] = log_dirichlet_constant(shapes) - (shapes.T * np.log(rates)).sum(axis=0) + log_ratio
        found[1, some] = np.sqrt(np.mean((at_target - log_ratio) ** 2, axis=0))
    return found


def _by_part(tilt: Tilt, u: Array) -> Array:
    """Each part's term ``phi_j (D phi)_j`` of the tilt, for draws of shape (draw, part, chain)."""
    phi = powered(u, tilt.power)
    return phi * (tilt.D @ phi)


def _rates(tilt: Tilt, alpha: Array, u: Array) -> Array:
    """Rates that match the mean of each part, from draws of shape (draw, part, chain).

    Integration by parts gives ``alpha_j / E[u_j] = sum(alpha) + 2 power E[u_j tilt - term_j] / E[u_j]``,
    whose right side has little noise where the tilt is weak.
    """
    terms, size = _by_part(tilt, u), alpha.sum(axis=0) * u.mean(axis=0) + 1e-300
    by_parts = 1 + 2 * tilt.power * (u * terms.sum(axis=1, keepdims=True) - terms).mean(axis=0) / size
    # A few draws of a rare part say little of its mean, so the direct figure only ever lowers the rate.
    direct = np.minimum(alpha / size, 1 + 2 * np.abs(by_parts - 1))
    return np.where((by_parts > 0.5) & (by_parts < 2), by_parts, direct)


def _bridge(at_target: Array, at_proposal: Array) -> Array:
    """The log ratio of two constants, from the log ratios of the densities at equally many draws of each."""
    estimate = at_target.mean(axis=0)
    for _ in range(30):
        above, below = (
            expit(gap).sum(axis=0) + 1e-300 for gap in (at_proposal - estimate, estimate - at_target)
        )
        estimate += (step := np.log(above / below))
        if np.abs(step).max() < 1e-3:
            break
    return estimate
