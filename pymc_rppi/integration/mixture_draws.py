"""Draws made under many values of the parameters, and weighted as one mixture.

References
----------
Kong, McCullagh, Meng, Nicolae and Tan (2003), A theory of statistical models for Monte Carlo integration,
Journal of the Royal Statistical Society B 65.
"""

from typing import NamedTuple

import numpy as np

from pymc_rppi.density.gibbs import chain_draws
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import powered
from pymc_rppi.integration.protocol import Point

_FEWEST_CHAINS = 16
_MOST_ITERATIONS, _SETTLED = 300, 2e-3  # for the components' normalizers


class Mixtures(NamedTuple):
    """Several mixtures, whose components have the same matrices and their own exponents."""

    A: Array  # (components, p - 1, p - 1)
    alpha: Array  # (mixtures, components, p)
    power: float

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
                Tilt.of(A, self.power), alpha, log_u, size // components // copies, rng, settling, spacing
            )
            found.append(draws[0].transpose(2, 0, 1).reshape(mixtures, -1, p))
        return np.hstack(found)

    def log_weights(self, log_u: Array, counts: Array, thresholds: Array, base: Point) -> Array:
        """What takes the draws to the distribution at `base`, up to a constant for each mixture.

        A part below its threshold stands for that whole stretch, as in `log_thresholds`.
        """
        u, floors = powered(np.exp(log_u[..., :-1]), self.power), thresholds[:, None]
        logs, below = np.maximum(log_u, floors), log_u <= floors
        i, j = np.triu_indices(u.shape[-1])
        entries = (self.A - base.A)[:, i, j] * np.where(i == j, 1, 2)
        log_ratio = (u[..., i] * u[..., j]) @ entries.T + logs @ (self.alpha - base.alpha).mT
        log_ratio -= below @ np.log(self.alpha / base.alpha).mT
        by_source = log_ratio.reshape(len(u), len(self.A), -1, len(self.A)).mean(axis=2)
        if counts.any():
            # Counts set the width of every component, so each normalizer follows the height of its own draws.
            # That holds even for an outlier, whose components can lie far apart.
            heights = ((u @ base.A) * u).sum(axis=2) + (logs * (base.alpha + counts)[:, None]).sum(axis=2)
            guess = heights.reshape(len(u), len(self.A), -1).mean(axis=2) + by_source.diagonal(0, 1, 2)
        else:
            # Neighbours overlap, so the log ratio of their normalizers is about its mean over their draws.
            steps = np.diff(by_source, axis=2)
            guess = (
                np.pad(steps.diagonal(0, 1, 2) + steps.diagonal(-1, 1, 2), ((0, 0), (1, 0))).cumsum(axis=1)
                / 2
            )
        return -_log_mixture_density(log_ratio - (guess - guess[:, :1])[:, None])


def _log_mixture_density(log_density: Array) -> Array:
    """From roughly normalised densities of shape (mixture, draw, component), equally many drawn from each."""
    mixtures, draws, components = log_density.shape
    top = log_density.max(axis=2, keepdims=True)
    density, factors = np.exp(np.maximum(log_density - top, -200)), np.ones((mixtures, components, 1))
    for _ in range(_MOST_ITERATIONS):
        mass = factors * (density.mT @ (1 / (density @ factors))) * components / draws
        factors /= mass
        if np.abs(mass - 1).max() < _SETTLED:
            break
    return (top + np.log(density @ factors))[..., 0]
