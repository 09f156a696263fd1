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
from pymc_rppi.integration.accuracy import LARGEST_SHIFT, LARGEST_WIDTH_ERROR, moved_by
from pymc_rppi.integration.checks import PosteriorError, Sensitivities
from pymc_rppi.integration.true_gradients import TrueGradients
from pymc_rppi.parallel import progress
from pymc_rppi.sampling.convergence import Health, run_until_converged
from pymc_rppi.sampling.coordinates import Coordinates
from pymc_rppi.sampling.datatrees import health_of, quantities_of
from pymc_rppi.sampling.geometry import Geometry
from pymc_rppi.sampling.sampler import Chains
from pymc_rppi.sampling.settings import Settings


class Stage(NamedTuple):
    """A pilot run: the draws of each chain, and its deepest trees.

    New nodes are then placed: the first of these multiples of the usual number that is accurate enough.
    """

    draws: int
    max_treedepth: int
    nodes: tuple[int, ...]


SCHEDULE = (Stage(80, 5, (1, 2)), Stage(120, 6, (1, 2)), Stage(240, 7, (1, 2, 4)), Stage(480, 7, (2, 4)))
LEFT_OVER = 0.4  # the share of each limit by which corrected nodes may differ from others
PILOT = Settings(tune=40, chains=4, target_accept=0.8, label="Pilot run")
PILOT_SHIFT = 0.6  # a pilot run that is further off corrects the nodes in the wrong place
PILOT_ESS = 50
USUAL_ACCEPT, CAREFUL_ACCEPT = 0.85, 0.95
_ROUGH_STEP = 0.62  # times the fourth root of the dimension, with which a Gaussian's step is about 1.2
_LEARNING_DRAWS = 1000
_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 64, 2, 16  # of draws at which the true gradient is found
CORRECTION_NOISE, CHECK_NOISE = 0.045, 0.03  # standard errors of a shift, in posterior sds


