"""How a user's model is sampled: by nutpie on its compiled density, or else by ``pm.sample``."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rppi.bayes.model_density import ModelDensity
from pymc_rppi.bayes.sums.node_uses import choosing
from pymc_rppi.density.parameters import Array
from pymc_rppi.parallel import progress
from pymc_rppi.sampling.coordinates import Tails
from pymc_rppi.sampling.pymc_samplers import run_pymc
from pymc_rppi.sampling.sampler import Chains, LogDensity
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.sampling.state import PILOT_CHAINS, Pilot, State


@dataclass(frozen=True, eq=False)
class ModelState(State):
    """The long runs collect in `finished`, each with its density."""

    finished: list[tuple[ModelDensity, Chains]]

    def coordinates_for(self, z: Array) -> Tails:
        return Tails.fitted(z, self.density.model.continuous)

    def log_density(self, coordinates: Tails) -> LogDensity:
        def of_y(y: Array) -> tuple[float, Array]:
            z, slope, bending = coordinates.at(y)
            value, gradient = self.density.value_and_gradient(z)
            return value + np.log(slope).sum(), gradient * slope + bending

        return of_y

    def after(self, chains: Chains, pilot: bool = False) -> Self:
        if self.density.model.differentiable:
            return super().after(chains, pilot)
        return replace(self, coordinates=self.coordinates_for(chains.pooled), z=chains.z)

    def pilot(self, stage: Pilot, settings: Settings, rng: np.random.Generator) -> Chains:
        if self.density.model.differentiable:
            return super().pilot(stage, settings, rng)
        staged = Settings(
            stage.draws,
            tune=200,
            chains=PILOT_CHAINS,
            cores=settings.cores,
            progressbar=False,
            nuts_sampler="pymc",
        )
        with progress("Pilot run", None, settings.progressbar), _without_log():
            return self.by_pymc(staged, int(rng.integers(2**31)))

    def long_run(self, settings: Settings, rng: np.random.Generator) -> Chains:
        try:
            chains = super().long_run(settings, rng)
        except KeyboardInterrupt as interrupt:
            if self.finished:  # they are worth more than a part of their extension
                vars(interrupt).pop("result", None)
            raise
        self.finished.append((self.density, chains))
        return chains

    def by_pymc(self, settings: Settings, seed: int) -> Chains:
        graph = self.density.model
        starts = [graph.variables_at(z) for z in self.starts(settings.chains)]
        with choosing(self.density.uses), graph.pymc:
            return run_pymc(starts, graph.draws_in, settings, seed)


@contextmanager
def _without_log() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
