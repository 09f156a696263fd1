"""The sentences that read a comparison: the conclusions first, and then the details."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

import numpy as np

from pymc_rppi.errors import name_some
from pymc_rppi.estimators.solved import not_admissible
from pymc_rppi.reporting import tables
from pymc_rppi.reporting.agreement import APART, agreement_findings
from pymc_rppi.reporting.conclusions import effect_findings, pair_findings, prediction_findings
from pymc_rppi.reporting.draws import HIGH_PARETO_K
from pymc_rppi.reporting.methods import METHODS
from pymc_rppi.reporting.results import Results
from pymc_rppi.reporting.text import listed, plural, short
from pymc_rppi.sampling.doubts import doubts

_CONCLUSIONS = 3  # the topics that come before what is missing


def findings(results: Results, topics: dict[str, list[str]]) -> list[str]:
    """The sentences of `by_topic` in one list."""
    found = list(topics.values())
    return [*chain(*found[:_CONCLUSIONS]), *results.log.losses(), *chain(*found[_CONCLUSIONS:])]


def other_warnings(results: Results, topics: dict[str, list[str]]) -> list[str]:
    """The warnings, but for those of an estimate that is not admissible, of which a finding says more."""
    covered = tuple(map(not_admissible, results.estimates)) if topics["admissibility"] else ()
    return [note for note in results.log.notes if not note.startswith(covered)]


def by_topic(results: Results, sensitivity_threshold: float) -> dict[str, list[str]]:
    def say(topic: str, sentences: Callable[[Results], Iterator[str]]) -> list[str]:
        return results.log.attempt(f"finding on {topic}", lambda: list(sentences(results))) or []

    topics: dict[str, Callable[[Results], Iterator[str]]] = {
        "prediction": prediction_findings,
        "effects": effect_findings,
        "interactions": pair_findings,
        "accuracy": _accuracy,
        "admissibility": _admissibility,
        "outliers": _outliers,
        "agreement": agreement_findings,
        "influence": _influence,
        "priors": partial(_priors, threshold=sensitivity_threshold),
    }
    return {topic: say(topic, sentences) for topic, sentences in topics.items()}


def _accuracy(results: Results) -> Iterator[str]:
    for method, tree in results.posteriors.items():
        yield from doubts(method, tree)


def _admissibility(results: Results) -> Iterator[str]:
    table = tables.summary(results)
    for method, fit in results.estimates.items():
        if fit.admissible:
            continue
        sentence = f"The {METHODS[method].title} estimate is not admissible: {fit.fault}."
        if (nearest := table.get(f"{method}_nearest_admissible")) is not None:
            estimate, se = table[f"{method}_estimate"], fit.summary()["se"][table.index].to_numpy()
            most = np.argmax(np.abs(nearest - estimate).to_numpy() / np.maximum(se, 1e-300))
            sentence += (
                f" Its scores and simulations use the nearest admissible values, in which "
                f"{table.index[most]} moves most, from {short(estimate.iloc[most])} to "
                f"{short(nearest.iloc[most])}."
            )
        yield sentence


def _outliers(results: Results) -> Iterator[str]:
    n, robust = len(results.data), results.estimates.get("robust_alr_sme")
    if robust is not None and robust.weighting == "none":
        yield "Robust score matching is unweighted (c = 0), so it is the plain fit and resists no outliers."
    elif robust is not None:
        how = f"c = {robust.c:g}, on {name_some(robust.concentrated)}"
        how = "fixed weights" if robust.weighting == "fixed" else how
        dropped = f"{len(robust.dropped)} of {n} samples: {name_some(robust.outliers)}"
        sentence = f"Robust score matching ({how}) drops {dropped if robust.outliers else 'no sample'}."
        yield sentence + (f" {robust.weighting_reason}" if robust.weighting == "fixed" else "")
    if (probability := tables.outlier_probability(results)) is None:
        return
    flagged = np.flatnonzero(probability > 0.5)
    if not len(flagged):
        yield "The robust latent fit finds no sample more likely than not to be an outlier."
        return
    names = [results.data.samples[i] for i in flagged[np.argsort(-probability[flagged], kind="stable")]]
    sentence = (
        f"The robust latent fit finds {len(flagged)} of {n} samples more likely than not to be outliers: "
        f"{name_some(names)}."
    )
    if robust is not None and robust.outliers:
        sentence += (
            f" Robust score matching drops {np.isin(flagged, robust.dropped).sum() or 'none'} of them."
        )
    if "latent" in results.posteriors:
        moved = (np.abs(tables.shifts(tables.summary(results), "latent", "robust_latent")) > APART).sum()
        sentence += (
            f" Allowing for outliers moves {moved or 'none'} of the {len(results.parameters)} parameters of "
            f"the latent fit by over {APART:g} combined sds."
        )
    yield sentence


def _influence(results: Results) -> Iterator[str]:
    for method, loo in results.loo().items():
        title = METHODS[method].title
        if np.isinf(loo.pareto_k).all():
            yield f"The {title} posterior has too few draws to estimate Pareto k, or to trust its PSIS-LOO."
        elif loo.influential.any():
            worst_first = np.argsort(-loo.pareto_k)[: loo.influential.sum()]
            yield (
                f"The {title} posterior leans heavily on "
                f"{name_some((results.data.samples[i] for i in worst_first), 8)} (Pareto k above "
                f"{HIGH_PARETO_K}), so its PSIS-LOO score is optimistic."
            )


def _priors(results: Results, threshold: float) -> Iterator[str]:
    users: dict[str, list[str]] = {}
    for method in results.posteriors:
        users.setdefault(results.prior(method), []).append(METHODS[method].title)
    kinds = "; ".join(f"'{prior}' for {listed(titles)}" for prior, titles in users.items())
    sentences = [f"The prior is {kinds}."] if users else []
    found = {m: s for m, s in results.sensitivity().items() if np.isfinite(s.parameters).all()}
    if len(found) < len(results.sensitivity()):
        sentences.append("There are too few draws to measure the sensitivity to it.")
    if found:
        worst, coef = (np.max(values, axis=0) for values in zip(*found.values(), strict=True))
        names = results.parameters[np.argsort(-worst)[: (worst > threshold).sum()]]
        sentence = f"It shapes {len(names) or 'none'} of the {len(worst)} parameters"
        if len(coef):
            sentence += (
                f", and {(coef > threshold).sum() or 'none'} of the {plural(len(coef), 'coefficient')},"
            )
        sentence += f" in one posterior or more (sensitivity above {threshold:g})"
        sentences.append(sentence + (f", most of all {name_some(names[:3])}." if len(names) else "."))
    if sentences:
        yield " ".join(sentences)
