"""Compiled kernels as PyTensor operations. Each can also be written out, for JAX and for a Hessian."""

from collections.abc import Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, clone_replace, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors

from pymc_rppi.bayes.tensors import Tensor


class Fused(Op):
    """Two of these are equal if they have the very same `source`, which holds what the kernel needs."""

    def __init__(self, source: Any) -> None:
        self.source = source

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and getattr(other, "source", None) is self.source

    def __hash__(self) -> int:
        return hash(type(self))

    def __str__(self) -> str:
        return f"RPPI{type(self).__name__}"

    def plain(self, *inputs: Tensor) -> list[Tensor]:
        """The outputs, in pure PyTensor."""
        raise NotImplementedError

    def pullback(self, inputs: Sequence[Tensor], outputs: Any, cotangents: Any) -> list[Tensor]:
        """From the `plain` outputs, unless a kernel gives it."""
        own = [tensor.type() for tensor in inputs]
        pairs = zip(self.plain(*own), cotangents, strict=True)
        known = {output: given for output, given in pairs if not isinstance(given.type, DisconnectedType)}
        found = pt.grad(None, own, known_grads=known, disconnected_inputs="ignore")
        return clone_replace(found, dict(zip(own, inputs, strict=True)))

    def L_op(self, inputs: Sequence[Tensor], outputs: Any, cotangents: Any) -> list[Tensor]:
        return self.pullback(inputs, outputs, cotangents)  # its name in PyTensor 2


@node_rewriter([Fused])
def _written_out(fgraph: Any, node: Apply) -> list[Tensor]:
    own = [tensor.type() for tensor in node.inputs]
    outputs = node.op.plain(*own)
    tables = [table for table in ancestors(outputs) if isinstance(table, pytensor.compile.SharedVariable)]
    replaced = {table: pt.constant(table.get_value()) for table in tables}  # a rewrite may add no input
    outputs = clone_replace(outputs, replaced | dict(zip(own, node.inputs, strict=True)))
    return [pt.specify_shape(new, old.type.shape) for new, old in zip(outputs, node.outputs, strict=True)]


optdb.register("rppi_written_out", in2out(_written_out), "jax", position=0.05, overwrite_existing=True)
