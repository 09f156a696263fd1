"""Which pairs of parts go together or exclude each other, given the rest."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from pymc_rppi.data.spread import without_extremes
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import powered
from pymc_rppi.density.weights import effective_size
from pymc_rppi.errors import InputError, RPPIError, quietly, warn
from pymc_rppi.estimators import Estimate, robust_alr_sme
from pymc_rppi.estimators.arguments import interval_tails
from pymc_rppi.estimators.estimate import solved_of
from pymc_rppi.estimators.regression.sandwich import degrees_of_freedom
from pymc_rppi.estimators.regression.solved import SolvedRegression
from pymc_rppi.estimators.uncertainty.jackknife import jackknife_root
from pymc_rppi.formula.design import Design
from pymc_rppi.reporting.expected_shares import draws_of, observed_shares, power_of
from pymc_rppi.reporting.text import FALSE_DISCOVERY, short

_REJECTED = 2.0  # standard errors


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
          parts go together, and below 0 they exclude each other. With ``power=0.5``, the square
          roots of the shares take their place.
        - "lower", "upper" and "z": its interval, and the strength over its standard error or posterior sd.
          An estimate's error is by the jackknife, and has a t distribution. So has the z of plain score
          matching's posterior.
        - "false_discovery": the Benjamini-Hochberg adjustment, over all pairs, of the p-value of that z.

    Warns
    -----
    RPPIWarning
        If there are clear pairs, and the fit holds `beta_ref` at a value that the data reject.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> rp.interactions(rp.robust_alr_sme(rp.example_data())).shape
    (6, 5)
    """
    from scipy.stats import false_discovery_control

    tails, (parts, u) = interval_tails(prob), observed_shares(fit)
    (i, j), capped = np.triu_indices(len(parts) - 1, 1), powered(without_extremes(u), power_of(fit))
    spread = capped.std(axis=0)
    unit = 2 * spread[i] * spread[j]
    if isinstance(fit, Estimate):
        of_entries, freedom = _standard_errors(fit)
        value, error = unit * fit.A[i, j], unit * of_entries
        lower, upper = value + error * stdtrit(freedom, tails[:, None])
    else:
        draws = unit * draws_of(fit, "A", "part", "other_part")[:, i, j]
        value, error = draws.mean(axis=0), draws.std(axis=0, ddof=1)
        # Without weights, the few samples with the largest products of a pair's shares decide its sd.
        deciding = effective_size((capped[:, i] * capped[:, j]).T ** 2 + 1e-100)
        freedom = np.where(fit.attrs.get("method") == "alr_sme", deciding, np.inf)
        lower, upper = np.quantile(draws, tails, axis=0)
    z = value / np.maximum(error, 1e-300)
    columns = {"strength": value, "lower": lower, "upper": upper, "z": z}
    columns["false_discovery"] = false_discovery_control(2 * stdtr(freedom, -np.abs(z)))
    if (columns["false_discovery"] <= FALSE_DISCOVERY).any():
        _review_reference(fit, u)
    names = np.array(parts, object)
    return pd.DataFrame(
        columns, pd.MultiIndex.from_arrays([names[i], names[j]], names=["part", "other_part"])
    )


def _review_reference(fit: Any, u: Array) -> None:
    """`A` makes up for a wrong exponent of the reference, by about the same amount in every entry."""
    held, design = _reference_and_design(fit)
    if held == "free":
        return
    try:
        with quietly():
            free = robust_alr_sme(u, weighting="fixed", beta_ref="free", formula=design, power=power_of(fit))
    except RPPIError:
        return
    found, se = free.summary().loc["beta_ref", ["estimate", "se"]]
    if abs(found - held) > _REJECTED * se:
        warn(
            f"The interactions may be false: the fit holds beta_ref at {held:g}, and the data put it near "
            f"{short(found, 2)}. A makes up for that in every pair. Use beta_ref='free' (--beta-ref free)."
        )


def _reference_and_design(fit: Any) -> tuple[Any, Design | None]:
    if isinstance(fit, Estimate):
        held = "free" if solved_of(fit).estimator.free_reference else fit.beta_ref
        return held, getattr(fit, "design", None)
    from pymc_rppi.sampling.covariates import design_of  # An estimate needs no xarray.

    return fit.attrs.get("beta_ref", 0.0), design_of(fit)


def _standard_errors(fit: Estimate) -> tuple[Array, Array]:
    """Of the pairs' entries, with their degrees of freedom. An unidentified entry's is infinite."""
    solved, d = solved_of(fit), len(fit.beta)
    pairs = np.arange(d, solved.estimator.layout.A.stop)
    if solved.estimator.model == "dirichlet":
        raise InputError("This estimate is of a model without interactions. Fit the RPPI model.")
    if isinstance(solved, SolvedRegression):
        variance, freedom = solved.covariance.diagonal()[pairs], solved.degrees_of_freedom[pairs]
    else:
        root = jackknife_root(solved)[:, pairs]
        variance = np.sum(root**2, axis=0)
        freedom = degrees_of_freedom(root, variance)
    return np.where(solved.solution.identified[pairs], np.sqrt(variance), np.inf), freedom
