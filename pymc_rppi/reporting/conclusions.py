"""What a user should conclude: which fit predicts best, which parts change, and which go together."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_rppi.answers.effects import coefficients
from pymc_rppi.comparison.methods import BASELINE, BASELINES, METHODS, most_trusted
from pymc_rppi.comparison.results import Results
from pymc_rppi.comparison.scores import clear_sign, total
from pymc_rppi.data.labels import name_some
from pymc_rppi.formula.contrasts import Contrasts
from pymc_rppi.reporting.text import FALSE_DISCOVERY, Finding, discoveries, listed, plural
from pymc_rppi.sampling.doubts import doubts
from pymc_rppi.sampling.titles import TITLES


def verdict(results: Results) -> Iterator[Finding]:
    scores = results.scores
    if scores is None or not (fits := [method for method in METHODS if method in scores]):
        return
    best = str(scores[fits].sum().idxmax())
    leads = {name: total(results.design, (scores[best] - scores[name]).to_numpy()) for name in scores}
    line = f"Of the RPPI fits, the {TITLES[best]} one predicts held-out samples best"
    if close := [TITLES[name] for name in fits if name != best and not clear_sign(*leads[name])]:
        line += f", though not clearly better than {listed(close, 'or')}"
    sentences = [f"{line}."]
    for name in (name for name in BASELINES if name in scores):
        lead, se = leads[name]
        words = ("is not clearly different from", "is clearly ahead of", "is clearly behind")[
            clear_sign(lead, se)
        ]
        sentences.append(f"It {words} the {BASELINES[name]} ({lead:+.1f} nats, se {se:.1f}).")
    more = ""
    if BASELINE in leads and clear_sign(*leads[BASELINE]) < 1:
        more = "So the scores do not establish that the interactions in A help."
        if results.data.proportions.mean(axis=0).argmax() != len(results.data.parts) - 1:
            more += ' Try reference="largest" (--reference largest).'
    yield Finding("Verdict", " ".join([*sentences, *_provisional(results, best)]), more)


def model_choice(results: Results) -> Iterator[Finding]:
    if results.choice is None:
        return
    rows = list(results.choice.itertuples())
    chosen = next(row for row in rows if row.chosen)
    if chosen is not rows[0]:
        line = f"Chose {model_title(chosen)}: {_lead(chosen)} over {model_title(rows[0])}."
    elif len(rows) > 1:
        rival = max(rows[1:], key=lambda row: row.lead)
        line = f"Kept {model_title(chosen)}: {model_title(rival)} gave {_lead(rival)}."
    else:
        line = f"Chose {model_title(chosen)}, the only candidate that could be scored."
    more = "Those are held-out scores of the robust latent fit. To fit another, give power and beta_ref."
    yield Finding("Model", line, more)


def _lead(model: Any) -> str:
    return f"{model.lead:+.1f} nats (se {model.lead_se:.1f})"


def model_title(model: Any) -> str:
    reference = "free" if model.beta_ref == "free" else f"{float(model.beta_ref):g}"
    return (
        "the paper's model"
        if (model.power, reference) == (1, "0")
        else f"power={model.power:g}, beta_ref={reference}"
    )


def effect_findings(results: Results) -> Iterator[Finding]:
    if (folds := results.folds()) is None:
        return
    found, plain = discoveries(folds), results.folds(robust=False)
    count = plural(len(found), "clear change") if len(found) else "no clear change"
    sentences = [
        f"The robust folds show {count} among {len(folds)}, relative to {name_some(results.data.parts[-1:])}."
    ]
    for term, rows in found.groupby(level="term", sort=False):
        parts, rises = rows.index.get_level_values("part"), rows["log2_fold"].to_numpy() > 0
        changes = [
            f"{name_some(parts[which], 8)} {verb}{'s' if which.sum() == 1 else ''}"
            for verb, which in (("rise", rises), ("fall", ~rises))
            if which.any()
        ]
        sentences.append(f"With {term}, {', and '.join(changes)}.")
    more = f"Clear means a false discovery figure of at most {FALSE_DISCOVERY:.0%}."
    more += "" if plain is None else f" The folds without the cap show {len(discoveries(plain))}."
    yield Finding("Effects", " ".join(sentences), more)
    yield from _spread(results) if results.fits else ()


def _spread(results: Results) -> Iterator[Finding]:
    """The exponents of a more variable group are all smaller, whatever its shares are."""
    assert results.design is not None
    coef, se, *_ = coefficients(results.fits[most_trusted(results.fits)], 0.95, results.contrasts)
    for name, z in zip(Contrasts.of(results.design, results.contrasts).names, coef / se, strict=True):
        direction = np.sign(z[-1])
        if np.mean(direction * z > 0) >= 0.75 and min(np.median(direction * z), abs(z[-1])) > 2:
            vary = "less" if direction > 0 else "more"
            line = f"With {name} the spread differs: the shares vary {vary} from sample to sample."
            yield Finding("Effects", line, "That moves the model's coefficients together, and is no fold.")


def pair_findings(results: Results) -> Iterator[Finding]:
    found = results.interactions()
    if not found or found[method := most_trusted(found)].empty:
        return
    clear = discoveries(found[method]).sort_values("z", key=np.abs, ascending=False)
    count = plural(len(clear), "clear pair") if len(clear) else "no clear pair"
    sentences = [f"The {TITLES[method]} fit and the ranks show {count} among {len(found[method])}."]
    for opening, rows in (
        ("Going together", clear[clear["z"] > 0]),
        ("Excluding each other", clear[clear["z"] < 0]),
    ):
        if pairs := [f"{name_some([first])} with {name_some([second])}" for first, second in rows.index[:3]]:
            more = f"; and {len(rows) - len(pairs)} more" if len(rows) > len(pairs) else ""
            sentences.append(f"{opening}: {'; '.join(pairs)}{more}.")
    yield Finding("Pairs", " ".join([*sentences, *(_provisional(results, method) if len(clear) else ())]))


def _provisional(results: Results, method: str) -> Iterator[str]:
    if method in results.posteriors and any(doubts(results.posteriors[method], mild=False)):
        yield f"But the {TITLES[method]} posterior fails a check: see the doubts."
