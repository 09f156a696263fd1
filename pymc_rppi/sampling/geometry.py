"""The coordinates in which chains move: those that make the latent posterior about standard normal."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_rppi.bayes.latent.density import LatentDensity
from pymc_rppi.density.parameters import Array
from pymc_rppi.sampling.coordinates import Coordinates, value_and_gradient
from pymc_rppi.sampling.sampler import Chains, run_nutpie
from pymc_rppi.sampling.settings import Settings

_WORTH_THREADS = 4e5  # nodes times parts; with fewer, chains in threads mostly queue for the interpreter


class Geometry(NamedTuple):
    """The way from z to y, and a square root of the covariance of y."""

    coordinates: Coordinates
    root: Array

    @classmethod
    def at_mode(cls, density: LatentDensity, mode: Array, root: Array, z: Array) -> "Geometry":
        """From the normal approximation in z: a root of its covariance, and draws."""
        coordinates, step = Coordinates.fitted(density, z, sampled=False), 1e-4
        moved = coordinates.to_y(mode + step * root.T) - coordinates.to_y(mode[None])
        return cls(coordinates, moved.T / step)

    def learned(self, density: LatentDensity, z: Array) -> "Geometry":
        """From draws of the density."""
        coordinates = Coordinates.fitted(density, z)
        y = coordinates.to_y(z)
        gradients = np.array([value_and_gradient(coordinates, density.nodes.table, draw)[1] for draw in y])
        rescaled = (y.std(axis=0) + 1e-9) / (self.coordinates.to_y(z).std(axis=0) + 1e-9)
        return Geometry(coordinates, _fitted_root(rescaled[:, None] * self.root, y, gradients))

    def sample(
        self, density: LatentDensity, starts: Array, settings: Settings, rng: np.random.Generator
    ) -> Chains:
        """Draws of z, by nutpie."""
        if density.nodes.size * (density.model.d + 1) < _WORTH_THREADS:
            settings = replace(settings, cores=1)
        of_y = partial(value_and_gradient, self.coordinates, density.nodes.table)
        seed = int(rng.integers(2**31))
        return self._in_z(run_nutpie(of_y, self.coordinates.to_y(starts), self.root, settings, seed))

    def _in_z(self, chains: Chains) -> Chains:
        z, log_jacobian = self.coordinates.to_z(chains.z)
        stats = chains.stats | {"lp": chains.stats["lp"] - log_jacobian}
        return Chains(z, stats, chains.warmup and self._in_z(chains.warmup))


def _fitted_root(root: Array, z: Array, gradients: Array) -> Array:
    """A root of the geometric mean of the draws' covariance and the inverse of their gradients'.

    For a Gaussian both are its covariance, and their errors cancel. `root` stands in for what few draws miss.
    """

    def shrunk(values: Array) -> Array:
        values, guesses = values - values.mean(axis=0), len(root) / 2
        return (values.T @ values + guesses * np.eye(len(root))) / (len(values) + guesses)

    half = np.linalg.cholesky(shrunk(gradients @ root))
    values, vectors = np.linalg.eigh(half.T @ shrunk(np.linalg.solve(root, z.T).T) @ half)
    return root @ np.linalg.solve(half.T, vectors * values**0.25)
