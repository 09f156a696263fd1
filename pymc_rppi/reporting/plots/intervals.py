"""The intervals of every fit, side by side: of the parameters, and of the covariates' effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pymc_rppi.answers.scalars import PARAMETERS, QUANTILES, figures
from pymc_rppi.comparison.results import Results
from pymc_rppi.data.labels import shorten
from pymc_rppi.density.parameters import Array
from pymc_rppi.reporting.plots.canvas import (
    ROW,
    Canvas,
    NoFigure,
    Series,
    label_rows,
    labels,
    legend_above,
    literal,
    symmetric_log,
)

MOST_ROWS, MOST_TERMS = 36, 12  # of a panel; that get panels


def forest(results: Results) -> Figure:
    if not results.fits:
        raise NoFigure("No method could be fitted, so there are no parameters to show.")
    estimates = {method: figures(fit, PARAMETERS) for method, fit in results.estimates.items()}
    tables = estimates | results.figures()
    points = {method: table["mean"] for method, table in estimates.items()}
    return forest_of({method: tables[method] for method in results.fits}, results.data.parts, points)


def forest_of(
    tables: Mapping[str, pd.DataFrame], parts: Sequence[str], points: Mapping[str, pd.Series] | None = None
) -> Figure:
    """From each fit's `figures`, and any point estimates."""
    last, series, diagonal = list(tables.values())[-1], Series.of(tables), {f"A[{x}, {x}]" for x in parts}
    panels: dict[str, list[str]] = {}
    for label in sorted(last.index, key=lambda label: not label.startswith("beta")):
        name, bracket, _ = label.partition("[")
        name = "beta" if label == "beta_ref" else name if bracket else "single parameters"
        of_A = "diagonal of A" if label in diagonal else "interactions in A" if parts else "A"
        panels.setdefault(of_A if name == "A" else name, []).append(label)
    for title, rows in [panel for panel in panels.items() if len(panel[1]) > MOST_ROWS]:
        clearest = (last["mean"] / last["sd"])[rows].abs().nlargest(MOST_ROWS).index
        panels[f"the {MOST_ROWS} clearest of {len(rows)}: {title}"] = [
            x for x in panels.pop(title) if x in clearest
        ]
    heights = [len(rows) for rows in panels.values()]
    figure = Canvas(8, 0.7 + 0.65 * len(panels) + ROW * sum(heights))
    axes = figure.subplots(len(panels), 1, height_ratios=heights, squeeze=False).ravel()
    for axis, (title, rows) in zip(axes, panels.items(), strict=True):
        for name, own in series.items():
            lower, low, median, high, upper = tables[name].loc[rows, list(QUANTILES)].to_numpy().T
            own.draw(axis, lower, median, upper)
            axis.hlines(own.positions(len(rows)), low, high, own.colour, linewidth=3.2)
            if points and name in points:
                axis.plot(points[name][rows], own.positions(len(rows)), "x", color=own.colour, zorder=4)
        inside = (x.split(", ")[0] + "]" if x in diagonal and x.count(", ") == 1 else x for x in rows)
        label_rows(axis, [literal(shorten(x.partition("[")[2][:-1] or x, parts), 32) for x in inside])
        axis.set_title(literal(title), fontsize=10)
        if rows[0].startswith("A["):
            symmetric_log(axis, axis.xaxis)
            axis.tick_params(labeltop=len(rows) > 12)
    estimate = (
        [Line2D([], [], color="black", marker="x", linestyle="", label="point estimate")] if points else []
    )
    legend_above(figure, [own.handle for own in series.values()] + estimate, 3)
    return figure


def effects(results: Results) -> Figure:
    if results.design is None:
        raise NoFigure("There are no effects without covariates: give compare a formula.")
    kinds = {"robust fold": results.folds(), "plain fold": results.folds(robust=False)}
    if not (folds := {name: table for name, table in kinds.items() if table is not None}):
        raise NoFigure(f"There are no folds to show. {' '.join(results.log.losses())}")
    sides = [("log2 fold", folds, Series.of(folds), ["fold_lower", "log2_fold", "fold_upper"])]
    if coefficients := results.effects():
        sides.append(("coefficient", coefficients, Series.of(coefficients), ["lower", "coef", "upper"]))
    terms, names = next(iter(folds.values())).index.unique("term"), labels(results.data.parts[:-1])
    figure = Canvas(8, 0.6 + len(terms[:MOST_TERMS]) * (0.9 + ROW * len(names)))
    grid = figure.subplots(
        len(terms[:MOST_TERMS]), len(sides), squeeze=False, width_ratios=[3, 2][: len(sides)]
    )
    for term, axes in zip(terms, grid, strict=False):
        for axis, (title, tables, series, columns) in zip(axes, sides, strict=True):
            values = np.array([table.loc[term][columns].to_numpy().T for table in tables.values()])
            for own, (lower, value, upper) in zip(series.values(), _closed(values), strict=True):
                own.draw(axis, lower, value, upper)
            _mark_open_ends(axis, list(series.values()), values)
            label_rows(axis, names if axis is axes[0] else [""] * len(names))
            axis.set_xlabel(f"{title}, with its 95% interval", fontsize=9)
        axes[0].set_title(literal(term), fontsize=10, loc="left", fontweight="bold")
    if len(terms) > MOST_TERMS:
        grid[0, -1].set_title(f"first {MOST_TERMS} of {len(terms)} terms", fontsize=9, loc="right")
    legend_above(figure, [own.handle for _, _, series, _ in sides for own in series.values()], 3)
    return figure


def _closed(values: Array) -> Array:
    """With the infinite ends of intervals a little beyond everything else."""
    finite = np.append(values[np.isfinite(values)], 0)
    margin = np.ptp(finite) / 10 + 0.1
    return values.clip(finite.min() - margin, finite.max() + margin)


def _mark_open_ends(axis: Any, series: list[Series], values: Array) -> None:
    for own, given, shown in zip(series, values, _closed(values), strict=True):
        for end, arrow in ((0, "<"), (2, ">")):
            if (rows := np.isinf(given[end])).any():
                axis.plot(shown[end, rows], own.positions(len(rows))[rows], arrow, color=own.colour)
