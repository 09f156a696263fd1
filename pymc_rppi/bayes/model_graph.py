"""A user's model as functions of one point z, with its sums over nodes left open.

z holds the free variables end to end, after their transforms. The functions hold no nodes, so they are
compiled once for all pilot runs, and PyTensor's cache serves them to the next model like this one.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.rewriting import cleanup_ir
from pymc.pytensorf import compile as compile_graph
from pytensor.gradient import NullTypeGradError
from pytensor.graph import clone_replace

from pymc_rppi.bayes.sums.batched_sum import Batch, BatchedSum
from pymc_rppi.bayes.sums.node_uses import Use
from pymc_rppi.bayes.tensors import Tensor
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError
from pymc_rppi.integration.protocol import Point

# For a graph that runs a few thousand times, which takes less than it would to compile it to C or Numba.
IN_PYTHON = pytensor.compile.Mode("py", "fast_run").excluding("fusion", "cxx_only", "BlasOpt", "inplace")
_LARGEST_TRANSFORMED = 700.0  # a variable that was rounded to its bound has no finite transform


class ModelGraph:
    """The steps from z to each sum's point, and from the sums' values to the log posterior.

    `terms` are those of ``model.logp(sum=False)``, with a placeholder for each of the `uses`.
    """

    def __init__(self, model: Any, terms: list[Tensor], uses: Sequence[Use], mode: Any) -> None:
        self.pymc, self.uses, self._mode, values = model, uses, mode, model.value_vars
        self.names = [model.values_to_rvs[value].name for value in values]
        first = model.initial_point(0)
        sizes = [first[value.name].size for value in values]
        self.variable_of = np.repeat(self.names, sizes)
        self.continuous = np.repeat([value.dtype.startswith("float") for value in values], sizes)
        self._z = pt.vector("z", shape=(sum(sizes),))
        self._pieces = {
            value: self._z[end - size : end].reshape(first[value.name].shape).astype(value.dtype)
            for value, size, end in zip(values, sizes, np.cumsum(sizes), strict=True)
        }
        self._kinds = [Batch if isinstance(use.sum, BatchedSum) else Point for use in uses]
        self._sums, total = [use.placeholder for use in uses], pt.sum([term.sum() for term in terms])
        self._log_likelihoods = terms[len(model.free_RVs) : len(model.basic_RVs)]

        tensors = model.replace_rvs_by_values(list(cleanup_ir([each for use in uses for each in use.point])))
        pulls, share = [tensor.type() for tensor in tensors], pt.scalar("share")
        pulled = sum((pull * tensor).sum() for pull, tensor in zip(pulls, tensors, strict=True))
        try:
            slopes, self.differentiable = self._gradient(pulled + share * total), bool(self.continuous.all())
        except (NotImplementedError, NullTypeGradError):
            slopes, self.differentiable = self._gradient(pulled), False
        weights = pt.grad(total, self._sums, disconnected_inputs="ignore")
        self._points = self._compiled([], tensors)
        self._total = self._compiled(self._sums, [total, *weights])
        self._slopes = self._compiled([share, *self._sums, *pulls], [slopes])

    def points(self, z: Array) -> list[Any]:
        """One for each sum."""
        found = (np.array(values, float, order="C") for values in self._points(z))
        return [kind(*(next(found) for _ in kind._fields)) for kind in self._kinds]

    def total(self, z: Array, sums: Sequence[Array]) -> tuple[float, list[Array]]:
        """The log posterior, and its gradient with respect to the values of each sum."""
        value, *weights = self._total(z, *sums)
        return float(value), [np.array(own, float) for own in weights]

    def gradient(self, z: Array, sums: Sequence[Array], gradients: Sequence[Any], direct: bool) -> Array:
        """With respect to z: what comes through the points, from their `gradients`, and the `direct` rest."""
        pulls = (values for gradient in gradients for values in gradient)
        return self._slopes(z, direct, *sums, *pulls)[0].astype(float)

    def outputs(self, variables: Sequence[Tensor]) -> Callable[..., list[Array]]:
        """A function of z and the sums, for these variables and then each observed one's log likelihood."""
        return self._compiled(
            self._sums, [*self.pymc.replace_rvs_by_values(variables), *self._log_likelihoods]
        )

    def z_of(self, point: Mapping[str, Array]) -> Array:
        """From a point of the model, which holds the transformed values by name."""
        return np.concatenate([np.ravel(point[value.name]) for value in self.pymc.value_vars], dtype=float)

    def variables_at(self, z: Array) -> dict[str, Array]:
        return dict(zip(self.names, self._variables(z), strict=True))

    def draws_in(self, posterior: Mapping[str, Any]) -> Array:
        """z, by chain and draw."""
        if missing := [name for name in self.names if name not in posterior]:
            raise InputError(
                f"The posterior lacks {name_some(missing)}. Pass the result of sampling this model."
            )
        arrays = [posterior[name].transpose("chain", "draw", ...).values for name in self.names]
        z = np.empty((*arrays[0].shape[:2], len(self.continuous)))
        with np.errstate(all="ignore"):
            for at in np.ndindex(z.shape[:2]):
                z[at] = np.concatenate([x.ravel() for x in self._transformed(*(each[at] for each in arrays))])
        return np.nan_to_num(z, nan=np.nan, posinf=_LARGEST_TRANSFORMED, neginf=-_LARGEST_TRANSFORMED)

    @cached_property
    def _variables(self) -> Callable[..., list[Array]]:
        variables = self.pymc.replace_rvs_by_values([self.pymc[name] for name in self.names])
        return self._compiled([], variables, IN_PYTHON)

    @cached_property
    def _transformed(self) -> Any:
        """A function from the free variables to their transformed values."""
        model = self.pymc
        own = {model[name]: model[name].type() for name in self.names}
        outputs = [
            value
            if (transform := model.rvs_to_transforms[rv]) is None
            else transform.forward(value, *rv.owner.inputs)
            for rv, value in own.items()
        ]
        known = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        outputs = clone_replace(outputs, own | known, rebuild_strict=False)
        return pytensor.function(
            list(own.values()), outputs, IN_PYTHON, allow_input_downcast=True, on_unused_input="ignore"
        )

    def _gradient(self, of: Tensor) -> Tensor:
        """With 0 for a discrete variable."""
        # With their shapes known, a variable along a dimension of length 1 can be broadcast.
        known = {x: piece.type() for x, piece in self._pieces.items()}
        floats = [known[x] for x in self.pymc.continuous_value_vars]
        of = clone_replace(of, known, rebuild_strict=False)
        slopes = dict(zip(floats, pt.grad(of, floats, disconnected_inputs="ignore"), strict=True))
        flat = [slopes.get(x, pt.zeros_like(x, self._z.dtype)).ravel() for x in known.values()]
        return clone_replace(pt.concatenate(flat), {known[x]: self._pieces[x] for x in known})

    def _compiled(
        self, inputs: list[Tensor], outputs: list[Tensor], mode: Any = None
    ) -> Callable[..., list[Array]]:
        """A function of z and these inputs, which threads may share."""
        inputs, lock = [self._z, *inputs], Lock()
        outputs = clone_replace(outputs, self._pieces, rebuild_strict=False)
        function = compile_graph(inputs, outputs, mode=mode or self._mode, on_unused_input="ignore")
        function.trust_input, types = True, [tensor.dtype for tensor in inputs]

        def call(*values: Any) -> list[Array]:
            with lock:
                return function(*map(np.asarray, values, types))

        return call
