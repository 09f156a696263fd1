"""Read the rows below a table's header, and leave out the comments and footnotes among them."""

import re
from itertools import islice

import numpy as np
import pandas as pd

from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.numerals import EMPTY, NUMBER, WORD, assumed_decimal, evident_decimal, read_cells
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.table import Notes
from pymc_rppi.errors import InputError
from pymc_rppi.io.detection.header import Top, table_header
from pymc_rppi.io.formats.text import stripped


def to_sheet(top: Top, decimal: str | None, notes: Notes) -> Sheet:
    """The table of numbers in a text."""
    header, names = table_header(top, notes)
    sheet, filled = _read(top, header, names, decimal)
    if sheet.decimal == "," and not decimal:
        notes.add("The decimal mark was taken to be a comma, so a point separates thousands.")
    lines, remarks = sheet.places[0], _remarks(top, sheet, filled, header, notes)
    if remarks.all():
        raise InputError("The table has a header but no rows of numbers.")
    filled = filled[~remarks] if remarks.any() else filled
    top.check_lengths(lines[~remarks], filled, len(names))
    used = [i for i, name in enumerate(names) if name or filled[:, i].any()]
    if unnamed := [i for i in used[1:] if not names[i]]:
        for i in unnamed:
            sheet.names[i] = f"column {i + 1}"
        doubt = not sheet.is_text[unnamed].all()
        notes.add(f"The header gives no name to {name_some(sheet.names[i] for i in unnamed)}.", doubt)
    return sheet.rows(~remarks).columns(used)


def _read(top: Top, header: int, names: list[str], decimal: str | None) -> tuple[Sheet, np.ndarray]:
    """Every line below the header, and which of its cells hold anything.

    pandas reads the columns of plain numbers. The others are read as text, and their cells one by one.
    """
    text, margin = top.text, top.margin
    lines, columns = text.filled[text.filled > header], np.arange(margin, text.width)
    names = names + [""] * (len(columns) - len(names))
    cells, kinds = top.cells[top.lines > header], top.kinds[top.lines > header]
    # Names such as 1.10 say nothing about the decimal mark.
    amounts = np.array([not (vocabulary.names_rows(x) or vocabulary.names_metadata(x)) for x in names])
    mark = decimal or evident_decimal(cells[:, amounts])
    worded = ((kinds != NUMBER) & (cells != "")).any(axis=0) | (cells == "").all(axis=0) | (columns == margin)
    numbers, plain, words = np.empty((len(lines), len(columns)), order="F"), ~worded, []
    # Each batch costs time for every column, and memory for every cell.
    for batch in text.batches(np.arange(len(lines)), max(5_000_000, numbers.size // 3 + 1)):
        frame = text.numbers(lines[batch], columns[worded].tolist(), mark or ".")
        words.append(stripped(frame.iloc[:, columns[worded]]))
        for i, (_, column) in enumerate(islice(frame.items(), margin, None)):
            plain[i] &= column.dtype.kind in ("if" if mark else "i")  # With no mark, 1.234 is ambiguous.
            numbers[batch[0] : batch[-1] + 1, i] = column.values if plain[i] else np.nan
        del frame, column
    held = pd.DataFrame(np.vstack(words), lines, columns[worded], dtype=object)

    def source(rows: np.ndarray, wanted: np.ndarray) -> pd.DataFrame:
        if np.isin(wanted, held.columns).all():
            return held[wanted].loc[rows]
        found = np.vstack([text.cells(batch)[:, wanted] for batch in text.batches(rows, 1_000_000)])
        return pd.DataFrame(found, rows, wanted, dtype=object)

    held = source(lines, columns[~plain])
    written = held.to_numpy()
    unsure = written[:, amounts[~plain]]
    mark = mark or evident_decimal(unsure) or assumed_decimal(unsure, text.delimiter)
    filled = ~np.isnan(numbers)
    kinds = np.where(filled, np.int8(NUMBER), np.int8(EMPTY))
    (kinds[:, ~plain], numbers[:, ~plain]), filled[:, ~plain] = read_cells(written, mark), written != ""
    return Sheet(names, numbers, kinds, source, (lines, columns), decimal=mark), filled


def _remarks(top: Top, sheet: Sheet, filled: np.ndarray, header: int, notes: Notes) -> np.ndarray:
    """The mask of the rows that are not data. A row that may be a sample is kept, to be refused by name."""
    lines, first = sheet.places[0], sheet.column(0)
    numbers = (sheet.kinds >= NUMBER).sum(axis=1)
    usual, width = np.median(numbers[numbers > 0]), np.median(filled.sum(axis=1)[numbers > 0])
    remarks, doubt = np.zeros(len(lines), dtype=bool), False
    comment = np.array([name.startswith("#") for name in first])
    prose = np.array([": " in name or name.endswith(":") for name in first])
    full = np.flatnonzero((numbers >= usual) & (np.fmax.reduce(sheet.numbers, axis=1) > 0))
    # "Source: our lab, 2020" is a footnote, and so is a log line that a script filled with zeros.
    for row in np.flatnonzero(comment & ~comment[full].all() | prose & ~prose[full].any()):
        logged = re.match("(?i)#|warning|error", first[row]) and not (sheet.numbers[row] > 0).any()
        outside = comment[row] or (row < full).all() or (row > full).all()
        remarks[row] = logged or (outside and numbers[row] < usual and numbers[row] <= max(1, usual / 2))
    shapes = {vocabulary.shape(first[row]) for row in np.flatnonzero(numbers)[:1000]} - {""}
    for row in np.flatnonzero((numbers == 0) & ~remarks):
        gaps = (filled[row] & (sheet.kinds[row] == EMPTY)).any()
        if not re.search(r"\w", top.text.lines[lines[row]]):  # A ruled line.
            remarks[row] = True
        elif not gaps and filled[row].sum() < max(width, 2) and vocabulary.shape(first[row]) not in shapes:
            remarks[row] = True
            doubt |= " " not in first[row] or bool(numbers[:row].any() and numbers[row:].any())
    remarks |= [top.text.lines[line] == top.text.lines[header] for line in lines.tolist()]
    if skipped := [*top.lines[top.lines < header], *lines[remarks]]:
        shown = "; ".join(map(top.text.show, skipped[:4]))
        notes.add(f"Skipped as titles or comments ({len(skipped):,} in all): {shown}.", doubt)
    if 0 < len(marked := [first[i] for i in np.flatnonzero(comment & ~remarks)]) < len(lines) / 2:
        notes.add(f"Row {name_some(marked)} holds numbers like the others, so it is not a comment.", True)
    return remarks


def without_units(sheet: Sheet, notes: Notes) -> Sheet:
    """A sheet with samples in rows, without the rows of words between its header and its first numbers."""
    kinds = sheet.kinds[:10, ~sheet.is_text]
    count = int(((kinds == NUMBER).any(axis=1) | ~(kinds == WORD).any(axis=1)).argmax())
    for row in range(count):
        notes.add(f"A row of words below the header{sheet.line(row)} was skipped.", True)
    return sheet.rows(np.arange(len(sheet.numbers)) >= count)
