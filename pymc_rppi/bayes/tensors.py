"""What the distributions need to know about PyTensor graphs, and a way to call NumPy from one."""

import warnings
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pytensor.compile import SharedVariable
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Constant, Op
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_funcify
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import Cast
from pytensor.tensor.basic import infer_static_shape
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import discrete_dtypes

from pymc_rppi.bayes.object_mode import in_object_mode
from pymc_rppi.errors import InputError

Tensor = Any
TABLE_PREFIX = "rppi_table_"
_TABLES = count()  # nutpie needs distinct names

# Operations whose row i depends only on row i of their inputs.
_ROWWISE = ("Elemwise", "Blockwise", "ViewOp", "SpecifyShape", "CheckAndRaise", "CheckParameterValue")


def is_constant(*tensors: Tensor) -> bool:
    """Whether the values can never change."""
    return all(isinstance(node, Constant) for node in ancestors(tensors) if node.owner is None)


def is_fixed(*tensors: Tensor) -> bool:
    """Whether the values are known now: they depend on constants and `pm.Data` alone."""
    return all(_is_known(node) for node in ancestors(tensors) if node.owner is None)


def is_fixed_given_integers(*tensors: Tensor) -> bool:
    """Whether the values are fixed but for discrete variables, as those of ``table[label]`` are."""
    integers = {node for node in ancestors(tensors) if getattr(node, "dtype", None) in discrete_dtypes}
    roots = (node for node in ancestors(tensors, blockers=integers) if node.owner is None)
    return all(root in integers or _is_known(root) for root in roots)


def _is_known(root: Tensor) -> bool:
    return isinstance(root, Constant | SharedVariable) and not isinstance(root.type, RandomType)


def whole_data(tensor: Tensor) -> Tensor:
    """The data that a `pm.Minibatch` draws its rows from. Any other tensor is returned as it is."""
    inner = tensor
    while inner.owner and (adds_axes(inner) or isinstance(getattr(inner.owner.op, "scalar_op", None), Cast)):
        inner = inner.owner.inputs[0]
    if inner.owner and isinstance(inner.owner.op, MinibatchOp):
        return inner.owner.inputs[inner.index]
    return tensor


def adds_axes(tensor: Tensor) -> bool:
    """Whether a tensor is another with more leading axes of length 1, as `pm.Mixture` makes of its value."""
    op = tensor.owner and tensor.owner.op
    return isinstance(op, DimShuffle) and op.is_expand_dims and op.new_order[-1] != "x"


def value_of(tensor: Tensor) -> np.ndarray:
    """The present value of a fixed tensor."""
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data)
    return np.asarray(pytensor.function([], tensor, mode=pytensor.compile.Mode("py", None))())


def while_unchanged(result: Tensor, tensors: Sequence[Tensor]) -> Tensor:
    """Make `result` fail, and not go stale, if `pm.Data` that it was built from changes under it."""
    changing = [t for t in tensors if any(isinstance(node, SharedVariable) for node in ancestors([t]))]
    if not changing:
        return result
    message = "pm.Data has changed since this RPPI likelihood was built from it. Build or compile it again."
    return CheckAndRaise(InputError, message)(result, *(pt.all(pt.eq(t, value_of(t))) for t in changing))


def floats(value: Any) -> Tensor:
    """A tensor of the model's precision. An array stays a constant."""
    if isinstance(value, np.ndarray | np.generic | float):
        return pt.constant(np.asarray(value, dtype=pytensor.config.floatX))
    return pt.as_tensor_variable(value).astype(pytensor.config.floatX)


def table(values: np.ndarray) -> Tensor:
    """A large array as a shared variable. Numba would copy a constant into code that it cannot cache."""
    values = np.ascontiguousarray(values, dtype=pytensor.config.floatX if values.dtype.kind == "f" else None)
    return pytensor.shared(values, name=f"{TABLE_PREFIX}{next(_TABLES)}", shape=values.shape, borrow=True)


