"""The log posterior of a user's model, on nodes that can be changed without compiling it again."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_rppi.bayes.density import Density
from pymc_rppi.bayes.model_graph import ModelGraph
from pymc_rppi.bayes.sums.integrator_op import LogProbabilities
from pymc_rppi.bayes.sums.node_uses import Use, recording
from pymc_rppi.bayes.tensors import TABLE_PREFIX
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError, quietly
from pymc_rppi.integration.local_nodes import LocalNodes

_MOST_JUDGED = 400  # entries of one parameter of a sum


class ModelDensity(Density):
    model: ModelGraph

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
        return cls(ModelGraph(model, terms, uses, mode), [use.sum for use in uses]) if uses else None

    @property
    def uses(self) -> list[Use]:
        """With their present nodes."""
        return [use._replace(sum=own) for use, own in zip(self.model.uses, self.sums, strict=True)]

    @property
    def may_have_walls(self) -> bool:
        local = (own for own in self.sums if isinstance(own, LocalNodes))
        return any(nodes.far_pools or nodes.rows.groups.any() for nodes in local)

    def value_and_gradient(self, z: Array) -> tuple[float, Array]:
        pairs = list(zip(self.sums, self.model.points(z), strict=True))
        try:
            values, works = zip(*[own.log_probabilities(point) for own, point in pairs], strict=True)
        except InputError:  # the step has left the parameters' range
            return -np.inf, 0 * z
        value, weights = self.model.total(z, values)
        gradients = [own.gradient(at, *rest) for (own, at), *rest in zip(pairs, works, weights, strict=True)]
        return value, self.model.gradient(z, values, gradients, direct=True)

    def pulled_back(self, z: Array, gradients: list[list[Any]]) -> Array:
        values = self.values(z[0])  # any will do, since only what comes through the parameters is wanted
        return np.array(
            [self.model.gradient(at, values, x, False) for at, x in zip(z, gradients, strict=True)]
        )

    def quantities(self, z: Array) -> Array:
        """The continuous variables, and the parameters of the sums as far as they vary."""

        def parameters(draw: Array) -> Array:
            flat = [values.ravel() for point in self.model.points(draw) for values in point]
            return np.concatenate([values[:: len(values) // _MOST_JUDGED + 1] for values in flat])

        found = np.array([parameters(draw) for draw in z.reshape(-1, z.shape[-1])])
        found = np.unique(found[:, np.ptp(found, axis=0) > 0], axis=1)
        return np.concatenate([found.reshape(*z.shape[:-1], -1), z[..., self.model.continuous]], axis=-1)
