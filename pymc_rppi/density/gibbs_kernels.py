"""Gibbs updates on the simplex: keep the sum of two parts, and draw their log-ratio.

Chains are updated side by side, in arrays with a row for each part, so that the arithmetic vectorises.

References
----------
Marsaglia and Tsang (2000), A simple method for generating gamma variables, doi:10.1145/358407.358414.
Neal (2003), Slice sampling, The Annals of Statistics 31, doi:10.1214/aos/1056562461.
"""

import numpy as np

from pymc_rppi.compiled import compiled, exp_of_negative, inlined, log
from pymc_rppi.density.parameters import Array

_CHAINS = 64  # that stay in the fastest cache together
_OTHER_PARTNER = 0.3  # how often a part is paired with a random part, and not with the reference
_SLICED = 0.05  # how often an update is by slice sampling, which is slower but cannot get stuck
_TINY = 1e-200  # two parts with a smaller sum wait for other partners


@compiled
def run(
    D: Array,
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
        noise, moves = np.zeros((5, m)), np.empty((4, m))
        for j in range(p):
            for i in range(m):
                shapes[j, i], logs[j, i] = alpha[first + i, j], log_u[first + i, j]
                u[j, i] = np.exp(logs[j, i])
        for step, temperature in enumerate(temperatures):
            if step % 16 == 0:  # afresh, before rounding errors add up
                _set_slopes(D, u, slope)
            for j in range(p - 1):
                k, pick = p - 1, rng.random()
                if pick < _OTHER_PARTNER:
                    k = (j + 1 + int(pick / _OTHER_PARTNER * (p - 1))) % p
                square = temperature * (D[j, j] + D[k, k] - 2 * D[j, k])
                if rng.random() < _SLICED * reach**2:
                    _slice(shapes, logs, u, slope, j, k, temperature, square, reach, moves, rng)
                else:
                    _draw_noise(shapes, j, k, noise, rng)
                    _propose(shapes, logs, u, slope, j, k, temperature, square, noise, moves)
                _move(D, logs, u, slope, j, k, moves)
            later, between = divmod(len(temperatures) - 1 - step, spacing)
            if later < kept.shape[1] and not between:
                for j in range(p):
                    for i in range(m):
                        kept[0, later, j, first + i], kept[1, later, j, first + i] = logs[j, i], u[j, i]
        for j in range(p):
            for i in range(m):
                log_u[first + i, j] = logs[j, i]


@inlined
def _set_slopes(D: Array, u: Array, slope: Array) -> None:
    """To ``D @ u``."""
    for j in range(len(u)):
        for i in range(u.shape[1]):
            slope[j, i] = 0.0
        for h in range(len(u)):
            for i in range(u.shape[1]):
                slope[j, i] += D[j, h] * u[h, i]


@inlined
def _draw_noise(shapes: Array, j: int, k: int, noise: Array, rng: np.random.Generator) -> None:
    """Two normals, what turns gamma variables of shape a + 1 into those of a < 1, and a level."""
    for i in range(noise.shape[1]):
        a, b = shapes[j, i], shapes[k, i]
        noise[0, i], noise[1, i] = rng.standard_normal(), rng.standard_normal()
        noise[2, i] = rng.standard_exponential() / b if b < 1 else 0.0
        noise[3, i] = rng.standard_exponential() / a if a < 1 else 0.0
        noise[4, i] = -rng.standard_exponential()


@compiled
def _propose(
    shapes: Array,
    logs: Array,
    u: Array,
    slope: Array,
    j: int,
    k: int,
    temperature: float,
    square: float,
    noise: Array,
    moves: Array,
) -> None:
    """Metropolis-Hastings from a beta distribution with rescaled odds.

    `moves` gets the two parts, and then their logs.
    """
    for i in range(u.shape[1]):
        a, b, old_j, old_k = shapes[j, i], shapes[k, i], u[j, i], u[k, i]
        total, linear = old_j + old_k, 2 * temperature * (slope[j, i] - slope[k, i])
        scale = _odds_scale(a, b, total * (linear - 2 * square * old_j), square * total**2)
        size_j, log_j, chance_j = _gamma_trial(a, noise[0, i])
        size_k, log_k, chance_k = _gamma_trial(b, noise[1, i])
        y = log(size_j / (scale * size_k)) + log_j - log_k + noise[2, i] - noise[3, i]
        u_j, u_k, log_j, log_k = _split(y, total)
        moved = old_k - u_k if y > 0 else u_j - old_j  # from the smaller part, which is exact
        gain = (a + b) * log((scale * u_j + u_k) / (scale * old_j + old_k)) + moved * (
            linear + square * moved
        )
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
def _odds_scale(a: float, b: float, linear: float, square: float) -> float:
    """What to divide the odds of a Beta(a, b) share x by, to imitate ``exp(linear x + square x^2)``."""
    a, x = a + 0.5, 0.0
    for _ in range(2):  # the mode solves a quadratic, but for a factor 1 - x
        lead = a + b - linear * (1 - x)
        x = 2 * a / max(lead + np.sqrt(lead * lead - 8 * a * min(square, 0.0) * (1 - x)), 2 * a + b / 2)
    return a * (1 - x) / (b * x)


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


@compiled
def _slice(
    shapes: Array,
    logs: Array,
    u: Array,
    slope: Array,
    j: int,
    k: int,
    temperature: float,
    square: float,
    reach: float,
    moves: Array,
    rng: np.random.Generator,
) -> None:
    """As `_propose`, by slice sampling."""
    for i in range(u.shape[1]):
        a, b, total = shapes[j, i], shapes[k, i], u[j, i] + u[k, i]
        linear, level = 2 * temperature * (slope[j, i] - slope[k, i]), -rng.standard_exponential()
        now, spread = logs[j, i] - logs[k, i], 1 / a + 1 / b
        width = reach * (2.5 * spread + 4 * np.sqrt(spread))
        low = now - width * rng.random()
        high = low + width
        moves[0, i], moves[1, i], moves[2, i], moves[3, i] = u[j, i], u[k, i], logs[j, i], logs[k, i]
        for _ in range(100 if total > _TINY else 0):
            y = low + (high - low) * rng.random()
            u_j, u_k, log_j, log_k = _split(y, total)
            moved = u[k, i] - u_k if y > 0 else u_j - u[j, i]
            if (
                a * (log_j - logs[j, i]) + b * (log_k - logs[k, i]) + moved * (linear + square * moved)
                > level
            ):
                moves[0, i], moves[1, i], moves[2, i], moves[3, i] = u_j, u_k, log_j, log_k
                break
            low, high = (y, high) if y < now else (low, y)


@compiled
def _move(D: Array, logs: Array, u: Array, slope: Array, j: int, k: int, moves: Array) -> None:
    for h in range(len(u)):
        by_j, by_k = D[j, h], D[k, h]
        for i in range(u.shape[1]):
            slope[h, i] += by_j * (moves[0, i] - u[j, i]) + by_k * (moves[1, i] - u[k, i])
    for i in range(u.shape[1]):
        u[j, i], logs[j, i] = moves[0, i], moves[2, i]
    for i in range(u.shape[1]):
        u[k, i], logs[k, i] = moves[1, i], moves[3, i]