def row_groups(tensors: Sequence[Tensor]) -> tuple[np.ndarray, np.ndarray, list[Tensor]] | None:
    """Which rows are the same function of the free variables, as those of ``A[group]`` are.

    Returns the first row of each group, each row's group, and the fixed tensors that decide them; or None
    if the graph does not show it.
    """
    keys, waiting, seen = [], list(tensors), set()
    while waiting:
        tensor = waiting.pop()
        if tensor in seen or not getattr(tensor, "ndim", 0) or tensor.type.broadcastable[0]:
            continue
        seen.add(tensor)
        if is_fixed(tensor):
            keys.append(tensor)
            continue
        if tensor.owner is None:
            return None
        op, inputs = tensor.owner.op, tensor.owner.inputs
        kind = type(op).__name__
        if (kind in _ROWWISE and (kind != "Blockwise" or op.batch_ndim(tensor.owner))) or (
            kind == "DimShuffle" and op.new_order[0] == 0
        ):
            waiting += inputs
        elif kind in ("AdvancedSubtensor", "AdvancedSubtensor1") and _picks_rows(op, inputs):
            keys.append(inputs[1])
        elif kind == "Subtensor" and op.idx_list[0] == slice(None):
            waiting.append(inputs[0])
        elif isinstance(getattr(op, "core_op", op), Dot) and inputs[0].ndim == 2 and is_fixed(inputs[0]):
            keys.append(inputs[0])
        else:
            return None
    if not keys:
        return None
    rows = np.hstack([value.reshape(len(value), -1) for value in map(value_of, keys)])
    _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return first, group, keys


def _picks_rows(op: Any, inputs: Sequence[Tensor]) -> bool:
    """Whether an indexing is ``x[rows]``, with fixed integers for rows."""
    rows = inputs[1]
    on_first_axis = not isinstance(getattr(op, "idx_list", (0,))[0], slice)
    return len(inputs) == 2 and on_first_axis and rows.ndim == 1 and "int" in rows.dtype and is_fixed(rows)


class Computed(Op):
    """``function(shape, *arrays)`` in NumPy, remembering its last result. It has no gradient."""

    __props__ = ("function", "dtype")

    def __init__(self, function: Callable[..., np.ndarray], dtype: str) -> None:
        self.function, self.dtype = function, dtype
        self._last: tuple[list[np.ndarray], np.ndarray] | None = None

    def make_node(self, shape: Tensor, *arrays: Tensor) -> Apply:
        shape = pt.as_tensor_variable(shape, ndim=1).astype("int64")
        output = pt.tensor(dtype=self.dtype, shape=infer_static_shape(shape)[1])
        return Apply(self, [shape, *map(pt.as_tensor_variable, arrays)], [output])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.now(*inputs).copy()

    def now(self, shape: Any, *arrays: np.ndarray) -> np.ndarray:
        """The result for these values."""
        last, inputs = self._last, [shape, *arrays]
        if last is None or not all(map(np.array_equal, last[0], inputs)):
            result = np.asarray(self.function(tuple(shape), *arrays), dtype=self.dtype)
            last = self._last = [np.array(value) for value in inputs], result
        return last[1]

    def infer_shape(self, *arguments: Any) -> list[list[Tensor]]:
        node = arguments[-2]  # PyTensor 2 passes the graph first
        return [[node.inputs[0][axis] for axis in range(node.outputs[0].ndim)]]

    def pullback(self, inputs: Sequence[Tensor], outputs: Any, cotangents: Any) -> list[Tensor]:
        return [grad_not_implemented(self, k, tensor) for k, tensor in enumerate(inputs)]


numba_funcify.register(Computed)(in_object_mode)


def probe_blas() -> None:
    """Let PyTensor look for a BLAS without its warning. Our products fall back on SciPy's, at full speed."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        _ = pytensor.config.blas__ldflags
