"""Where score matching and the latent model disagree, and why."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rppi.bayes.priors.normal import NormalPrior
from pymc_rppi.data.spread import without_extremes
from pymc_rppi.density.maximum import Tilt
from pymc_rppi.density.parameters import Array
from pymc_rppi.density.power import powered
from pymc_rppi.errors import name_some
from pymc_rppi.reporting import tables
from pymc_rppi.reporting.draws import parameter_draws
from pymc_rppi.reporting.methods import ESTIMATORS, METHODS
from pymc_rppi.reporting.results import Results
from pymc_rppi.reporting.text import short
from pymc_rppi.sampling.datatrees import values_in

APART = 2.0  # standard deviations of a difference
_FEW_SAMPLES, _PULL, _MOST_OF_THE_GAP = 5, 0.3, 0.5  # that are blamed; each one's least, in sds; their share
_UNLIKELY = 3.0  # prior sds


def agreement_findings(results: Results) -> Iterator[str]:
    table = tables.summary(results)
    for method in reversed(ESTIMATORS):
        if method not in results.posteriors or (other := tables.partner(results, method)) is None:
            continue
        subject = f"The {METHODS[method].title} and {METHODS[other].title} posteriors are"
        distances = np.abs(tables.shifts(table, method, other))
        if not (count := np.count_nonzero(distances > APART)):
            ratio = table[tables.contrast_columns(method, other)[1]].median()
            yield (
                f"{subject} within {APART:g} combined sds on every parameter. Score matching's intervals "
                f"are typically {ratio:.1f} times as wide."
            )
            continue
        worst = int(distances.argmax())
        means = table.iloc[worst][[f"{method}_mean", f"{other}_mean"]]
        causes = [
            *_prior_as_cause(results, method, other, distances),
            *_samples_as_cause(results, other, worst, means),
        ]
        neither = (
            "Neither the prior nor a few samples explain that. The methods weigh the data differently, and "
            "agree only where the model fits closely and the counts are deep."
        )
        yield (
            f"{subject} over {APART:g} combined sds apart on {count} of the {len(table)} parameters, most of "
            f"all {table.index[worst]} ({distances[worst]:.0f} sds), with means of "
            f"{' and '.join(map(short, means))}. {' '.join(causes) or neither}"
        )


def _prior_as_cause(results: Results, method: str, other: str, distances: Array) -> Iterator[str]:
    A, u = values_in(results.posteriors[method], "posterior", "A").mean(axis=(0, 1)), results.data.proportions
    power = results.choices.power
    opening = f"The {METHODS[other].title} fit's prior is a cause:"
    if results.prior(other) == "normal":
        prior = NormalPrior.for_proportions(
            powered(without_extremes(u) if METHODS[other].robust else u, power)
        )
        scores = np.abs(prior.standard_scores(A))
        if (largest := scores[distances[: len(scores)] > APART].max(initial=0)) > _UNLIKELY:
            yield f"{opening} it shrinks A towards 0, and the estimate is {largest:.0f} prior sds away."
    elif (top := Tilt.of(A, power).maximum()[0]) > 0:
        advice = (
            " Try prior='normal' (--prior normal), which has no bound." if NormalPrior.suits(u, power) else ""
        )
        yield (
            f"{opening} it keeps the diagonal of A, and the tilt everywhere, below 0, and the estimate lies "
            f"beyond that bound, with a tilt of up to {short(top, 2)}.{advice}"
        )


def _samples_as_cause(results: Results, other: str, parameter: int, means: pd.Series) -> Iterator[str]:
    """Only if leaving a few out would close most of the gap."""
    pulls = _pulls(results.posteriors[other], parameter) * np.sign(gap := means.iloc[1] - means.iloc[0])
    sd = parameter_draws(results.posteriors[other])[..., parameter].std()
    few = [i for i in np.argsort(-pulls)[:_FEW_SAMPLES] if pulls[i] > _PULL * sd]
    if pulls[few].sum() > _MOST_OF_THE_GAP * abs(gap):
        names = name_some(results.data.samples[i] for i in few)
        yield f"The {METHODS[other].title} fit is pulled away most by {names}."


def _pulls(latent: xr.DataTree, parameter: int) -> Array:
    """A mean's derivative in a sample's weight is its covariance with that sample's log likelihood."""
    draws = parameter_draws(latent)[..., parameter].ravel()
    return (
        (draws - draws.mean())
        @ values_in(latent, "log_likelihood", "counts").reshape(len(draws), -1)
        / len(draws)
    )
