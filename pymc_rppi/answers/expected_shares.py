"""The model's expected shares at many draws of its parameters.

Compositions are simulated at the draws' centre, and reweighted to each draw that is near enough. So the
differences between draws carry little Monte Carlo noise. The draws that are left get simulations in turn.
"""

import numpy as np
from scipy.special import softmax

from pymc_rppi.density.gibbs import annealed_draws, chain_draws
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array, natural, statistics
from pymc_rppi.density.weights import effective_size

_SWEEPS = 8  # the compositions that are kept of each Gibbs chain
_LEAST_EFFICIENCY = 0.2  # of the weights of a draw that is near enough
_LEAST_RATIO = 0.5  # of its exponents to those simulated, below which the weights have no variance


def expected_shares(A: Array, alpha: Array, power: float, size: int, rng: np.random.Generator) -> Array:
    """By draw and part, from about `size` compositions. `alpha` is ``beta + 1``, with the reference last."""
    shares, left = np.full(alpha.shape, np.nan), np.argsort(np.log(alpha).sum(axis=1))
    parameters, at = _parameters(A, alpha), (A.mean(axis=0), np.exp(np.log(alpha).mean(axis=0)))
    while len(left):
        log_u = _simulated(*at, power, size, rng)
        sufficient, u = np.column_stack([statistics(log_u, power), log_u[:, -1]]).T, np.exp(log_u)
        near = left[(alpha[left] > _LEAST_RATIO * at[1]).all(axis=1)]
        for some in np.array_split(near, 1 + len(near) * size // 1_000_000):
            weights = softmax((parameters[some] - _parameters(*at)) @ sufficient, axis=1)
            enough = effective_size(weights) >= _LEAST_EFFICIENCY * len(u)
            shares[some[enough]] = weights[enough] @ u
        if len(left := left[np.isnan(shares[left, 0])]):
            at = A[left[0]], alpha[left[0]]
    return shares


def _parameters(A: Array, alpha: Array) -> Array:
    return np.concatenate([natural(A, alpha[..., :-1] - 1), alpha[..., -1:]], axis=-1)


def _simulated(A: Array, alpha: Array, power: float, size: int, rng: np.random.Generator) -> Array:
    tilt, rows = Tilt.of(A, power), np.tile(alpha, (-(-size // _SWEEPS), 1))
    # A chain that started without the reference would stay so, however steeply the tilt rises towards it.
    starts = annealed_draws(tilt, np.column_stack([rows[:, :-1], np.maximum(rows[:, -1], 1)]), rng)
    logs, _ = chain_draws(tilt, rows, starts, _SWEEPS, rng, settling=16 * (alpha[-1] < 1), spacing=2)
    return logs.swapaxes(1, 2).reshape(-1, len(alpha))
