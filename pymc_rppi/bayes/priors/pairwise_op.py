"""The matrix of the pairwise prior in PyTensor. Written out, it takes most of a model's time to compile."""

import hashlib
import pickle
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.link.numba.dispatch import basic as dispatch

from pymc_rppi.bayes.fused import Fused
from pymc_rppi.bayes.priors.pairwise import PairwisePrior, pairwise_matrix
from pymc_rppi.bayes.tensors import Tensor, floats
from pymc_rppi.compiled import source_digest
from pymc_rppi.density.parameters import Array


def matrix_of_variables(prior: PairwisePrior, scale: Tensor, pair: Tensor | None) -> Tensor:
    """`A`, from "A_scale" and "A_pair". A single part has no pairs."""
    if pair is None:
        return -(scale[..., None] ** 2)
    if scale.ndim > 1:
        return prior.written_out(pt, scale, pair / (1 - pair))
    # JAX must know where the gradient is to be split.
    scale, pair = pt.specify_shape(scale, prior.d), pt.specify_shape(pair, prior.d * (prior.d - 1) // 2)
    z = pt.concatenate([pt.log(scale), pt.log(pair) - pt.log1p(-pair)])
    return floats(PairwiseMatrix(prior)(z.astype("float64")))


class PairwiseMatrix(Fused):
    """`A`, from the logs of the scales and the log odds of the pairs."""

    def make_node(self, z: Tensor) -> Apply:
        return Apply(self, [z], [pt.tensor(dtype="float64", shape=(self.source.d,) * 2)])

    def kernel(self) -> Any:
        """A function of the inputs, which Numba can compile. Copies give the kernel its usual types."""
        order, pair_of, least_width = self.source.kernel_arguments

        def matrix(z: Array) -> Array:
            none = np.zeros(0)
            return pairwise_matrix(z.copy(), order.copy(), pair_of.copy(), least_width.copy(), none, none)

        return matrix

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.kernel()(*inputs)

    def pullback(self, inputs: Sequence[Tensor], outputs: Any, cotangents: Any) -> list[Tensor]:
        return [PairwiseGradient(self.source)(inputs[0], (cotangents[0] + cotangents[0].T) / 2)]

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        values, d = pt.exp(inputs[0]), self.source.d
        return [self.source.written_out(pt, values[:d], values[d:])]


class PairwiseGradient(Fused):
    """With respect to z, from a symmetric one with respect to `A`."""

    def make_node(self, z: Tensor, for_A: Tensor) -> Apply:
        return Apply(self, [z, for_A.astype("float64")], [z.type()])

    def kernel(self) -> Any:
        order, pair_of, least_width = self.source.kernel_arguments

        def gradient(z: Array, for_A: Array) -> Array:
            found = np.zeros(len(z))
            pairwise_matrix(
                z.copy(), order.copy(), pair_of.copy(), least_width.copy(), for_A.flatten(), found
            )
            return found

        return gradient

    perform = PairwiseMatrix.perform

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        return Fused.pullback(PairwiseMatrix(self.source), inputs[:1], None, inputs[1:])


def _compiled(op: Any, node: Apply, **_: Any) -> tuple[Any, str]:
    """With the key under which PyTensor may cache a graph that holds it."""
    contents = pickle.dumps((str(op), source_digest(), [x.tolist() for x in op.source.kernel_arguments]))
    return numba.njit(op.kernel()), hashlib.sha256(contents).hexdigest()


for _kind in (PairwiseMatrix, PairwiseGradient):
    dispatch.numba_funcify.register(_kind)(lambda op, node, **_: _compiled(op, node)[0])
    if hasattr(dispatch, "register_funcify_and_cache_key"):  # PyTensor 2.35 has no such cache
        dispatch.register_funcify_and_cache_key(_kind)(_compiled)
