"""An integrator's kernels as PyTensor operations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify

from pymc_rppi.bayes.fused import Fused
from pymc_rppi.bayes.object_mode import in_object_mode
from pymc_rppi.bayes.sums.count_sums import plain_sums
from pymc_rppi.bayes.tensors import Tensor, floats
from pymc_rppi.integration.local_nodes import LocalNodes
from pymc_rppi.integration.protocol import Integrator, Point


def fused_sums(integrator: Integrator, A: Tensor, alpha: Tensor) -> Tensor:
    """Each row's log probability, for `A` of shape (p-1, p-1) and `alpha` of shape (groups, p)."""
    return floats(LogProbabilities(integrator)(A, alpha)[0])


class LogProbabilities(Fused):
    @property
    def _work_type(self) -> str:
        return self.source.table.shares.dtype.name if isinstance(self.source, LocalNodes) else "float64"

    def make_node(self, A: Tensor, alpha: Tensor) -> Apply:
        inputs = [pt.as_tensor_variable(tensor).astype("float64") for tensor in (A, alpha)]
        log_p = pt.tensor(dtype="float64", shape=(len(self.source.rows.counts),))
        return Apply(self, inputs, [log_p, pt.vector(dtype=self._work_type)])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0], outputs[1][0] = self.source.log_probabilities(_point(*inputs))

    def pullback(self, inputs: Sequence[Tensor], outputs: Any, cotangents: Any) -> list[Tensor]:
        return Gradient(self.source)(*inputs, pytensor.gradient.disconnected_grad(outputs[1]), cotangents[0])

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        return [plain_sums(self.source, *inputs).astype("float64"), pt.zeros(1, self._work_type)]


class Gradient(Fused):
    def make_node(self, A: Tensor, alpha: Tensor, work: Tensor, weights: Tensor) -> Apply:
        return Apply(self, [A, alpha, work, weights.astype("float64")], [A.type(), alpha.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        A, alpha, work, weights = inputs
        with np.errstate(all="ignore"):
            outputs[0][0], outputs[1][0] = self.source.gradient(_point(A, alpha), work, np.array(weights))

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        A, alpha, _, weights = inputs
        return Fused.pullback(
            LogProbabilities(self.source), [A, alpha], None, [weights, DisconnectedType()()]
        )


def _point(A: np.ndarray, alpha: np.ndarray) -> Point:
    """Copies, since the kernels would be compiled again for read-only or strided arrays."""
    return Point(np.array(A, order="C"), np.array(alpha, order="C"))


numba_funcify.register(LogProbabilities)(in_object_mode)
numba_funcify.register(Gradient)(in_object_mode)
