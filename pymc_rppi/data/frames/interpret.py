"""Turn a sheet with samples in rows into names, metadata and amounts."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import is_unheaded, words_of
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.covariates import typed_columns
from pymc_rppi.data.frames.numerals import BELOW_LIMIT, EMPTY, NUMBER, WORD
from pymc_rppi.data.frames.roles import find_parts
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.missing_codes import refuse_codes_in_parts
from pymc_rppi.data.table import Notes, Table, name_sample
from pymc_rppi.errors import InputError


def wide_table(sheet: Sheet, chosen: list[int], metadata: pd.DataFrame | None, notes: Notes) -> Table:
    """The table that a sheet holds, with its cells still to be checked.

    The parts are the `chosen` columns of a frame, or the numbers among those of a file. With none chosen they
    are looked for among the columns that the `metadata` does not have.
    """
    known = set() if metadata is None else set(metadata.columns)
    headings: tuple[str, ...] = ()
    label = _label_column(sheet, chosen, metadata)
    exact, numbered = bool(chosen) and not sheet.from_file, False
    if label is not None and not (exact and label in chosen):
        name = sheet.names[label]
        sheet = replace(sheet, labels=pd.Index(sheet.column(label), dtype=object, name=name))
        known.add(name)
        chosen = [i for i in chosen if i != label]
        if not name or vocabulary.names_samples(name):  # Any other heading may be wanted for grouping.
            headings, chosen = (name,), [i - (i > label) for i in chosen]
            sheet = sheet.columns([i for i in range(len(sheet.names)) if i != label])
    elif sheet.labels is None and sheet.from_file:
        if metadata is not None:
            raise InputError("The samples have no names to join the metadata by. Head their column 'sample'.")
        sheet, numbered = replace(sheet, labels=pd.RangeIndex(1, len(sheet.numbers) + 1).astype(str)), True
    sheet = _without_summaries(sheet, notes)
    parts = chosen if exact else find_parts(sheet, chosen, known, notes)
    others = sorted(set(range(len(sheet.names))) - set(parts))
    amounts, own = sheet.columns(parts), metadata_of(sheet, others, notes)
    table = Table(amounts.numbers, amounts.names, sheet.labels, own, notes, headings=headings, cells=amounts)
    table = _without_sum(table)
    return replace(table, row_numbers=pd.RangeIndex(len(table.values)) if numbered else None)


def metadata_of(sheet: Sheet, columns: list[int], notes: Notes) -> pd.DataFrame | None:
    """Some columns with the types that they had in a frame, or that their text in a file suggests."""
    if not columns:
        return None
    cells = sheet.cells(columns)
    return typed_columns(cells, sheet.decimal, "", notes) if sheet.from_file else cells.copy()


def _label_column(sheet: Sheet, chosen: list[int], metadata: pd.DataFrame | None) -> int | None:
    """The column that names the samples. Row numbers yield to a column that the metadata has too."""
    if sheet.labels is not None and not is_unheaded(sheet.labels):
        return None
    label = _named_column(sheet, chosen) if sheet.labels is None else None
    if label is not None and (sheet.is_text[label] or not vocabulary.names_row_names(sheet.names[label])):
        return label
    if metadata is not None and (shared := _shared_column(sheet, metadata)) is not None:
        return shared
    # Metadata that shares no column with a frame may be meant for its row numbers.
    unnamed = label is None and sheet.labels is None and (metadata is None or sheet.from_file)
    return 0 if unnamed and vocabulary.names_units(sheet.names[0]) and sheet.is_serial(0) else label


def _shared_column(sheet: Sheet, metadata: pd.DataFrame) -> int | None:
    """A column of different names that the metadata has too: by its heading, or else by its values."""
    headings = {vocabulary.plain(str(name)) for name in (metadata.index.name, *metadata)}
    words, has_key = words_of(metadata), any(map(vocabulary.names_units, headings))
    first, found = int(vocabulary.names_row_names(sheet.names[0])), []
    for i, name in enumerate(sheet.names):
        unit, text = vocabulary.names_units(name), sheet.is_text[i]
        may_name = unit or ((text or i == first) and not vocabulary.names_metadata(name))
        if may_name and sheet.distinct(i) == 1 and sheet.is_whole(i):
            listed = np.mean([cell in words for cell in sheet.column(i)])
            by_values = listed > 0.5 and (unit or text) and (has_key or listed == 1)
            if (by_heading := vocabulary.plain(name) in headings) or by_values:
                found.append((not by_heading, i))
    return min(found)[1] if found else None


def _named_column(sheet: Sheet, chosen: list[int]) -> int | None:
    """A column headed like "sample", or else the first if it holds names."""
    first, text = sheet.names[0], sheet.is_text[0]
    headed = (i for i, name in enumerate(sheet.names) if vocabulary.names_samples(name))
    if (label := next((i for i in headed if i == 0 or sheet.distinct(i) == 1), None)) is not None:
        for_display = "label" in sheet.names[label].lower() and vocabulary.names_identifiers(first)
        outranked = text and (for_display or vocabulary.names_row_names(first)) and sheet.distinct(0) == 1
        return 0 if outranked else label
    no_part = text or vocabulary.names_keys(first) or (bool(chosen) and 0 not in chosen)
    key = no_part and vocabulary.names_identifiers(first)
    # A few repeats are duplicate names, to be reported. Many make it a grouping.
    return 0 if (key and sheet.from_file) or ((text or key) and sheet.distinct(0) > 0.75) else None


def _without_summaries(sheet: Sheet, notes: Notes) -> Sheet:
    """Leave out rows with a name such as "Total" or "Mean", or with that in their first column of words."""
    columns = [sheet.column(int(i)) for i in np.flatnonzero((sheet.kinds[:, :2] == WORD).any(axis=0))[:1]]
    if sheet.labels is not None and sheet.labels.dtype.kind == "O":
        columns.append(list(map(str, sheet.labels.tolist())))
    hint = re.compile("tota|sum|gesamt|mean|average|median|st.?d")  # Spares most columns the slower test.
    columns = [names for names in columns if hint.search("\n".join(names).lower())]
    found = {i: name for names in columns for i, name in enumerate(names) if vocabulary.names_summaries(name)}
    if not found or len(found) == len(sheet.numbers):
        return sheet
    doubt = not all(map(vocabulary.names_totals, found.values()))
    notes.add(f"Left out as a summary of the samples: {name_some(found.values())}.", doubt)
    return sheet.rows(~np.isin(np.arange(len(sheet.numbers)), list(found)))


def _without_sum(table: Table) -> Table:
    """Leave out a first or last row that, whatever its name, is the sum of the others."""
    values, rows = table.values, len(table.values)
    with np.errstate(invalid="ignore", over="ignore"):
        sums = values.sum(axis=0)
        for row in (rows - 1, 0) if rows > 3 and len(sums) > 1 else ():
            if (np.abs(2 * values[row] - sums) <= 1e-5 * sums).all() and 20 < sums.sum() < np.inf:
                table.notes.add(f"Left out {name_sample(table.samples, row)}, the sum of the others.", True)
                return table.rows(np.arange(rows) != row)
    return table


def check_cells(table: Table, empty_as_zero: bool = False, below_limit: str | None = None) -> Table:
    """Read as zero the cells that the options say, and refuse the others that are not numbers."""
    sheet, values, notes = table.cells, table.values, table.notes
    if sheet is None:
        return table
    empty, below, file = sheet.kinds == EMPTY, sheet.kinds == BELOW_LIMIT, sheet.from_file
    if (bad := np.isnan(values)).any():
        other = "If it is not a part, name the parts with columns (--columns)."
        _refuse(sheet, bad & ~empty & ~below, f"Correct it, or check decimal (--decimal). {other}")
        if below_limit is None:
            _refuse(sheet, below, "To read it as 0, give read_table below_limit='zero' (--below-limit zero).")
        if file and not empty_as_zero:
            _refuse(sheet, empty, f"If none was seen, give empty_as_zero=True (--empty-as-zero). {other}")
        values = np.where(bad & file, 0.0, values)
        for what, cells in (("Values below a limit of detection", below), ("Empty cells", empty & file)):
            if cells.any():
                notes.add(f"{what} read as zero: {cells.sum():,}.")
    refuse_codes_in_parts(values, sheet.names, sheet.labels)
    if file and sheet.labels is not None and "" in sheet.labels:
        notes.add("A sample has no name, and was kept. Delete its row if that holds totals.", doubt=True)
    percent = file and any("%" in sheet.cell(*at) for at in np.argwhere(sheet.kinds[:2, :2] == NUMBER))
    with np.errstate(invalid="ignore"):  # Counts take less memory as integers.
        counts = values.astype(np.uint16 if values.max(initial=0) < 2**16 else np.uint32)
    values = counts if np.array_equal(counts, values) else values
    return replace(table, values=values, relative=table.relative or percent, cells=None)


def _refuse(sheet: Sheet, cells: np.ndarray, advice: str) -> None:
    """Name the first of these cells, if there is one."""
    if cells.any():
        row, column = divmod(int(cells.argmax()), cells.shape[1])
        where = f"{name_sample(sheet.labels, row)}, part '{sheet.names[column]}'{sheet.line(row, column)}"
        fault = f"'{cell}', which is not a number" if (cell := sheet.cell(row, column)) else "empty"
        raise InputError(f"The value of {where} is {fault} (such cells: {cells.sum():,}). {advice}")
