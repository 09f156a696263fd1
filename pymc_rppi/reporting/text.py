"""Numbers, rounded to what they can support, and lists, as short text."""

import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

FALSE_DISCOVERY = 0.05
_FORMATS = {
    r"r_hat": "{:.3f}",
    r"ess_\w+": "{:.0f}",
    r"\w*pareto_k|mean_shift|quadrature_error|prior_sensitivity|outlier_probability": "{:.2f}",
}


def short(value: float, digits: int = 3) -> str:
    """A few significant figures, without an exponent where that is readable."""
    if np.isnan(value):
        return "-"
    text = f"{value:.{digits}g}"
    return f"{float(text):.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else text


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(words: Sequence[str], conjunction: str = "and") -> str:
    return f" {conjunction} ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def fold_name(name: str, width: int, indent: str = "") -> str:
    """A name in lines of at most this width, broken at a space, or failing that after "_" or "/"."""
    lines = [""]
    for word in re.findall(r"\S+\s*", name):
        pieces = [word] if len(indent + word.rstrip()) <= width else re.findall(r"[^_/]+[_/]*|[_/]+", word)
        for piece in pieces:
            if lines[-1] and len((lines[-1] + piece).rstrip()) > width:
                lines.append(indent)
            lines[-1] += piece
    return "\n".join(part for line in lines for part in textwrap.wrap(line, width, subsequent_indent=indent))


def as_text(table: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """Each cell in the form that suits its column."""
    return pd.DataFrame(
        {
            name: [_cell(str(name), value, digits) for value in column.tolist()]
            for name, column in table.items()
        },
        table.index,
    )


class Headline(NamedTuple):
    """The statistic that a table of effects tests, and the names of its columns."""

    title: str
    value: str
    lower: str
    upper: str
    z: str

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Headline":
        """A table that was saved in format 2 tested the coefficient."""
        return FOLD if FOLD.value in table else COEFFICIENT


FOLD = Headline("log2 fold", "log2_fold", "fold_lower", "fold_upper", "fold_z")
COEFFICIENT = Headline("coefficient", "coef", "lower", "upper", "z")


def effect_text(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of `effects`, with a star on each discovery."""
    head = Headline.of(rows)
    heading, beside = ("observed", "observed_log2_fold") if head == FOLD else ("log2 ratio", "log2_ratio")
    return pd.DataFrame(
        {
            head.title: rows[head.value].map(short),
            "95% interval": rows[head.lower].map(short) + " to " + rows[head.upper].map(short),
            heading: rows[beside].map(short),
            "false discovery": starred(rows["false_discovery"]),
            "z": rows[head.z].map("{:+.1f}".format),
        }
    )


def starred(false_discovery: pd.Series) -> pd.Series:
    figures = false_discovery.map("{:.3f}".format).replace("0.000", "<0.001")
    return figures + np.where(false_discovery <= FALSE_DISCOVERY, " *", "  ")


def _cell(column: str, value: object, digits: int) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    form = next((form for pattern, form in _FORMATS.items() if re.fullmatch(pattern, column)), None)
    return form.format(value) if form and np.isfinite(value) else short(value, digits)
