"""Keeping a model's parameters and its data in one order of parts."""

from collections.abc import Iterator, Sequence
from typing import Any

from pytensor.compile.ops import ViewOp
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_rppi.bayes.tensors import Tensor
from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import InputError
from pymc_rppi.limits import POSTERIOR_PARTS


def tag_parts(tensors: Sequence[Tensor], parts: Sequence[str]) -> None:
    """Record the parts, the reference included, that these tensors were made for."""
    for tensor in tensors:
        tensor.tag.rppi_parts = tuple(parts)


def tagged_parts(tensor: Any) -> tuple[str, ...]:
    return getattr(getattr(tensor, "tag", None), "rppi_parts", ())


def are_names(parts: tuple[str, ...]) -> bool:
    """Whether the parts have other names than those that an array's columns are given."""
    return parts != tuple(f"part{i + 1}" for i in range(len(parts)))


def comparable(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
    """Whether both have names. A frame's own column numbers count only beside the same numbers."""
    numbered = any(parts == tuple(map(str, range(len(parts)))) for parts in (first, second))
    return are_names(first) and are_names(second) and (set(first) == set(second) or not numbered)


def check_part_order(A: Any, beta: Any, observed: Any) -> None:
    """Refuse observed data that have a part in another place than `default_priors` has it."""
    labels = observed.parts if isinstance(observed, Compositions) else getattr(observed, "columns", ())
    parts = tuple(map(str, labels))
    for prior in (*parts_behind(A, 2), *parts_behind(beta, 1)):
        if len(prior) != len(parts) or not comparable(prior, parts):
            continue
        if moved := [part for i, part in enumerate(parts) if part in prior and part != prior[i]]:
            raise InputError(
                f"The observed data have the parts {name_some(parts, POSTERIOR_PARTS)}, but default_priors "
                f"was given {name_some(prior, POSTERIOR_PARTS)}, so {name_some(moved)} would get another "
                "part's parameters. Give both the same table, or reorder one with "
                "rp.Compositions(data, parts=[...])."
            )


def parts_behind(tensor: Any, axes: int) -> Iterator[tuple[str, ...]]:
    """The tags of the ancestors whose last `axes` axes reach the tensor with each entry in its place."""
    waiting, seen = [tensor], set()
    while waiting:
        tensor = waiting.pop()
        node = getattr(tensor, "owner", None)
        if parts := tagged_parts(tensor):
            yield parts
        elif node is not None and node not in seen:
            seen.add(node)
            waiting += _inputs_in_place(node, axes)


def _inputs_in_place(node: Any, axes: int) -> list[Tensor]:
    """The inputs of arithmetic, of broadcasting, and of indexing by group. Anything else may move parts."""
    op, inputs = node.op, node.inputs
    if isinstance(op, Elemwise | SpecifyShape | ViewOp):
        return inputs
    if isinstance(op, DimShuffle):
        in_place = op.new_order[-axes:] == tuple(range(inputs[0].ndim - axes, inputs[0].ndim))
    elif isinstance(op, Subtensor | AdvancedSubtensor) or type(op).__name__ == "AdvancedSubtensor1":
        in_place = len(getattr(op, "idx_list", inputs[1:])) <= inputs[0].ndim - axes
    else:
        in_place = False
    return inputs[:1] if in_place else []
