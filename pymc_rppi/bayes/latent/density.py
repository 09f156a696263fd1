"""The latent posterior as a fast function of the sampler's point z."""

from typing import Any

import numpy as np

from pymc_rppi.bayes.density import Density
from pymc_rppi.bayes.latent import kernels
from pymc_rppi.bayes.latent.terms import LatentTerms
from pymc_rppi.density.parameters import Array, natural
from pymc_rppi.integration.local_nodes import LocalNodes
from pymc_rppi.integration.true_gradients import TrueGradients


class LatentDensity(Density):
    """The log posterior of z and its gradient, without PyTensor. It equals that of `add_latent_model`."""

    model: LatentTerms

    @property
    def nodes(self) -> LocalNodes:
        return self.sums[0]

    @property
    def may_have_walls(self) -> bool:
        return self.model.may_have_far_mode or self.model.has("coef_ref_standardised")

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        return kernels.value_and_gradient(self.model.layout, self.nodes.table, z)

    def pointwise(self, z: Array) -> tuple[Array, Array]:
        """Each row's log probability, and the probability that it is no outlier."""
        return self.model.mixed(z, self.nodes.log_probabilities(self.model.point(z))[0])

    def quantities(self, z: Array) -> Array:
        """The entries of `A`, `beta`, and z without the subjects' intercepts, which are judged apart."""
        shared = np.delete(z, self.model.terms.where.get("subject_standardised", []), axis=-1)
        return np.concatenate([natural(*self.model.matrices(z)), shared], axis=-1)

    def pulled_back(self, z: Array, gradients: list[list[Any]]) -> Array:
        found = np.zeros(z.shape)
        for at, [gradient], out in zip(z, gradients, found, strict=True):
            kernels.add_gradient(self.model.layout, at, self.model.point(at).alpha, *gradient, out)
        return found

    def far_samples(self, truths: list[TrueGradients], rng: np.random.Generator) -> float:
        return super().far_samples(truths, rng) if self.model.may_have_far_mode else 0.0
