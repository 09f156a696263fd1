"""How much a posterior mean would vary over new subjects, whether or not the model holds.

A quantity's posterior covariance with a subject's log density is that subject's influence on its mean. The
squares of the influences add up to the clustered variance.

References
----------
Giordano and Broderick (2023), The Bayesian infinitesimal jackknife for variance.
"""

from typing import Any

import numpy as np

from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import warn
from pymc_rppi.formula.design import Design
from pymc_rppi.reporting.expected_shares import draws_of, evenly_spaced

_BLOCKS = 4  # of consecutive draws, whose Monte Carlo errors are independent


def widening(tree: Any, design: Design, values: Array) -> Array | float:
    """The clustered sd over the posterior sd, but at least 1. `values` are at evenly spaced draws."""
    if "log_likelihood" not in tree.children:
        if tree.attrs.get("method") in ("latent", "robust_latent"):
            warn(
                "This posterior has lost its log_likelihood group, so the errors of its folds assume that "
                "the model holds, and may be far too small. Keep that group."
            )
        return 1.0
    if len(values) < _BLOCKS:
        return 1.0
    logs = _by_subject(tree, design)
    variance = clustered_variance(logs[evenly_spaced(len(logs), len(values))], values)
    return np.sqrt(np.maximum(variance / np.maximum(values.var(axis=0, ddof=1), 1e-300), 1))


def clustered_variance(log_densities: Array, values: Array) -> Array:
    """Both are by draw, and the first also by subject.

    A square of an influence would include its Monte Carlo error, and a product from two blocks does not.
    """
    blocks = (np.array_split(x - x.mean(axis=0), _BLOCKS) for x in (log_densities, values))
    influence = np.array([np.tensordot(a, b, (0, 0)) / len(a) for a, b in zip(*blocks, strict=True)])
    influence -= influence.mean(axis=1, keepdims=True)
    products = influence.sum(axis=0) ** 2 - np.sum(influence**2, axis=0)
    return products.sum(axis=0) / (_BLOCKS * (_BLOCKS - 1))


def _by_subject(tree: Any, design: Design) -> Array:
    """The log density of each subject's samples and intercepts, by draw. A lone sample is its own subject."""
    posterior, stored = tree["posterior"].dataset, tree["log_likelihood"].dataset["counts"]
    at_draws = stored.sel(chain=posterior["chain"], draw=posterior["draw"])
    logs = at_draws.transpose("chain", "draw", "sample_id").values.reshape(-1, len(design))
    if design.groups is None:
        return logs
    totals = -np.sum(draws_of(tree, "subject_standardised", "subject", "part") ** 2, axis=2) / 2
    np.add.at(totals.T, design.groups, logs.T)
    return totals
