"""The tables as the terminal and the report show them: narrow, as text, and with short labels."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rppi.comparison import tables
from pymc_rppi.comparison.methods import BASELINES, ESTIMATORS, LOO, ROBUST, most_trusted
from pymc_rppi.comparison.results import Results
from pymc_rppi.data.labels import shorten
from pymc_rppi.reporting.text import as_text, fold_text, short, starred
from pymc_rppi.sampling.titles import TITLES

# Results of format 3 scored the robust latent fit with the power that they did not use.
SCORED = TITLES | BASELINES | {"other_power": "robust latent, other power"}
_COLUMN_TITLES = {
    "r_hat": "R-hat",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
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
            kind = "Robust" if method in ROBUST else "Plain"
            yield Display(
                f"{kind} fits: estimates, posterior means (sds), and their shift in combined sds",
                pd.DataFrame(shown),
            )


def _diagnostics(results: Results, table: pd.DataFrame) -> Iterator[Display]:
    shown = as_text(table).replace("inf", "unknown").rename(columns=_COLUMN_TITLES)
    shown.insert(0, "prior", [results.posteriors[method].attrs["prior"] for method in table.index])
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
            named = pd.DataFrame(shown).rename(index=lambda name: SCORED[name.removesuffix(LOO)])
            yield Display(f"Log probability of held-out counts: {title}", named)


def _effects(results: Results, table: pd.DataFrame) -> Iterator[Display]:
    """A table of the robust folds for each term, and the sd of the subjects' intercepts."""
    folds, parts = results.folds(), results.data.parts
    for term, rows in () if folds is None else folds.groupby(level="term", sort=False):
        cells = fold_text(rows).droplevel("term").rename(index=lambda name: shorten(name, parts))
        yield Display(f"Robust folds of {term}", cells)
    sds = {
        TITLES[method]: _with_error(*(x(("chain", "draw")).to_series() for x in (sd.mean, sd.std)))
        for method, tree in results.posteriors.items()
        if (sd := tree["posterior"].dataset.get("subject_sd")) is not None
    }
    if sds:
        shown = pd.DataFrame(sds).rename(index=lambda name: shorten(name, parts))
        yield Display("subject_sd: the sd of the subjects' intercepts, as posterior means (sds)", shown)


def _interactions(results: Results, table: pd.DataFrame) -> Iterator[Display]:
    """By the most trusted fit, the clearest first."""
    method = most_trusted(table.index.unique("method"))
    rows = table.loc[method].sort_values("z", key=np.abs, ascending=False)
    shown = {
        "strength": rows["strength"].map(short),
        "95% interval": rows["lower"].map(short) + " to " + rows["upper"].map(short),
        **{name.replace("_", " "): rows[name].map("{:+.1f}".format) for name in ("model_z", "rank_z")},
        "false discovery": starred(rows["false_discovery"]),
    }
    pairs = pd.Index([shorten(", ".join(pair), results.data.parts) for pair in rows.index], name="pair")
    yield Display(
        f"Pairs, by the {TITLES[method]} fit; only those with a star count",
        pd.DataFrame(shown).set_axis(pairs),
    )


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
    yield Display(
        f"Weights and influence{which}", shown.replace("inf", "unknown").rename(columns=_COLUMN_TITLES)
    )
    if results.scores is not None:
        scores = results.scores.filter(list(TITLES)).iloc[first].rename(columns=TITLES)
        yield Display("Their held-out scores", scores.map("{:.1f}".format))


def _with_error(values: pd.Series, errors: pd.Series, form: Callable[[float], str] = short) -> pd.Series:
    cells = [f"{form(value)} ({form(error)})" for value, error in zip(values, errors, strict=True)]
    return pd.Series(cells, values.index, dtype=object)
