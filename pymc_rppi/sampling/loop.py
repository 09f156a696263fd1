"""Sampling a posterior whose likelihood is a sum over nodes.

Short pilot runs place the nodes and correct them. Then one long run is extended until it has converged, and
independent draws measure what error is left. The run is repeated once: on more nodes if that error is too
large, and with smaller steps if it diverged.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.integration.accuracy import LARGEST_SHIFT, LARGEST_WIDTH_ERROR
from pymc_rppi.integration.checks import PosteriorError
from pymc_rppi.parallel import progress
from pymc_rppi.sampling.check import Check
from pymc_rppi.sampling.convergence import Health, run_until_converged
from pymc_rppi.sampling.sampler import Chains
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.sampling.state import TARGET_ACCEPT, Pilot, State

SCHEDULE = (
    Pilot(80, 5, (1, 2, 4)),
    Pilot(120, 6, (1, 2, 4)),
    Pilot(240, 7, (1, 2, 4)),
    Pilot(480, 7, (2, 4)),
)
PILOT_SHIFT, PILOT_ESS = 0.6, 50  # a pilot run that is worse corrects the nodes in the wrong place
AMPLE_PILOT_ESS = 200
PILOT_NOISE, CORRECTION_NOISE, CHECK_NOISE = 0.1, 0.045, 0.03  # standard errors of a shift, in posterior sds
ROUGH_DRAWS = 512  # the most that are checked of a pilot run that will be repeated
TRIAL_DRAWS = 50  # so short a run is only a trial, and gets one pilot run and the least checking
_FOR_A_REPEAT = 4  # times the usual number of nodes


class Run(NamedTuple):
    """Draws, the density that they are from, their checks, and a line on each round."""

    chains: Chains
    density: Any
    health: Health
    check: Check
    history: list[str]

    def attributes(self, start: str, rng: np.random.Generator) -> dict[str, Any]:
        """What a result says of its nodes. `start` is the first line of its history."""
        return {
            "history": "\n".join([start, *self.history]),
            "nodes": self.density.size,
            "mean_shift": self.check.error.mean_shift,
            "width_error": self.check.error.width_error,
            "far_samples": self.density.far_samples(self.check.truths, rng),
        }


def sample_on_nodes(
    state: State, settings: Settings, rng: np.random.Generator, schedule: Sequence[Pilot] = SCHEDULE
) -> Run:
    trial = settings.draws <= TRIAL_DRAWS

    def judge(chains: Chains) -> Health:
        return Health.of_chains(state.density.quantities(chains.z), chains)

    def checked(state: State, chains: Chains, enough: Callable[[PosteriorError], bool]) -> Check:
        enough = (lambda _: True) if trial else enough
        with progress("Checking the quadrature", None, settings.progressbar):
            return Check.of(state.density, state.coordinates, chains.pooled, enough, settings.cores, rng)

    def run(before: Chains | None, settings: Settings) -> Chains:
        return (state if before is None else state.after(before)).long_run(settings, rng)

    history, visited, well_placed = [], [], False
    for stage in [schedule[0]._replace(nodes=(1,))] if trial and schedule else schedule:
        pilot = state.pilot(stage, settings, rng)
        visited.append(pilot.pooled)
        state = state.after(pilot, pilot=True)
        health, last = judge(pilot), stage is schedule[-1]
        check = checked(state, pilot, partial(_will_correct, health, last))
        # Chains seek out their nodes' errors, so a correction is best from a pilot on those very nodes.
        # But nodes that followed a straying pilot have a wrong curvature, which no correction mends.
        # After the last pilot, nothing would show the errors that chains find in new ones.
        accurate = check.error.mean_shift < PILOT_SHIFT
        sound = health.ess_bulk >= PILOT_ESS and (last or (accurate and well_placed))
        if kept := sound and state.density.takes_correction:
            density = check.corrected(state.density)
        else:
            density = check.on_new_nodes(state.density, np.vstack(visited), stage.nodes, rng)
        state = replace(state, density=density)
        history.append(
            f"pilot of {pilot.z.shape[1]} draws a chain: {health.report()}, "
            f"mean shift {check.error.mean_shift:.2f}; "
            f"then {density.size} {'corrected' if kept else 'new'} nodes"
        )
        if _has_settled(health, check.error):
            break
        well_placed = accurate
    for may_repeat in (bool(schedule) and not trial, False):
        chains, health, stretches = run_until_converged(run, judge, settings)
        state = state.after(chains)
        check = checked(state, chains, is_decided)
        history += [*stretches, check.report()]
        diverged = health.divergences > 0 and "target_accept" not in settings.given
        if not may_repeat or (check.error.is_small and not diverged):
            break
        factors = schedule[0].nodes if check.error.is_small else (_FOR_A_REPEAT,)
        state = replace(state, density=check.on_new_nodes(state.density, chains.pooled, factors, rng))
        settings = replace(settings, least_target_accept=TARGET_ACCEPT[-1]) if diverged else settings
        history[-1] += f"; then {state.density.size} new nodes"
    return Run(chains, state.density, health.with_tail(state.density.quantities(chains.z)), check, history)


def _has_settled(health: Health, error: PosteriorError) -> bool:
    """The more the error varies from draw to draw, the more independent ones it takes to find its mean."""
    needed = np.clip(error.draws * (error.noise / PILOT_NOISE) ** 2, PILOT_ESS, AMPLE_PILOT_ESS)
    return bool(health.ess_bulk >= needed) and error.mean_shift < PILOT_SHIFT


def _will_correct(health: Health, last: bool, error: PosteriorError) -> bool:
    """A pilot run that will be repeated needs only a rough correction."""
    if last and health.ess_bulk >= PILOT_ESS:
        return error.noise <= CORRECTION_NOISE
    margin = 0 if error.noise <= PILOT_NOISE else 3 * error.noise
    if error.noise <= CORRECTION_NOISE or error.mean_shift >= PILOT_SHIFT + margin:
        return True
    return error.draws >= ROUGH_DRAWS and not (last or _has_settled(health, error))


def is_decided(error: PosteriorError) -> bool:
    surely_small = error.upper_shift < LARGEST_SHIFT and error.upper_width < LARGEST_WIDTH_ERROR
    return error.noise <= CHECK_NOISE or surely_small
