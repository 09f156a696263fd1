"""Read numbers as people and spreadsheets write them."""

import re

import numpy as np
import pandas as pd

from pymc_rppi.errors import InputError

# The kinds of cell. The last two are meant as numbers, so a column full of them is not text.
EMPTY, WORD, NUMBER, BELOW_LIMIT, UNREADABLE = range(5)
ERROR = "#ERROR"  # Stands for any cell of a workbook that shows an error.

_EMPTY = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", ".", *"\N{EN DASH}\N{EM DASH}"}
_BELOW_LIMIT = re.compile(
    r"(?i)(<=?|≤)\s*([\d.,]+(e[+-]?\d+)?\s*(%|pp[mbt]|\w+/\w+)?|[a-z.]{2,6})|n[./]? ?d\.?|b\.?d\.?(l\.?)?"
    r"|b?lo[dq]|bl[dq]|bql|tr\.?|trace|not detected|below (the )?(detection|limit|lo[dq]|m?dl).*"
)
_FAILED = re.compile(r"(?i)> ?[\d.,]+%?|#(div/0!|value!|ref!|num!|name\?|error)|#{3,}")
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[+\N{{MINUS SIGN}}-]?((\d+|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
        rf"([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?\s?%?|[+-]?(?i:inf|infinity)"
    )
    for mark, group in _OTHER.items()
}
_CLEAN = {
    mark: str.maketrans(f"{mark}\N{MINUS SIGN}", ".-", f"{group}{_SPACES}%") for mark, group in _OTHER.items()
}


def to_number(cell: str, decimal: str = ".") -> float:
    """The value of one cell, or NaN."""
    try:
        return float(cell.translate(_CLEAN[decimal])) if _FORMS[decimal].fullmatch(cell) else np.nan
    except ValueError:
        return np.nan


def kind_of(cell: str) -> int:
    """The kind of one cell. A number may have either decimal mark."""
    if cell[:1].isalpha() and cell[-1].isdigit() and " " not in cell:  # Most names, and quick to see.
        return WORD
    if _FORMS["."].fullmatch(cell) or _FORMS[","].fullmatch(cell):
        return NUMBER
    if cell.lower() in _EMPTY:
        return EMPTY
    return BELOW_LIMIT if _BELOW_LIMIT.fullmatch(cell) else UNREADABLE if _FAILED.fullmatch(cell) else WORD


def read_cells(cells: np.ndarray, decimal: str = ".") -> tuple[np.ndarray, np.ndarray]:
    """The kind and the value of every cell of text. A value is NaN where there is no number."""
    codes, distinct = pd.factorize(cells.ravel())  # Counts repeat, so each is looked at once.
    kinds = np.fromiter(map(kind_of, distinct), np.int8, len(distinct))
    values = np.full(len(distinct), np.nan)
    values[kinds == NUMBER] = [to_number(cell, decimal) for cell in distinct[kinds == NUMBER]]
    return kinds[codes].reshape(cells.shape), values[codes].reshape(cells.shape)


def _readings(cells: np.ndarray) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The different cells that hold a point or a comma, and their values with each as the decimal mark."""
    marked = [cell for cell in pd.unique(cells.ravel()) if "." in cell or "," in cell][:5000]
    point, comma = (np.array([to_number(cell, mark) for cell in marked]) for mark in ".,")
    return marked, point, comma


def evident_decimal(cells: np.ndarray) -> str | None:
    """The decimal mark, if cells such as "0,25" or "1,234.5" show it."""
    _, point, comma = _readings(cells)
    points, commas = np.sum(np.isnan(comma) > np.isnan(point)), np.sum(np.isnan(point) > np.isnan(comma))
    return "," if commas > points else "." if points else None


def assumed_decimal(cells: np.ndarray, delimiter: str, least_share: float = 0.9) -> str:
    """The decimal mark where no cell shows it, or an error if "1,234" or "1.234" could be either.

    Between commas it is a point. So it is elsewhere, semicolons apart, if `least_share` of the numbers other
    than 0 have one: only the largest counts would have a thousands separator.
    """
    marked, point, comma = _readings(cells)
    either = [cell for cell, differs in zip(marked, np.abs(point - comma) > 0, strict=True) if differs]
    if not either or delimiter == ",":
        return "."
    example, mark = either[0], "." if "." in either[0] else ","
    if mark == "." and delimiter != ";":
        numbers = cells[read_cells(cells)[1] > 0]
        if sum("." in cell for cell in numbers) >= least_share * len(numbers):
            return "."
    raise InputError(
        f"'{example}' is ambiguous: its '{mark}' could be a decimal mark or a thousands separator. "
        f"Give decimal='{mark}' (--decimal {mark}) if it is {to_number(example, mark):g}, or "
        f"decimal='{_OTHER[mark]}' (--decimal {_OTHER[mark]}) if it is {to_number(example, _OTHER[mark]):g}."
    )
