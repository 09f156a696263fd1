"""Gibbs updates on the simplex: keep the sum of two parts, and draw their log-ratio.

Chains are updated side by side, in arrays with a row for each part, so that the arithmetic vectorises.

References
----------
Marsaglia and Tsang (2000), A simple method for generating gamma variables, doi:10.1145/358407.358414.
Neal (2003), Slice sampling, The Annals of Statistics 31, doi:10.1214/aos/1056562461.
"""

import numpy as np

from pymc_rppi.compiled import compiled, exp_of_negative, inlined, inner, log
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import powered, secant

_CHAINS = 64  # that stay in the fastest cache together
_OTHER_PARTNER = 0.3  # how often a part is paired with a random part, and not with the reference
_SLICED = 0.05  # how often an update is by slice sampling, which is slower but cannot get stuck
_TINY = 1e-200  # two parts with a smaller sum wait for other partners
_powered, _secant = inlined(powered), inlined(secant)
Pair = tuple[float, float, float, float]  # the temperature, and times it the entries jj, kk and jk of D


@compiled
def run(
    D: Array,
    power: float,
    alpha: Array,
    log_u: Array,
    temperatures: Array,
    reach: float,
    spacing: int,
    kept: Array,
    rng: np.random.Generator,
) -> None:
    """Give each row of `log_u`, with its row of `alpha`, a sweep at each temperature, in place.

    `kept` has shape (2, draws, part, chain), and is filled with the logs and the shares after the last
    sweeps, `spacing` apart.
    """
    chains, p = log_u.shape
    for first in range(0, chains, _CHAINS):
        m = min(_CHAINS, chains - first)
        shapes, logs, u, slope = np.empty((p, m)), np.empty((p, m)), np.empty((p, m)), np.zeros((p, m))
        noise, moves = np.zeros((6, m)), np.empty((6, m))
        for j in range(p):
            for i in range(m):
                shapes[j, i], logs[j, i] = alpha[first + i, j], log_u[first + i, j]
                u[j, i] = np.exp(logs[j, i])
        for step, temperature in enumerate(temperatures):
            if step % 16 == 0:  # afresh, before rounding errors add up
                _set_slopes(D, power, u, slope)
            for j in range(p - 1):
                k, pick = p - 1, rng.random()
                if pick < _OTHER_PARTNER:
                    k = (j + 1 + int(pick / _OTHER_PARTNER * (p - 1))) % p
                pair = temperature, temperature * D[j, j], temperature * D[k, k], temperature * D[j, k]
                if rng.random() < _SLICED * reach**2:
                    _slice(shapes, logs, u, slope, j, k, pair, power, reach, moves, rng)
                else:
                    _draw_noise(shapes, j, k, noise, rng)
                    _set_odds_scales(shapes, u, slope, j, k, D, temperature, power, noise[5])
                    _propose(shapes, logs, u, slope, j, k, pair, power, noise, moves)
                _move(D, power, logs, u, slope, j, k, moves)
            later, between = divmod(len(temperatures) - 1 - step, spacing)
            if later < kept.shape[1] and not between:
                for j in range(p):
                    for i in range(m):
                        kept[0, later, j, first + i], kept[1, later, j, first + i] = logs[j, i], u[j, i]
        for j in range(p):
            for i in range(m):
                log_u[first + i, j] = logs[j, i]


@inlined
def _set_slopes(D: Array, power: float, u: Array, slope: Array) -> None:
    """To ``D @ phi``."""
    for j in range(len(u)):
        for i in range(u.shape[1]):
            slope[j, i] = 0.0
        for h in range(len(u)):
            for i in range(u.shape[1]):
                slope[j, i] += D[j, h] * _powered(u[h, i], power)


