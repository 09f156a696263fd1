"""The latent posterior as a fast function of the sampler's point z, and the errors of its quadrature."""

from typing import NamedTuple

import numpy as np

from pymc_rppi.bayes.latent import kernels
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.local_nodes import LocalNodes, NodeCounts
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

    def on_new_nodes(
        self, z: Array, factor: float, rng: np.random.Generator, effort: float = 2.0
    ) -> "LatentDensity":
        """With nodes that follow these draws, `factor` times as many as is usual, and no correction."""
        points, counts = [self.model.point(draw) for draw in z], NodeCounts.for_rows(self.model.rows)
        return self._replace(
            nodes=LocalNodes.around(points, self.nodes.chains, counts.times(factor), rng, effort)
        )

    def true_gradients(self, z: Array, rng: np.random.Generator, cores: int = 1) -> TrueGradients:
        points = [self.model.point(draw) for draw in z]
        weights = [self.pointwise(draw)[1] for draw in z]
        return TrueGradients.of(self.nodes.chains, points, weights, rng, cores)

    def corrected(self, truth: TrueGradients) -> "LatentDensity":
        return self._replace(nodes=self.nodes.corrected(truth))

    def tilted(self, z: Array, change: Array, truth: TrueGradients) -> "LatentDensity":
        """The density with `change` added at the draws z, as nearly as its correction can."""
        points, in_group = [self.model.point(draw) for draw in z], truth.in_group(self.model.rows)
        correction = self.nodes.table.correction.plus(points, change, in_group)
        return self._replace(nodes=self.nodes.with_correction(correction, points))

    def errors(self, z: Array, truth: TrueGradients) -> Array:
        """The true gradient less this one, at each of the draws z that `truth` was found at."""
        return np.array(list(map(self.model.pulled_back, z, truth.points, truth.errors(self.nodes))))
