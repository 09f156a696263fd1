"""What a user should conclude: which fit predicts best, which parts change, and what not to rely on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from pymc_rppi.data.design_contrasts import Contrasts
from pymc_rppi.errors import name_some
from pymc_rppi.estimators.robust.roots import MOST_DROPPED
from pymc_rppi.integration.accuracy import LARGEST_SHIFT, LARGEST_WIDTH_ERROR, TOLERANCE
from pymc_rppi.reporting import tables
from pymc_rppi.reporting.effects import coefficients
from pymc_rppi.reporting.methods import BASELINE, BY_TRUST, METHODS
from pymc_rppi.reporting.results import Results
from pymc_rppi.reporting.text import FALSE_DISCOVERY, FOLD, Headline, listed, plural
from pymc_rppi.sampling.convergence import Health
from pymc_rppi.sampling.latent import NOTABLE_MODE

_CLEAR = 2.0  # standard errors
_MOST_PARTS = 0.75  # the share whose exponents move together when a spread changes
_FREE = 'beta_ref="free" (--beta-ref free), with which the model contains the baseline'


def prediction_findings(results: Results) -> Iterator[str]:
    if results.scores is None or not (fits := [method for method in METHODS if method in results.scores]):
        return
    scores = {method: column.to_numpy() for method, column in results.scores.items()}
    best = max(fits, key=lambda method: scores[method].sum())

    def lead_over(method: str) -> tuple[float, float]:
        return tables.total(results, scores[best] - scores[method])

    sentence = f"The {METHODS[best].title} fit predicts held-out samples best"
    if BASELINE in scores and lead_over(BASELINE)[0] < 0:
        sentence += " of the RPPI fits"
    if len(fits) == 1:
        sentence = f"Only the {METHODS[best].title} fit has a held-out score"
    close = [method for method in fits if method != best and _verdict(*lead_over(method)) == 0]
    if close:
        sentence += f", though not clearly better than {listed([METHODS[m].title for m in close], 'or')}"
    if BASELINE not in scores:
        yield f"{sentence}."
        return
    lead, se = lead_over(BASELINE)
    size = f"by {abs(lead):.1f} in log probability, with a standard error of {se:.1f}"
    verdict = _verdict(lead, se)
    sentences = [
        f"{sentence}.",
        {
            1: f"It beats the Dirichlet-multinomial baseline {size}.",
            0: "It does not clearly beat the Dirichlet-multinomial baseline: it is "
            f"{'ahead' if lead > 0 else 'behind'} {size}.",
            -1: f"The simpler Dirichlet-multinomial baseline beats it {size}.",
        }[verdict],
        *_too_many_outliers(results, best),
    ]
    latent_loses = (
        "latent" in scores and _verdict(*tables.total(results, scores["latent"] - scores[BASELINE])) < 0
    )
    if verdict < 1:
        sentences.append(_advice(results))
    elif latent_loses and results.choices.beta_ref != "free":
        sentences.append(f"The baseline beats the plain latent fit, so try {_FREE}.")
    yield " ".join(sentences)


def effect_findings(results: Results) -> Iterator[str]:
    if not (effects := results.effects()):
        return
    method = next(name for name in BY_TRUST if name in effects)
    found = {name: discoveries(table) for name, table in effects.items()}
    by_term = []
    for term, rows in found[method].groupby(level="term", sort=False):
        parts, rises = rows.index.get_level_values("part"), rows[Headline.of(rows).value].to_numpy() > 0
        changes = [
            f"{name_some(parts[which], 8)} {verb}{'s' if which.sum() == 1 else ''}"
            for verb, which in (("rise", rises), ("fall", ~rises))
            if which.any()
        ]
        by_term.append(f"With {term}, {', and '.join(changes)}.")
    count = plural(len(found[method]), "clear effect") if len(found[method]) else "no clear effect"
    sentences = [
        f"The {METHODS[method].title} fit finds {count} among {len(effects[method])}, relative to "
        f"'{results.data.parts[-1]}' (false discovery figure at most {FALSE_DISCOVERY:.0%}).",
        *by_term,
        *_too_many_outliers(results, method),
    ]
    if method in results.posteriors and any(doubts(method, results.posteriors[method])):
        sentences.append("That fit fails a check, as said below, so take these as provisional.")
    if others := [
        f"{METHODS[name].title} {len(found[name])}" for name in BY_TRUST if name in found.keys() - {method}
    ]:
        sentences.append(f"The other fits find: {', '.join(others)}.")
    yield " ".join(sentences)
    if Headline.of(effects[method]) == FOLD:
        yield from _spread(results, method)
    else:
        yield (
            "This result was saved by release 0.2.0, which tested coefficients. Those also change when a "
            "group is only more variable, so read the log2 ratios, or fit again."
        )


def _spread(results: Results, method: str) -> Iterator[str]:
    """The exponents of a more variable group are all smaller, whatever its shares are."""
    assert results.design is not None
    contrasts = Contrasts.of(results.design, results.contrasts)
    for name, z in zip(contrasts.names, coefficients(results.fits[method], contrasts).z, strict=True):
        direction = np.sign(z[-1])
        together = np.mean(direction * z > 0) >= _MOST_PARTS
        if together and min(np.median(direction * z), abs(z[-1])) > _CLEAR:
            yield (
                f"With {name} the spread differs: the shares vary {'less' if direction > 0 else 'more'} from "
                "sample to sample. That moves the coefficients together, and the log2 folds allow for it."
            )


def doubts(method: str, tree: xr.DataTree) -> Iterator[str]:
    """A sentence for each check that a posterior fails."""
    title = METHODS[method].title
    if faults := Health.stored_in(tree).faults():
        yield f"Do not rely on the {title} posterior yet: {faults}."
    if not tree.attrs.get("mode_reached", True):
        yield f"The search for the mode of the {title} posterior did not converge."
    if "mean_shift" in tree.attrs:
        error, limit = tree.attrs["mean_shift"], LARGEST_SHIFT
    else:  # as in results of format 1
        error, limit = tree.attrs.get("quadrature_error", 0.0), TOLERANCE
    if error > limit:
        yield (
            f"Error in the numerical integration may move the {title} means by up to {error:.2f} "
            f"posterior sds, which is above the limit of {limit:g}."
        )
    if (width := tree.attrs.get("width_error", 0.0)) > LARGEST_WIDTH_ERROR:
        yield (
            f"Error in the numerical integration may change the {title} sds by up to {width:.0%}, which "
            f"is above the limit of {LARGEST_WIDTH_ERROR:.0%}."
        )
    if (share := tree.attrs.get("second_mode", 0.0)) > NOTABLE_MODE:
        yield (
            f"The {title} posterior has a second mode, with other outliers and about {share:.0%} of the "
            "mass, which the chains may not have visited. The samples may come from two populations."
        )


def discoveries(effects: pd.DataFrame) -> pd.DataFrame:
    return effects[effects["false_discovery"] <= FALSE_DISCOVERY]


def _too_many_outliers(results: Results, method: str) -> Iterator[str]:
    probability = tables.outlier_probability(results) if method == "robust_latent" else None
    if probability is not None and (share := np.mean(probability > 0.5)) > MOST_DROPPED:
        yield (
            f"But it sets aside {share:.0%} of the samples, too many to be outliers, and its parameters "
            "describe only the rest: fit that second population apart, or add a covariate that marks it."
        )


def _verdict(lead: float, se: float) -> int:
    return int(np.sign(lead)) if abs(lead) > _CLEAR * se else 0


def _advice(results: Results) -> str:
    """What to try when the baseline is not beaten."""
    data, steps = results.data, []
    if results.choices.beta_ref != "free":
        steps.append(_FREE)
    if data.proportions.mean(axis=0).argmax() != len(data.parts) - 1:
        steps.append('reference="largest" (--reference largest)')
    if len(data.parts) > 3:
        steps.append("fewer parts")
    opening = f"Try {'; or '.join(steps)}. Failing that," if steps else "So"
    return f"{opening} the scores do not establish that the interactions in A help."
