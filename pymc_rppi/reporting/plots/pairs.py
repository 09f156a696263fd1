"""The interactions of the pairs of parts."""

import numpy as np
from matplotlib.figure import Figure

from pymc_rppi.comparison.methods import most_trusted
from pymc_rppi.comparison.results import Results
from pymc_rppi.reporting.plots.canvas import Canvas, NoFigure, labels
from pymc_rppi.reporting.text import FALSE_DISCOVERY
from pymc_rppi.sampling.titles import TITLES


def interactions(results: Results) -> Figure:
    found, names = results.interactions(), labels(results.data.parts[:-1])
    if not found or len(names) < 2:
        raise NoFigure(
            "There are no interactions to show: they need a fit, and two parts beside the reference."
        )
    method = most_trusted(found)
    table, size, (i, j) = found[method], len(names) - 1, np.triu_indices(len(names), 1)
    cells, clear = np.full((size, size), np.nan), table["false_discovery"].to_numpy() <= FALSE_DISCOVERY
    cells[j - 1, i], largest = table["strength"], table["strength"].abs().max() + 1e-12
    figure = Canvas(8, min(3.2 + 0.4 * size, 8))
    axis = figure.subplots()
    opacity = np.zeros(cells.shape)
    opacity[j - 1, i] = np.where(clear, 1, 0.3)
    image = axis.imshow(cells, cmap="RdBu", vmin=-largest, vmax=largest, alpha=opacity)
    axis.plot(i[clear], j[clear] - 1, "*", color="black", markeredgecolor="white", markersize=12)
    axis.set_xticks(range(size), names[:-1], rotation=90, fontsize=9, linespacing=0.95)
    axis.set_yticks(range(size), names[1:], fontsize=9, linespacing=0.95)
    axis.spines[:].set_visible(False)
    axis.set_title(
        f"The {TITLES[method]} fit; only the starred pairs, which the ranks show too, count", fontsize=10
    )
    figure.colorbar(image, shrink=0.8, label="strength: below 0, the parts exclude each other")
    return figure
