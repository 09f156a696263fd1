"""The latent posterior as a fast function of the sampler's point z, and the errors of its quadrature."""

from typing import NamedTuple

import numpy as np

from pymc_rppi.bayes.latent import kernels
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.density.parameters import Array, natural
from pymc_rppi.integration.far_modes import far_samples
from pymc_rppi.integration.local_nodes import LocalNodes
from pymc_rppi.integration.protocol import Point
from pymc_rppi.integration.true_gradients import TrueGradients


class LatentDensity(NamedTuple):
    """The log posterior of z and its gradient, without PyTensor. It equals that of `add_latent_model`."""

    model: LatentTerms
    nodes: LocalNodes

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        return kernels.value_and_gradient(self.model.layout, self.nodes.table, z)

    def value(self, z: Array) -> float:
        return self.model.terms.log_density(z)[0] + float(self.pointwise(z)[0].sum())

    def pointwise(self, z: Array) -> tuple[Array, Array]:
        """Each row's log probability, and the probability that it is no outlier."""
        return self.model.mixed(z, self.nodes.log_probabilities(self.model.point(z))[0])

    @property
    def size(self) -> int:
        return self.nodes.size

    @property
    def parts(self) -> int:
        return self.model.d + 1

    @property
    def takes_correction(self) -> bool:
        return True

    def quantities(self, z: Array) -> Array:
        """The entries of `A`, `beta`, and z without the subjects' intercepts, which are judged apart."""
        shared = np.delete(z, self.model.terms.where.get("subject_standardised", []), axis=-1)
        return np.concatenate([natural(*self.model.matrices(z)), shared], axis=-1)

    def on_new_nodes(self, z: Array, factor: float, rng: np.random.Generator) -> "LatentDensity":
        """With nodes that follow these draws, `factor` times as many as is usual, and no correction."""
        return self._replace(nodes=self.nodes.following(self._points(z), factor, rng))

    def true_gradients(self, z: Array, rng: np.random.Generator, cores: int = 1) -> list[TrueGradients]:
        weights = [self.pointwise(draw)[1] for draw in z]
        return [self.nodes.true_gradients(self._points(z), weights, rng, cores)]

    def errors(self, z: Array, truths: list[TrueGradients]) -> list[Array]:
        [truth] = truths
        return [np.array(list(map(self.model.pulled_back, z, truth.points, truth.errors(self.nodes))))]

    def corrected(self, truths: list[TrueGradients]) -> "LatentDensity":
        return self._replace(nodes=self.nodes.corrected(truths[0]))

    def tilted(self, z: Array, changes: list[Array], truths: list[TrueGradients]) -> "LatentDensity":
        return self._replace(nodes=self.nodes.tilted(self._points(z), changes[0], truths[0]))

    def far_samples(self, truths: list[TrueGradients], rng: np.random.Generator) -> float:
        return far_samples(truths[0], self.model.rows, rng) if self.model.may_have_far_mode else 0.0

    def _points(self, z: Array) -> list[Point]:
        return [self.model.point(draw) for draw in z]
