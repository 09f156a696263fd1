"""Give a type to a column of metadata that was read as text."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.numerals import EMPTY, kind_of
from pymc_rppi.data.table import Notes

# "None" and "-" are not here: in a column of words they are levels.
_NO_TEXT = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan"]
_INSDC = re.compile(r"(?i)not[ _-](applicable|collected|provided)|restricted access|missing(:.*)?")


def is_insdc_term(cell: str) -> bool:
    """Whether a cell is one of the sequence archives' words for a missing value."""
    return bool(_INSDC.fullmatch(cell.strip()))


def is_missing(cell: str) -> bool:
    """Whether a cell stands for a missing value, if the rest of its column is numbers."""
    return kind_of(cell) == EMPTY or is_insdc_term(cell) or cell.lower() == "unknown"


def missing_cells(cells: list[str]) -> np.ndarray:
    """`is_missing` for every cell."""
    terms = set(filter(is_missing, set(cells)))
    return np.array([cell in terms for cell in cells], dtype=bool)


def typed_column(name: str, cells: list[str], numbers: np.ndarray, notes: Notes) -> pd.Series:
    """Numbers if all the cells are, or else truth values if they are, or else text."""
    text = pd.Series(cells)
    missing = missing_cells(cells)
    given, values = text[~missing], numbers[~missing]
    if len(given) and np.isfinite(values).all() and not _are_codes(name, given, values):
        if pair := _merged_codes(given):
            notes.add(
                f"Column '{name}' was read as numbers, so '{pair[0]}' and '{pair[1]}' are the same. If they "
                "are codes, end its heading with '_id'.",
                doubt=True,
            )
        whole = not missing.any() and (values == np.rint(values)).all() and np.abs(values).max() < 1e15
        return pd.Series(numbers.astype(np.int64) if whole else numbers)
    absent = text.isin(_NO_TEXT)
    if absent.all():
        return pd.Series(np.nan, text.index)
    if text[~absent].str.lower().isin(["true", "false"]).all():
        truths = text.str.lower() == "true"
        return truths.astype("boolean").mask(absent) if absent.any() else truths
    return text.mask(absent)


def _merged_codes(cells: Iterable[str]) -> tuple[str, str] | None:
    """Two cells such as 1.1 and 1.10, if every cell could be a pair of serial numbers."""
    distinct = sorted(set(cells))
    if not all(re.fullmatch(r"\d+\.[1-9]\d*", cell) for cell in distinct):
        return None
    return next(
        ((cell.rstrip("0"), cell) for cell in distinct if cell[-1] == "0" and cell.rstrip("0") in distinct),
        None,
    )


def _are_codes(name: str, text: pd.Series, numbers: np.ndarray) -> bool:
    """Whether numbers would lose digits of these cells, or merge identifiers such as 7.1 and 7.10."""
    if text.nunique() > len(set(numbers)):
        if vocabulary.names_rows(name) or vocabulary.names_units(name):
            return True
        if pair := _merged_codes(text):  # Under any heading, codes count on: 7.9, 7.10.
            first, second = pair[1].split(".")
            if (text == f"{first}.{int(second) - 1}").any():
                return True
    return bool(text.drop_duplicates().str.match(r"0\d|\d{16}").any())
