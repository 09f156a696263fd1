"""Measuring the nodes' error at a posterior's draws, and placing new nodes without it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_rppi.bayes.latent.density import LatentDensity
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.checks import PosteriorError, Sensitivities
from pymc_rppi.integration.true_gradients import TrueGradients
from pymc_rppi.sampling.coordinates import Coordinates
from pymc_rppi.sampling.datatrees import quantities_of

LEFT_OVER = 0.11  # the sd of the error of corrected nodes, over the root of the number of parameters
_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 64, 2, 16  # of draws at which the true gradient is found
_REFITS = 2  # of the correction, since it cannot follow a term in y exactly


class Check(NamedTuple):
    """True gradients at the draws z numbered `checked`, and the error that they show.

    It is judged in y, where the posterior is nearly Gaussian.
    """

    z: Array
    y: Array
    coordinates: Coordinates
    checked: Array
    truth: TrueGradients
    error: PosteriorError

    @classmethod
    def of(
        cls,
        density: LatentDensity,
        coordinates: Coordinates,
        z: Array,
        enough: Callable[[PosteriorError], bool],
        cores: int,
        rng: np.random.Generator,
    ) -> "Check":
        """At more and more of the draws, until the error is known well `enough`."""
        y = coordinates.to_y(z)
        sensitivities = Sensitivities.of(y, quantities_of(density.model, z))
        order = np.resize(rng.permutation(len(z)), (_MOST_BATCHES, _BATCH))
        truth, errors = TrueGradients([], [], []), []
        for count, batch in enumerate(order, 1):
            more = density.true_gradients(z[batch], rng, cores)
            truth, checked = truth.joined(more), order[:count].ravel()
            errors.append(coordinates.pulled_back(y[batch], density.errors(z[batch], more)))
            error = sensitivities.error(checked, np.vstack(errors))
            if count >= _FEWEST_BATCHES and enough(error):
                break
        return cls(z, y, coordinates, checked, truth, error)

    def corrected(self, density: LatentDensity) -> LatentDensity:
        """The density whose mean error at these draws is 0."""
        density = density.corrected(self.truth)
        for _ in range(_REFITS):
            errors = density.errors(self.z[self.checked], self.truth)
            slope = self.coordinates.pulled_back(self.y[self.checked], errors).mean(axis=0)
            density = density.tilted(self.z, self.y @ slope, self.truth)
        return density

    def on_new_nodes(
        self, density: LatentDensity, visited: Array, factors: Sequence[int], rng: np.random.Generator
    ) -> LatentDensity:
        """On corrected nodes that follow the `visited` draws.

        They are the first of these multiples of the usual number at which a second set agrees with them.
        """
        for factor in factors[:-1]:
            first, second = (self.corrected(density.on_new_nodes(visited, factor, rng)) for _ in range(2))
            gaps = [first.value(draw) - second.value(draw) for draw in self.z]
            if np.std(gaps) / np.sqrt(2) <= LEFT_OVER * np.sqrt(self.z.shape[1]):
                return first
        return self.corrected(density.on_new_nodes(visited, factors[-1], rng))
