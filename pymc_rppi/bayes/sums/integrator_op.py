"""An integrator's fused kernels as PyTensor operations. For JAX they are rewritten as plain sums."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, clone_replace, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_funcify

from pymc_rppi.bayes.object_mode import in_object_mode
from pymc_rppi.bayes.sums.count_sums import plain_sums
from pymc_rppi.bayes.tensors import Tensor, floats
from pymc_rppi.integration.local_nodes import LocalNodes
from pymc_rppi.integration.protocol import Integrator, Point


def fused_sums(integrator: Integrator, A: Tensor, alpha: Tensor) -> Tensor:
    """Each row's log probability, for `A` of shape (p-1, p-1) and `alpha` of shape (groups, p)."""
    return floats(LogProbabilities(integrator)(A, alpha)[0])


class _OnIntegrator(Op):
    """Two of these are equal if they have the very same integrator."""

    def __init__(self, integrator: Integrator) -> None:
        self.integrator = integrator

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and getattr(other, "integrator", None) is self.integrator

    def __hash__(self) -> int:
        return hash(type(self))

    def __str__(self) -> str:
        return f"RPPI{type(self).__name__}"

    def L_op(self, inputs: Sequence[Tensor], outputs: Any, cotangents: Any) -> list[Tensor]:
        return self.pullback(inputs, outputs, cotangents)  # its name in PyTensor 2

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        """The outputs, in pure PyTensor."""
        raise NotImplementedError


class LogProbabilities(_OnIntegrator):
    @property
    def _work_type(self) -> str:
        return (
            self.integrator.table.shares.dtype.name if isinstance(self.integrator, LocalNodes) else "float64"
        )

    def make_node(self, A: Tensor, alpha: Tensor) -> Apply:
        inputs = [pt.as_tensor_variable(tensor).astype("float64") for tensor in (A, alpha)]
        log_p = pt.tensor(dtype="float64", shape=(len(self.integrator.rows.counts),))
        return Apply(self, inputs, [log_p, pt.vector(dtype=self._work_type)])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0], outputs[1][0] = self.integrator.log_probabilities(_point(*inputs))

    def pullback(self, inputs: Sequence[Tensor], outputs: Any, cotangents: Any) -> list[Tensor]:
        return Gradient(self.integrator)(
            *inputs, pytensor.gradient.disconnected_grad(outputs[1]), cotangents[0]
        )

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        return [plain_sums(self.integrator, *inputs).astype("float64"), pt.zeros(1, self._work_type)]


class Gradient(_OnIntegrator):
    def make_node(self, A: Tensor, alpha: Tensor, work: Tensor, weights: Tensor) -> Apply:
        return Apply(self, [A, alpha, work, weights.astype("float64")], [A.type(), alpha.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        A, alpha, work, weights = inputs
        with np.errstate(all="ignore"):
            outputs[0][0], outputs[1][0] = self.integrator.gradient(_point(A, alpha), work, np.array(weights))

    def pullback(self, inputs: Sequence[Tensor], outputs: Any, cotangents: Any) -> list[Tensor]:
        """Second derivatives are seldom wanted, and come from the plain sums."""
        own = [tensor.type() for tensor in inputs]
        pairs = zip(self.plain(*own), cotangents, strict=True)
        known = {output: given for output, given in pairs if not isinstance(given.type, DisconnectedType)}
        found = pt.grad(None, own, known_grads=known, disconnected_inputs="ignore")
        return clone_replace(found, dict(zip(own, inputs, strict=True)))

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        A, alpha, _, weights = inputs
        own = [A.type(), alpha.type()]
        found = pt.grad(None, own, known_grads={plain_sums(self.integrator, *own): weights})
        return clone_replace(found, dict(zip(own, (A, alpha), strict=True)))


def _point(A: np.ndarray, alpha: np.ndarray) -> Point:
    """Copies, since the kernels would be compiled again for read-only or strided arrays."""
    return Point(np.array(A, order="C"), np.array(alpha, order="C"))


numba_funcify.register(LogProbabilities)(in_object_mode)
numba_funcify.register(Gradient)(in_object_mode)


@node_rewriter([LogProbabilities, Gradient])
def _as_plain_sums(fgraph: Any, node: Apply) -> list[Tensor]:
    own = [tensor.type() for tensor in node.inputs]
    outputs = node.op.plain(*own)
    tables = [table for table in ancestors(outputs) if isinstance(table, pytensor.compile.SharedVariable)]
    replaced = {table: pt.constant(table.get_value()) for table in tables}  # a rewrite may add no input
    outputs = clone_replace(outputs, replaced | dict(zip(own, node.inputs, strict=True)))
    return [pt.specify_shape(new, old.type.shape) for new, old in zip(outputs, node.outputs, strict=True)]


optdb.register("rppi_plain_sums", in2out(_as_plain_sums), "jax", position=0.05, overwrite_existing=True)
