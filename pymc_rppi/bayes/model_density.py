"""The log posterior of a user's model, with its sums over nodes left open so that they can be changed.

The point z holds the model's free variables end to end, after their transforms.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.rewriting import cleanup_ir
from pymc.pytensorf import compile as compile_graph
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_rppi.bayes.sums.batched_sum import Batch, BatchedSum
from pymc_rppi.bayes.sums.integrator_op import LogProbabilities
from pymc_rppi.bayes.sums.node_uses import Use, recording
from pymc_rppi.bayes.tensors import TABLE_PREFIX
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError, name_some, quietly
from pymc_rppi.integration.far_modes import far_samples
from pymc_rppi.integration.local_nodes import LocalNodes
from pymc_rppi.integration.protocol import Point
from pymc_rppi.integration.true_gradients import TrueGradients

# These graphs run a few thousand times, which takes less than it would to compile them to C or Numba.
_IN_PYTHON = pytensor.compile.Mode("py", "fast_run").excluding("fusion", "cxx_only", "BlasOpt", "inplace")
_OPTIONS = {"mode": _IN_PYTHON, "allow_input_downcast": True, "on_unused_input": "ignore"}
_MOST_JUDGED = 400  # entries of one parameter of a sum
_LARGEST = 700.0  # a variable that was rounded to its bound has no finite transform


class ModelGraph:
    """The steps from z to each sum's point, and from the sums' values to the log posterior."""

    def __init__(self, model: Any, total: Any, uses: Sequence[Use]) -> None:
        self.model, values = model, model.value_vars
        self.names = [model.values_to_rvs[value].name for value in values]
        first = model.initial_point(0)
        self._shapes = [first[value.name].shape for value in values]
        sizes = [first[value.name].size for value in values]
        self._ends = np.cumsum(sizes)[:-1]
        self._is_float = [value.dtype.startswith("float") for value in values]
        self.continuous = np.repeat(self._is_float, sizes)
        self._kinds = [Batch if isinstance(use.sum, BatchedSum) else Point for use in uses]

        tensors = model.replace_rvs_by_values(list(cleanup_ir([each for use in uses for each in use.point])))
        sums, pulls = [use.placeholder for use in uses], [tensor.type() for tensor in tensors]
        weights = pt.grad(total, sums, disconnected_inputs="ignore")
        floats = [value for value, is_float in zip(values, self._is_float, strict=True) if is_float]
        pulled = sum((pull * tensor).sum() for pull, tensor in zip(pulls, tensors, strict=True))
        slopes = pt.grad(pulled, floats, disconnected_inputs="ignore")
        self._points = compile_graph(values, tensors, **_OPTIONS)
        self._total = compile_graph(values + sums, [total, *weights], **_OPTIONS)
        self._slopes = compile_graph(values + pulls, slopes, **_OPTIONS)
        self._transformed = _forward(model)
        variables = model.replace_rvs_by_values([model.values_to_rvs[value] for value in values])
        self._variables = pytensor.function(values, variables, **_OPTIONS)

    def points(self, z: Array) -> list[Any]:
        """One for each sum."""
        found = (np.array(values, float, order="C") for values in self._points(*self._values(z)))
        return [kind(*(next(found) for _ in kind._fields)) for kind in self._kinds]

    def total(self, z: Array, sums: Sequence[Array]) -> tuple[float, list[Array]]:
        """The log posterior, and its gradient with respect to the values of each sum."""
        value, *weights = self._total(*self._values(z), *sums)
        return float(value), [np.array(own, float) for own in weights]

    def pulled_back(self, z: Array, gradients: Sequence[Any]) -> Array:
        """A gradient with respect to z, from that with respect to each point."""
        found = np.zeros(len(z))
        slopes = self._slopes(*self._values(z), *(values for gradient in gradients for values in gradient))
        found[self.continuous] = np.concatenate([np.ravel(slope) for slope in slopes])
        return found

    def z_of(self, point: Mapping[str, Array]) -> Array:
        """From a point of the model, which holds the transformed values by name."""
        return np.concatenate([np.ravel(point[value.name]) for value in self.model.value_vars], dtype=float)

    def variables_at(self, z: Array) -> dict[str, Array]:
        return dict(zip(self.names, self._variables(*self._values(z)), strict=True))

    def _z_at(self, variables: Sequence[Array]) -> Array:
        with np.errstate(all="ignore"):
            z = np.concatenate([np.ravel(values) for values in self._transformed(*variables)], dtype=float)
        return np.nan_to_num(z, nan=np.nan, posinf=_LARGEST, neginf=-_LARGEST)

    def draws_in(self, posterior: Mapping[str, Any]) -> Array:
        """z, by chain and draw."""
        if missing := [name for name in self.names if name not in posterior]:
            raise InputError(
                f"The posterior lacks {name_some(missing)}. Pass the result of sampling this model."
            )
        arrays = [posterior[name].transpose("chain", "draw", ...).values for name in self.names]
        shape = arrays[0].shape[:2]
        return np.reshape(
            [self._z_at([array[at] for array in arrays]) for at in np.ndindex(shape)], (*shape, -1)
        )

    def _values(self, z: Array) -> list[Array]:
        pieces = zip(np.split(z, self._ends), self._shapes, self._is_float, strict=True)
        return [piece.reshape(shape).astype(float if is_float else int) for piece, shape, is_float in pieces]


def _forward(model: Any) -> Any:
    """A function from the free variables to their transformed values."""
    own = {model.values_to_rvs[value]: model.values_to_rvs[value].type() for value in model.value_vars}
    outputs = [
        value
        if (transform := model.rvs_to_transforms[rv]) is None
        else transform.forward(value, *rv.owner.inputs)
        for rv, value in own.items()
    ]
    known = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    outputs = clone_replace(outputs, own | known, rebuild_strict=False)
    return pytensor.function(list(own.values()), outputs, **_OPTIONS)


class ModelDensity(NamedTuple):
    """A `Density`. Each of the `uses` has its present nodes."""

    graph: ModelGraph
    uses: list[Use]

    @classmethod
    def of(cls, model: Any) -> "ModelDensity | None":
        """On the model's own nodes. None if it has none."""
        with recording() as uses, quietly():  # doubts about the nodes are about to be measured
            total = model.logp()
        for node in ancestors([total]):
            fused = node.owner is not None and isinstance(node.owner.op, LogProbabilities)
            if fused or (node.name or "").startswith(TABLE_PREFIX):
                raise InputError(
                    "The nodes of an RPPI distribution whose pm.logp is in a pm.Potential cannot be placed "
                    "or checked. Make it an observed variable, or a component of one."
                )
        return cls(ModelGraph(model, total, uses), uses) if uses else None

    @property
    def size(self) -> int:
        return sum(use.sum.size for use in self.uses)

    @property
    def takes_correction(self) -> bool:
        return all(isinstance(use.sum, LocalNodes) for use in self.uses)

    def value(self, z: Array) -> float:
        return self._total(z)[0]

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
        weights = zip(*(self._total(draw)[1] for draw in z), strict=True)
        return [
            own.true_gradients(points, list(by_draw), rng, cores)
            for (own, points), by_draw in zip(self._points(z), weights, strict=True)
        ]

    def errors(self, z: Array, truths: list[TrueGradients]) -> list[Array]:
        zeros, found = [[0 * values for values in truth.points[0]] for truth in truths], []
        for k, (use, truth) in enumerate(zip(self.uses, truths, strict=True)):
            alone = ([*zeros[:k], error, *zeros[k + 1 :]] for error in truth.errors(use.sum))
            found.append(np.array(list(map(self.graph.pulled_back, z, alone))))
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

    def _total(self, z: Array) -> tuple[float, list[Array]]:
        points = zip(self.uses, self.graph.points(z), strict=True)
        return self.graph.total(z, [use.sum.log_probabilities(point)[0] for use, point in points])

    def _points(self, z: Array) -> list[tuple[Any, list[Any]]]:
        """Each sum, with its points at the draws z."""
        by_sum = zip(*map(self.graph.points, z), strict=True)
        return [(use.sum, list(points)) for use, points in zip(self.uses, by_sum, strict=True)]

    def _with(self, sums: Sequence[Any]) -> "ModelDensity":
        return self._replace(uses=[use._replace(sum=new) for use, new in zip(self.uses, sums, strict=True)])
