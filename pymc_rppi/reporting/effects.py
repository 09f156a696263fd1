"""What covariates do to each part."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr, stdtrit

from pymc_rppi.density.parameters import Array, Seed, generator
from pymc_rppi.errors import name_some, warn
from pymc_rppi.estimators.arguments import interval_tails
from pymc_rppi.estimators.estimate import solved_of
from pymc_rppi.estimators.regression.estimate import RegressionEstimate
from pymc_rppi.estimators.regression.solved import SolvedRegression
from pymc_rppi.formula.contrasts import Contrasts
from pymc_rppi.formula.design import Design
from pymc_rppi.reporting.expected_shares import draws_in, observed_shares, stored_design
from pymc_rppi.reporting.influence import widening
from pymc_rppi.reporting.observed_folds import observed_folds
from pymc_rppi.reporting.share_ratios import share_ratios
from pymc_rppi.sampling.titles import TITLES

DISAGREEMENT = 3.0  # between the fitted and the observed fold, in their combined standard errors
_NAMED = 5  # such cases, in the warning


class Figures(NamedTuple):
    """Each is by contrast and part."""

    value: Array
    se: Array
    lower: Array
    upper: Array
    p_value: Array

    @property
    def z(self) -> Array:
        return self.value / np.maximum(self.se, 1e-300)


def effects(
    fit: Any, *, prob: float = 0.95, random_seed: Seed = 0, contrasts: str = "baseline"
) -> pd.DataFrame:
    """The effect of each term of a fit's formula on each part's share, relative to the reference's.

    There is a warning where the fitted and the observed fold differ by over three standard errors.

    Parameters
    ----------
    fit : Estimate or DataTree
        From any method that was given a `formula`.
    prob : float
        The probability inside the intervals.
    random_seed : int or Generator
        For the simulation of the expected shares. Fixed by default, so that the table repeats.
    contrasts : {"baseline", "pairwise"}
        Compare each level with the baseline, or add every other pair of levels, as "site[c] - site[b]".

    Returns
    -------
    DataFrame
        Indexed by term and part. Its `attrs` hold "formula", "baselines", "reference" and, by term,
        "reference_log2_ratio".

        - "log2_fold", "fold_lower", "fold_upper", "fold_z" and "p_value": the change in the log2 of the
          part's expected share over the reference's, at a level against the baseline or for each unit of a
          number; its interval; the change over its standard error; and the two-sided p-value of that.
          A latent fit's error is the larger of its posterior sd and an error that is clustered by subject
          and does not assume the model.
        - "false_discovery": the Benjamini-Hochberg adjustment of "p_value", over the parts of one term.
        - "observed_log2_fold": the same change in the table's own mean shares, with every sample counted.
        - "log2_ratio": the change in the log2 of the part's expected share of the whole sample.
        - "coef", "se", "lower", "upper" and "z": the change in the log of the part's ``beta + 1``, its
          standard error or posterior sd, its interval, and coef / se. It also moves with the spread.

    References
    ----------
    Benjamini and Hochberg (1995), Controlling the false discovery rate, Journal of the Royal Statistical
    Society B 57.

    Examples
    --------
    >>> import pandas as pd, pymc_rppi as rp
    >>> frame = pd.DataFrame(rp.simulate([[-50.0]], [0.5], 60, random_seed=1), columns=["a", "rest"])
    >>> fit = rp.alr_sme(frame.assign(diet=["fish", "meat"] * 30), formula="~ diet")
    >>> list(rp.effects(fit).index)
    [('diet[meat]', 'a')]
    """
    from scipy.stats import false_discovery_control

    design, (parts, u) = _design_of(fit), observed_shares(fit)
    names, weights = chosen = Contrasts.of(design, contrasts)
    coef = Figures(*(values[:, :-1] for values in coefficients(fit, chosen, prob)))
    ratios, changes = (weights @ values for values in share_ratios(fit, generator(random_seed)))
    folds, changes = (values[..., :-1] - values[..., -1:] for values in (ratios, changes))
    if not isinstance(fit, RegressionEstimate):
        centre = changes.mean(axis=0)
        changes = centre + widening(fit, design, changes) * (changes - centre)
    fold = _figures(fit, folds, changes, chosen, prob)
    observed, influence = (weights @ values for values in observed_folds(u, design))
    columns = {
        "coef": coef.value,
        "se": coef.se,
        "lower": coef.lower,
        "upper": coef.upper,
        "z": coef.z,
        "log2_ratio": ratios[:, :-1],
        "false_discovery": false_discovery_control(fold.p_value, axis=1),
        "log2_fold": fold.value,
        "fold_lower": fold.lower,
        "fold_upper": fold.upper,
        "fold_z": fold.z,
        "p_value": fold.p_value,
        "observed_log2_fold": observed,
    }
    index = pd.MultiIndex.from_product([names, parts[:-1]], names=["term", "part"])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    table.attrs = {"formula": design.formula, "baselines": design.baselines, "reference": parts[-1]}
    table.attrs["reference_log2_ratio"] = dict(zip(names, ratios[:, -1].tolist(), strict=True))
    error = np.hypot(fold.se, np.linalg.norm(influence, axis=0))
    _warn_of_disagreement(fit, table[np.ravel(np.abs(fold.value - observed) > DISAGREEMENT * error)])
    return table


def coefficients(fit: Any, contrasts: Contrasts, prob: float = 0.95) -> Figures:
    """With those of the reference last."""
    if isinstance(fit, RegressionEstimate):
        solved = _solved(fit)
        values, changes = np.column_stack([fit.coef, fit.coef_ref]), solved.slopes(solved.covariance_root)
    else:
        changes = draws_in(fit).coef
        values = np.zeros(changes.shape[1:])
    return _figures(fit, contrasts.weights @ values, contrasts.weights @ changes, contrasts, prob)


def _figures(fit: Any, values: Array, changes: Array, contrasts: Contrasts, prob: float) -> Figures:
    """The `changes` are those at each draw of a posterior, or each row of an estimate's covariance root."""
    tails = interval_tails(prob)
    if isinstance(fit, RegressionEstimate):
        se = np.maximum(np.linalg.norm(changes, axis=0), 1e-300)
        freedom = _solved(fit).freedom_of(changes, contrasts.weights)
        lower, upper = values + se * stdtrit(freedom, tails[:, None, None])
        return Figures(values, se, lower, upper, 2 * stdtr(freedom, -np.abs(values / se)))
    draws = values + changes
    mean, sd = draws.mean(axis=0), np.maximum(draws.std(axis=0, ddof=1), 1e-300)
    lower, upper = np.quantile(draws, tails, axis=0)
    return Figures(mean, sd, lower, upper, 2 * ndtr(-np.abs(mean / sd)))


def _warn_of_disagreement(fit: Any, rows: pd.DataFrame) -> None:
    if len(rows):
        method = fit.method if isinstance(fit, RegressionEstimate) else fit.attrs.get("method")
        cases = [
            f"{name_some([part])} with {term} ({fitted:.3g} against {observed:.3g})"
            for (term, part), (fitted, observed) in zip(
                rows.index, rows[["log2_fold", "observed_log2_fold"]].to_numpy(), strict=True
            )
        ]
        more = f", and {len(cases) - _NAMED} more" if len(cases) > _NAMED else ""
        warn(
            f"The {TITLES.get(method, 'fitted')} and the observed log2 fold disagree by far more than their "
            f"errors for {', '.join(cases[:_NAMED])}{more}. Outliers may decide the observed one, or the "
            "model may fit that part poorly. Look at its shares before you report it. The model fits most "
            "real tables best with power=0.5 and beta_ref='free'."
        )


def _solved(fit: RegressionEstimate) -> SolvedRegression:
    solved = solved_of(fit)
    assert isinstance(solved, SolvedRegression)
    return solved


def _design_of(fit: Any) -> Design:
    return fit.design if isinstance(fit, RegressionEstimate) else stored_design(fit)
