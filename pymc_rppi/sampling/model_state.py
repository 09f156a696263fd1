"""How a user's model is sampled: by nutpie on its compiled density, or else by ``pm.sample``."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_rppi.bayes.model_density import ModelDensity
from pymc_rppi.bayes.sums.node_uses import choosing
from pymc_rppi.density.parameters import Array
from pymc_rppi.parallel import progress
from pymc_rppi.sampling.coordinates import Tails
from pymc_rppi.sampling.sampler import Chains, LogDensity, chains_in, sample_whole, short_runs_allowed
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.sampling.state import PILOT_CHAINS, TUNE_AFTER_PILOT, Stage, State


@dataclass(frozen=True, eq=False)
class ModelState(State):
    """`arguments` are those of ``pm.sample``, or None if the long run needs nothing that only it can do.

    The long runs collect in `finished`, each with its density.
    """

    arguments: dict[str, Any] | None
    finished: list[tuple[ModelDensity, Chains]]

    def coordinates_for(self, z: Array) -> Tails:
        return Tails.fitted(z, self.density.graph.continuous)

    def log_density(self, coordinates: Tails) -> LogDensity:
        def of_y(y: Array) -> tuple[float, Array]:
            z, slope, bending = coordinates.at(y)
            value, gradient = self.density.value_and_gradient(z)
            return value + np.log(slope).sum(), gradient * slope + bending

        return of_y

    def after(self, chains: Chains, pilot: bool = False) -> Self:
        if self.density.graph.differentiable:
            return super().after(chains, pilot)
        return replace(self, coordinates=self.coordinates_for(chains.pooled), z=chains.z)

    def pilot(self, stage: Stage, settings: Settings, rng: np.random.Generator) -> Chains:
        if self.density.graph.differentiable:
            return super().pilot(stage, settings, rng)
        arguments = {"tune": 200, "cores": settings.cores, "progressbar": False, "nuts_sampler": "pymc"}
        with progress("Pilot run", None, settings.progressbar), _without_log(), short_runs_allowed():
            return self._by_pymc(stage.draws, PILOT_CHAINS, arguments, rng)

    def long_run(self, settings: Settings, rng: np.random.Generator) -> Chains:
        # Covariates, subjects and far modes make steep walls, and all but the last give rows their own
        # exponents.
        settings = self.careful(settings, self.density.may_have_walls)
        try:
            if self.arguments is None:
                chains = self.by_nutpie(settings.with_defaults(tune=TUNE_AFTER_PILOT), rng)
            else:
                chains = self._by_pymc(settings.draws, settings.chains, self._accepting(settings), rng)
        except KeyboardInterrupt as interrupt:
            if self.finished:  # they are worth more than a part of their extension
                vars(interrupt).pop("result", None)
            raise
        self.finished.append((self.density, chains))
        return chains

    def _accepting(self, settings: Settings) -> dict[str, Any]:
        """The arguments, with `target_accept` if the user or the pilot runs have a wish."""
        assert self.arguments is not None
        wanted = {"target_accept": settings.target_accept}
        return self.arguments | (wanted if self.pilots or "target_accept" in settings.given else {})

    def _by_pymc(
        self, draws: int, chains: int, arguments: dict[str, Any], rng: np.random.Generator
    ) -> Chains:
        graph, options = self.density.graph, {"compute_convergence_checks": False}  # the loop has its own
        model, starts = graph.model, [graph.variables_at(z) for z in self.starts(chains)]
        if arguments["nuts_sampler"] == "nutpie":
            # It takes one start for all chains, and on PyMC 5 only from the model. Midway, they can still
            # part.
            model, middle = copy(model), graph.variables_at(self.starts(chains).mean(axis=0))
            model.rvs_to_initial_values = {rv: middle[rv.name] for rv in model.free_RVs}
        else:
            arguments = arguments | {"initvals": starts}
        with choosing(self.density.uses), model:
            trace = sample_whole(draws, chains, random_seed=int(rng.integers(2**31)), **arguments | options)
        return chains_in(trace, graph.draws_in)


@contextmanager
def _without_log() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
