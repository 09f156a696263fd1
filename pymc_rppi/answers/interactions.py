"""Which pairs of parts go together or exclude each other, given the rest."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit
from scipy.stats import false_discovery_control

from pymc_rppi.answers.fits import matrix_draws, observed_in, power_of, readable
from pymc_rppi.answers.ranks import rank_z
from pymc_rppi.data.spread import without_extremes
from pymc_rppi.density.parameters import Array, Seed, generator
from pymc_rppi.density.power import powered
from pymc_rppi.errors import InputError
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.arguments import interval_tails
from pymc_rppi.estimators.estimate import solved_of
from pymc_rppi.estimators.regression.sandwich import degrees_of_freedom
from pymc_rppi.estimators.regression.solved import SolvedRegression
from pymc_rppi.estimators.uncertainty.jackknife import jackknife_root


def interactions(fit: Any, *, prob: float = 0.95, random_seed: Seed = 0, model: Any = None) -> pd.DataFrame:
    """The strength of the interaction of each pair of parts, on a scale that is the same for all pairs.

    A correlation of shares mixes a pair's own relation with what the two have through other parts, and is
    pushed below 0 because shares add up to 1. An interaction is what is left given the other parts, and is 0
    for every pair of a Dirichlet distribution.

    `A` also takes up the shape of each part's own distribution. So a pair counts only if the ranks of the
    shares, which ignore that shape, show it too.

    Parameters
    ----------
    fit : Estimate or DataTree
        From any method, with or without a `formula`. The reference has no interactions.
    prob : float
        The probability inside the intervals.
    random_seed : int or Generator
        For the shuffles behind "rank_z". Fixed by default, so that the table repeats.
    model : pm.Model, optional
        As for `mean_shares`.

    Returns
    -------
    DataFrame
        A row for each pair, indexed by part and other_part.

        - "strength": ``2 A_jk s_j s_k``, with s the sd of a part's observed shares after capping its
          extremes. It is what the pair adds to the log density when both shares rise by one sd. Above 0 the
          parts go together, and below 0 they exclude each other. With ``power=0.5``, the square
          roots of the shares take their place.
        - "lower", "upper" and "model_z": its interval, and the strength over its standard error or posterior
          sd. An estimate's error is by the jackknife, and its interval is from a t distribution.
        - "rank_z": the partial correlation of the parts' normal scores, given the other parts and the terms,
          against tables in which each part is shuffled on its own. A subject's samples count as fewer.
        - "z": the smaller of the two if they agree in sign, and otherwise 0.
        - "false_discovery": the figure to set a threshold on. It is the Benjamini-Hochberg adjustment, over
          all pairs, of the p-value of that z.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> rp.interactions(rp.robust_alr_sme(rp.example_data())).shape
    (6, 7)
    """
    fit = readable(fit, model)
    return pair_table(fit, rank_z(observed_in(fit), generator(random_seed)), prob, model)


def pair_table(fit: Any, of_ranks: Array, prob: float = 0.95, model: Any = None) -> pd.DataFrame:
    """`interactions`, given the z of the ranks, which is the same for all fits of one table."""
    tails, observed = interval_tails(prob), observed_in(fit)
    i, j = np.triu_indices(len(observed.parts) - 1, 1)
    capped = powered(without_extremes(observed.proportions), power_of(fit))
    spread = capped.std(axis=0)
    unit = 2 * spread[i] * spread[j]
    if isinstance(fit, Estimate):
        of_entries, freedom = _standard_errors(fit)
        value, error = unit * fit.A[i, j], unit * of_entries
        lower, upper = value + error * stdtrit(freedom, tails[:, None])
    else:
        if (A := matrix_draws(fit, model)).size != len(A) * (len(observed.parts) - 1) ** 2:
            raise InputError("The model's A differs between samples, so a pair has no one strength.")
        draws = unit * A[..., i, j].reshape(len(A), -1)
        value, error = draws.mean(axis=0), draws.std(axis=0, ddof=1)
        lower, upper = np.quantile(draws, tails, axis=0)
    of_model = value / np.maximum(error, 1e-300)
    z = (np.sign(of_model) + np.sign(of_ranks)) / 2 * np.minimum(np.abs(of_model), np.abs(of_ranks))
    columns = {
        "strength": value,
        "lower": lower,
        "upper": upper,
        "model_z": of_model,
        "rank_z": of_ranks,
        "z": z,
        "false_discovery": false_discovery_control(2 * ndtr(-np.abs(z))),
    }
    names = np.array(observed.parts, object)
    return pd.DataFrame(
        columns, pd.MultiIndex.from_arrays([names[i], names[j]], names=["part", "other_part"])
    )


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
