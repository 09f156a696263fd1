"""Turn a sheet with samples in rows into names, metadata and amounts."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import is_unheaded
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.covariates import typed_column
from pymc_rppi.data.frames.numerals import NUMBER, WORD
from pymc_rppi.data.frames.roles import find_parts
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.table import Notes, Table, name_sample
from pymc_rppi.errors import InputError, name_some

Known = Callable[[], set[str]]  # Gives the headings and the cells of the metadata, if they are needed.


def label_rows(sheet: Sheet, notes: Notes, parts: Collection[int] = (), known: Known | None = None) -> Sheet:
    """The sheet with its samples' names as labels, and without rows of units or totals."""
    sheet = _without_subheadings(sheet, notes)
    label = _label_column(sheet) if sheet.labels is None else None
    if _only_numbered(sheet, label):
        shared = None if known is None else _shared_column(sheet, known)
        # Metadata that shares no column with a frame may be meant for its row numbers.
        may_rename = label is None and sheet.labels is None and (known is None or sheet.lines is not None)
        if shared is not None:
            label = shared
        elif may_rename and vocabulary.names_units(sheet.names[0]) and sheet.is_serial(0):
            label = 0
    if label is not None and label not in parts:
        labels = pd.Index(sheet.column(label), dtype=object, name=sheet.names[label])
        sheet = replace(sheet, labels=labels, label_column=label)
    elif sheet.labels is None and sheet.lines is not None:
        sheet = replace(sheet, labels=pd.RangeIndex(1, len(sheet.numbers) + 1).astype(str))
    return _without_summaries(sheet, sheet.label_column, notes)


def split_columns(
    sheet: Sheet,
    notes: Notes,
    chosen: list[int] | None = None,
    covariates: Collection[str] = (),
    exact: bool = False,
    lineages: list[str] | None = None,
) -> Table:
    """The table that a labelled sheet holds, with its cells still to be checked.

    The parts are the `chosen` columns if `exact`, or else are looked for among them, or among all but the
    `covariates`. `lineages` has an entry for each column.
    """
    label = sheet.label_column
    headings: tuple[str, ...] = ()
    if label is not None and (not sheet.names[label] or vocabulary.names_samples(sheet.names[label])):
        # It lives on as the index. Any other heading may be wanted for filtering or grouping.
        headings = (sheet.names[label],)
        chosen = chosen and [i - (i > label) for i in chosen if i != label]
        sheet = sheet.columns([i for i in range(len(sheet.names)) if i != label])
    elif label is not None:
        covariates = [*covariates, sheet.names[label]]
    parts = chosen if exact and chosen else find_parts(sheet, chosen, covariates, notes)
    others = sorted(set(range(len(sheet.names))) - set(parts))
    metadata = metadata_of(sheet.columns(others), notes) if others else None
    if parts != list(range(len(sheet.names))):
        sheet = sheet.columns(parts)
    lineages = lineages and [lineages[i] for i in parts]
    table = Table(
        sheet.numbers,
        sheet.names,
        sheet.labels,
        metadata,
        notes,
        lineages=lineages,
        headings=headings,
        cells=sheet,
    )
    keep = _not_column_sums(sheet, notes)
    return table if keep.all() else table.rows(keep)


def check_cells(table: Table, empty_as_zero: bool = False) -> Table:
    """Refuse cells that are not numbers, by what was written in them and on which line."""
    sheet = table.cells
    if sheet is None:
        return table
    from_file = sheet.lines is not None
    if from_file and sheet.labels is not None and (sheet.labels == "").any():
        table.notes.add(
            "A sample has no name, and was kept. Delete its row if that holds totals.", doubt=True
        )
    percent = from_file and any("%" in str(x) for column in sheet.cells for x in column[:3])
    values = _amounts(sheet, empty_as_zero, table.notes)
    return replace(table, values=values, relative=table.relative or percent, cells=None)


def _without_subheadings(sheet: Sheet, notes: Notes) -> Sheet:
    """Drop rows of words, such as units, between a file's header and its first numbers."""
    if sheet.kinds is None or sheet.lines is None or sheet.labels is not None:
        return sheet
    kinds = sheet.kinds[:, ~sheet.is_text()]
    count = int(((kinds == NUMBER).any(axis=1) | ~(kinds == WORD).any(axis=1)).argmax())
    if not count:
        return sheet
    notes.add(
        f"Line {', '.join(map(str, sheet.lines[:count, 0]))}, below the header, holds words in place of "
        "numbers and was skipped.",
        doubt=True,
    )
    return replace(sheet.rows(np.arange(len(kinds)) >= count), labels=None)


def _label_column(sheet: Sheet) -> int | None:
    if not sheet.names:
        return None
    headed = [
        i
        for i, name in enumerate(sheet.names)
        if vocabulary.names_samples(name) and (i == 0 or sheet.is_unique(i))
    ]
    if headed and not _outranks(sheet, headed[0]):
        return headed[0]
    if vocabulary.role(sheet.names[0]) == "identifier" and sheet.lines is not None:
        return 0
    named = vocabulary.role(sheet.names[0]) == "identifier" or sheet.is_text()[0]
    if not named:
        return None
    distinct = len(set(sheet.column(0)))
    # A few repeats are duplicate names, to be reported; many make it a grouping.
    return 0 if distinct > 0.75 * len(sheet.numbers) else None


def key_columns(sheet: Sheet) -> list[int]:
    """The columns that could name the samples: no value repeats, and they are not measurements."""
    text, found = sheet.is_text(), []
    first = int(vocabulary.names_row_names(sheet.names[0]))
    for i, name in enumerate(sheet.names):
        unknown = not vocabulary.role(name) and (text[i] or (i == first and sheet.is_whole(i)))
        if (unknown or vocabulary.names_units(name)) and sheet.is_unique(i):
            found.append(i)
    return found