@inlined
def _draw_noise(shapes: Array, j: int, k: int, noise: Array, rng: np.random.Generator) -> None:
    """Two normals, what turns gamma variables of shape a + 1 into those of a < 1, and a level."""
    for i in range(noise.shape[1]):
        a, b = shapes[j, i], shapes[k, i]
        noise[0, i], noise[1, i] = rng.standard_normal(), rng.standard_normal()
        noise[2, i] = rng.standard_exponential() / b if b < 1 else 0.0
        noise[3, i] = rng.standard_exponential() / a if a < 1 else 0.0
        noise[4, i] = -rng.standard_exponential()


@inner
def _propose(
    shapes: Array,
    logs: Array,
    u: Array,
    slope: Array,
    j: int,
    k: int,
    pair: Pair,
    power: float,
    noise: Array,
    moves: Array,
) -> None:
    """Metropolis-Hastings from a beta distribution with rescaled odds.

    `moves` gets the two parts, and then their logs.
    """
    for i in range(u.shape[1]):
        a, b, old_j, old_k = shapes[j, i], shapes[k, i], u[j, i], u[k, i]
        total, scale = old_j + old_k, noise[5, i]
        size_j, log_j, chance_j = _gamma_trial(a, noise[0, i])
        size_k, log_k, chance_k = _gamma_trial(b, noise[1, i])
        y = log(size_j / (scale * size_k)) + log_j - log_k + noise[2, i] - noise[3, i]
        u_j, u_k, log_j, log_k = _split(y, total)
        gain = (a + b) * log((scale * u_j + u_k) / (scale * old_j + old_k))
        gain += _gain_of_tilt(pair, power, slope[j, i], slope[k, i], old_j, old_k, u_j, u_k)
        accepted = (min(gain, 0.0) + chance_j + chance_k > noise[4, i]) & (total > _TINY)
        was_j, was_k = logs[j, i], logs[k, i]
        moves[0, i], moves[1, i] = u_j if accepted else old_j, u_k if accepted else old_k
        moves[2, i], moves[3, i] = log_j if accepted else was_j, log_k if accepted else was_k


@inlined
def _gamma_trial(shape: float, normal: float) -> tuple[float, float, float]:
    """A gamma variable as a size and the log of a factor, and the log of the chance that it stands.

    That chance does not depend on the chain's state, so after a failed trial the chain simply stays.
    """
    size = shape - 1 / 3 + (shape < 1)
    root = 1 + normal / np.sqrt(9 * size)
    log_factor = 3 * log(max(root, 1e-100))
    return size, log_factor, normal * normal / 2 + size * (1 - root * root * root + log_factor)


@inlined
def _gain_of_tilt(
    pair: Pair,
    power: float,
    slope_j: float,
    slope_k: float,
    old_j: float,
    old_k: float,
    u_j: float,
    u_k: float,
) -> float:
    temperature, own_j, own_k, cross = pair
    moved = old_k - u_k if u_j > u_k else u_j - old_j  # from the smaller part, which is exact
    by_j, by_k = _secant(old_j, u_j, power), _secant(old_k, u_k, power)
    square = own_j * by_j * by_j + own_k * by_k * by_k - 2 * cross * by_j * by_k
    return moved * (2 * temperature * (slope_j * by_j - slope_k * by_k) + square * moved)


@inner
def _set_odds_scales(
    shapes: Array,
    u: Array,
    slope: Array,
    j: int,
    k: int,
    D: Array,
    temperature: float,
    power: float,
    out: Array,
) -> None:
    """What to divide the odds of a Beta(a, b) share x of the pair by, to imitate the tilt.

    It puts the mode in about the right place. `lead_j` and `lead_k` are the tilt's slopes in each part's
    `phi` without the pair, since a proposal must not depend on how the pair is split now.
    """
    own_j, own_k, cross = temperature * D[j, j], temperature * D[k, k], temperature * D[j, k]
    for i in range(u.shape[1]):
        a, b, total = shapes[j, i] + 0.5 / power, shapes[k, i], _powered(u[j, i] + u[k, i], power)
        phi_j, phi_k = _powered(u[j, i], power), _powered(u[k, i], power)
        lead_j = 2 * total * (temperature * slope[j, i] - own_j * phi_j - cross * phi_k)
        lead_k = 2 * total * (temperature * slope[k, i] - own_k * phi_k - cross * phi_j)
        x, size = 0.0, total * total
        for _ in range(2):
            x = _mode_of_share(a, b, x, lead_j, lead_k, own_j * size, own_k * size, cross * size, power)
        out[i] = a * (1 - x) / (b * x)


