"""Read the sheets of an Excel workbook, as delimited text."""

import io
import warnings
from collections.abc import Callable
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi import limits
from pymc_rppi.data.frames.numerals import ERROR, assumed_decimal, evident_decimal
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.selection import find_position
from pymc_rppi.data.table import Notes, check_table_size
from pymc_rppi.errors import InputError
from pymc_rppi.io.formats.text import Delimited


def read_workbook(
    content: bytes, wanted: str | int | None, merit: Callable[[str, np.ndarray], int], notes: Notes
) -> tuple[np.ndarray, str]:
    """The cells and title of the wanted sheet, or of the first visible one whose top has most `merit`."""
    try:
        with warnings.catch_warnings(), pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book:
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which are not read.
            titles, ties = book.sheet_names, []
            for sheet in book.book.worksheets:
                _check_extent(sheet)
            if wanted is None:
                visible = [sheet.title for sheet in book.book.worksheets if sheet.sheet_state == "visible"]
                merits = [merit(name, _cells(book, name, 200)) if visible[1:] else 0 for name in visible]
                title, *ties = [name for name, x in zip(visible, merits, strict=True) if x == max(merits)]
            else:
                title = titles[find_position(str(wanted), titles, "sheet")]
            if len(titles) > 1:
                others = name_some(name for name in titles if name != title)
                notes.add(f"Sheet '{title}' was read, not {others} (sheet, --sheet).", doubt=bool(ties))
            return _cells(book, title), title
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(f"The workbook cannot be read ({error}). Save it again, or as CSV.") from None


def _cells(book: pd.ExcelFile, title: str, rows: int | None = None) -> np.ndarray:
    return pd.read_excel(book, title, header=None, dtype=object, na_filter=False, nrows=rows).to_numpy(object)


def _check_extent(sheet: Any) -> None:
    """One far cell would have pandas fill the whole rectangle. The recorded extent counts empty cells too."""
    if not sheet.max_row or sheet.max_row * sheet.max_column > limits.TABLE_CELLS:
        sheet.reset_dimensions()
        width = 0
        for line, row in enumerate(sheet.iter_rows(values_only=True), start=1):
            if filled := [i for i, cell in enumerate(row) if cell is not None]:
                check_table_size(line * (width := max(width, filled[-1] + 1)))


def as_delimited(cells: np.ndarray, decimal: str | None) -> tuple[Delimited, str]:
    """The cells as lines, and their decimal mark, which only numbers that were typed as text can change."""
    typed = np.array([cell for cell in cells.ravel() if isinstance(cell, str)], dtype=object)
    mark = decimal or evident_decimal(typed) or assumed_decimal(typed, ";")

    def written(cell: object) -> str:
        if isinstance(cell, float):
            return ERROR if np.isnan(cell) else repr(cell).replace(".", mark)
        text = str(cell).removesuffix(" 00:00:00" if isinstance(cell, datetime) else "")
        return text.replace("\n", " ").replace("\r", " ")

    lines = pd.DataFrame(cells).map(written).to_csv(sep="\t", header=False, index=False)
    return Delimited(lines, "\t"), mark
