"""The intervals of every method, side by side: of the parameters, and of the covariates' effects."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pymc_rppi.data.short_labels import short_labels
from pymc_rppi.density.parameters import Array, entry_order
from pymc_rppi.reporting import tables
from pymc_rppi.reporting.draws import parameter_draws
from pymc_rppi.reporting.methods import METHODS
from pymc_rppi.reporting.plots.canvas import Canvas, NoFigure, labels, legend_above, literal, symmetric_log
from pymc_rppi.reporting.results import Results
from pymc_rppi.reporting.text import COEFFICIENT, FOLD, Headline

MOST_INTERACTIONS, MOST_TERMS = 36, 12
_ROW = 0.4  # inches
_OBSERVED: dict[str, Any] = {"color": "k", "marker": "|", "markersize": 20, "ls": "", "label": "observed"}


def forest(results: Results) -> Figure:
    table, names = tables.summary(results), short_labels(results.data.parts)
    quantiles = {
        method: np.quantile(parameter_draws(tree), [0.025, 0.25, 0.5, 0.75, 0.975], axis=(0, 1))
        for method, tree in results.posteriors.items()
    }
    d = len(names) - 1
    entries = [
        names[i] if i == j else f"{names[i]}, {names[j]}" for i, j in zip(*entry_order(d), strict=True)
    ]
    pairs, title = np.arange(d, len(entries)), "interactions in A"
    if len(pairs) > MOST_INTERACTIONS:
        method = results.choose(None)
        z = table[f"{method}_mean"] / table[f"{method}_sd"] if quantiles else table[f"{method}_estimate"]
        title = f"the {MOST_INTERACTIONS} clearest of {len(pairs)} interactions ({METHODS[method].title} fit)"
        pairs = np.sort(pairs[np.argsort(-np.abs(z.to_numpy()[pairs]))[:MOST_INTERACTIONS]])
    panels = {"beta": np.arange(len(entries), len(table)), "diagonal of A": np.arange(d), title: pairs}
    panels = {title: rows for title, rows in panels.items() if len(rows)}
    heights = [len(rows) for rows in panels.values()]
    figure, offsets = Canvas(8, 0.7 + 0.65 * len(panels) + _ROW * sum(heights)), _offsets(results.fits)
    axes = figure.subplots(len(panels), 1, height_ratios=heights, squeeze=False).ravel()
    for axis, (title, rows) in zip(axes, panels.items(), strict=True):
        for method, offset in offsets.items():
            y, colour = np.arange(len(rows)) + offset, METHODS[method].colour
            if method in quantiles:
                lowest, low, median, high, highest = quantiles[method][:, rows]
                _draw(axis, y, lowest, median, highest, method)
                axis.hlines(y, low, high, colour, linewidth=3.2)
            if method in results.estimates:
                axis.plot(table[f"{method}_estimate"].to_numpy()[rows], y, "x", color=colour, zorder=4)
        _rows(axis, [literal([*entries, *names][row], 32) for row in rows])
        axis.set_title(title, fontsize=10)
        if title != "beta":
            symmetric_log(axis, axis.xaxis)
            axis.tick_params(labeltop=len(rows) > 12)
    estimate = Line2D([], [], color="black", marker="x", linestyle="", label="point estimate")
    legend_above(figure, [*_handles(offsets), estimate], 3)
    return figure


def effects(results: Results) -> Figure:
    if results.design is None:
        raise NoFigure("There are no effects without covariates: give compare a formula.")
    if not (found := results.effects()):
        raise NoFigure(f"No fit has effects to show. {' '.join(results.log.losses())}")
    first = next(iter(found.values()))
    terms, names, offsets = first.index.unique("term"), labels(results.data.parts[:-1]), _offsets(found)
    shown, heads = terms[:MOST_TERMS], list(dict.fromkeys([Headline.of(first), COEFFICIENT]))
    figure, handles = Canvas(8, 0.5 + len(shown) * (0.9 + _ROW * len(names))), _handles(offsets)
    grid = figure.subplots(len(shown), len(heads), squeeze=False, width_ratios=[3, 2][: len(heads)])
    for term, axes in zip(shown, grid, strict=True):
        for axis, head in zip(axes, heads, strict=True):
            for method, offset in offsets.items():
                lower, value, upper = (
                    found[method].loc[term][[head.lower, head.value, head.upper]].to_numpy().T
                )
                _draw(axis, np.arange(len(names)) + offset, lower, value, upper, method)
            _rows(axis, names if axis is axes[0] else [""] * len(names))
            axis.set_xlabel(f"{head.title}, with its 95% interval", fontsize=9)
        axes[0].set_title(literal(term), fontsize=10, loc="left", fontweight="bold")
        if FOLD in heads:
            axes[0].plot(first.loc[term, "observed_log2_fold"].to_numpy(), range(len(names)), **_OBSERVED)
    if len(shown) < len(terms):
        grid[0, -1].set_title(f"first {len(shown)} of {len(terms)} terms", fontsize=9, loc="right")
    legend_above(figure, handles + [Line2D([], [], **_OBSERVED)] * (FOLD in heads), 3)
    return figure


def _offsets(methods: Iterable[str]) -> dict[str, float]:
    """Where each method sits within a row."""
    methods = list(methods)
    return {method: 0.2 * (k - (len(methods) - 1) / 2) for k, method in enumerate(methods)}


def _draw(axis: Any, y: Array, lower: Array, centre: Array, upper: Array, method: str) -> None:
    # ArviZ's plot_forest makes an artist for each interval, which takes seconds for nine parts.
    axis.hlines(y, lower, upper, METHODS[method].colour, linewidth=1.2, label=method)
    axis.plot(centre, y, "o", color=METHODS[method].colour, markersize=4.5, markerfacecolor="white", zorder=3)


def _rows(axis: Any, names: Sequence[str]) -> None:
    for row in range(0, len(names), 2):
        axis.axhspan(row - 0.5, row + 0.5, color="0.955", zorder=0)
    axis.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    axis.set_yticks(range(len(names)), names, fontsize=9, linespacing=0.95)
    axis.set_ylim(len(names) - 0.5, -0.5)


def _handles(methods: Iterable[str]) -> list[Line2D]:
    return [
        Line2D([], [], color=METHODS[name].colour, linewidth=3, label=METHODS[name].title) for name in methods
    ]
