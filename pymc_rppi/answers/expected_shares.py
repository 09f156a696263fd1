"""The model's expected shares at many draws of its parameters.

Compositions are simulated at a few of the draws, and reweighted to all. So the differences between draws
carry almost no Monte Carlo noise.

References
----------
Geyer (1994), Estimating normalizing constants and reweighting mixtures, University of Minnesota.
"""

import numpy as np
from scipy.special import softmax

from pymc_rppi.density.gibbs import annealed_draws, chain_draws
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array, natural, statistics
from pymc_rppi.density.weights import log_sum

_ANCHORS, _SWEEPS = 8, 8  # the draws that are simulated at, and the compositions kept of each Gibbs chain


def expected_shares(A: Array, alpha: Array, power: float, size: int, rng: np.random.Generator) -> Array:
    """By draw and part, from about `size` compositions. `alpha` is ``beta + 1``, with the reference last."""
    by_sparsity = np.argsort(alpha.min(axis=1))  # the draws with the smallest exponents are hardest to reach
    anchors = by_sparsity[np.linspace(0, len(A) - 1, _ANCHORS).astype(int)]
    chains = -(-size // (_ANCHORS * _SWEEPS))
    log_u = np.vstack([_simulated(A[k], np.tile(alpha[k], (chains, 1)), power, rng) for k in anchors])
    sufficient = np.column_stack([statistics(log_u, power), log_u[:, -1]]).T
    parameters = np.column_stack([natural(A, alpha[:, :-1] - 1), alpha[:, -1]])
    log_proposal = _log_mixture(parameters[anchors] @ sufficient)
    batches = np.array_split(parameters, 1 + len(parameters) * size // 1_000_000)
    return np.vstack([softmax(some @ sufficient - log_proposal, axis=1) @ np.exp(log_u) for some in batches])


def _simulated(A: Array, alpha: Array, power: float, rng: np.random.Generator) -> Array:
    tilt = Tilt.of(A, power)
    logs, _ = chain_draws(tilt, alpha, annealed_draws(tilt, alpha, rng), _SWEEPS, rng, spacing=2)
    return logs.swapaxes(1, 2).reshape(-1, alpha.shape[1])


def _log_mixture(log_densities: Array) -> Array:
    """The log density of the anchors' equal mixture, with the normalizers that its own draws give them."""
    log_normalizers = log_densities.mean(axis=1)
    for _ in range(200):
        mixture = log_sum(log_densities - log_normalizers[:, None], axis=0)
        before, log_normalizers = log_normalizers, log_sum(log_densities - mixture)
        if np.ptp(log_normalizers - before) < 1e-4:
            break
    return mixture
