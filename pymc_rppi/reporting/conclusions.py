"""What a user should conclude: which fit predicts best, which parts change, and what not to rely on."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_rppi.density.power import other_power
from pymc_rppi.errors import name_some
from pymc_rppi.estimators.robust.roots import MOST_DROPPED
from pymc_rppi.formula.contrasts import Contrasts
from pymc_rppi.reporting import tables
from pymc_rppi.reporting.effects import coefficients
from pymc_rppi.reporting.methods import BASELINE, BASELINES, BY_TRUST, METHODS, OTHER_POWER, most_trusted
from pymc_rppi.reporting.results import Results
from pymc_rppi.reporting.text import FALSE_DISCOVERY, FOLD, Headline, listed, plural
from pymc_rppi.sampling.doubts import doubts

_CLEAR = 2.0  # standard errors
_NAMED_PAIRS = 3
_MOST_PARTS = 0.75  # the share whose exponents move together when a spread changes
_FREE = 'beta_ref="free" (--beta-ref free), with which the model contains the Dirichlet-multinomial'


def prediction_findings(results: Results) -> Iterator[str]:
    if results.scores is None or not (fits := [method for method in METHODS if method in results.scores]):
        return
    totals, baselines = results.scores.sum(), [name for name in BASELINES if name in results.scores]
    best, winner = (str(totals[names].idxmax()) for names in (fits, fits + baselines))
    sentence = f"The {METHODS[best].title} fit predicts held-out samples best"
    if winner != best:
        sentence = (
            f"The {BASELINES[winner]} baseline predicts held-out samples best. The best RPPI fit is the "
        )
        sentence += f"{METHODS[best].title} one"
    elif len(fits) == 1 and not baselines:
        sentence = f"Only the {METHODS[best].title} fit has a held-out score"
    if close := [
        method for method in fits if method != best and _verdict(*_lead(results, best, method)) == 0
    ]:
        sentence += f", though not clearly better than {listed([METHODS[m].title for m in close], 'or')}"
    sentences = [f"{sentence}.", *(_against(results, best, name) for name in baselines)]
    sentences += _too_many_outliers(results, best)
    against = {name: _verdict(*_lead(results, name, BASELINE)) for name in fits if BASELINE in baselines}
    if against.get(best, 1) < 1:
        sentences.append(_advice(results))
    elif against.get("latent", 0) < 0 and results.choices.beta_ref != "free":
        sentences.append(f"The Dirichlet-multinomial beats the plain latent fit, so try {_FREE}.")
    yield " ".join([*sentences, *_better_power(results, best)])


def _better_power(results: Results, best: str) -> Iterator[str]:
    assert results.scores is not None
    if OTHER_POWER not in results.scores:
        return
    (lead, se), power = _lead(results, OTHER_POWER, best), other_power(results.choices.power)
    ahead = all(_lead(results, OTHER_POWER, name)[0] > 0 for name in BASELINES if name in results.scores)
    if _verdict(lead, se) > 0:
        yield (
            f"With power={power:g} (--power {power:g}) and the default prior, the robust latent fit predicts "
            f"clearly better than the best RPPI fit here: by {lead:.1f}, with a standard error of {se:.1f}."
        ) + " It is ahead of the baselines too." * ahead


def _against(results: Results, method: str, baseline: str) -> str:
    (lead, se), title = _lead(results, method, baseline), f"{BASELINES[baseline]} baseline"
    size = f"by {abs(lead):.1f} in log probability, with a standard error of {se:.1f}"
    return {
        1: f"It beats the {title} {size}.",
        0: f"It does not clearly beat the {title}: it is {'ahead' if lead > 0 else 'behind'} {size}.",
        -1: f"The {title} beats it {size}.",
    }[_verdict(lead, se)]


def effect_findings(results: Results) -> Iterator[str]:
    if not (effects := results.effects()):
        return
    method = most_trusted(effects)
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
        *_provisional(results, method),
    ]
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


def pair_findings(results: Results) -> Iterator[str]:
    found = results.interactions()
    if not found or found[method := most_trusted(found)].empty:
        return
    clear = discoveries(found[method]).sort_values("z", key=np.abs, ascending=False)
    count = plural(len(clear), "clear interaction") if len(clear) else "no clear interaction"
    sentences = [f"The {METHODS[method].title} fit finds {count} among {plural(len(found[method]), 'pair')}."]
    for opening, rows in (
        ("Going together", clear[clear["z"] > 0]),
        ("Excluding each other", clear[clear["z"] < 0]),
    ):
        pairs = [
            f"{name_some([first])} with {name_some([second])}" for first, second in rows.index[:_NAMED_PAIRS]
        ]
        if pairs:
            more = f"; and {len(rows) - len(pairs)} more" if len(rows) > len(pairs) else ""
            sentences.append(f"{opening}: {'; '.join(pairs)}{more}.")
    yield " ".join(
        [*sentences, *(_provisional(results, method) if len(clear) else ()), *without_support(results)]
    )


def without_support(results: Results) -> Iterator[str]:
    scores = results.scores
    if scores is None or BASELINE not in scores or not (fits := [name for name in METHODS if name in scores]):
        return
    if _verdict(*_lead(results, str(scores[fits].sum().idxmax()), BASELINE)) < 1:
        yield "The held-out scores do not show that A helps, so treat any interaction as unconfirmed."


def _provisional(results: Results, method: str) -> Iterator[str]:
    if method in results.posteriors and any(doubts(method, results.posteriors[method], mild=False)):
        yield "That fit fails a check, so take these as provisional."


def _lead(results: Results, first: str, second: str) -> tuple[float, float]:
    """In the total held-out score, with its standard error."""
    assert results.scores is not None
    return tables.total(results, (results.scores[first] - results.scores[second]).to_numpy())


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
