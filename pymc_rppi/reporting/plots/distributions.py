"""The fitted distributions against the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from scipy.ndimage import gaussian_filter

from pymc_rppi.comparison.methods import LIKELIHOODS
from pymc_rppi.comparison.points import admissible_point, posterior_mean
from pymc_rppi.comparison.results import Results
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.batches import draw_rows
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError, quietly
from pymc_rppi.reporting.plots.canvas import COLOURS, Canvas, NoFigure, labels, legend_above
from pymc_rppi.sampling.datatrees import values_in
from pymc_rppi.sampling.titles import TITLES

_ESTIMATE = "robust_alr_sme"
_PREDICTIVE_DRAWS, _SIMULATED = 200, 10_000


def predictive(results: Results) -> Figure:
    data, totals = results.data, results.data.require_counts("Prediction").sum(axis=1)
    bands = {}
    for method in (name for name in LIKELIHOODS if name in results.posteriors):
        counts = values_in(results.posteriors[method], "posterior_predictive", "counts")
        counts = counts.reshape(-1, *counts.shape[2:])
        bands[method] = counts[:: max(1, len(counts) // _PREDICTIVE_DRAWS)]
    robust = None
    if _ESTIMATE in results.estimates:
        u = _simulated(results, _ESTIMATE)
        depth = np.resize(totals, len(u))
        robust = np.random.default_rng(0).multinomial(depth, u) / depth[:, None]
    if not bands and robust is None:
        raise NoFigure("Predicted counts need a latent posterior or the robust estimate.")
    rows = -(-len(data.parts) // 3)
    heights = [0.6 + 2.1 * rows, 0.8 + 0.24 * len(data.parts)]
    figure = Canvas(8, sum(heights))
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=heights).ravel()
    axes = above.subplots(rows, 3, squeeze=False, sharey=True).ravel()
    for j, (axis, name) in enumerate(zip(axes, labels(data.parts), strict=False)):
        shares = {method: counts[..., j] / totals for method, counts in bands.items()}
        _cumulative(axis, data.proportions[:, j], shares, None if robust is None else robust[:, j])
        axis.set_title(name, fontsize=9)
        axis.set_ylabel("" if j % 3 else "cumulative")
    for axis in axes[len(data.parts) :]:
        axis.remove()
    above.supxlabel("share of the part (square-root scale)", fontsize=10)
    _zeros(below.subplots(), results, bands, robust)
    legend_above(above, axes[0].get_legend_handles_labels()[0], 2)
    return figure


def ternary(results: Results, parts: Sequence[str] | None = None) -> Figure:
    data = results.data
    if len(data.parts) < 3:
        raise NoFigure("A ternary plot needs at least three parts.")
    if parts is None:
        pair = sorted(np.argsort(data.proportions.mean(axis=0)[:-1])[-2:])
    elif isinstance(parts, str) or len(set(parts) & set(data.parts)) != 2 or len(parts) != 2:
        raise InputError(f"parts must name two of {name_some(data.parts, 15)}; got {parts!r}.")
    else:
        pair = [data.parts.index(part) for part in parts]
    if not (methods := [method for method in (_ESTIMATE, *LIKELIHOODS) if method in results.fits]):
        raise NoFigure("A ternary plot needs a latent posterior or the robust estimate.")
    figure, names = Canvas(8, 1 + 7 / max(2, len(methods))), labels(data.parts, 20)
    points, dropped = _corners(data.proportions[:, pair]), np.zeros(len(data), bool)
    if _ESTIMATE in results.estimates:
        dropped[results.estimates[_ESTIMATE].dropped] = True
    for axis, method in zip(figure.subplots(1, len(methods), squeeze=False)[0], methods, strict=True):
        _shade(axis, _corners(_simulated(results, method)[:, pair]), COLOURS[method])
        size = 3 if len(data) < 300 else 1.5
        axis.plot(*points[:, ~dropped], ".", color="black", markersize=size, label="sample")
        axis.plot(
            *points[:, dropped], "x", color="black", markersize=4, label="dropped by robust score matching"
        )
        axis.text(0, -0.03, "the rest", va="top", fontsize=8)
        axis.text(1, -0.03, names[pair[0]], ha="right", va="top", fontsize=8)
        axis.text(0.5, 0.88, names[pair[1]], ha="center", va="bottom", fontsize=8)
        axis.set(aspect="equal", xlim=(-0.03, 1.03), ylim=(-0.15, 1.02))
        axis.set_axis_off()
        axis.set_title(TITLES[method], fontsize=10)
    legend_above(figure, list(axis.lines), 2)
    figure.legends[0].set_title("Shaded: 50%, 90% and 99% of the fitted compositions, on square-root scales")
    return figure


def _simulated(results: Results, method: str) -> Array:
    """Compositions from a fit, which go through the samples' covariates in order, again and again."""
    if (what := f"{method} simulation") not in results.computed:
        fit = results.estimates.get(method)
        point = posterior_mean(results.posteriors[method]) if fit is None else admissible_point(fit)
        alpha = np.resize(point.alpha_for(results.design), (_SIMULATED, len(point.alpha)))
        with quietly():
            results.computed[what] = draw_rows(
                point.A, alpha, np.random.default_rng(0), results.arguments.power
            )
    return results.computed[what]


