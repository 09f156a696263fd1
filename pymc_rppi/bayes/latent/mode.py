"""The mode of the latent posterior, found by alternating new nodes with a bounded step."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtri

from pymc_rppi.bayes.latent.density import LatentDensity
from pymc_rppi.bayes.latent.starts import StartingPoint
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.local_nodes import LocalNodes, NodeCounts
from pymc_rppi.threads import check_stop

MOST_ROUNDS = 40
_REACH = 1.0  # of a round, in each coordinate; prior sds where those are smaller
_FEWER_NODES = 0.25  # the climb has this share of a sampler's nodes
_LEAST_USABLE = 0.2  # a step may leave the nodes this share of their effective size
_SETTLED_SD = 0.05  # the change of the log of a subject_sd in a round
_PLAUSIBLE_DRAWS = 64


class Mode(NamedTuple):
    """The end of a climb, the density on nodes that were drawn near it, and how it was reached."""

    z: Array
    density: LatentDensity
    source: str
    rounds: int
    converged: bool

    def report(self) -> str:
        outcome = "reached" if self.converged else "not reached"
        return f"mode: {outcome} in {self.rounds} rounds from the start '{self.source}'"

    def laplace_root(self) -> Array:
        """A square root of the covariance of the normal approximation, no wider than the prior."""
        spread, step = self.density.model.terms.spread, 1e-3
        slope = self.density.value_and_gradient(self.z)[1]
        moved = [self.density.value_and_gradient(self.z + move)[1] for move in np.diag(step * spread)]
        bend = (slope - np.array(moved)) * spread / step
        values, vectors = np.linalg.eigh((bend + bend.T) / 2)
        return spread[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), 1))) @ vectors.T

    def plausible_draws(self, root: Array, rng: np.random.Generator) -> Array:
        """Draws from the normal approximation, each pulled in until the posterior does not rule it out."""
        steps = rng.standard_normal((_PLAUSIBLE_DRAWS // 2, len(self.z))) @ root.T
        steps, least = np.vstack([steps, -steps]), self.density.value(self.z) - len(self.z) - 3
        for step in steps:
            for _ in range(30):
                if self.density.value(self.z + step) >= least:
                    break
                step *= 0.7
        return self.z + steps


class Rival(NamedTuple):
    """A second mode: its approximate share of the posterior, and the rows that it judges differently."""

    share: float
    disputed: Array


def find_mode(model: LatentTerms, start: StartingPoint, rng: np.random.Generator) -> Mode:
    """Climb until a round gains no more than the noise of its nodes would."""
    z, chains, usual = start.z, start.chains, NodeCounts.usual(*model.rows.counts.shape)
    counts = usual.times(_FEWER_NODES)
    if model.may_have_far_mode:  # a step must not pass through the gaps between far nodes
        counts = counts._replace(common=usual.common)
    effort = 0.25 if model.has("outlier_share") else 0.0  # only the mixture needs absolute probabilities
    rounds, converged = 0, False
    while rounds < MOST_ROUNDS and not converged:
        check_stop()
        nodes = LocalNodes.around([model.point(z)], chains, counts, rng, effort, model.may_have_far_mode)
        density, chains, previous = LatentDensity(model, [nodes]), nodes.chains, z
        # Gibbs draws count in full where they were drawn, and importance draws do not.
        common = nodes.effective_nodes(model.point(z)) if model.may_have_far_mode else counts.common
        noise = 1 + 2 * len(z) * (len(model.rows.counts) / common + 0.2 / counts.own)
        z, whole = _step(density, z)
        rounds, converged = rounds + 1, whole and density.value(z) - density.value(previous) < noise
        if model.has("subject_sd"):
            z, change = model.with_fitted_subject_sd(z)
            converged &= change < _SETTLED_SD
    return Mode(z, density, start.source, rounds, converged)


def best_mode(
    model: LatentTerms, starts: list[StartingPoint], rng: np.random.Generator
) -> tuple[Mode, Array, Rival | None]:
    """The mode with the most mass, the root of its covariance, and the strongest mode that is another."""
    found: list[tuple[Mode, Array]] = []
    for start in starts if model.may_have_several_modes else starts[:1]:
        mode = find_mode(model, start, rng)
        if all(_is_far(mode.z - other.z, root) for other, root in found):
            found.append((mode, mode.laplace_root()))
    if len(found) == 1:
        return *found[0], None
    masses = np.array([_log_mass(mode, root, rng) for mode, root in found])
    best, *others = np.argsort(-masses)
    mode, root = found[best]
    for k in others:
        other, other_root = found[k]
        if _is_far(other.z - mode.z, root) and _is_far(other.z - mode.z, other_root):
            odds = np.exp(masses[k] - masses[best])
            disagreement = mode.density.pointwise(mode.z)[1] - other.density.pointwise(other.z)[1]
            return mode, root, Rival(float(odds / (1 + odds)), np.flatnonzero(np.abs(disagreement) > 0.5))
    return mode, root, None


def _log_mass(mode: Mode, root: Array, rng: np.random.Generator) -> float:
    """By the normal approximation. The height needs nodes that give absolute probabilities."""
    return (
        mode.density.on_new_nodes(mode.z[None], _FEWER_NODES, rng).value(mode.z) + np.linalg.slogdet(root)[1]
    )


def _is_far(step: Array, root: Array) -> bool:
    """Whether a normal distribution with this root all but rules out a step from its centre."""
    return bool(np.sum(np.linalg.solve(root, step) ** 2) > chdtri(len(root), 1e-4))


def _step(density: LatentDensity, start: Array) -> tuple[Array, bool]:
    """The best point that the nodes can still judge, and whether it lies well inside their reach."""
    model, first = density.model, density.value(start)
    unit = np.minimum(model.terms.spread, 1)
    least = _LEAST_USABLE * density.nodes.effective_nodes(model.point(start))
    best, whole = start, True

    def loss(step: Array) -> tuple[float, Array]:
        value, grad = density.value_and_gradient(start + unit * step)
        return first - value, -unit * grad

    def keep_if_usable(step: Array) -> None:
        nonlocal best, whole
        z = start + unit * step
        for _ in range(8):
            if density.nodes.effective_nodes(model.point(z)) >= least:
                break
            z, whole = (z + best) / 2, False
        best = z
        if not whole:
            raise StopIteration

    bounds = np.tile([-_REACH, _REACH], (len(start), 1))
    bounds[model.terms.where.get("subject_sd", slice(0))] = 0  # its joint mode is far above its posterior
    options = {"maxiter": 100, "ftol": 1e-4, "maxcor": 20}
    minimize(
        loss, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=keep_if_usable
    )
    return best, whole
