"""The one list of findings that the short answer, `Comparison.findings` and the report all show."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from pymc_rppi.answers.draws import HIGH_PARETO_K
from pymc_rppi.answers.scalars import against
from pymc_rppi.comparison import tables
from pymc_rppi.comparison.results import Results
from pymc_rppi.data import Compositions, check_fittable
from pymc_rppi.data.compositions import notes_on
from pymc_rppi.data.labels import name_some
from pymc_rppi.errors import InputError, quietly
from pymc_rppi.estimators.solved import not_admissible
from pymc_rppi.formula.design import design_for
from pymc_rppi.limits import POSTERIOR_PARTS
from pymc_rppi.reporting import conclusions
from pymc_rppi.reporting.agreement import APART, agreement_findings
from pymc_rppi.reporting.text import HEADINGS, Finding, listed, short
from pymc_rppi.sampling.doubts import doubts
from pymc_rppi.sampling.titles import TITLES


def findings(results: Results, sensitivity_threshold: float) -> list[Finding]:
    """In the order of their headings. All are derived afresh from the data and the fits."""
    topics: dict[str, Callable[[Results], Iterator[Finding]]] = {
        "prediction": conclusions.verdict,
        "the model": conclusions.model_choice,
        "agreement": agreement_findings,
        "effects": conclusions.effect_findings,
        "pairs": conclusions.pair_findings,
        "outliers": _outliers,
        "the fits' checks": _doubts,
        "influence": _influence,
        "priors": partial(_priors, threshold=sensitivity_threshold),
    }
    found: list[Finding] = []
    for topic, say in topics.items():
        found += results.log.attempt(f"finding on {topic}", partial(list, say(results))) or []
    found += [Finding("Doubts", loss) for loss in results.log.losses()]
    return sorted(dict.fromkeys(found), key=lambda finding: HEADINGS.index(finding.heading))


def _doubts(results: Results) -> Iterator[Finding]:
    """Each is also given as a warning, in the same words. Those that fail a check come first."""
    data, trees = results.data, results.posteriors.values()
    said = [doubt for mild in (False, True) for tree in trees for doubt in doubts(tree, mild=mild)]
    with quietly() as of_input, suppress(InputError):
        check_fittable(Compositions(data, parts=data.parts), POSTERIOR_PARTS)  # a table warns only once
        design_for(data, results.design and results.design.formula)
    said += [note for note in of_input if note not in notes_on(data)]
    said += [note for fit in results.estimates.values() for note in fit.notes]
    # The calibration says only that an estimate is not admissible, and the finding below says more.
    covered = tuple(map(not_admissible, results.estimates))
    yield from (Finding("Doubts", doubt) for doubt in said if not doubt.startswith(covered))
    table = tables.summary(results)
    for method, fit in results.estimates.items():
        if (nearest := table.get(f"{method}_nearest_admissible")) is not None:
            estimate, se = table[f"{method}_estimate"], fit.summary()["se"].to_numpy()[: len(table)]
            most = np.argmax(np.abs(nearest - estimate).to_numpy() / np.maximum(se, 1e-300))
            yield Finding(
                "Doubts",
                f"The {TITLES[method]} estimate is not admissible: {fit.fault}.",
                f"Its scores and simulations use the nearest admissible values, in which {table.index[most]} "
                f"moves most, from {short(estimate.iloc[most])} to {short(nearest.iloc[most])}.",
            )


def _outliers(results: Results) -> Iterator[Finding]:
    n, robust = len(results.data), results.estimates.get("robust_alr_sme")
    if robust is not None and robust.weighting == "none":
        yield Finding("Outliers", "Robust score matching is unweighted (c = 0), and resists no outliers.")
    elif robust is not None:
        fixed = robust.weighting == "fixed"
        how = "fixed weights" if fixed else f"c = {robust.c:g}, on {name_some(robust.concentrated)}"
        dropped = f"{len(robust.dropped)} of {n} samples: {name_some(robust.outliers)}"
        line = f"Robust score matching ({how}) drops {dropped if robust.outliers else 'no sample'}."
        yield Finding("Outliers", line, robust.weighting_reason * fixed)
    if (probability := tables.outlier_probability(results)) is None:
        return
    flagged, figures = np.argsort(-probability, kind="stable")[: np.sum(probability > 0.5)], results.figures()
    if not len(flagged):
        yield Finding(
            "Outliers", "The robust latent fit finds no sample more likely than not to be an outlier."
        )
        return
    more = []
    if robust is not None and robust.outliers:
        more.append(
            f"Robust score matching drops {np.isin(flagged, robust.dropped).sum() or 'none'} of them."
        )
    if {"latent", "robust_latent"} <= figures.keys():
        moved = np.sum(against(figures["latent"], figures["robust_latent"])[0].abs() > APART)
        more.append(
            f"Allowing for outliers moves {moved or 'none'} of the {len(results.parameters)} parameters of "
            f"the latent fit by over {APART:g} combined sds."
        )
    names = name_some(results.data.samples[i] for i in flagged)
    line = f"The robust latent fit finds {len(flagged)} of {n} samples that are probably outliers: {names}."
    yield Finding("Outliers", line, " ".join(more))


def _influence(results: Results) -> Iterator[Finding]:
    for method, loo in results.loo().items():
        subject = f"The {TITLES[method]} posterior"
        if np.isinf(loo.pareto_k).all():
            yield Finding(
                "Details", f"{subject} has too few draws to estimate Pareto k, or to trust its PSIS-LOO."
            )
        elif loo.influential.any():
            names = name_some(
                (results.data.samples[i] for i in np.argsort(-loo.pareto_k)[: loo.influential.sum()]), 8
            )
            line = f"{subject} leans heavily on {names} (Pareto k above {HIGH_PARETO_K})"
            yield Finding("Details", f"{line}, so its PSIS-LOO score is optimistic.")


def _priors(results: Results, threshold: float) -> Iterator[Finding]:
    users: dict[str, list[str]] = {}
    for method, tree in results.posteriors.items():
        users.setdefault(tree.attrs["prior"], []).append(TITLES[method])
    if not users:
        return
    kinds, more = "; ".join(f"'{prior}' for {listed(titles)}" for prior, titles in users.items()), ""
    if found := [each for each in results.sensitivity().values() if np.isfinite(each).all()]:
        worst = pd.concat(found, axis=1).max(axis=1).sort_values(ascending=False)
        names = worst.index[worst > threshold]
        more = (
            f"It shapes {len(names) or 'none'} of the {len(worst)} parameters in one posterior or more "
            f"(sensitivity above {threshold:g})"
            + (f", most of all {name_some(names[:3])}." if len(names) else ".")
        )
    if len(found) < len(results.sensitivity()):
        more = f"There are too few draws to measure the sensitivity to it. {more}".rstrip()
    yield Finding("Details", f"The prior is {kinds}.", more)
