"""Draws made under many values of the parameters, and weighted as one mixture.

References
----------
Kong, McCullagh, Meng, Nicolae and Tan (2003), A theory of statistical models for Monte Carlo integration,
Journal of the Royal Statistical Society B 65.
"""

from typing import NamedTuple

import numpy as np

from pymc_rppi.density.gibbs import chain_draws
from pymc_rppi.density.maximum import tilt_matrix
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.protocol import Point

_FEWEST_CHAINS = 16
_MOST_ITERATIONS, _SETTLED = 300, 2e-3  # for the components' normalizers


class Mixtures(NamedTuple):
    """Several mixtures, whose components have the same matrices and their own exponents."""

    A: Array  # (components, p - 1, p - 1)
    alpha: Array  # (mixtures, components, p)

    def draw(
        self, counts: Array, start: Array, size: int, settling: int, spacing: int, rng: np.random.Generator
    ) -> Array:
        """The logs of `size` draws from each mixture, given its row of `counts`.

        Gibbs chains go from its row of `start` through the components. They make `settling` sweeps on
        reaching each, and `spacing` more for each draw.
        """
        mixtures, components, p = self.alpha.shape
        copies = int(np.clip(_FEWEST_CHAINS // 2 ** int(np.log2(mixtures)), 1, size // components))
        log_u, found = start.repeat(copies, axis=0), []
        for c, A in enumerate(self.A):
            alpha = (self.alpha[:, c] + counts).repeat(copies, axis=0)
            draws = chain_draws(
                tilt_matrix(A), alpha, log_u, size // components // copies, rng, settling, spacing
            )
            found.append(draws[0].transpose(2, 0, 1).reshape(mixtures, -1, p))
        return np.hstack(found)

    def log_weights(self, log_u: Array, thresholds: Array, base: Point) -> Array:
        """What takes the draws to the distribution at `base`, up to a constant for each mixture.

        A part below its threshold stands for that whole stretch, as in `log_thresholds`.
        """
        u, below = np.exp(log_u[..., :-1]), log_u <= thresholds[:, None]
        i, j = np.triu_indices(u.shape[-1])
        entries = (self.A - base.A)[:, i, j] * np.where(i == j, 1, 2)
        log_ratio = (u[..., i] * u[..., j]) @ entries.T
        log_ratio += np.maximum(log_u, thresholds[:, None]) @ (self.alpha - base.alpha).mT
        log_ratio -= below @ np.log(self.alpha / base.alpha).mT
        return -_log_mixture_density(log_ratio)


def _log_mixture_density(log_density: Array) -> Array:
    """From unnormalised densities of shape (mixture, draw, component), with the draws in their order.

    The components' normalizers are estimated from the same draws. The first guess of each ratio of
    neighbours is the mean of its log over the draws of both.
    """
    mixtures, _, components = log_density.shape
    by_source = log_density.reshape(mixtures, components, -1, components).mean(axis=2)
    steps = np.diff(by_source, axis=2)
    log_ratios = (steps.diagonal(0, 1, 2) + steps.diagonal(-1, 1, 2)) / 2
    log_density[:, :, 1:] -= log_ratios.cumsum(axis=1)[:, None]
    top = log_density.max(axis=2, keepdims=True)
    density = np.exp(np.maximum(log_density - top, -200))
    factors = np.ones((mixtures, components, 1))
    for _ in range(_MOST_ITERATIONS):
        mass = factors * (density.mT @ (1 / (density @ factors))) * components / density.shape[1]
        factors /= mass
        if np.abs(mass - 1).max() < _SETTLED:
            break
    return (top + np.log(density @ factors))[..., 0]
