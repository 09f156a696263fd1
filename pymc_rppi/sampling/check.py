"""Measuring the nodes' error at a posterior's draws, and placing new nodes without it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymc_rppi.bayes.density import Density
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.checks import PosteriorError, Sensitivities
from pymc_rppi.integration.true_gradients import STREAMS, TrueGradients

LEFT_OVER = 0.11  # the sd of the error of corrected nodes, over the root of the number of parameters
MANY_PARAMETERS, LEFT_OVER_AMONG_MANY = 200, 0.25  # among so many, each bears less of the same error
_MOST_COUNTED = 2  # parameters, for each entry of A
_REFITS = 2  # of the correction, since it cannot follow a term in y exactly
_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 64, 2, 32  # of draws at which the true gradient is found


class NormalCoordinates(Protocol):
    """Those of y, in which a posterior is nearly Gaussian. The arguments have a row for each draw."""

    def to_y(self, z: Array) -> Array: ...

    def pulled_back(self, y: Array, gradients: Array) -> Array:
        """Gradients with respect to y, from those with respect to z."""


class Check(NamedTuple):
    """True gradients at the draws z numbered `checked`, and the errors that they show, judged in y."""

    z: Array
    y: Array
    coordinates: NormalCoordinates
    checked: Array
    truths: list[TrueGradients]
    gradient_errors: Array  # by stream of random numbers, and draw
    error: PosteriorError

    @classmethod
    def of(
        cls,
        density: Density,
        coordinates: NormalCoordinates,
        z: Array,
        enough: Callable[[PosteriorError], bool],
        cores: int,
        rng: np.random.Generator,
    ) -> "Check":
        """At more and more of the draws, until the error is known well `enough`."""
        y = coordinates.to_y(z)
        sensitivities = Sensitivities.of(y, density.quantities(z))
        order = np.resize(rng.permutation(len(z)), (_MOST_BATCHES, _BATCH))
        found, errors = [], []
        for count, batch in enumerate(order, 1):
            found.append(density.true_gradients(z[batch], rng, cores))
            errors.append(coordinates.pulled_back(y[batch], np.sum(density.errors(z[batch], found[-1]), 0)))
            checked = order[:count].ravel()
            by_stream = np.reshape(errors, (count * STREAMS, -1, y.shape[1]))
            error = sensitivities.error(checked, by_stream)
            if count >= _FEWEST_BATCHES and enough(error):
                break
        truths = [TrueGradients.joined(batches) for batches in zip(*found, strict=True)]
        return cls(z, y, coordinates, checked, truths, by_stream, error)

    def report(self) -> str:
        shift, width = self.error[:2]
        return f"check at {len(self.checked)} draws: mean shift {shift:.2f}, width error {width:.2f}"

    def corrected(self, density: Density) -> Density:
        """The density whose mean error at these draws is 0."""
        density = density.corrected(self.truths)
        for _ in range(_REFITS):
            errors = density.errors(self.z[self.checked], self.truths)
            slopes = [self.coordinates.pulled_back(self.y[self.checked], own).mean(axis=0) for own in errors]
            density = density.tilted(self.z, [self.y @ slope for slope in slopes], self.truths)
        return density

    def on_new_nodes(
        self, density: Density, visited: Array, factors: Sequence[int], rng: np.random.Generator
    ) -> Density:
        """On corrected nodes that follow the `visited` draws.

        They are the first of these multiples of the usual number at which a second set agrees with them.
        """
        # Intercepts by subject do not count, since their few sds bear the error of them all.
        size = min(
            self.z.shape[1], sum(_MOST_COUNTED * truth.points[0].A.shape[-1] ** 2 for truth in self.truths)
        )
        most = LEFT_OVER_AMONG_MANY if size >= MANY_PARAMETERS else LEFT_OVER
        for factor in factors[:-1]:
            first, second = (self.corrected(density.on_new_nodes(visited, factor, rng)) for _ in range(2))
            gaps = [first.value(draw) - second.value(draw) for draw in self.z]
            if np.std(gaps) / np.sqrt(2) <= most * np.sqrt(size):
                return first
        return self.corrected(density.on_new_nodes(visited, factors[-1], rng))
