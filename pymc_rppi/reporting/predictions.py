"""The composition to expect at new values of the covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.density.parameters import Seed, generator
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.arguments import number
from pymc_rppi.formula.strata import warn_if_far
from pymc_rppi.limits import PREDICTED_CASES
from pymc_rppi.reporting.expected_shares import fitted_of

PREDICTION_DRAWS, PREDICTION_SWEEPS, POSTERIOR_DRAWS = 1_000_000, 20, 100


def predict(fit: Any, metadata: Any, *, prob: float = 0.95, random_seed: Seed = 0) -> pd.DataFrame:
    """The composition to expect of a new sample with given covariates.

    A latent fit averages over its posterior, and leaves outliers out. With ``(1 | subject)`` the sample is
    of a new subject. Score matching uses the nearest admissible parameters, without their uncertainty.
    There is a warning for a number that is over one sd outside the fitted range.

    Parameters
    ----------
    fit : Estimate or DataTree
        From any method that was given a `formula`.
    metadata : DataFrame or dict of columns
        The formula's covariates, a row for each prediction, with at most 1000 distinct rows.
    prob : float
        The probability inside the interval.
    random_seed : int or Generator
        Fixed by default, so that the table repeats.

    Returns
    -------
    DataFrame
        Indexed by sample and part, the reference included: the expected "share", and the interval "lower" to
        "upper" for the share in one new sample, before any counting.
    """
    tail, rng = (1 - number(prob, "prob", 0, 1, strict=True)) / 2, generator(random_seed)
    fitted, frame = fitted_of(fit).thinned(POSTERIOR_DRAWS), _as_frame(metadata)
    design = fitted.design.for_metadata(frame)
    matrix, which = np.unique(design.matrix, axis=0, return_inverse=True)
    if len(matrix) > PREDICTED_CASES:
        raise InputError(
            f"There are {len(matrix):,} distinct rows of covariates, and the limit is {PREDICTED_CASES:,}. "
            "Predict them in batches."
        )
    warn_if_far(fitted.design, design.values)
    draws, p = len(fitted.A), len(fitted.parts)
    chains = int(np.clip(PREDICTION_DRAWS / PREDICTION_SWEEPS / len(matrix), 100, 5000)) // draws
    repeated, found = np.tile(matrix, (chains, 1)), []
    for draw in range(draws):
        one = fitted.take([draw])
        [alpha] = one.exponents(repeated, rng.standard_normal((len(repeated), p)))
        for log_u in one.simulate(alpha, PREDICTION_SWEEPS, rng):
            found.append(np.exp(log_u).reshape(chains, len(matrix), p).astype(np.float32))
    u = np.concatenate(found)
    values = np.stack([u.mean(axis=0, dtype=float), *np.quantile(u, [tail, 1 - tail], axis=0)], axis=-1)
    index = pd.MultiIndex.from_product([frame.index.to_flat_index(), fitted.parts], names=["sample", "part"])
    return pd.DataFrame(values[which].reshape(-1, 3), index, ["share", "lower", "upper"])


def _as_frame(metadata: Any) -> pd.DataFrame:
    if isinstance(metadata, Mapping | pd.Series) and all(
        np.ndim(value) == 0 for _, value in metadata.items()
    ):
        metadata = [dict(metadata)]
    try:
        frame = pd.DataFrame(metadata)
    except (TypeError, ValueError) as error:
        raise InputError(f"Give the new covariates as a DataFrame or a dict of columns: {error}") from None
    if frame.empty:
        raise InputError("There are no new covariates. Give at least one row.")
    return frame