def _cumulative(axis: Any, observed: Array, predicted: dict[str, Array], robust: Array | None) -> None:
    grid = np.linspace(0, np.sqrt(min(1, 1.05 * observed.max())), 200) ** 2

    def ecdf(values: Array) -> Array:
        return np.searchsorted(np.sort(values), grid, side="right") / len(values)

    for method, draws in predicted.items():
        band = np.quantile([ecdf(draw) for draw in draws], [0.025, 0.975], axis=0)
        label = f"{TITLES[method]} fit, 95% band"
        axis.fill_between(
            grid, *band, step="post", color=COLOURS[method], alpha=0.3, linewidth=0, label=label
        )
    if robust is not None:
        axis.step(grid, ecdf(robust), where="post", color=COLOURS[_ESTIMATE], label=TITLES[_ESTIMATE])
    axis.step(grid, ecdf(observed), where="post", color="black", linewidth=1, label="observed")
    axis.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    axis.set_xticks(sorted({float(f"{tick:.1g}") for tick in grid[[0, 55, 115, 175]]}))
    axis.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{100 * x:g}%"))
    axis.set(xlim=(0, grid[-1]), ylim=(0, 1.02))
    axis.tick_params(labelsize=8)


def _zeros(axis: Any, results: Results, predicted: dict[str, Array], robust: Array | None) -> None:
    y = np.arange(len(results.data.parts))
    for k, (method, counts) in enumerate(predicted.items()):
        band = np.quantile((counts == 0).mean(axis=1), [0.025, 0.975], axis=0)
        offset = 0.36 * (k - (len(predicted) - 1) / 2)
        axis.hlines(y + offset, *band, color=COLOURS[method], alpha=0.4, linewidth=5)
    if robust is not None:
        axis.plot(
            (robust == 0).mean(axis=0),
            y,
            "|",
            color=COLOURS[_ESTIMATE],
            markersize=12,
            markeredgewidth=2,
        )
    axis.plot((results.data.proportions == 0).mean(axis=0), y, "o", color="black", markersize=4)
    axis.set_yticks(y, labels(results.data.parts, 60), fontsize=9)
    axis.set(ylim=(len(y) - 0.5, -0.5), xlim=(-0.02, 1), xlabel="share of samples in which the part is zero")


def _shade(axis: Any, draws: Array, colour: str) -> None:
    """The smallest regions that hold 50%, 90% and 99% of the draws."""
    mass, x, y = np.histogram2d(draws[0], draws[1], bins=110, range=[[-0.03, 1.03], [-0.03, 0.9]])
    mass = gaussian_filter(mass, 2)
    ordered = np.sort(mass.ravel())
    levels = np.unique(np.interp([0.01, 0.1, 0.5, 1], np.cumsum(ordered) / ordered.sum(), ordered))
    shades = [to_rgba(colour, alpha) for alpha in (0.18, 0.42, 0.8)]
    filled = axis.contourf((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, mass.T, levels, colors=shades)
    [outline] = axis.fill([0, 1, 0.5], [0, 0, np.sqrt(0.75)], fill=False, linewidth=0.8)
    filled.set_clip_path(outline)


def _corners(pair: Array) -> Array:
    """Ternary coordinates of two shares and the rest, after a square root that opens up the edges."""
    roots = np.sqrt(np.column_stack([pair, np.maximum(1 - pair.sum(axis=1), 0)]))
    first, second, _ = (roots / roots.sum(axis=1, keepdims=True)).T
    return np.array([first + second / 2, second * np.sqrt(0.75)])
