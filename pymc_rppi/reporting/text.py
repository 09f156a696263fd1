"""Numbers, rounded to what they can support, and lists, as short text."""

import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

FALSE_DISCOVERY = 0.05
HEADINGS = ("Verdict", "Model", "Agreement", "Effects", "Pairs", "Outliers", "Doubts", "Details")
_FORMATS = {
    r"r_hat": "{:.3f}",
    r"ess_\w+": "{:.0f}",
    r"\w*pareto_k|mean_shift|prior_sensitivity|outlier_probability": "{:.2f}",
}


class Finding(NamedTuple):
    """The short answer shows its `line`, and the full list and the report add `more`."""

    heading: str
    line: str
    more: str = ""

    @property
    def text(self) -> str:
        return f"{self.line} {self.more}".rstrip()


def discoveries(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["false_discovery"] <= FALSE_DISCOVERY]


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


def fold_name(name: str, width: int) -> str:
    """A name in lines of at most this width, broken at a space, or failing that after "_" or "/"."""
    lines = [""]
    for word in re.findall(r"\S+\s*", name):
        pieces = [word] if len(word.rstrip()) <= width else re.findall(r"[^_/]+[_/]*|[_/]+", word)
        for piece in pieces:
            if lines[-1] and len((lines[-1] + piece).rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    return "\n".join(part for line in lines for part in textwrap.wrap(line, width))


def as_text(table: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """Each cell in the form that suits its column."""
    return pd.DataFrame(
        {
            name: [_cell(str(name), value, digits) for value in column.tolist()]
            for name, column in table.items()
        },
        table.index,
    )


def fold_text(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of `effects`, with a star on each discovery."""
    return pd.DataFrame(
        {
            "log2 fold": rows["log2_fold"].map(short),
            "95% interval": list(map(_interval, rows["fold_lower"], rows["fold_upper"])),
            "without the cap": rows["observed_log2_fold"].map(short),
            "false discovery": starred(rows["false_discovery"]),
            "z": rows["fold_z"].map("{:+.1f}".format),
        }
    )


def _interval(lower: float, upper: float) -> str:
    if np.isinf(lower):
        return "unbounded" if np.isinf(upper) else f"below {short(upper)}"
    return f"above {short(lower)}" if np.isinf(upper) else f"{short(lower)} to {short(upper)}"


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
