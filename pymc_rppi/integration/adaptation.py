"""Finding where a PPI distribution has its mass, and fitting proposals to it."""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_softmax, softmax

from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array, Parameters
from pymc_rppi.density.power import powered
from pymc_rppi.density.weights import effective_size
from pymc_rppi.integration.proposals import Betas, Blend, Copula, Nodes, draw_nodes, to_sticks


def find_modes(theta: Parameters, alpha: Array, log_u: Array) -> tuple[Array, Array]:
    """Climb ``alpha' log(u) + tilt(u)``, the log density of the log-ratios, from each row of `log_u`.

    `alpha` has a row for each start, and replaces that of `theta`. Returns the modes and their heights.
    """

    def height(log_u: Array, alpha: Array) -> Array:
        return (alpha * log_u).sum(axis=-1) + theta.tilt(np.exp(log_u))

    log_u, alpha = log_u.copy(), np.broadcast_to(alpha, log_u.shape)
    eye, active = np.eye(len(theta.b)), np.arange(len(log_u))
    for _ in range(100):
        here, a = log_u[active], alpha[active]
        u, total = np.exp(here[:, :-1]), a.sum(axis=1, keepdims=True)
        phi = powered(u, theta.power)
        of_u, of_phi = (x[:, :, None] * (eye - u[:, None, :]) for x in (u, theta.power * phi))  # Jacobians
        for_phi = 2 * phi @ theta.A + theta.b
        pull = np.einsum("nij,ni->nj", of_phi, for_phi)
        slope = a[:, :-1] - total * u + pull
        outer = pull[:, :, None] * u[:, None, :]
        total = total + theta.power * (1 - theta.power) * (for_phi * phi).sum(axis=1, keepdims=True)
        bend = total[:, :, None] * of_u - 2 * of_phi.mT @ theta.A @ of_phi
        bend += theta.power * (outer + outer.mT - pull[:, :, None] * eye)
        values, vectors = np.linalg.eigh(bend)
        step = np.einsum(
            "nij,nj->ni", vectors, np.einsum("nij,ni->nj", vectors, slope) / (abs(values) + 1e-9)
        )
        step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / 3)
        lengths = np.array([0, 1, 0.3, 0.05, 0.005])[:, None, None]
        trials = log_softmax(here + lengths * np.pad(step, ((0, 0), (0, 1))), axis=-1)
        heights = height(trials, a)
        log_u[active] = trials[heights.argmax(axis=0), np.arange(len(active))]
        active = active[heights.max(axis=0) - heights[0] > 1e-5]
        if not len(active):
            break
    return log_u, height(log_u, alpha)


def mode_proposals(theta: Parameters) -> Betas:
    """A proposal at each mode that matters, found from the centre, the vertices and the top of the tilt."""
    centre = theta.alpha / theta.alpha.sum()
    corners = np.vstack([np.eye(len(centre)), Tilt.of_parameters(theta).maximum()[1]])
    modes, heights = find_modes(
        theta, theta.alpha, np.log(np.vstack([centre, 0.99 * corners + 0.01 * centre]))
    )
    kept: list[Array] = []
    for k in np.argsort(-heights):
        distinct = all(np.sqrt(theta.alpha) @ np.abs(modes[k] - other) > 0.3 for other in kept)
        if distinct and heights.max() - heights[k] < 25:
            kept.append(modes[k])
    return Betas.peaked_at(np.array(kept), theta.alpha)


def defensive_proposals(alpha: Array, size: int) -> Blend:
    """A few points for what a fitted proposal may miss: the left tails, the middle and every vertex."""
    shapes = np.array([alpha, np.minimum(alpha / 4, 0.3), np.ones_like(alpha)])
    return [(Betas.dirichlet(shapes), max(size // 4, 1))]


def mean_weights(nodes: Nodes, thetas: Sequence[Parameters]) -> Array:
    """The weights of the nodes under an equal mixture of the distributions."""
    return np.mean([softmax(nodes.log_terms(theta)) for theta in thetas], axis=0)


def adapt(
    thetas: Sequence[Parameters], blend: Blend, rng: np.random.Generator, size: int, spread: float = 1.1
) -> Copula:
    """Fit a copula to an equal mixture of distributions, by rounds of importance sampling from `blend`."""
    fitted: Blend = []
    for _ in range(10):
        nodes = draw_nodes([*fitted, *blend], rng)
        weights = mean_weights(nodes, thetas)
        enough = effective_size(weights) > size / 8
        while effective_size(weights) < 40:  # flatten them, so that a few points cannot collapse the fit
            weights = np.sqrt(weights) + 1e-300
        copula = Copula.fit(to_sticks(nodes.log_u), weights, spread)
        if enough and fitted:
            break
        fitted = [(copula, size)]
    return copula


def adapted_blend(theta: Parameters, rng: np.random.Generator, size: int = 8192) -> Blend:
    """A mixture of about ``1.5 * size`` points that covers one distribution."""
    modes = mode_proposals(theta)
    each = size // 4 >> (len(modes.a) - 1).bit_length()
    cover = [(modes, each), (modes.widened(0.4), each // 2), *defensive_proposals(theta.alpha, size // 16)]
    return [(adapt([theta], cover, rng, size // 2), size), *cover]
