"""Which pairs of parts go together or exclude each other, given the rest."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pymc_rppi.data.spread import without_extremes
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.arguments import interval_tails
from pymc_rppi.estimators.estimate import solved_of
from pymc_rppi.reporting.expected_shares import draws_of, observed_shares


def interactions(fit: Any, *, prob: float = 0.95) -> pd.DataFrame:
    """The strength of the interaction of each pair of parts, on a scale that is the same for all pairs.

    A correlation of shares mixes a pair's own relation with what the two have through other parts, and is
    pushed below 0 because shares add up to 1. An interaction is what is left given the other parts, and is 0
    for every pair of a Dirichlet distribution.

    Parameters
    ----------
    fit : Estimate or DataTree
        From any method, with or without a `formula`. The reference has no interactions.
    prob : float
        The probability inside the intervals.

    Returns
    -------
    DataFrame
        A row for each pair, indexed by part and other_part.

        - "strength": ``2 A_jk s_j s_k``, with s the sd of a part's observed shares after capping its
          extremes. It is what the pair adds to the log density when both shares rise by one sd. Above 0 the
          parts go together, and below 0 they exclude each other.
        - "lower", "upper" and "z": its interval, and the strength over its standard error or posterior sd.
        - "false_discovery": the Benjamini-Hochberg adjustment, over all pairs, of the p-value of that z.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> rp.interactions(rp.robust_alr_sme(rp.example_data())).shape
    (6, 5)
    """
    from scipy.stats import false_discovery_control

    tails, (parts, u) = interval_tails(prob), observed_shares(fit)
    (i, j), spread = np.triu_indices(len(parts) - 1, 1), without_extremes(u).std(axis=0)
    unit = 2 * spread[i] * spread[j]
    if isinstance(fit, Estimate):
        value, error = unit * fit.A[i, j], unit * _standard_errors(fit)
        lower, upper = value + error * ndtri(tails)[:, None]
    else:
        draws = unit * draws_of(fit, "A", "part", "other_part")[:, i, j]
        value, error = draws.mean(axis=0), draws.std(axis=0, ddof=1)
        lower, upper = np.quantile(draws, tails, axis=0)
    z = value / np.maximum(error, 1e-300)
    columns = {"strength": value, "lower": lower, "upper": upper, "z": z}
    columns["false_discovery"] = false_discovery_control(2 * ndtr(-np.abs(z)))
    names = np.array(parts, object)
    return pd.DataFrame(
        columns, pd.MultiIndex.from_arrays([names[i], names[j]], names=["part", "other_part"])
    )


def _standard_errors(fit: Estimate) -> Array:
    """Of the pairs' entries. One that the data cannot identify has an infinite one."""
    solved, d = solved_of(fit), len(fit.beta)
    pairs = np.arange(d, solved.estimator.layout.A.stop)
    if solved.estimator.model == "dirichlet":
        raise InputError("This estimate is of a model without interactions. Fit the RPPI model.")
    return np.where(solved.solution.identified[pairs], np.sqrt(solved.covariance.diagonal()[pairs]), np.inf)