@inlined
def _mode_of_share(
    a: float,
    b: float,
    x: float,
    lead_j: float,
    lead_k: float,
    own_j: float,
    own_k: float,
    cross: float,
    power: float,
) -> float:
    """Its power solves ``a = lead * phi + bend * phi^2``, where an earlier x gives the factors of 1 - x."""
    rest = 1 - x
    if power == 1:
        lead = a + b - (lead_j - lead_k + 2 * (cross - own_k)) * rest
        bend = -2 * min(own_j + own_k - 2 * cross, 0.0) * rest
    else:
        lead = -lead_j * rest / 2 - cross * np.sqrt(rest) * (1 - 2 * x)
        bend = max(a + b - (own_j - own_k) * rest + lead_k * np.sqrt(rest) / 2, a / 4)
    phi = 2 * a / max(lead + np.sqrt(lead * lead + 4 * a * bend), 2 * a + power * b / 2)
    return phi if power == 1 else phi * phi


@inlined
def _split(y: float, total: float) -> tuple[float, float, float, float]:
    """Two parts with this log-ratio and sum, then their logs."""
    odds = exp_of_negative(-abs(y))
    larger = total / (1 + odds)
    smaller, log_larger = larger * odds, log(larger)
    return (
        larger if y > 0 else smaller,
        smaller if y > 0 else larger,
        log_larger + min(y, 0.0),
        log_larger - max(y, 0.0),
    )


@inner
def _slice(
    shapes: Array,
    logs: Array,
    u: Array,
    slope: Array,
    j: int,
    k: int,
    pair: Pair,
    power: float,
    reach: float,
    moves: Array,
    rng: np.random.Generator,
) -> None:
    """As `_propose`, by slice sampling."""
    for i in range(u.shape[1]):
        a, b, total = shapes[j, i], shapes[k, i], u[j, i] + u[k, i]
        level = -rng.standard_exponential()
        now, spread = logs[j, i] - logs[k, i], 1 / a + 1 / b
        width = reach * (2.5 * spread + 4 * np.sqrt(spread))
        low = now - width * rng.random()
        high = low + width
        moves[0, i], moves[1, i], moves[2, i], moves[3, i] = u[j, i], u[k, i], logs[j, i], logs[k, i]
        for _ in range(100 if total > _TINY else 0):
            y = low + (high - low) * rng.random()
            u_j, u_k, log_j, log_k = _split(y, total)
            gain = _gain_of_tilt(pair, power, slope[j, i], slope[k, i], u[j, i], u[k, i], u_j, u_k)
            if a * (log_j - logs[j, i]) + b * (log_k - logs[k, i]) + gain > level:
                moves[0, i], moves[1, i], moves[2, i], moves[3, i] = u_j, u_k, log_j, log_k
                break
            low, high = (y, high) if y < now else (low, y)


@inner
def _move(D: Array, power: float, logs: Array, u: Array, slope: Array, j: int, k: int, moves: Array) -> None:
    for i in range(u.shape[1]):
        moves[4, i] = _powered(moves[0, i], power) - _powered(u[j, i], power)
    for i in range(u.shape[1]):
        moves[5, i] = _powered(moves[1, i], power) - _powered(u[k, i], power)
    for h in range(len(u)):
        by_j, by_k = D[j, h], D[k, h]
        for i in range(u.shape[1]):
            slope[h, i] += by_j * moves[4, i] + by_k * moves[5, i]
    for i in range(u.shape[1]):
        u[j, i], logs[j, i] = moves[0, i], moves[2, i]
    for i in range(u.shape[1]):
        u[k, i], logs[k, i] = moves[1, i], moves[3, i]
