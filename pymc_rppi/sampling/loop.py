"""Sampling a posterior whose likelihood is a sum over nodes.

Short pilot runs place the nodes, correct them and whiten the sampler's coordinates. Then one long run is
extended until it has converged, and independent draws measure what error is left.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_rppi.bayes.latent.density import LatentDensity
from pymc_rppi.bayes.latent.mode import Mode
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.accuracy import LARGEST_SHIFT
from pymc_rppi.integration.checks import PosteriorError
from pymc_rppi.parallel import progress
from pymc_rppi.sampling.check import Check
from pymc_rppi.sampling.convergence import Health, run_until_converged
from pymc_rppi.sampling.datatrees import health_of
from pymc_rppi.sampling.geometry import Geometry
from pymc_rppi.sampling.sampler import Chains
from pymc_rppi.sampling.settings import Settings


class Stage(NamedTuple):
    """A pilot run: the draws of each chain, its deepest trees, and the multiples of nodes to try after it."""

    draws: int
    max_treedepth: int
    nodes: tuple[int, ...]


SCHEDULE = (
    Stage(80, 5, (1, 2, 4)),
    Stage(120, 6, (1, 2, 4)),
    Stage(240, 7, (1, 2, 4)),
    Stage(480, 7, (2, 4)),
)
PILOT = Settings(tune=40, chains=4, target_accept=0.8, label="Pilot run")
PILOT_SHIFT, PILOT_ESS = 0.6, 50  # a pilot run that is worse corrects the nodes in the wrong place
CORRECTION_NOISE, CHECK_NOISE = 0.045, 0.03  # standard errors of a shift, in posterior sds
USUAL_ACCEPT, CAREFUL_ACCEPT = 0.85, 0.95
_ROUGH_STEP = 0.7  # times the fourth root of the dimension, with which a Gaussian's step is about 1.2
_LEARNING_DRAWS = 1000
_APART = 8  # draws between the starts that one chain gives


class State(NamedTuple):
    """The density, the coordinates to sample it in, and draws to start from, of shape (chain, draw, ...)."""

    density: LatentDensity
    geometry: Geometry
    z: Array

    def after(self, chains: Chains) -> "State":
        """With coordinates that these chains have taught, to go on from their ends."""
        every = -(-len(chains.pooled) // _LEARNING_DRAWS)
        return State(self.density, self.geometry.learned(self.density, chains.pooled[::every]), chains.z)

    def starts(self, chains: int) -> Array:
        """The last draw of each chain, and earlier ones for any further chains."""
        latest_first = self.z[:, ::-_APART].swapaxes(0, 1).reshape(-1, self.z.shape[-1])
        return latest_first[np.arange(chains) % len(latest_first)]

    def check(
        self, enough: Callable[[PosteriorError], bool], settings: Settings, rng: np.random.Generator
    ) -> Check:
        z = self.z.reshape(-1, self.z.shape[-1])
        with progress("Checking the quadrature", None, settings.progressbar):
            return Check.of(self.density, self.geometry.coordinates, z, enough, settings.cores, rng)


class Run(NamedTuple):
    """Draws, the density that they are from, their checks, and a line on each round."""

    chains: Chains
    density: LatentDensity
    health: Health
    check: Check
    history: list[str]


def first_state(mode: Mode, root: Array, rng: np.random.Generator) -> State:
    """From the normal approximation, whose covariance has this root."""
    z = mode.plausible_draws(root, rng)
    placed = mode.density.on_new_nodes(z, 1, rng)
    density = placed.corrected(placed.true_gradients(z, rng))
    return State(density, Geometry.at_mode(density, mode.z, root, z), z[:, None])


def sample_on_nodes(
    state: State,
    long_run: Callable[[State, Settings], Chains],
    settings: Settings,
    rng: np.random.Generator,
    schedule: Sequence[Stage] = SCHEDULE,
) -> Run:
    judge = partial(health_of, state.density.model)
    history, visited = [], []
    for stage in schedule:
        pilot = state.geometry.sample(state.density, state.starts(PILOT.chains), _pilot(stage, settings), rng)
        visited.append(pilot.pooled)
        state = state.after(pilot)
        health, check = judge(pilot), state.check(_will_correct, settings, rng)
        state = state._replace(
            density=check.on_new_nodes(state.density, np.vstack(visited), stage.nodes, rng)
        )
        history.append(
            f"pilot of {stage.draws} draws a chain: {health.report()}, "
            f"mean shift {check.error.mean_shift:.2f}; then {state.density.nodes.size} new nodes"
        )
        if check.error.mean_shift < PILOT_SHIFT and health.ess_bulk >= PILOT_ESS:
            break

    def run(before: Chains | None, settings: Settings) -> Chains:
        return long_run(state if before is None else state.after(before), settings)

    chains, stretches = run_until_converged(
        run, judge, settings.with_defaults(target_accept=_target_accept(pilot))
    )
    history += [f"run to {draws} draws a chain: {health.report()}" for draws, health in stretches.items()]
    check = state.after(chains).check(_is_decided, settings, rng)
    history.append(
        f"check at {len(check.checked)} draws: mean shift {check.error.mean_shift:.2f}, width error "
        f"{check.error.width_error:.2f}"
    )
    return Run(chains, state.density, stretches[max(stretches)], check, history)


def _pilot(stage: Stage, settings: Settings) -> Settings:
    staged = replace(PILOT, draws=stage.draws, max_treedepth=stage.max_treedepth)
    return replace(staged, cores=settings.cores, progressbar=settings.progressbar)


def _target_accept(pilot: Chains) -> float:
    """Smaller steps where the last pilot run diverged, or had far smaller ones than a Gaussian needs."""
    step = pilot.stats["step_size"].mean() * pilot.z.shape[-1] ** 0.25
    return CAREFUL_ACCEPT if pilot.stats["diverging"].any() or step < _ROUGH_STEP else USUAL_ACCEPT


def _will_correct(error: PosteriorError) -> bool:
    """A pilot run that is far off will be repeated, and needs only a rough correction."""
    return error.noise <= CORRECTION_NOISE or error.mean_shift > PILOT_SHIFT + 3 * error.noise


def _is_decided(error: PosteriorError) -> bool:
    return error.noise <= CHECK_NOISE or error.upper_shift < LARGEST_SHIFT
