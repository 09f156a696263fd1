"""What all the figures share: the canvas, labels that are drawn as text, and scales."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, NullLocator, SymmetricalLogLocator

from pymc_rppi.data.short_labels import key_lines, short_labels
from pymc_rppi.errors import InputError
from pymc_rppi.reporting.text import fold_name


class NoFigure(InputError):
    """These results have nothing for the figure to show."""


class Canvas(Figure):
    """A figure that a notebook shows without pyplot."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        return rendered(self, "png", dpi=80)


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


def add_key(figure: Figure, parts: Sequence[str]) -> None:
    if lines := key_lines(parts):
        figure.set_figheight(figure.get_figheight() + 0.12 * len(lines))
        text = "\n".join(literal(line, 200) for line in lines)
        figure.supxlabel(text, x=0.01, ha="left", fontsize=7, family="monospace")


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
