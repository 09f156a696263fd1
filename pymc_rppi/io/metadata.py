"""Read a file of sample metadata."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.covariates import missing_cells, typed_columns
from pymc_rppi.data.frames.numerals import NUMBER, evident_decimal, read_cells
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.levels import NaValues, without_na_values
from pymc_rppi.data.metadata import as_metadata
from pymc_rppi.data.table import Notes
from pymc_rppi.errors import InputError
from pymc_rppi.io import source
from pymc_rppi.io.detection.header import Top
from pymc_rppi.io.formats import excel
from pymc_rppi.io.formats.text import UNICODE, Delimited, decode


def read_metadata(
    path: Path,
    names: list[set[str]],
    encoding: str | None,
    decimal: str | None,
    skip_sheet: str,
    na_values: NaValues,
    notes: Notes,
) -> tuple[pd.DataFrame, Callable[[pd.DataFrame], pd.DataFrame]]:
    """The cells as text, and a function that gives types to the rows that match a sample.

    Other rows, such as controls and units, have no say in the types. One set of `names` is the samples'.
    """

    def matches(title: str, cells: np.ndarray) -> int:
        return -1 if title == skip_sheet else len(set(map(str, cells.ravel())) & set().union(*names))

    content = source.load(path)
    if content.startswith(source.ZIP):
        cells, title = excel.read_workbook(content, None, matches, notes)
        if title == skip_sheet:
            raise InputError("The workbook has no sheet of metadata.")
        text, decimal = excel.as_delimited(cells, decimal)
    else:
        text = Delimited(decode(content, [*UNICODE, encoding] if encoding else [], notes), of_numbers=False)

    def typed(rows: pd.DataFrame) -> pd.DataFrame:
        mark = evident_decimal(rows.to_numpy(str)) or decimal
        return typed_columns(without_na_values(rows, na_values, notes), mark, text.delimiter, notes)

    return _frame(Top(text), names, na_values, notes), typed


def _frame(top: Top, names: list[set[str]], na_values: NaValues, notes: Notes) -> pd.DataFrame:
    lines, cells = top.text.filled, top.text.cells(top.text.filled)[:, top.margin :]
    samples = max(names, key=lambda these: len(these.intersection(cells.ravel()))) - {""}
    named = pd.Index(cells.ravel()).isin(samples).reshape(cells.shape)
    if named.sum(axis=1).max() > max(2, named.any(axis=1).sum()) and named[:, 0].sum() < 2:
        raise InputError("The samples are in its columns. Give a row to each sample.")
    data = np.array([not cell.startswith("#") for cell in cells[:, 0]]) | named[:, 0]
    is_sample = named[:, named.sum(axis=0).argmax()]
    header, headings = _header(top, data, is_sample, notes)
    repeated = (cells == cells[lines == header][:1]).all(axis=1) if header else np.False_
    body = data & (lines > header) & ~repeated
    top.check_lengths(lines[body & is_sample], cells[body & is_sample] != "", len(headings))
    used = [i for i, heading in enumerate(headings) if heading or any(cells[body, i])]
    columns = [headings[i] or (f"column{i + 1}" if i else "") for i in used]
    frame = as_metadata(pd.DataFrame(cells[body][:, used], [""] * body.sum(), columns, dtype=object))
    for row in cells[[cell.lower() == "#q2:types" for cell in cells[:, 0]]]:
        for name, kind in zip(frame.columns, map(str.lower, row[used]), strict=True):
            column = without_na_values(frame[[name]], na_values, Notes())[name].to_numpy(object, na_value="")
            if kind == "categorical":
                frame[name] = frame[name].mask(frame[name] == "").infer_objects().astype("category").array
            words = column[(read_cells(column)[0] != NUMBER) & ~missing_cells(column)]
            if kind == "numeric" and words.size:
                raise InputError(f"Column '{name}' is declared numeric, but holds '{words[0]}'.")
    return frame


def _header(top: Top, data: np.ndarray, is_sample: np.ndarray, notes: Notes) -> tuple[int, list[str]]:
    """The line of the header, or 0, and the headings. Unlike a sample's values, they do not recur below."""
    rows = np.flatnonzero(data[: len(top.lines)] & (top.length > 1))
    body = rows[is_sample[rows]] if is_sample[rows].any() else rows[-1:]
    if not body.size or len(top.lines) < 2:
        raise InputError("No table was found. Give a header, and a row with each sample's name and values.")
    candidates = []
    for row, cells in enumerate(top.cells[: body[0]]):
        like_data = ((top.kinds[row] == NUMBER) | (top.cells[body] == cells).any(axis=0))[cells != ""]
        headed = any(map(vocabulary.names_samples, cells)) or vocabulary.plain(cells[0]) == "id"
        fits = data[row] or top.length[row] == top.length[body].max()
        if (headed or (fits and like_data.sum() < like_data.size / 3)) and not cells[0].startswith("#q2:"):
            candidates.append(row)
    if (header := top.best_header(candidates, body)) is not None:
        return top.lines[header], top.headings(header, body, Notes())
    width = top.length[body].max()
    headings = ["sample", *(["treatment"] if width == 2 else (f"column{i + 1}" for i in range(1, width)))]
    notes.add(f"No header was found, so the columns were named {name_some(headings)}.")
    return 0, headings
