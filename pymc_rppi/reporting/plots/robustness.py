"""What the robust fits do to each sample, and how much the choice of c matters."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from pymc_rppi.answers.draws import HIGH_PARETO_K
from pymc_rppi.comparison import tables
from pymc_rppi.comparison.results import PATH, Results
from pymc_rppi.density.parameters import Array
from pymc_rppi.reporting.plots.canvas import COLOURS, Canvas, NoFigure, labels, legend_above, symmetric_log

_LEAST_WEIGHT, _HIGHEST_K, _MOST_NAMED = 1e-6, 5, 12


def weights(results: Results) -> Figure:
    table = tables.samples(results)
    if not {"robust_weight", "pareto_k"} <= set(table):
        raise NoFigure("Weights against Pareto k need the robust estimate and the latent posterior.")
    if np.isinf(table["pareto_k"]).all():
        raise NoFigure("The latent posterior has too few draws to estimate Pareto k.")
    k = np.minimum(table["pareto_k"].to_numpy(), _HIGHEST_K)
    return _against_weights(table, k, HIGH_PARETO_K, "Pareto k in the latent fit")


def outliers(results: Results) -> Figure:
    table = tables.samples(results)
    if not {"robust_weight", "outlier_probability"} <= set(table):
        raise NoFigure(
            "Outlier probabilities against weights need the robust estimate and the robust latent fit."
        )
    probability = table["outlier_probability"].to_numpy()
    figure = _against_weights(table, probability, 0.5, "outlier probability in the robust latent fit")
    figure.axes[0].set_ylim(-0.04, 1.04)
    return figure


def path(results: Results) -> Figure:
    if (table := results.path) is None:
        usual = "There is no path over c: it needs the paper's weights, a concentrated part, and no formula."
        raise NoFigure(results.log.missing.get(PATH, usual))
    parts, figure = results.data.parts[:-1], Canvas(8, 6)
    axes = figure.subplots(2, 2, sharex=True).ravel()
    panels = {
        "beta": [f"beta[{part}]" for part in parts],
        "diagonal of A": results.parameters[: len(parts)],
        "trimmed KS statistic": [f"ks[{part}]" for part in parts],
    }
    lines: list[Any] = []
    for axis, (title, columns) in zip(axes, panels.items(), strict=False):
        lines = [
            axis.plot(table.index, table[column], f"{'os^'[j // 10 % 3]}-", markersize=3.5, label=name)[0]
            for j, (column, name) in enumerate(zip(columns, labels(parts), strict=True))
        ]
        axis.set_ylabel(title)
    symmetric_log(axes[1], axes[1].yaxis)
    axes[3].plot(table.index, table["effective_size"], "o-", color="black", markersize=3)
    axes[3].set(ylabel="effective sample size", ylim=(0, 1.05 * len(results.data)), xlabel="c")
    axes[2].set(xlabel="c", ylim=(0, None))
    c = results.estimates["robust_alr_sme"].c
    used = [axis.axvline(c, color="0.5", linestyle="--", label="c in use") for axis in axes]
    legend_above(figure, [*lines, used[0]], 3)
    return figure


def _against_weights(table: pd.DataFrame, y: Array, limit: float, title: str) -> Figure:
    weight = np.maximum(table["robust_weight"].to_numpy(), _LEAST_WEIGHT)
    dropped = table["dropped"].to_numpy()
    figure = Canvas(8, 4.5)
    axis = figure.subplots()
    for rows, marker, method, label in (
        (~dropped, "o", "latent", "kept"),
        (dropped, "D", "robust_alr_sme", "dropped by robust score matching"),
    ):
        axis.plot(weight[rows], y[rows], marker, color=COLOURS[method], alpha=0.6, markersize=5, label=label)
    legend_above(figure, list(axis.lines), 2)
    axis.axhline(limit, color="0.5", linestyle="--", linewidth=1)
    notable = np.flatnonzero(dropped | (y > limit))
    named = notable[np.lexsort([weight[notable], -y[notable]])][:_MOST_NAMED]
    # The names stand in a column beside the axes, where they hide no point and cannot overlap.
    for row, (i, name) in enumerate(zip(named, labels(list(table.index[named]), 24), strict=True)):
        line = {"arrowstyle": "-", "color": "0.8", "linewidth": 0.6, "relpos": (0, 0.5)}
        beside = 1.03, 0.97 - row / _MOST_NAMED
        axis.annotate(
            name,
            (weight[i], y[i]),
            beside,
            textcoords="axes fraction",
            fontsize=8,
            va="center",
            arrowprops=line,
            zorder=1,
        )
    axis.set(xscale="log", xlim=(_LEAST_WEIGHT / 2, 2), ylabel=title)
    axis.set_xlabel(f"robust weight over the largest (smaller ones are drawn at {_LEAST_WEIGHT:g})")
    axis.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    axis.minorticks_off()
    return figure