class State(NamedTuple):
    """The density, the coordinates to sample it in, and draws to start from, of shape (chain, draw, ...)."""

    density: LatentDensity
    geometry: Geometry
    z: Array

    def after(self, chains: Chains) -> "State":
        """With coordinates that these chains have taught, to go on from their ends."""
        z = chains.pooled[:: -(-len(chains.pooled) // _LEARNING_DRAWS)]
        return State(self.density, self.geometry.learned(self.density, z), chains.z)

    def starts(self, chains: int) -> Array:
        """The last draw of each chain, and earlier ones for any further chains."""
        latest_first = self.z[:, ::-8].swapaxes(0, 1).reshape(-1, self.z.shape[-1])
        return latest_first[np.arange(chains) % len(latest_first)]


class Check(NamedTuple):
    """True gradients at the draws z numbered `checked`. Errors are judged in y, where draws are Gaussian."""

    z: Array
    y: Array
    coordinates: Coordinates
    checked: Array
    truth: TrueGradients

    def errors(self, density: LatentDensity) -> Array:
        return self.coordinates.pulled_back(self.y[self.checked], density.errors(self.z[self.checked], self.truth))

    def corrected(self, density: LatentDensity) -> LatentDensity:
        """The density whose mean error is 0."""
        density = density.corrected(self.truth)
        for _ in range(2):
            density = density.tilted(self.z, self.y @ self.errors(density).mean(axis=0), self.truth)
        return density


class Run(NamedTuple):
    """Draws, the density that they are from, their check, and a line on each round."""

    chains: Chains
    health: Health
    density: LatentDensity
    check: Check
    error: PosteriorError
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
    history, visited = [], state.z[:0, 0]
    for stage in schedule:
        pilot = replace(PILOT, draws=stage.draws, max_treedepth=stage.max_treedepth, cores=settings.cores)
        pilot = replace(pilot, progressbar=settings.progressbar)
        chains = state.geometry.sample(state.density, state.starts(pilot.chains), pilot, rng)
        health = health_of(state.density.model, chains)
        state, visited = state.after(chains), np.vstack([visited, chains.pooled])
        check, error = _checked(state, chains.pooled, _will_correct, settings, rng)
        state = state._replace(density=_on_new_nodes(state.density, visited, check, stage.nodes, rng))
        history.append(
            f"pilot of {stage.draws} draws a chain: {health.report()}, mean shift {error.mean_shift:.2f}; then "
            f"{state.density.nodes.size} new nodes"
            f" DEBUG eps {chains.stats['step_size'].mean()*chains.z.shape[-1]**.25:.2f} steps {chains.stats['n_steps'].mean():.0f} noise {error.noise:.3f} {DBG} t={__import__('time').process_time():.1f}"
        )
        DBG.clear()
        __import__('os').environ.get('V') and print(history[-1],flush=True)  # DEBUG
        if error.mean_shift < PILOT_SHIFT and health.ess_bulk >= PILOT_ESS:
            break
    settings = settings.with_defaults(target_accept=_target_accept(chains))

    def run(before: Chains | None, settings: Settings) -> Chains:
        return long_run(state if before is None else state.after(before), settings)

    chains, healths = run_until_converged(run, partial(health_of, state.density.model), settings)
    history += [f"{'extension' if k else 'run'}: {health.report()}" for k, health in enumerate(healths)]
    history[-1] += f" DEBUG eps {chains.stats['step_size'].mean()*chains.z.shape[-1]**.25:.2f} low {(chains.stats['acceptance_rate']<.3).mean():.3f} draws {chains.z.shape[1]} steps {chains.stats['n_steps'].mean():.0f} t={__import__('time').process_time():.1f}"
    check, error = _checked(state.after(chains), chains.pooled, _is_decided, settings, rng)
    history.append(
        f"check at {len(check.checked)} draws: mean shift {error.mean_shift:.2f}, width error "
        f"{error.width_error:.2f}"
        f" DEBUG noise {error.noise:.3f} t={__import__('time').process_time():.1f}"
    )
    return Run(chains, healths[-1], state.density, check, error, history)


def _target_accept(pilot: Chains) -> float:
    """Smaller steps where the last pilot run diverged, or had far smaller ones than a Gaussian needs."""
    step = pilot.stats["step_size"].mean() * pilot.z.shape[-1] ** 0.25
    return CAREFUL_ACCEPT if pilot.stats["diverging"].any() or step < _ROUGH_STEP else USUAL_ACCEPT


DBG=[]
def _on_new_nodes(
    density: LatentDensity, visited: Array, check: Check, factors: Sequence[int], rng: np.random.Generator
) -> LatentDensity:
    """Corrected nodes for all that the pilot runs have visited: the fewest that agree with a second set."""
    z = check.z[:: -(-len(check.z) // _LEARNING_DRAWS)]
    for factor in factors:
        found = check.corrected(density.on_new_nodes(visited, factor, rng))
        if factor == factors[-1]:
            break
        other = check.corrected(density.on_new_nodes(visited, factor, rng))
        gaps = np.array([found.value(draw) - other.value(draw) for draw in z]) / np.sqrt(2)
        shift, width = moved_by(gaps, quantities_of(density.model, z), allowance=2.0)
        DBG.append(f"{gaps.std():.2f} {shift:.2f} {width:.2f}")
        if shift <= LEFT_OVER * LARGEST_SHIFT and width <= LEFT_OVER * LARGEST_WIDTH_ERROR:
            break
    return found


def _will_correct(error: PosteriorError) -> bool:
    """A pilot run that is far off will be repeated, and needs only a rough correction."""
    return error.noise <= CORRECTION_NOISE or error.mean_shift > PILOT_SHIFT + 3 * error.noise


def _is_decided(error: PosteriorError) -> bool:
    return error.noise <= CHECK_NOISE or error.upper_shift < LARGEST_SHIFT


def _checked(
    state: State,
    z: Array,
    enough: Callable[[PosteriorError], bool],
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Check, PosteriorError]:
    """Find the true gradient at more and more of the draws, until the error is known well `enough`."""
    density, coordinates = state.density, state.geometry.coordinates
    y = coordinates.to_y(z)
    sensitivities = Sensitivities.of(y, quantities_of(density.model, z))
    order = np.resize(rng.permutation(len(z)), (_MOST_BATCHES, _BATCH))
    truth, errors = TrueGradients([], [], []), []
    with progress("Checking the quadrature", None, settings.progressbar):
        for count, batch in enumerate(order, 1):
            more = density.true_gradients(z[batch], rng, settings.cores)
            truth = truth.joined(more)
            errors.append(coordinates.pulled_back(y[batch], density.errors(z[batch], more)))
            error = sensitivities.error(order[:count].ravel(), np.vstack(errors))
            if count >= _FEWEST_BATCHES and enough(error):
                break
    return Check(z, y, coordinates, order[:count].ravel(), truth), error
