"""What covariates do to each part."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pymc_rppi.answers.fits import (
    Observed,
    coefficient_draws,
    is_fit,
    is_robust,
    likelihood_of,
    observed_in,
    readable,
)
from pymc_rppi.answers.folds import fold_table
from pymc_rppi.data import Compositions, as_compositions
from pymc_rppi.data.fittable import OFTEN_ZERO
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.parameters import Array, Seed
from pymc_rppi.errors import InputError, warn
from pymc_rppi.estimators.arguments import interval_tails
from pymc_rppi.estimators.regression.estimate import RegressionEstimate, regression_of
from pymc_rppi.formula.contrasts import Contrasts
from pymc_rppi.formula.design import Design, design_for


def effects(
    fit: Any,
    *,
    prob: float = 0.95,
    random_seed: Seed = 0,
    contrasts: str = "baseline",
    formula: str | Design | None = None,
    robust: bool | None = None,
    model: Any = None,
) -> pd.DataFrame:
    """The effect of each term of a formula on each part's mean share, relative to the reference's.

    The folds come from a regression of the mean shares, and not from the RPPI model or its posterior. It
    assumes only that the log of that ratio of means is linear in the terms, and that subjects are
    independent. So it needs no fit, and takes any number of parts.

    Parameters
    ----------
    fit : Compositions, DataFrame, Estimate or DataTree
        Counts or proportions, or any fit that was given a formula. A fit adds its coefficients.
    prob : float
        The probability inside the intervals.
    random_seed : int or Generator
        The table does not depend on it.
    contrasts : {"baseline", "pairwise"}
        Compare each level with the baseline, or add every other pair of levels, as "site[c] - site[b]".
    formula : str
        For data: covariates from their metadata, such as "~ diagnosis + age + (1 | subject)".
    robust : bool, optional
        Cap each sample's share over its expected one, so that a few blooms decide nothing. By default it is
        True for data and for robust fits.
    model : pm.Model, optional
        For the draws of ``pm.sample``, which do not know their formula.

    Returns
    -------
    DataFrame
        Indexed by term and part. Its `attrs` hold "formula", "baselines", "reference", "robust" and, by term,
        "reference_log2_ratio".

        - "log2_fold": the change in the log2 of the part's mean share over the reference's, at a level
          against the baseline or for each unit of a number.
        - "fold_lower" and "fold_upper": the folds that a score test does not reject. An end is infinite where
          the data set no bound, as when a level lacks the part. Then read the other end, and not the fold.
        - "p_value" and "fold_z": that test of no change, and the normal score that has its p-value.
        - "false_discovery": the Benjamini-Hochberg adjustment of "p_value", over the parts of one term.
        - "observed_log2_fold": the fold without the cap, in which every sample counts in full.
        - "log2_ratio": the change in the log2 of the part's mean share of the whole sample.
        - "coef", "se", "lower", "upper" and "z", for a fit: the change in the log of the part's ``beta + 1``,
          its standard error or posterior sd, its interval, and coef / se. It also moves with the spread.

    Examples
    --------
    >>> import pandas as pd, pymc_rppi as rp
    >>> counts = pd.DataFrame({"a": [8, 10, 12, 30, 40, 50], "rest": [192, 190, 188, 170, 160, 150]})
    >>> table = rp.effects(counts.assign(diet=["fish"] * 3 + ["meat"] * 3), formula="~ diet")
    >>> table["log2_fold"].round(2).to_dict()
    {('diet[meat]', 'a'): 2.25}
    """
    interval_tails(prob)
    if not isinstance(robust, bool | np.bool_ | None):
        raise InputError(f"robust must be True or False, not {robust!r}.")
    if not is_fit(fit):
        data = as_compositions(fit)
        check_reference(data)
        return fold_table(
            Observed.of(data, design_for(data, formula)), robust in (None, True), prob, contrasts
        )
    if formula is not None:
        raise InputError("A fit brings its own formula. For another, give the data in place of the fit.")
    fit = readable(fit, model)
    folds = fold_table(observed_in(fit), is_robust(fit) if robust is None else bool(robust), prob, contrasts)
    has_coef = isinstance(fit, RegressionEstimate) or likelihood_of(fit)["coef"]
    return with_coefficients(folds, fit, prob, contrasts) if has_coef else folds


def check_reference(data: Compositions) -> None:
    """Every fold is relative to the reference."""
    zeros, name = np.mean(data.proportions[:, -1] == 0), name_some(data.parts[-1:])
    remedy = "Choose an abundant one, as with data.select(reference='largest') or --reference largest."
    if zeros == 1:
        raise InputError(f"The reference {name} is never present, so no fold is defined. {remedy}")
    if zeros > OFTEN_ZERO:
        warn(f"The folds are relative to {name}, which is zero in {zeros:.0%} of the samples. {remedy}")


def with_coefficients(folds: pd.DataFrame, fit: Any, prob: float, contrasts: str) -> pd.DataFrame:
    coef, se, lower, upper = (values[:, :-1].ravel() for values in coefficients(fit, prob, contrasts))
    columns = {"coef": coef, "se": se, "lower": lower, "upper": upper, "z": coef / se}
    table = pd.DataFrame(columns | dict(folds.items()), folds.index)
    table.attrs = folds.attrs
    return table


def coefficients(fit: Any, prob: float, contrasts: str) -> tuple[Array, Array, Array, Array]:
    """The model's coefficients, their errors and their intervals' ends, by contrast and part.

    The reference is last.
    """
    tails, weights = interval_tails(prob), Contrasts.of(observed_in(fit).require_design(), contrasts).weights
    if isinstance(fit, RegressionEstimate):
        solved = regression_of(fit)
        values = weights @ np.column_stack([fit.coef, fit.coef_ref])
        changes = weights @ solved.slopes(solved.covariance_root)
        se = np.linalg.norm(changes, axis=0)
        lower, upper = values + se * stdtrit(solved.freedom_of(changes, weights), tails[:, None, None])
        return values, np.maximum(se, 1e-300), lower, upper
    draws = weights @ coefficient_draws(fit)
    lower, upper = np.quantile(draws, tails, axis=0)
    return draws.mean(axis=0), np.maximum(draws.std(axis=0, ddof=1), 1e-300), lower, upper
