"""Recognising a default prior in the graph of a model."""

from typing import Any

from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_rppi.bayes.tensors import Tensor
from pymc_rppi.errors import InputError


def check_prior_power(A: Any, power: float) -> None:
    """Refuse an `A` from a default prior that was scaled for the other power."""
    nodes = ancestors([A]) if isinstance(A, Variable) else ()
    if others := {getattr(node.tag, "rppi_power", power) for node in nodes} - {power}:
        raise InputError(
            f"default_priors scaled A for power={others.pop():g}, and this likelihood has power={power:g}, "
            "so the prior may be far too wide or too narrow. Give both the same power."
        )


def prior_kinds(A: Tensor) -> set[str]:
    """The kinds of the default priors that `A` is made from."""
    return {node.tag.rppi_prior.kind for node in ancestors([A]) if hasattr(node.tag, "rppi_prior")}