def _only_numbered(sheet: Sheet, label: int | None) -> bool:
    """Whether the rows have no names so far, or only numbers without a heading, as pandas and R write."""
    if label is not None:
        return vocabulary.names_row_names(sheet.names[label]) and not sheet.is_text()[label]
    return sheet.labels is None or is_unheaded(sheet.labels)


def _shared_column(sheet: Sheet, known: Known) -> int | None:
    """The column that names the samples, since the metadata has its heading or its values."""
    if not (keys := key_columns(sheet)):
        return None
    words = known()
    headings = set(map(vocabulary.plain, words))
    has_key = any(map(vocabulary.names_units, words))
    text, found = sheet.is_text(), []
    for i in keys:
        name, listed = sheet.names[i], len(words.intersection(sheet.column(i))) / len(sheet.numbers)
        signs = (
            vocabulary.plain(name) in headings,
            listed > 0.5,
            (has_key or listed == 1) and (vocabulary.names_units(name) or (text[i] and listed > 0.5)),
        )
        if sum(signs) >= 2:
            found.append((signs, vocabulary.names_samples(name), -i))
    return -max(found)[-1] if found else None


def _outranks(sheet: Sheet, headed: int) -> bool:
    """Whether the first column names the samples, although a later one is headed as if it did."""
    if vocabulary.names_row_names(sheet.names[0]) and sheet.is_text()[0]:
        return sheet.is_unique(0)
    for_display = "label" in sheet.names[headed].lower()
    identifies = vocabulary.role(sheet.names[0]) == "identifier" and for_display
    return identifies and sheet.is_unique(0) and sheet.column(0)[0] not in ("0", "1")


def _without_summaries(sheet: Sheet, label: int | None, notes: Notes) -> Sheet:
    columns = []
    if sheet.labels is not None and sheet.labels.dtype.kind not in "iufM":
        columns.append(list(map(str, np.asarray(sheet.labels))))
    if sheet.kinds is not None:
        worded = np.flatnonzero((sheet.kinds[:, :2] == WORD).any(axis=0))[:1]
        columns += [sheet.column(i) for i in worded if i != label]
    found = {row: names[row] for names in columns for row in vocabulary.summaries(names)}
    if not found or len(found) == len(sheet.numbers):
        return sheet
    notes.add(
        f"Left out as a summary of the samples: {name_some(found.values())}.",
        doubt=any(vocabulary.role(name) != "total" for name in found.values()),
    )
    return sheet.rows(~np.isin(np.arange(len(sheet.numbers)), list(found)))


def _not_column_sums(sheet: Sheet, notes: Notes) -> np.ndarray:
    """A mask that leaves out a first or last row that, whatever its name, is the sum of the others."""
    values = sheet.numbers
    keep = np.ones(len(values), dtype=bool)
    if len(values) < 4 or values.shape[1] < 2:
        return keep
    with np.errstate(invalid="ignore", over="ignore"):
        sums = values.sum(axis=0, dtype=float)
        for row in (len(values) - 1, 0):
            if (np.abs(2.0 * values[row] - sums) <= 1e-5 * sums).all() and 20 < sums.sum() < np.inf:
                keep[row] = False
                notes.add(f"Left out {name_sample(sheet.labels, row)}: it is the sum of the others.", True)
                break
    return keep


def metadata_of(sheet: Sheet, notes: Notes) -> pd.DataFrame:
    """The columns with the types that they had in a frame, or that their text in a file suggests."""
    if sheet.lines is None:
        return pd.DataFrame(dict(enumerate(sheet.cells)), copy=True).set_axis(sheet.names, axis=1)
    columns = [
        typed_column(name, sheet.column(i), sheet.numbers[:, i], notes) for i, name in enumerate(sheet.names)
    ]
    return pd.concat(columns, axis=1).set_axis(sheet.names, axis=1)


def _amounts(sheet: Sheet, empty_as_zero: bool, notes: Notes) -> np.ndarray:
    bad = np.isnan(sheet.numbers)
    if not bad.any() or (sheet.kinds is None and sheet.lines is None):
        return sheet.numbers
    empty = sheet.is_empty()
    if (bad & ~empty).any():
        where, cell = _first(sheet, bad & ~empty)
        raise InputError(
            f"The value of {where} is '{cell}', which is not a number. Correct it; or check the decimal mark "
            "(decimal, --decimal) and which columns are parts (columns, --columns)."
        )
    if sheet.lines is None:
        return sheet.numbers
    if not empty_as_zero:
        where, cell = _first(sheet, empty)
        others = f", as are {empty.sum() - 1:,} more" if empty.sum() > 1 else ""
        raise InputError(
            f"The cell of {where} is {f'missing ({cell})' if cell else 'empty'}{others}. An empty cell is "
            "not a zero: fill it in, or give empty_as_zero=True (--empty-as-zero) if none was seen. "
            "If the column is not a part, choose the parts with columns (--columns)."
        )
    notes.add(f"Empty cells read as zero: {empty.sum():,}.")
    return np.where(empty, 0.0, sheet.numbers)


def _first(sheet: Sheet, mask: np.ndarray) -> tuple[str, object]:
    row, column = np.argwhere(mask)[0]
    line = "" if sheet.lines is None else f" (line {sheet.lines[row, column]})"
    return f"{name_sample(sheet.labels, row)}, part '{sheet.names[column]}'{line}", sheet.cells[column][row]
