"""Give a type to the columns of metadata that were read as text."""

import re

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import as_names
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.numerals import EMPTY, ERROR, NUMBER, assumed_decimal, evident_decimal, read_cells
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.table import Notes

# "None" and "-" are not here: in a column of words they are levels.
_NO_TEXT = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", ERROR]
_INSDC = re.compile(r"(?i)not[ _-](applicable|collected|provided)|restricted access|missing(:.*)?")


def is_insdc_term(cell: str) -> bool:
    """Whether a cell is one of the sequence archives' words for a missing value."""
    return bool(_INSDC.fullmatch(cell.strip()))


def missing_cells(cells: np.ndarray) -> np.ndarray:
    """Which cells stand for a missing value, if the rest of their column is numbers."""
    words = [cell for cell in set(cells) if is_insdc_term(cell) or cell.lower() == "unknown"]
    return (read_cells(cells)[0] == EMPTY) | pd.Index(cells).isin([*words, ERROR])


def typed_columns(cells: pd.DataFrame, decimal: str | None, delimiter: str, notes: Notes) -> pd.DataFrame:
    """Each column of text with a type. `decimal` is the mark of those that do not show their own."""
    columns = [typed_column(column, decimal, delimiter, notes).array for _, column in cells.items()]
    return pd.DataFrame(dict(enumerate(columns)), cells.index).set_axis(cells.columns, axis=1)


def typed_column(column: pd.Series, decimal: str | None, delimiter: str, notes: Notes) -> pd.Series:
    """Numbers if all the cells are, or else truth values if they are, or else text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    name, written = str(column.name), column.astype(object).where(column.notna(), "")
    text = pd.Series(as_names(written))
    cells = text.to_numpy(object)
    given = ~missing_cells(cells)
    words = given & (read_cells(cells)[0] != NUMBER)
    if given.any() and not words.any():
        mark = evident_decimal(cells) or decimal or assumed_decimal(cells, delimiter, least_share=0)
        numbers = read_cells(cells, mark)[1]
        words = given & ~np.isfinite(numbers)
        if not words.any() and not _are_codes(name, set(cells[given]), set(numbers[given])):
            whole = given.all() and (numbers == np.rint(numbers)).all() and np.abs(numbers).max() < 1e15
            return pd.Series(numbers.astype(np.int64) if whole else numbers)
    if 0 < words.sum() < given.sum() / 2 and not vocabulary.names_rows(name):
        fault = f"is mostly numbers, but is text since it holds {name_some(dict.fromkeys(cells[words]), 3)}"
        notes.add(f"Column '{name}' {fault}. Correct that, or list it in na_values (--na-values).", True)
    absent = text.isin(_NO_TEXT)
    if absent.all():
        return pd.Series(np.nan, text.index)
    if text[~absent].str.lower().isin(["true", "false"]).all():
        truths = text.str.lower() == "true"
        return truths.astype("boolean").mask(absent) if absent.any() else truths
    return text.mask(absent)


def _are_codes(name: str, cells: set[str], numbers: set[float]) -> bool:
    """Whether numbers would lose digits of these cells, or merge identifiers such as 7.1 and 7.10."""
    counts_on = any(x.endswith(".10") and {f"{x[:-2]}9", x[:-1]} <= cells for x in cells)
    identifies = counts_on or vocabulary.names_rows(name) or vocabulary.names_units(name)
    return (identifies and len(cells) > len(numbers)) or any(re.match(r"0\d|\d{16}", x) for x in cells)
