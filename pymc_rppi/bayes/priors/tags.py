"""Recognising a default prior in the graph of a model."""

from pytensor.graph.traversal import ancestors

from pymc_rppi.bayes.tensors import Tensor


def prior_kinds(A: Tensor) -> set[str]:
    """The kinds of those that `A` is made from. The wide prior has none."""
    priors = (getattr(node.tag, "rppi_prior", None) for node in ancestors([A]))
    return {getattr(prior, "kind", "") for prior in priors} - {""}
