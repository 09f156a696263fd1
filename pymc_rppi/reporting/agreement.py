"""Where two fits disagree, and why."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.answers.fits import draws_of
from pymc_rppi.answers.scalars import PARAMETERS, against, draws_table
from pymc_rppi.bayes.priors.normal import NormalPrior
from pymc_rppi.comparison import tables
from pymc_rppi.comparison.methods import ESTIMATORS, ROBUST
from pymc_rppi.comparison.results import Results
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.spread import without_extremes
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.power import powered
from pymc_rppi.reporting.text import Finding, discoveries, plural, short
from pymc_rppi.sampling.titles import TITLES

APART = 2.0  # standard deviations of a difference


def agreement(names: tuple[str, str], first: pd.DataFrame, second: pd.DataFrame) -> Finding:
    """Of two fits, from their `figures`."""
    shifts, ratios = against(first, second)
    every = plural(len(shifts), "parameter")
    subject, distances = f"The {names[0]} and {names[1]} fits", shifts.abs()
    if not (count := np.count_nonzero(distances > APART)):
        line = f"{subject} agree on all {every}, within {APART:g} combined sds."
        return Finding(
            "Agreement", line, f"The first has intervals typically {ratios.median():.1f} times as wide."
        )
    worst = distances.idxmax()
    means = " and ".join(short(table.loc[worst, "mean"]) for table in (first, second))
    return Finding(
        "Agreement",
        f"{subject} disagree on {count} of {every}, by over {APART:g} combined sds.",
        f"The largest gap is in {worst} ({distances[worst]:.0f} sds), with means of {means}.",
    )


def agreement_findings(results: Results) -> Iterator[Finding]:
    figures, pairs = results.figures(), results.interactions()
    for method in reversed(ESTIMATORS):
        if method not in figures or (other := tables.partner(results, method)) not in figures:
            continue
        heading, line, more = agreement((TITLES[method], TITLES[other]), figures[method], figures[other])
        if {method, other} <= pairs.keys():
            first, second = (set(discoveries(pairs[name]).index) for name in (method, other))
            if first != second:
                line += (
                    f" They find {len(first)} and {len(second)} clear pairs, {len(first & second)} in common."
                )
        shifts = against(figures[method], figures[other])[0]
        if shifts.abs().max() > APART:
            worst = shifts.abs().idxmax()
            gap = figures[other].loc[worst, "mean"] - figures[method].loc[worst, "mean"]
            causes = [
                *_prior_as_cause(results, method, other, shifts),
                *_samples_as_cause(results, other, worst, gap),
            ]
            more += " " + (
                " ".join(causes)
                or "Neither the prior nor a few samples explain that. The methods weigh the data "
                "differently, and agree only where the model fits closely and the counts are deep."
            )
        yield Finding(heading, line, more)


def _prior_as_cause(results: Results, method: str, other: str, shifts: pd.Series) -> Iterator[str]:
    A, u = draws_of(results.posteriors[method], "A").mean(axis=0), results.data.proportions
    power, opening = results.arguments.power, f"The {TITLES[other]} fit's prior is a cause:"
    if results.posteriors[other].attrs["prior"] == "normal":
        prior = NormalPrior.for_proportions(powered(without_extremes(u) if other in ROBUST else u, power))
        scores = np.abs(prior.standard_scores(A))
        if (largest := scores[shifts.abs().to_numpy()[: len(scores)] > APART].max(initial=0)) > 3:
            yield f"{opening} it shrinks A towards 0, and the estimate is {largest:.0f} prior sds away."
    elif (top := Tilt.of(A, power).maximum()[0]) > 0:
        advice = " Try prior='normal' (--prior normal), which has no bound."
        yield (
            f"{opening} it keeps the diagonal of A, and the tilt everywhere, below 0, and the estimate lies "
            f"beyond that bound, with a tilt of up to {short(top, 2)}."
        ) + advice * NormalPrior.suits(u, power, results.design)


def _samples_as_cause(results: Results, other: str, parameter: Any, gap: float) -> Iterator[str]:
    """Only if leaving out up to five samples, each with a pull of 0.3 sd, would close half of the gap."""
    tree = results.posteriors[other]
    draws = draws_table(tree, PARAMETERS)[parameter].to_numpy()
    logs = tree["log_likelihood"].dataset["counts"].values.reshape(len(draws), -1)
    # A mean's derivative in a sample's weight is its covariance with that sample's log likelihood.
    pulls = np.sign(gap) * (draws - draws.mean()) @ logs / len(draws)
    few = [i for i in np.argsort(-pulls)[:5] if pulls[i] > 0.3 * draws.std()]
    if pulls[few].sum() > abs(gap) / 2:
        names = name_some(results.data.samples[i] for i in few)
        yield f"The {TITLES[other]} fit is pulled away most by {names}."
