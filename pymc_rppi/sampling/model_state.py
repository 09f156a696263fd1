"""How a user's model is sampled: by ``pm.sample``, on the nodes that the loop has chosen."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_rppi.bayes.model_density import ModelDensity
from pymc_rppi.bayes.sums.node_uses import choosing
from pymc_rppi.density.parameters import Array
from pymc_rppi.parallel import progress
from pymc_rppi.sampling.coordinates import Tails
from pymc_rppi.sampling.loop import PILOT_CHAINS, Stage
from pymc_rppi.sampling.model_check import tails_of
from pymc_rppi.sampling.sampler import AT_DEPTH_LIMIT, Chains, short_runs_allowed
from pymc_rppi.sampling.settings import Settings

PILOT_TUNE = 200  # each run of pm.sample tunes afresh
CAREFUL_ACCEPT = 0.95  # after a pilot run that diverged
_OF_OUTPUT = ("var_names", "callback", "idata_kwargs", "discard_tuned_samples", "keep_warning_stat")


class ModelState(NamedTuple):
    """`arguments` are the user's for ``pm.sample``. The results of the long runs collect in `finished`."""

    density: ModelDensity
    arguments: dict[str, Any]
    start: dict[str, Array]
    finished: list[Any]
    coordinates: Tails = Tails(np.zeros(1), np.zeros(1), np.ones(1))  # no bends, until there are draws

    def after(self, chains: Chains, pilot: bool = False) -> "ModelState":
        arguments = self.arguments
        nested = arguments.get("nuts") or arguments.get("nuts_sampler_kwargs")
        if pilot and chains.stats["diverging"].any() and not nested:
            arguments = {"target_accept": CAREFUL_ACCEPT, **arguments}
        start = self.density.graph.variables_at(chains.z[0, -1])
        return self._replace(
            arguments=arguments, start=start, coordinates=tails_of(self.density, chains.pooled)
        )

    def pilot(self, stage: Stage, settings: Settings, rng: np.random.Generator) -> Chains:
        arguments = {name: value for name, value in self.arguments.items() if name not in _OF_OUTPUT}
        if not isinstance(arguments.get("initvals"), list | tuple):
            arguments["chains"] = PILOT_CHAINS
        arguments |= {"tune": PILOT_TUNE, "progressbar": False, "compute_convergence_checks": False}
        with progress("Pilot run", None, settings.progressbar), _without_log(), short_runs_allowed():
            return self._chains(self._sample(stage.draws, arguments, rng), stage.draws)

    def long_run(self, settings: Settings, rng: np.random.Generator) -> Chains:
        arguments: dict[str, Any] = self.arguments | {"compute_convergence_checks": False}  # the loop checks
        if (kept := arguments.get("var_names")) is not None:
            arguments["var_names"] = list(dict.fromkeys([*kept, *self.density.graph.names]))
        self.finished.append(self._sample(settings.draws, arguments, rng))
        return self._chains(self.finished[-1], settings.draws)

    def _sample(self, draws: int, arguments: dict[str, Any], rng: np.random.Generator) -> Any:
        given = arguments.get("initvals")
        drops_start = arguments.get("nuts_sampler") == "nutpie" and pm.__version__.startswith("5.")
        if self.start and not drops_start and not isinstance(given, list | tuple):
            named = {getattr(key, "name", key): value for key, value in (given or {}).items()}
            arguments = arguments | {"initvals": self.start | named}
        with choosing(self.density.uses), self.density.graph.model:
            return pm.sample(draws, random_seed=int(rng.integers(2**31)), **arguments)

    def _chains(self, trace: Any, draws: int) -> Chains:
        z, stats = self.density.graph.draws_in(trace["posterior"]), trace["sample_stats"]
        if z.shape[1] < draws or np.isnan(z).any():
            raise KeyboardInterrupt  # pm.sample swallows an interrupt, and returns what it has

        def flags(*names: str) -> Array:
            found = [
                stats[name].values.reshape(*z.shape[:2], -1).any(axis=2) for name in names if name in stats
            ]
            return np.any([np.zeros(z.shape[:2], bool), *found], axis=0)

        return Chains(
            z, {"diverging": flags("diverging"), AT_DEPTH_LIMIT: flags(AT_DEPTH_LIMIT, "maxdepth_reached")}
        )


@contextmanager
def _without_log() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
