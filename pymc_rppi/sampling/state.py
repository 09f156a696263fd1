"""What the chains so far have taught about sampling a posterior: coordinates that make it standard normal."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_rppi.density.parameters import Array
from pymc_rppi.sampling.sampler import Chains, LogDensity, run_nutpie
from pymc_rppi.sampling.settings import Settings

PILOT_CHAINS = 4
_TUNE_AFTER_PILOT = 60  # the pilot runs have done most of nutpie's tuning
TARGET_ACCEPT = (0.85, 0.95, 0.99)  # by whether the pilot runs diverged, had small steps, or both
_SMALL_STEP = 0.7  # times the fourth root of the dimension, with which a Gaussian's step is about 1.2
_WORTH_THREADS = 4e5  # nodes times parts; with fewer, chains in threads mostly queue for the interpreter
_LEARNING_DRAWS = 1000
_DRAWS_BETWEEN_STARTS = 8  # draws between the starts that one chain gives


class Pilot(NamedTuple):
    """A pilot run: the draws of each chain, its deepest trees, and the multiples of nodes to try after it."""

    draws: int
    max_treedepth: int
    nodes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class State(ABC):
    """The chains move in the `coordinates` y, whose covariance has this `root`, or None before any draws.

    `z` holds the latest draws, by chain and draw. Each chain goes on from its own.
    """

    density: Any
    coordinates: Any
    root: Array | None
    z: Array
    pilots: tuple[Chains, ...]

    @abstractmethod
    def coordinates_for(self, z: Array) -> Any:
        """Those in which these draws are nearly normal."""

    @abstractmethod
    def log_density(self, coordinates: Any) -> LogDensity:
        """That of y."""

    @abstractmethod
    def by_pymc(self, settings: Settings, seed: int) -> Chains:
        """By any sampler but nutpie, on a PyMC model with the present nodes."""

    def long_run(self, settings: Settings, rng: np.random.Generator) -> Chains:
        settings = self._careful(settings)
        if settings.nuts_sampler == "nutpie":
            return self.by_nutpie(settings.with_defaults(tune=_TUNE_AFTER_PILOT), rng)
        return self.by_pymc(settings, int(rng.integers(2**31)))

    def after(self, chains: Chains, pilot: bool = False) -> Self:
        """The state that goes on from these chains."""
        z = chains.pooled[:: -(-len(chains.pooled) // _LEARNING_DRAWS)]
        coordinates = self.coordinates_for(z)
        y, of_y = coordinates.to_y(z), self.log_density(coordinates)
        gradients, sd = np.array([of_y(draw)[1] for draw in y]), y.std(axis=0) + 1e-9
        if self.root is None:
            guess = np.diag(np.sqrt(sd / (gradients.std(axis=0) + 1e-9)))
        else:
            guess = (sd / (self.coordinates.to_y(z).std(axis=0) + 1e-9))[:, None] * self.root
        root, pilots = _fitted_root(guess, y, gradients), (*self.pilots, chains) if pilot else self.pilots
        return replace(self, coordinates=coordinates, root=root, z=chains.z, pilots=pilots)

    def pilot(self, stage: Pilot, settings: Settings, rng: np.random.Generator) -> Chains:
        staged = replace(
            settings,
            draws=stage.draws,
            tune=120 if self.root is None else 40,
            chains=PILOT_CHAINS,
            target_accept=0.8,
            max_treedepth=stage.max_treedepth,
            discard_tuned_samples=True,
            label="Pilot run",
        )
        return self.by_nutpie(staged, rng)

    def _careful(self, settings: Settings) -> Settings:
        """With the `target_accept` that the pilot runs call for. A short one seldom meets a steep wall."""
        if not self.pilots:
            return settings
        # The first pilot run had little to go by, so a later one overrules it.
        diverged = any(pilot.stats["diverging"].any() for pilot in self.pilots[1:] or self.pilots)
        step = np.mean(self.pilots[-1].stats.get("step_size", 1.0)) * self.z.shape[-1] ** 0.25
        level = max(int(diverged) + int(step < _SMALL_STEP), int(self.density.may_have_walls))
        return settings.with_defaults(target_accept=max(TARGET_ACCEPT[level], settings.least_target_accept))

    def starts(self, chains: int) -> Array:
        """The last draw of each chain, and earlier ones for any further chains."""
        latest_first = self.z[:, ::-_DRAWS_BETWEEN_STARTS].swapaxes(0, 1).reshape(-1, self.z.shape[-1])
        return latest_first[np.arange(chains) % len(latest_first)]

    def by_nutpie(self, settings: Settings, rng: np.random.Generator) -> Chains:
        parts = max(point.A.shape[-1] for point in self.density.model.points(self.z[0, 0])) + 1
        if self.density.size * parts < _WORTH_THREADS:
            settings = settings.with_defaults(cores=1)
        starts, seed = self.coordinates.to_y(self.starts(settings.chains)), int(rng.integers(2**31))
        root = np.eye(starts.shape[1]) if self.root is None else self.root
        return self._in_z(run_nutpie(self.log_density(self.coordinates), starts, root, settings, seed))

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
