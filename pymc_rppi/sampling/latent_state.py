"""How the latent posterior is sampled: in coordinates that make it about standard normal."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_rppi.bayes.latent.density import LatentDensity
from pymc_rppi.bayes.latent.mode import Mode
from pymc_rppi.data import Compositions
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.local_nodes import FEW_PARTS
from pymc_rppi.sampling.coordinates import Coordinates, value_and_gradient
from pymc_rppi.sampling.loop import PILOT_CHAINS, Stage
from pymc_rppi.sampling.sampler import Chains, run_nutpie, run_pymc
from pymc_rppi.sampling.settings import Settings

PILOT = Settings(tune=40, chains=PILOT_CHAINS, target_accept=0.8, label="Pilot run")
TUNE_AFTER_PILOT = 60  # the pilot runs have done most of nutpie's tuning
TARGET_ACCEPT = (0.85, 0.95, 0.99)  # by whether the pilot runs diverged, had small steps, or both
_SMALL_STEP = 0.7  # times the fourth root of the dimension, with which a Gaussian's step is about 1.2
_WORTH_THREADS = 4e5  # nodes times parts; with fewer, chains in threads mostly queue for the interpreter
_FOR_SUBJECTS = 4  # times the usual nodes, or the first pilot's intercepts stray beyond them
_LEARNING_DRAWS = 1000
_APART = 8  # draws between the starts that one chain gives


class LatentState(NamedTuple):
    """`root` is that of the covariance of y, and `z` holds draws to start from, by chain and draw."""

    data: Compositions
    density: LatentDensity
    coordinates: Coordinates
    root: Array
    z: Array
    pilots: tuple[Chains, ...] = ()

    @classmethod
    def at_mode(cls, data: Compositions, mode: Mode, root: Array, rng: np.random.Generator) -> "LatentState":
        """From the normal approximation, whose covariance in z has this root."""
        z, step = mode.plausible_draws(root, rng), 1e-4
        needs_more = mode.density.model.has("subject_sd") and len(data.parts) > FEW_PARTS
        density = mode.density.on_new_nodes(z, _FOR_SUBJECTS if needs_more else 1, rng)
        density = density.corrected(density.true_gradients(z, rng))
        coordinates = Coordinates.fitted(density, z, sampled=False)
        moved = coordinates.to_y(mode.z + step * root.T) - coordinates.to_y(mode.z[None])
        return cls(data, density, coordinates, moved.T / step, z[:, None])

    def after(self, chains: Chains, pilot: bool = False) -> "LatentState":
        z = chains.pooled[:: -(-len(chains.pooled) // _LEARNING_DRAWS)]
        coordinates, table = Coordinates.fitted(self.density, z), self.density.nodes.table
        y = coordinates.to_y(z)
        gradients = np.array([value_and_gradient(coordinates, table, draw)[1] for draw in y])
        rescaled = (y.std(axis=0) + 1e-9) / (self.coordinates.to_y(z).std(axis=0) + 1e-9)
        root = _fitted_root(rescaled[:, None] * self.root, y, gradients)
        pilots = (*self.pilots, chains) if pilot else self.pilots
        return LatentState(self.data, self.density, coordinates, root, chains.z, pilots)

    def pilot(self, stage: Stage, settings: Settings, rng: np.random.Generator) -> Chains:
        staged = replace(PILOT, draws=stage.draws, max_treedepth=stage.max_treedepth, given=settings.given)
        return self._by_nutpie(replace(staged, cores=settings.cores, progressbar=settings.progressbar), rng)

    def long_run(self, settings: Settings, rng: np.random.Generator) -> Chains:
        # Far modes and a rare reference's coefficients make steep walls, which a short pilot seldom meets.
        least = TARGET_ACCEPT[
            self.density.model.may_have_far_mode or self.density.model.has("coef_ref_standardised")
        ]
        settings = settings.with_defaults(target_accept=max(_target_accept(self.pilots), least))
        if settings.nuts_sampler == "nutpie":
            return self._by_nutpie(settings.with_defaults(tune=TUNE_AFTER_PILOT), rng)
        from pymc_rppi.bayes.latent.model import add_latent_model

        model, nodes = self.density
        build, variance = partial(add_latent_model, self.data, model, nodes), self.z.var(axis=(0, 1)) + 1e-6
        return run_pymc(build, model, self._starts(settings), variance, settings, int(rng.integers(2**31)))

    def _starts(self, settings: Settings) -> Array:
        """The last draw of each chain, and earlier ones for any further chains."""
        latest_first = self.z[:, ::-_APART].swapaxes(0, 1).reshape(-1, self.z.shape[-1])
        return latest_first[np.arange(settings.chains) % len(latest_first)]

    def _by_nutpie(self, settings: Settings, rng: np.random.Generator) -> Chains:
        if self.density.size * len(self.data.parts) < _WORTH_THREADS:
            settings = settings.with_defaults(cores=1)
        of_y = partial(value_and_gradient, self.coordinates, self.density.nodes.table)
        starts = self.coordinates.to_y(self._starts(settings))
        return self._in_z(run_nutpie(of_y, starts, self.root, settings, int(rng.integers(2**31))))

    def _in_z(self, chains: Chains) -> Chains:
        z, log_jacobian = self.coordinates.to_z(chains.z)
        stats = chains.stats | {"lp": chains.stats["lp"] - log_jacobian}
        return Chains(z, stats, chains.warmup and self._in_z(chains.warmup))


def _target_accept(pilots: tuple[Chains, ...]) -> float:
    """The first pilot run had only the normal approximation to go by, so a later one overrules it."""
    diverged = any(pilot.stats["diverging"].any() for pilot in pilots[1:] or pilots)
    step = pilots[-1].stats["step_size"].mean() * pilots[-1].z.shape[-1] ** 0.25
    return TARGET_ACCEPT[int(diverged) + int(step < _SMALL_STEP)]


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
