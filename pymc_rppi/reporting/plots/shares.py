"""The shares that the model expects against the data's own, group by group."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pymc_rppi.answers.fits import Observed, observed_in
from pymc_rppi.answers.mean_shares import shares_of_groups
from pymc_rppi.comparison.methods import LIKELIHOODS
from pymc_rppi.comparison.results import Results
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
)

_MOST_GROUPS, _DRAWS = 12, 50  # of each chain
_OBSERVED: dict[str, Any] = {
    "color": "k",
    "marker": "|",
    "markersize": 18,
    "ls": "",
    "label": "observed mean",
}
_KEPT: dict[str, Any] = _OBSERVED | {"marker": "x", "markersize": 6, "label": "the same without outliers"}


def shares(results: Results) -> Figure:
    return shares_of({name: tree for name, tree in results.posteriors.items() if name in LIKELIHOODS}, {})


def shares_of(trees: Mapping[str, Any], models: Mapping[str, Any]) -> Figure:
    if not trees:
        raise NoFigure("The model's shares need a latent posterior.")
    observed, series = observed_in(list(trees.values())[-1]), Series.of(trees)
    groups, names, kept = _groups(observed), labels(observed.parts), None
    columns, rows = min(len(groups), 3), -(-len(groups) // 3)
    figure = Canvas(8, 0.9 + rows * (0.7 + ROW * len(names)))
    axes = figure.subplots(rows, columns, squeeze=False, sharex=True).ravel()
    for name, tree in trees.items():
        thinned = tree.copy()
        thinned["posterior"] = (
            tree["posterior"].to_dataset().thin(draw=-(-tree["posterior"].sizes["draw"] // _DRAWS))
        )
        expected = shares_of_groups(
            thinned, models.get(name), list(groups.values()), np.random.default_rng(0)
        )
        for axis, draws in zip(axes, expected, strict=False):
            series[name].draw(axis, *np.quantile(draws, [0.025, 0.5, 0.975], axis=0))
        if "outlier_probability" in tree["posterior"]:
            kept = 1 - tree["posterior"]["outlier_probability"].mean(("chain", "draw")).values + 1e-12
    for k, (axis, (title, members)) in enumerate(zip(axes, groups.items(), strict=False)):
        u = observed.proportions[members]
        axis.plot(u.mean(axis=0), range(len(names)), **_OBSERVED)
        if kept is not None:
            axis.plot(np.average(u, axis=0, weights=kept[members]), range(len(names)), **_KEPT)
        axis.set_xscale("log", nonpositive="mask")
        narrow = np.ptp(np.log10(observed.proportions.mean(axis=0).clip(1e-9))) < 1.5
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        axis.tick_params(labelbottom=True, labelsize=8)
        axis.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{100 * x:g}%"))
        axis.xaxis.set_minor_formatter(NullFormatter())
        label_rows(axis, [""] * len(names) if k % 3 else names, zero=False)
        axis.set_title(literal(f"{title} ({members.sum()} samples)", 30), fontsize=9)
    for axis in axes[len(groups) :]:
        axis.remove()
    figure.supxlabel("mean share, with the model's 95% interval", fontsize=10)
    marks = [Line2D([], [], **style) for style in [_OBSERVED] + [_KEPT] * (kept is not None)]
    legend_above(figure, [own.handle for own in series.values()] + marks, 4)
    return figure


def _groups(observed: Observed) -> dict[str, Array]:
    """A mask for each level, and for the lowest and the highest third of each number."""
    if observed.design is None:
        return {"all": np.ones(len(observed.proportions), bool)}
    masks = observed.design.members()
    for name, values in observed.design.numbers.items():
        low, high = np.quantile(values, [1 / 3, 2 / 3])
        masks |= {f"low {name}": values <= low, f"high {name}": values >= high}
    return dict(list(masks.items())[:_MOST_GROUPS])
