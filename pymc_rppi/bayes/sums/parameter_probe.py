"""What draws from the prior show about the parameters of a likelihood in a user's model.

Nodes must be placed at about each row's parameters, and local ones cannot see a mode far from the data. The
draws show how the exponents vary, and whether such modes can occur.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import ValuedRV
from pymc.logprob.rewriting import cleanup_ir
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError
from pytensor.tensor.random.op import RandomVariable

from pymc_rppi.bayes.latent.quick_fit import Beliefs
from pymc_rppi.bayes.priors.tags import prior_kinds
from pymc_rppi.bayes.sums.node_sums import join
from pymc_rppi.bayes.tensors import Tensor, is_fixed
from pymc_rppi.density.maximum import may_have_far_mode
from pymc_rppi.density.parameters import Array, entry_order
from pymc_rppi.formula.link import LARGEST_LOG

_DRAWS = 60
_NEARLY = 1e-2  # the draws are pulled this close to their middle, where no exponent over- or underflows
_BROAD = 0.5  # an sd of the log of each diagonal entry of A
_NARROW = 0.1  # a prior sd of A, over its mean, at which the data can hardly move it


class Findings(NamedTuple):
    """Whether the prior rules out far modes, leaves all of `A` to the data, and has no discrete variable.

    The normal prior of `default_priors` counts as `bounded`, since a quick fit can follow it.
    """

    bounded: bool = False
    broad: bool = False
    continuous: bool = False
    beliefs: Beliefs = Beliefs()


class ParameterProbe:
    """Holds one `A`, and exponents for all rows or for each, in terms of random variables."""

    def __init__(self, A: Tensor, beta: Tensor, beta_ref: Tensor, power: float) -> None:
        self._parameters, self._power = [A, join(beta, beta_ref[..., None])], power

    def findings(self) -> Findings:
        """They are for the present values of any ``pm.Data``."""
        parameters = _as_random(self._parameters)
        random = {
            node for node in ancestors(parameters) if _made_by(node, RandomVariable, SymbolicRandomVariable)
        }
        variables = [node for node in ancestors(parameters, blockers=random) if node in random]
        try:
            with np.errstate(all="ignore"):
                draws = pm.draw(variables, _DRAWS, random_seed=0, mode="FAST_COMPILE")
                own = [rv.type.clone(shape=x.shape[1:])() for rv, x in zip(variables, draws, strict=True)]
                outputs = clone_replace(
                    parameters, dict(zip(variables, own, strict=True)), rebuild_strict=False
                )
                evaluate = pytensor.function(own, outputs, mode="FAST_COMPILE", allow_input_downcast=True)
                A, beta = map(np.array, zip(*map(evaluate, *draws), strict=True))
                near = np.log1p([beta for _, beta in map(evaluate, *map(_near_middle, draws))])
                logs = np.log1p(beta).clip(-LARGEST_LOG, LARGEST_LOG)
        except (MissingInputError, NotImplementedError, ValueError):  # as for pm.Flat, which has no draws
            return Findings()
        A, shape = A.reshape(_DRAWS, *A.shape[-2:]), (_DRAWS, -1, logs.shape[-1])
        bounded = not any(may_have_far_mode(draw, self._power) for draw in A)
        continuous = all(values.dtype.kind == "f" for values in draws)
        beliefs = Beliefs.of(logs.reshape(shape), _span(near.reshape(shape)))
        if np.linalg.norm(A.std(axis=0)) <= _NARROW * np.linalg.norm(mean := A.mean(axis=0)):
            beliefs = beliefs._replace(held_A=(mean + mean.T) / 2)
        if not bounded and prior_kinds(parameters[0]) == {"normal"}:
            return Findings(True, True, continuous, beliefs._replace(prior="normal"))
        return Findings(bounded, bounded and _is_broad(A), continuous, beliefs)


def _made_by(tensor: Tensor, *kinds: type) -> bool:
    return tensor.owner is not None and isinstance(tensor.owner.op, kinds)


def _as_random(tensors: Sequence[Tensor]) -> list[Tensor]:
    """While PyMC builds a logp it pairs each variable with its value. Keep the value only if it is known."""
    pairs = [node for node in ancestors(tensors) if _made_by(node, ValuedRV)]
    known = {node: node.owner.inputs[1] for node in pairs if is_fixed(node.owner.inputs[1])}
    return list(cleanup_ir(clone_replace(list(tensors), known, rebuild_strict=False)))


def _is_broad(A: Array) -> bool:
    entries = A[:, *entry_order(A.shape[1])].astype(float)
    spread = np.log(np.abs(A.diagonal(axis1=1, axis2=2)) + 1e-30).std(axis=0)
    rank = np.linalg.matrix_rank((entries - entries.mean(axis=0)) / (entries.std(axis=0) + 1e-30), 1e-5)
    return bool(spread.min() > _BROAD and rank == min(entries.shape[1], len(A) - 1))


def _near_middle(draws: Array) -> Array:
    if draws.dtype.kind != "f":
        return draws
    return np.median(draws, axis=0) + _NEARLY * np.tanh(draws - np.median(draws, axis=0))


def _span(logs: Array) -> Array:
    """Standardised columns that span (draw, row, part) over the rows, less the constant."""
    logs = np.nan_to_num(logs, posinf=0, neginf=0)
    columns = (logs - logs.mean(axis=1, keepdims=True)).transpose(1, 0, 2).reshape(logs.shape[1], -1)
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    rank = int(np.count_nonzero(values > 1e3 * np.finfo(logs.dtype).eps ** 0.75 * max(values[0], 1.0)))
    return vectors[:, :rank].astype(float) * np.sqrt(len(columns))
