"""Finding the sums over nodes in a model, however deep inside other distributions, and giving them others.

Both act on the logp that is being built, and leave the model as it is. While `recording`, a placeholder
stands in for each sum, so that its value can be supplied on any nodes.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_rppi.bayes.sums.batched_sum import BatchedSum
from pymc_rppi.bayes.tensors import Tensor
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError
from pymc_rppi.integration.local_nodes import LocalNodes


class Owner(NamedTuple):
    """The `key` of the distribution that has a sum, and its counts. A normalizer has none."""

    key: object
    counts: Array | None = None


class Use(NamedTuple):
    """A sum, and the tensors of the point that it takes."""

    owner: Owner
    placeholder: Tensor
    point: tuple[Tensor, ...]
    sum: LocalNodes | BatchedSum


_RECORDED: ContextVar[list[Use] | None] = ContextVar("recorded uses", default=None)
_CHOSEN: ContextVar[Sequence[Use] | None] = ContextVar("chosen uses", default=None)


@contextmanager
def _setting(variable: ContextVar, value: Any) -> Iterator[Any]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def recording() -> Any:
    """A context that lists the uses."""
    return _setting(_RECORDED, [])


def choosing(uses: Sequence[Use]) -> Any:
    """A context in which each sum has the nodes of its use."""
    return _setting(_CHOSEN, uses)


def chosen_nodes(owner: Owner) -> Any:
    """None unless they are being chosen."""
    if (uses := _CHOSEN.get()) is None:
        return None
    alike = [use for use in uses if np.array_equal(use.owner.counts, owner.counts)]  # type: ignore[arg-type]
    for use in alike:
        if use.owner.key is owner.key or len(alike) == 1:
            return use.sum.nodes if isinstance(use.sum, BatchedSum) else use.sum
    raise InputError(
        "rp.sample cannot tell apart several RPPI distributions that a logp function makes anew at each "
        "call. Make them variables of the model, or components of pm.Mixture."
    )


def is_recording() -> bool:
    return _RECORDED.get() is not None


def placeholder(
    owner: Owner, point: tuple[Tensor, ...], summed: LocalNodes | BatchedSum, like: Tensor
) -> Tensor:
    """While recording, the tensor to use in place of this sum."""
    stand_in = pt.tensor(dtype=pytensor.config.floatX, shape=like.type.shape)
    uses = _RECORDED.get()
    assert uses is not None
    uses.append(Use(owner, stand_in, point, summed))
    return stand_in


def batched_placeholder(owner: Owner, parameters: Sequence[Tensor], summed: BatchedSum) -> Tensor:
    A, beta, b, beta_ref = parameters
    zero = pt.zeros_like(A[..., 0, 0] + beta[..., 0] + b[..., 0] + beta_ref)
    point = A + zero[..., None, None], beta + zero[..., None], b + zero[..., None], beta_ref + zero
    return placeholder(owner, point, summed, pt.zeros(summed.shape) + zero)
