"""What all the figures share: the canvas, labels that are drawn as text, and scales."""

import io
import re
import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullLocator, SymmetricalLogLocator

from pymc_rppi.data.labels import key_lines, short_labels
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError
from pymc_rppi.reporting.text import fold_name
from pymc_rppi.sampling.titles import TITLES

ROW = 0.4  # inches
COLOURS = {"alr_sme": "#8a8a8a", "robust_alr_sme": "#d55e00", "latent": "#0072b2", "robust_latent": "#009e73"}
COLOURS |= {"robust fold": "black", "plain fold": "#cc79a7"}
_OTHER_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#8a8a8a")


class NoFigure(InputError):
    """These results have nothing for the figure to show."""


class Canvas(Figure):
    """A figure that a notebook shows without pyplot."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=80)


class Series(NamedTuple):
    """The intervals of one fit: where they sit within each row, and how they look."""

    title: str
    offset: float
    colour: str

    @classmethod
    def of(cls, names: Collection[str]) -> dict[str, "Series"]:
        step, known = min(0.2, 0.8 / len(names)), COLOURS.keys() >= set(names)
        return {
            name: cls(
                TITLES.get(name, name),
                step * (k - (len(names) - 1) / 2),
                COLOURS[name] if known else _OTHER_COLOURS[k % len(_OTHER_COLOURS)],
            )
            for k, name in enumerate(names)
        }

    @property
    def handle(self) -> Line2D:
        return Line2D([], [], color=self.colour, linewidth=3, label=literal(self.title))

    def positions(self, rows: int) -> Array:
        return np.arange(rows) + self.offset

    def draw(self, axis: Any, lower: Array, centre: Array, upper: Array) -> None:
        # ArviZ's plot_forest makes an artist for each interval, which takes seconds for nine parts.
        y = self.positions(len(centre))
        axis.hlines(y, lower, upper, self.colour, linewidth=1.2, label=self.title)
        axis.plot(centre, y, "o", color=self.colour, markersize=4.5, markerfacecolor="white", zorder=3)


def label_rows(axis: Any, names: Sequence[str], zero: bool = True) -> None:
    for row in range(0, len(names), 2):
        axis.axhspan(row - 0.5, row + 0.5, color="0.955", zorder=0)
    if zero:
        axis.axvline(0, color="0.6", linewidth=0.8, zorder=1)
    axis.set_yticks(range(len(names)), names, fontsize=9, linespacing=0.95)
    axis.set_ylim(len(names) - 0.5, -0.5)


def rendered(figure: Figure, form: str, dpi: int = 130) -> bytes:
    """The bytes of a PNG, or of an SVG whose text the browser draws in its own fonts."""
    buffer = io.BytesIO()
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none"}):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=form, dpi=dpi)
    return buffer.getvalue()


def literal(text: str, width: int = 60) -> str:
    """Text that Matplotlib draws as it is, in lines of at most this width."""
    return fold_name(re.sub(r"[\x00-\x1f]", " ", text), width).replace("$", r"\$")


def labels(names: Sequence[str], width: int = 28) -> list[str]:
    return [literal(label, width) for label in short_labels(names)]


def with_key(figure: Figure, parts: Sequence[str]) -> Figure:
    """The figure, with a key to any short labels below it."""
    if lines := key_lines(parts):
        figure.set_figheight(figure.get_figheight() + 0.12 * len(lines))
        text = "\n".join(literal(line, 200) for line in lines)
        own = figure.get_supxlabel()
        figure.supxlabel(f"{own}\n{text}".lstrip(), x=0.01, ha="left", fontsize=7, family="monospace")
    return figure


def legend_above(figure: Figure | SubFigure, handles: Sequence[Any], columns: int) -> None:
    """Matplotlib 3.8 takes only handles that were drawn on this very figure or subfigure."""
    texts = [f" {handle.get_label()}" for handle in handles]  # or one that starts with "_" is hidden
    figure.legend(handles, texts, loc="outside upper center", ncols=columns, frameon=False, fontsize=9)


def symmetric_log(axes: Any, axis: Any) -> None:
    getattr(axes, f"set_{axis.axis_name}scale")("symlog", linthresh=1, linscale=0.6)
    locator = SymmetricalLogLocator(base=10, linthresh=10)
    locator.set_params(numticks=9)
    axis.set_major_locator(locator)
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(
        FuncFormatter(lambda x, _: f"{x:g}" if abs(x) < 1e4 else f"{x:.0e}".replace("e+0", "e"))
    )
    axis.set_tick_params(labelsize=9)
