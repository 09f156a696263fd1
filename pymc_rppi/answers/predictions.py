"""The composition to expect at new values of the covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, softmax, stdtrit

from pymc_rppi.answers.fits import Observed, is_robust, observed_in, readable
from pymc_rppi.answers.share_regression import ShareRegression
from pymc_rppi.density.parameters import Array, Seed, generator
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.arguments import interval_tails
from pymc_rppi.formula.design import Design
from pymc_rppi.formula.strata import warn_if_far
from pymc_rppi.limits import PREDICTED_CASES


def predict(
    fit: Any, metadata: Any, *, prob: float = 0.95, random_seed: Seed = 0, model: Any = None
) -> pd.DataFrame:
    """The composition to expect of a new sample with given covariates.

    Like the folds of `effects`, it comes from the regression of mean shares and not from the model, and a
    robust fit's is capped. With ``(1 | subject)`` the sample is of a new subject. There is a warning for a
    number that is over one sd outside the fitted range.

    Parameters
    ----------
    fit : Estimate or DataTree
        From any method that was given a `formula`.
    metadata : DataFrame or dict of columns
        The formula's covariates, a row for each prediction, with at most 1000 distinct rows.
    prob : float
        The probability inside the interval.
    random_seed : int or Generator
        Chooses among samples that are equally like the new one. Fixed by default, so that the table repeats.
    model : pm.Model, optional
        As for `effects`.

    Returns
    -------
    DataFrame
        Indexed by sample and part, the reference included: the mean "share", and the interval "lower" to
        "upper" for the observed share in one new sample. That is the spread of the samples whose covariates
        are nearest, once the folds have moved them to the new ones.
    """
    fit = readable(fit, model)
    return prediction_table(observed_in(fit), is_robust(fit), metadata, prob, random_seed)


def prediction_table(
    observed: Observed, robust: bool, metadata: Any, prob: float, random_seed: Seed
) -> pd.DataFrame:
    tails, design, rng = interval_tails(prob), observed.require_design(), generator(random_seed)
    labels, cases, which = new_cases(design, metadata)
    regression = ShareRegression.of(observed, robust)
    own_eta, new_eta, lots = regression.eta_at(design), regression.eta_at(cases), rng.random(len(design))
    # In these coordinates a distance depends on no coding of the terms, and a squared length is a leverage.
    basis, triangle = np.linalg.qr(design.with_intercept)
    per_subject = 1 if design.groups is None else len(design) / len(design.group_levels)
    needed = int(np.ceil(per_subject * max(1 / tails[0], 40)))
    values = []
    for eta, place in zip(new_eta, np.linalg.solve(triangle.T, cases.with_intercept.T).T, strict=True):
        distances = np.sum((basis - place) ** 2, axis=1).round(12)
        nearest = np.lexsort([lots, distances])[: max(needed, np.sum(distances == distances.min()))]
        moved = observed.proportions[nearest] * softmax(eta - own_eta[nearest], axis=1) + 1e-300
        # Fitted samples lie closer to the fit than a new one will.
        widening = np.sqrt((1 + place @ place) / (1 - np.mean(np.sum(basis[nearest] ** 2, axis=1))))
        interval = _interval(moved / moved.sum(axis=1, keepdims=True), tails, widening)
        values.append(np.column_stack([softmax(eta), *interval]))
    index = pd.MultiIndex.from_product([labels, observed.parts], names=["sample", "part"])
    return pd.DataFrame(np.array(values)[which].reshape(-1, 3), index, ["share", "lower", "upper"])


def new_cases(design: Design, metadata: Any) -> tuple[pd.Index, Design, Array]:
    """The labels of new rows of metadata, the design of the distinct ones, and which of those each row is."""
    if isinstance(metadata, Mapping | pd.Series) and not any(np.ndim(value) for _, value in metadata.items()):
        metadata = [dict(metadata)]
    try:
        frame = pd.DataFrame(metadata)
    except (TypeError, ValueError) as error:
        raise InputError(f"Give the new covariates as a DataFrame or a dict of columns: {error}") from None
    if frame.empty:
        raise InputError("There are no new covariates. Give at least one row.")
    new = design.for_metadata(frame)
    _, first, which = np.unique(new.matrix, axis=0, return_index=True, return_inverse=True)
    if len(first) > PREDICTED_CASES:
        raise InputError(
            f"There are {len(first):,} distinct rows of covariates, and the limit is {PREDICTED_CASES:,}. "
            "Predict them in batches."
        )
    warn_if_far(design, new.values)
    return frame.index.to_flat_index(), new.take(first), which


def _interval(shares: Array, tails: Array, widening: float) -> Array:
    """Quantiles for one more sample, widened about the median on the scale of log odds.

    Too few samples cannot show so far a tail. It is then reached from their extremes, as in a t distribution.
    """
    n = len(shares)
    widening *= max(1, stdtrit(n - 1, tails[0]) / stdtrit(n - 1, 1 / (n + 1)))
    ends = np.quantile(shares, tails, axis=0, method="weibull")
    # The median of a part that is mostly zero has no log odds.
    centre = logit(np.clip(np.median(shares, axis=0), ends[1] / 100 + 1e-300, 1 - 1e-12))
    widened = expit(centre + widening * (logit(ends) - centre))
    return np.where(widened > 1e-100, widened, 0)
