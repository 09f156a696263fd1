"""The log posterior of a user's model, on nodes that can be changed without compiling it again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_rppi.bayes.model_graph import ModelGraph
from pymc_rppi.bayes.sums.integrator_op import LogProbabilities
from pymc_rppi.bayes.sums.node_uses import Use, recording
from pymc_rppi.bayes.tensors import TABLE_PREFIX
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError, quietly
from pymc_rppi.integration.far_modes import far_samples
from pymc_rppi.integration.local_nodes import LocalNodes
from pymc_rppi.integration.true_gradients import TrueGradients

_MOST_JUDGED = 400  # entries of one parameter of a sum


class ModelDensity(NamedTuple):
    """A `Density`. Each of the `uses` has its present nodes."""

    graph: ModelGraph
    uses: list[Use]

    @classmethod
    def of(cls, model: Any, mode: Any = None) -> "ModelDensity | None":
        """On the model's own nodes. None if it has none. `mode` is PyTensor's."""
        with recording() as uses, quietly():  # doubts about the nodes are about to be measured
            terms = pm.Model.logp(model, sum=False)  # a frozen model's own method would give an earlier graph
        for node in ancestors(terms):
            fused = node.owner is not None and isinstance(node.owner.op, LogProbabilities)
            if fused or (node.name or "").startswith(TABLE_PREFIX):
                raise InputError(
                    "The nodes of an RPPI distribution whose pm.logp is in a pm.Potential cannot be placed "
                    "or checked. Make it an observed variable, or a component of one."
                )
        return cls(ModelGraph(model, terms, uses, mode), uses) if uses else None

    @property
    def size(self) -> int:
        return sum(use.sum.size for use in self.uses)

    @property
    def takes_correction(self) -> bool:
        return all(isinstance(use.sum, LocalNodes) for use in self.uses)

    @property
    def parts(self) -> int:
        return max(len(point.A.T) for point in self.graph.points(0.0 * self.graph.continuous)) + 1

    @property
    def may_have_walls(self) -> bool:
        """Far modes make steep ones, and so do exponents that differ between rows."""
        local = (use.sum for use in self.uses if isinstance(use.sum, LocalNodes))
        return any(nodes.far_pools or nodes.rows.groups.any() for nodes in local)

    def sums(self, z: Array) -> list[Array]:
        return [
            use.sum.log_probabilities(x)[0] for use, x in zip(self.uses, self.graph.points(z), strict=True)
        ]

    def value(self, z: Array) -> float:
        return self.graph.total(z, self.sums(z))[0]

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        pairs: list[tuple[Any, Any]] = list(zip(self.uses, self.graph.points(z), strict=True))
        try:
            sums, works = zip(*(use.sum.log_probabilities(point) for use, point in pairs), strict=True)
        except InputError:  # the step has left the parameters' range
            return -np.inf, 0 * z
        value, weights = self.graph.total(z, sums)
        gradients = [
            use.sum.gradient(point, *rest) for (use, point), *rest in zip(pairs, works, weights, strict=True)
        ]
        return value, self.graph.gradient(z, sums, gradients, direct=True)

    def quantities(self, z: Array) -> Array:
        """The continuous variables, and the parameters of the sums as far as they vary."""

        def parameters(draw: Array) -> Array:
            flat = [values.ravel() for point in self.graph.points(draw) for values in point]
            return np.concatenate([values[:: len(values) // _MOST_JUDGED + 1] for values in flat])

        found = np.array([parameters(draw) for draw in z.reshape(-1, z.shape[-1])])
        found = np.unique(found[:, np.ptp(found, axis=0) > 0], axis=1)
        return np.concatenate([found.reshape(*z.shape[:-1], -1), z[..., self.graph.continuous]], axis=-1)

    def on_new_nodes(self, z: Array, factor: float, rng: np.random.Generator) -> "ModelDensity":
        return self._with([own.following(points, factor, rng) for own, points in self._points(z)])

    def true_gradients(self, z: Array, rng: np.random.Generator, cores: int = 1) -> list[TrueGradients]:
        weights = zip(*(self.graph.total(draw, self.sums(draw))[1] for draw in z), strict=True)
        return [
            own.true_gradients(points, list(by_draw), rng, cores)
            for (own, points), by_draw in zip(self._points(z), weights, strict=True)
        ]

    def errors(self, z: Array, truths: list[TrueGradients]) -> list[Array]:
        zeros, found = [[0 * values for values in truth.points[0]] for truth in truths], []
        sums = self.sums(z[0])  # any values serve, since only what comes through the points is wanted
        for k, (use, truth) in enumerate(zip(self.uses, truths, strict=True)):
            alone = ([*zeros[:k], error, *zeros[k + 1 :]] for error in truth.errors(use.sum))
            found.append(
                np.array([self.graph.gradient(at, sums, x, False) for at, x in zip(z, alone, strict=True)])
            )
        return found

    def corrected(self, truths: list[TrueGradients]) -> "ModelDensity":
        return self._with([use.sum.corrected(truth) for use, truth in zip(self.uses, truths, strict=True)])

    def tilted(self, z: Array, changes: list[Array], truths: list[TrueGradients]) -> "ModelDensity":
        each = zip(self._points(z), changes, truths, strict=True)
        return self._with([own.tilted(points, change, truth) for (own, points), change, truth in each])

    def far_samples(self, truths: list[TrueGradients], rng: np.random.Generator) -> float:
        pairs = [(use.sum, truth) for use, truth in zip(self.uses, truths, strict=True)]
        found = [far_samples(truth, own.rows, rng) for own, truth in pairs if isinstance(own, LocalNodes)]
        return max(found, default=0.0)

    def _points(self, z: Array) -> list[tuple[Any, list[Any]]]:
        """Each sum, with its points at the draws z."""
        by_sum = zip(*map(self.graph.points, z), strict=True)
        return [(use.sum, list(points)) for use, points in zip(self.uses, by_sum, strict=True)]

    def _with(self, sums: Sequence[Any]) -> "ModelDensity":
        return self._replace(uses=[use._replace(sum=new) for use, new in zip(self.uses, sums, strict=True)])
