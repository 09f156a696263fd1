"""How well each fit and baseline predicts held-out samples."""

from matplotlib.figure import Figure

from pymc_rppi.comparison import tables
from pymc_rppi.comparison.methods import LOO, METHODS
from pymc_rppi.comparison.results import Results
from pymc_rppi.reporting.displays import SCORED
from pymc_rppi.reporting.plots.canvas import COLOURS, Canvas, NoFigure, symmetric_log


def scores(results: Results) -> Figure:
    table = tables.predictive(results)
    table = table.loc[[name for name in table.index if not name.endswith(LOO)]].sort_values("elpd")
    if table.empty:
        raise NoFigure("There are no held-out scores to show.")
    figure = Canvas(6.5, 0.9 + 0.33 * len(table))
    axis = figure.subplots()
    for row, (name, gap, error) in enumerate(table[["elpd_diff", "diff_se"]].itertuples()):
        colour = COLOURS[name] if name in METHODS else "black"
        axis.errorbar(gap, row, xerr=2 * error, fmt="o", color=colour, linewidth=1.5)
    titles = [SCORED[name] for name in table.index]
    axis.set_yticks(range(len(table)), titles, fontsize=10)
    axis.set_ylim(-0.6, len(table) - 0.4)
    axis.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    if table["elpd_diff"].min() < -10 * len(
        results.data
    ):  # a robust fit gives outliers almost no probability
        symmetric_log(axis, axis.xaxis)
    axis.set_xlabel("held-out log probability, less the best", fontsize=10)
    return figure
