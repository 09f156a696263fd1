"""The tables as the terminal and the report show them: narrow, as text, and with short labels."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rppi.data.short_labels import shorten
from pymc_rppi.reporting import tables
from pymc_rppi.reporting.methods import BY_TRUST, ESTIMATORS, LOO, METHODS, most_trusted
from pymc_rppi.reporting.results import Results
from pymc_rppi.reporting.text import Headline, as_text, effect_text, short, starred
from pymc_rppi.sampling.titles import TITLES

_HEADINGS = {
    "r_hat": "R-hat",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "quadrature_error": "quadrature error",
    "mean_shift": "mean shift",
    "prior_sensitivity": "prior sensitivity",
    "robust_weight": "robust weight",
    "outlier_probability": "outlier probability",
    "pareto_k": "Pareto k",
    "robust_latent_pareto_k": "Pareto k, robust latent",
}
_MOST_SAMPLES = 50


class Display(NamedTuple):
    title: str
    table: pd.DataFrame


def of_tables(results: Results, found: Mapping[str, pd.DataFrame]) -> dict[str, list[Display]]:
    """The displays of each table. One that is absent, or cannot be laid out, has none."""
    layouts = {
        "summary": _parameters,
        "diagnostics": _diagnostics,
        "predictive": _predictive,
        "samples": _notable_samples,
        "effects": _effects,
        "interactions": _interactions,
    }

    def lay_out(name: str) -> list[Display]:
        return list(layouts[name](results, found[name])) if name in found else []

    return {
        name: results.log.attempt(f"display of the {name} table", partial(lay_out, name)) or []
        for name in layouts
    }


def _parameters(results: Results, summary: pd.DataFrame) -> Iterator[Display]:
    """A table for each estimator and its latent partner."""
    summary = summary.rename(index=lambda name: shorten(name, results.data.parts))
    for method in ESTIMATORS:
        other, shown = tables.partner(results, method), {}
        for figure in ("estimate", "nearest_admissible"):
            if f"{method}_{figure}" in summary:
                shown[figure.replace("_", " ")] = summary[f"{method}_{figure}"].map(short)
        for name in filter(None, (method, other)):
            if name in results.posteriors:
                title = "score matching" if name == method else TITLES[name]
                shown[title] = _with_error(summary[f"{name}_mean"], summary[f"{name}_sd"])
        if other and method in results.posteriors:
            shown["shift"] = summary[tables.contrast_columns(method, other)[0]].map("{:+.1f}".format)
        if shown:
            kind = "Robust" if METHODS[method].robust else "Plain"
            yield Display(f"{kind} fits: estimates, and posterior means (sds)", pd.DataFrame(shown))


def _diagnostics(results: Results, table: pd.DataFrame) -> Iterator[Display]:
    """`mean_shift` is what to judge the integration by. Results of format 1 have only `quadrature_error`."""
    old = table["mean_shift"].isna().any()
    shown = as_text(table.drop(columns="mean_shift" if old else "quadrature_error"))
    shown = shown.replace("inf", "unknown").rename(columns=_HEADINGS)
    shown.insert(0, "prior", [results.prior(method) for method in table.index])
    yield Display("Diagnostics", shown.rename(index=TITLES))


def _predictive(results: Results, table: pd.DataFrame) -> Iterator[Display]:
    """Scores of the two kinds go in two tables, since they are not to be compared."""
    trim = table["trimmed_samples"].iloc[0]
    for is_loo, title in ((False, "five-fold, at point estimates"), (True, "PSIS-LOO, over the posterior")):
        rows = table[table.index.str.endswith(LOO) == is_loo].sort_values("elpd", ascending=False)
        shown = {
            heading: _with_error(rows[value], rows[error], "{:.1f}".format)
            for heading, value, error in (
                ("total (se)", "elpd", "se"),
                ("from the best (se)", "elpd_diff", "diff_se"),
                (f"without its worst {trim} (se)", "trimmed_elpd", "trimmed_se"),
            )
        }
        if len(rows):
            named = pd.DataFrame(shown).rename(
                index=lambda name: results.choices.titles()[name.removesuffix(LOO)]
            )
            yield Display(f"Log probability of held-out counts: {title}", named)


def _effects(results: Results, table: pd.DataFrame) -> Iterator[Display]:
    """A table for each term by the most trusted fit, and then the z of every fit."""
    methods = [method for method in BY_TRUST if method in table.index.unique("method")]
    table = table.rename(index=lambda name: shorten(name, results.data.parts), level="part")
    for term, rows in table.loc[methods[0]].groupby(level="term", sort=False):
        yield Display(
            f"Effect of {term}, by the {TITLES[methods[0]]} fit", effect_text(rows).droplevel("term")
        )
    head = Headline.of(table)
    z = {TITLES[method]: table.loc[method][head.z].map("{:+.1f}".format).to_numpy() for method in methods}
    index = pd.Index([f"{term}: {part}" for term, part in table.loc[methods[0]].index], name="effect")
    yield Display(f"Each {head.title} over its standard error (z), by each fit", pd.DataFrame(z, index))


def _interactions(results: Results, table: pd.DataFrame) -> Iterator[Display]:
    """By the most trusted fit, the clearest first."""
    method = most_trusted(table.index.unique("method"))
    rows = table.loc[method].sort_values("z", key=np.abs, ascending=False)
    shown = {
        "strength": rows["strength"].map(short),
        "95% interval": rows["lower"].map(short) + " to " + rows["upper"].map(short),
        "false discovery": starred(rows["false_discovery"]),
        "z": rows["z"].map("{:+.1f}".format),
    }
    pairs = pd.Index([shorten(", ".join(pair), results.data.parts) for pair in rows.index], name="pair")
    yield Display(f"Interactions, by the {TITLES[method]} fit", pd.DataFrame(shown).set_axis(pairs))


def _notable_samples(results: Results, samples: pd.DataFrame) -> Iterator[Display]:
    """Those that a robust fit sets aside or that sway a latent fit, the clearest first."""
    flags = [found.influential for found in results.loo().values()]
    flags += [
        samples[name].to_numpy() > 0.5 for name in ("dropped", "outlier_probability") if name in samples
    ]
    votes = np.sum([np.zeros(len(samples)), *flags], axis=0)
    rows = np.argsort(-votes, kind="stable")[: np.count_nonzero(votes)]
    if not len(rows):
        return
    first = rows[:_MOST_SAMPLES]
    which = (
        f" of the first {len(first)} of {len(rows)}; samples.csv has all" if len(rows) > len(first) else ""
    )
    shown = as_text(samples.filter(regex="^(?!.*loo_elpd)").iloc[first])
    yield Display(f"Weights and influence{which}", shown.replace("inf", "unknown").rename(columns=_HEADINGS))
    if results.scores is not None:
        scores = results.scores.filter(list(TITLES)).iloc[first].rename(columns=TITLES)
        yield Display("Their held-out scores", scores.map("{:.1f}".format))


def _with_error(values: pd.Series, errors: pd.Series, form: Callable[[float], str] = short) -> pd.Series:
    cells = [f"{form(value)} ({form(error)})" for value, error in zip(values, errors, strict=True)]
    return pd.Series(cells, values.index, dtype=object)
