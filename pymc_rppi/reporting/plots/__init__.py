"""The figures of a comparison. They are not registered with pyplot, so they need no display."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from pymc_rppi.comparison.results import Results
from pymc_rppi.reporting.plots import distributions, intervals, pairs, robustness, scores, shares
from pymc_rppi.reporting.plots.canvas import rendered, with_key

__all__ = ["FIGURES", "rendered", "standalone"]

FIGURES: dict[str, Callable[..., Figure]] = {
    "scores": scores.scores,
    "effects": intervals.effects,
    "forest": intervals.forest,
    "interactions": pairs.interactions,
    "outliers": robustness.outliers,
    "weights": robustness.weights,
    "path": robustness.path,
    "shares": shares.shares,
    "predictive": distributions.predictive,
    "ternary": distributions.ternary,
}
_WITHOUT_PARTS = ("outliers", "weights", "scores")


def standalone(name: str, results: Results, *arguments: Any) -> Figure:
    """A figure with its own key to any short labels. The report has one key for all."""
    figure = FIGURES[name](results, *arguments)
    return figure if name in _WITHOUT_PARTS else with_key(figure, results.data.parts)
