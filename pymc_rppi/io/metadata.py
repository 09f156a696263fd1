"""Read a file of sample metadata, and give each column a type."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import as_names
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.covariates import is_missing, missing_cells, typed_column
from pymc_rppi.data.frames.numerals import to_number, to_numbers
from pymc_rppi.data.join_key import with_key_as_index
from pymc_rppi.data.metadata import as_metadata
from pymc_rppi.data.table import Notes
from pymc_rppi.errors import InputError, name_some
from pymc_rppi.io import source
from pymc_rppi.io.detection.metadata_layout import find_delimiter, find_sheet, find_table
from pymc_rppi.io.formats import excel, text


@dataclass(frozen=True)
class MetadataFile:
    """A file of metadata. `encoding` and `decimal` settle what it leaves open."""

    path: Path
    encoding: str | None
    decimal: str | None
    skip_sheet: str

    def words(self, names: set[str]) -> set[str]:
        """Its headings and cells, given some names of which the samples' may be part."""
        with self._named():
            return {str(cell) for row in self._rows(names, Notes())[0].values() for cell in row}

    def read(self, samples: pd.Index, others: Collection[str], notes: Notes) -> pd.DataFrame:
        """The metadata, indexed by sample name. `others` head the table's other columns."""
        names, found = set(as_names(samples)), Notes()
        with self._named():
            rows, delimiter = self._rows(names, found)
            headings, body, directives = find_table(rows, names, delimiter, found)
            cells = as_metadata(pd.DataFrame(body, [""] * len(body), headings, dtype=object))
            cells = with_key_as_index(cells, samples, others)
            frame = _typed(cells, cells.index.isin(names), directives, self.decimal, delimiter, found)
        for line in found.lines:
            notes.add(f"In the metadata: {line[0].lower()}{line[1:]}", line in found.doubts)
        return frame

    def _rows(self, names: set[str], notes: Notes) -> tuple[text.Rows, str]:
        content = source.load(self.path)
        if source.is_zip(content):
            return find_sheet(excel.read_sheets(content), self.skip_sheet, names, notes), ""
        decoded = text.decode(content, None if text.is_unicode(content) else self.encoding, notes)
        return text.split(decoded, find_delimiter(decoded, names))

    @contextmanager
    def _named(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"Its metadata, {self.path}: {error}") from None


def _typed(
    cells: pd.DataFrame,
    used: np.ndarray,
    directives: dict[str, dict[str, str]],
    decimal: str | None,
    delimiter: str,
    notes: Notes,
) -> pd.DataFrame:
    """Each column with a type. Rows that match no sample, such as controls and units, have no say in it."""
    if not used.any():
        return cells
    texts = {
        name: [cell.replace("\N{NO-BREAK SPACE}", " ") for cell in column[used]]
        for name, column in cells.items()
    }
    declared = directives.get("#q2:types", {})
    readings = {
        name: _readings(column) for name, column in texts.items() if declared.get(name) != "categorical"
    }
    settled = {next(iter(marks)) for marks in readings.values() if len(marks) == 1}
    columns = {}
    for name, column in texts.items():
        marks = readings.get(name, {})
        if name not in readings:
            columns[name] = pd.Series(column).mask([not cell for cell in column]).astype("category")
            continue
        if len(marks) == 2 and not np.array_equal(marks["."], marks[","], equal_nan=True):
            mark = (
                next(iter(settled)) if len(settled) == 1 else decimal or _usual_mark(name, column, delimiter)
            )
            marks = {mark: marks[mark]}
        if not marks:
            _report_words(name, column, declared.get(name) == "numeric", notes)
        columns[name] = typed_column(
            name, column, next(iter(marks.values()), np.full(len(column), np.nan)), notes
        )
    # The other rows are kept for the join to report, with values that it will not use.
    positions = np.maximum(np.cumsum(used) - 1, 0)
    return pd.DataFrame(columns, pd.RangeIndex(used.sum())).iloc[positions].set_axis(cells.index)


def _readings(column: list[str]) -> dict[str, np.ndarray]:
    """The column's numbers under each decimal mark that makes all of its cells numbers."""
    cells, missing = np.array(column, dtype=object), missing_cells(column)
    readings = {mark: to_numbers(cells, mark) for mark in ".,"}
    return {mark: numbers for mark, numbers in readings.items() if np.isfinite(numbers[~missing]).all()}


def _usual_mark(name: str, column: list[str], delimiter: str) -> str:
    example = next(cell for cell in column if ("." in cell or "," in cell) and not is_missing(cell))
    if delimiter in (",", "") or ("." in example and delimiter != ";"):
        return "."
    raise InputError(
        f"'{example}' in column '{name}' is ambiguous: its mark could be a decimal mark or a thousands "
        "separator. Give the decimal mark: decimal=',' or '.' (--decimal)."
    )


def _report_words(name: str, column: list[str], declared_numeric: bool, notes: Notes) -> None:
    given = Counter(np.array(column, dtype=object)[~missing_cells(column)])
    words = [cell for cell in given if not any(np.isfinite(to_number(cell, mark)) for mark in ".,")]
    words = words or [cell for cell in given if np.isnan(to_number(cell))]  # They differ in decimal marks.
    if declared_numeric:
        raise InputError(
            f"Column '{name}' is declared numeric, but holds '{words[0]}'. Correct it, or empty the cell."
        )
    if sum(given[word] for word in words) < given.total() / 2 and not vocabulary.names_rows(name):
        notes.add(
            f"Column '{name}' is mostly numbers, but is text since it holds "
            f"{name_some(words, 3)}. If it is meant to be numeric, correct or empty those "
            "cells.",
            doubt=True,
        )
