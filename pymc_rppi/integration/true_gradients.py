"""Gradients of the likelihood from long Gibbs runs, by which nodes are corrected and checked."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.far_nodes import Pool, normalizer_gradients
from pymc_rppi.integration.protocol import Point, Rows
from pymc_rppi.integration.row_chains import RowChains
from pymc_rppi.threads import check_stop, side_by_side

STREAMS = 4  # of random numbers, so that the result does not depend on the number of cores
_SWEEPS_ABOVE, _SWEEPS_BELOW = 10, 22  # at each point, for each row's numerator and denominator
_FEWEST_UPDATES = 1000  # of a part in one sweep of all rows; a smaller table gets more sweeps


class TrueGradients(NamedTuple):
    """At some points, the weight of each row and an unbiased gradient of the weighted log likelihood."""

    points: list[Point]
    weights: list[Array]
    gradients: list[Point]

    @classmethod
    def of(
        cls,
        chains: RowChains,
        points: Sequence[Point],
        weights: Sequence[Array],
        rng: np.random.Generator,
        cores: int = 1,
        far_pools: Sequence[Pool] = (),
    ) -> "TrueGradients":
        """The runs start from `chains`, and share nothing else with any nodes.

        With `far_pools`, new and far finer nodes of theirs give the denominators.
        """
        longer = max(_FEWEST_UPDATES / chains.rows.counts.size, 1)
        sweeps = longer * _SWEEPS_ABOVE, 0 if far_pools else longer * _SWEEPS_BELOW

        def run(positions: Array, own: np.random.Generator) -> list[Point]:
            found, moved = [], chains
            for k in positions:
                check_stop()
                gradient, moved = moved.gradient(points[k], weights[k], sweeps, own)
                found.append(gradient)
            if far_pools and len(positions):
                at = [points[k] for k in positions], [weights[k] for k in positions]
                below = normalizer_gradients(far_pools, chains.rows, *at, own)
                return [Point(*map(np.subtract, *pair)) for pair in zip(found, below, strict=True)]
            return found

        streams = zip(np.array_split(np.arange(len(points)), STREAMS), rng.spawn(STREAMS), strict=True)
        found = side_by_side([partial(run, *stream) for stream in streams], cores)
        return cls(list(points), list(weights), list(chain.from_iterable(found)))

    @classmethod
    def joined(cls, batches: Sequence["TrueGradients"]) -> "TrueGradients":
        return cls(*(list(chain.from_iterable(field)) for field in zip(*batches, strict=True)))

    def in_group(self, rows: Rows) -> Array:
        """The usual weight of each group's rows, taken as half a row for a group of outliers."""
        return np.maximum(np.bincount(rows.groups, np.mean(self.weights, axis=0)), 0.5)

    def errors(self, integrator: Any) -> list[Point]:
        """For each point, the true gradient less the integrator's."""
        found = []
        for point, weights, true in zip(self.points, self.weights, self.gradients, strict=True):
            own = integrator.gradient(point, integrator.log_probabilities(point)[1], weights)
            found.append(own._make(map(np.subtract, true, own)))
        return found
