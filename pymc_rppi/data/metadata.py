"""Join a table of covariates to the samples, by name."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import as_names, look_up, near_miss, unmatched
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.adapters import as_pandas
from pymc_rppi.data.join_key import may_be_row_numbers, with_key_as_index
from pymc_rppi.data.samples import leave_out
from pymc_rppi.data.table import Table
from pymc_rppi.errors import InputError, name_some


def as_metadata(metadata: Any) -> pd.DataFrame:
    """A pandas frame from what was given as metadata."""
    if isinstance(metadata, str | PathLike):
        raise InputError(
            f"metadata is a DataFrame here, not a path. Use read_table(path, metadata='{metadata}')."
        )
    if isinstance(metadata, pd.Series):
        metadata = metadata.to_frame("group" if metadata.name is None else metadata.name)
    frame = as_pandas(metadata)
    if frame is None:
        raise InputError(
            f"metadata is a DataFrame with a row for each sample, not a {type(metadata).__name__}."
        )
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index(allow_duplicates=True)
    frame = frame.set_axis(as_names(frame.columns.to_flat_index()), axis=1)
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(f"The metadata has more than one column named {name_some(twice)}. Rename them.")
    return frame


def join(table: Table, metadata: pd.DataFrame, drop_unmatched: bool) -> Table:
    """The table with the columns of the metadata, wherever that has the sample names."""
    if table.samples is None:
        return _join_by_row_number(table, metadata)
    others = () if table.metadata is None else table.metadata.columns
    return join_by_index(table, with_key_as_index(metadata, table.samples, others), drop_unmatched)


def join_by_index(table: Table, metadata: pd.DataFrame, drop_unmatched: bool) -> Table:
    """The table with the columns of metadata that is indexed by sample name."""
    assert table.samples is not None
    names, known = as_names(table.samples), as_names(metadata.index)
    # A doubt about the encoding, say, may be why names do not match.
    doubts = "".join(f" {doubt}" for doubt in table.notes.doubts)
    named = np.array([name != "" for name in known], dtype=bool)
    if not set(names).intersection(filter(None, known)):
        if len(set(table.parts).intersection(known)) > len(table.parts) / 2:
            raise InputError(
                "The metadata names the table's parts, and none of its samples. If the table is on its side, "
                "pass frame.T, or change samples (--samples)."
            )
        raise InputError(
            f"The metadata has {unmatched(names, known, 'row')} Its names were looked for in "
            f"'{metadata.index.name or 'the row names'}'; head the column that holds them 'sample'.{doubts}"
        )
    bare = may_be_row_numbers(table.samples) and vocabulary.names_row_names(str(metadata.index.name or ""))
    if bare and (rivals := _renumbering(table.metadata, names)):
        raise InputError(
            f"In the table, both the row names and '{rivals[0]}' match the metadata's, on different rows. "
            "Head the right one 'sample', in the table and in the metadata."
        )
    rows = look_up(names, [name for name in known if name], "The metadata")
    if (rows < 0).any():
        if not drop_unmatched:
            raise InputError(
                f"The metadata has {unmatched(names, known, 'row')} "
                f"To leave those samples out, give drop_unmatched=True (--drop-unmatched).{doubts}"
            )
        if pair := near_miss(names, known):
            table.notes.add(
                f"Sample '{pair[0]}' is nearly '{pair[1]}' of the metadata, but was not matched.", True
            )
        table = leave_out(table, rows < 0, "have no row in the metadata")
    rows = np.flatnonzero(named)[rows[rows >= 0]]
    if (extra := np.setdiff1d(np.arange(len(known)), rows)).size:
        table.notes.add(
            f"{len(extra):,} of the {len(known):,} rows of the metadata match no sample, and were not used: "
            f"{name_some(known[i] for i in extra)}."
        )
    table.notes.add(f"Metadata joined by sample name: {name_some(metadata.columns, 20) or 'no columns'}.")
    joined = _beside(table, metadata.iloc[rows].reset_index(drop=True))
    return replace(table, metadata=joined, headings=(*table.headings, str(metadata.index.name or "sample")))


def _join_by_row_number(table: Table, metadata: pd.DataFrame) -> Table:
    """The join to a table without sample names."""
    rows = len(table.values)
    if metadata.index.dtype.kind not in "iu" or set(metadata.index) != set(range(rows)):
        raise InputError(
            f"The table's {rows:,} samples have no names to join the {len(metadata):,} rows of the metadata "
            "by. Give a DataFrame indexed by sample name; or, if both have the same rows in the same "
            "order, pass metadata.reset_index(drop=True)."
        )
    joined = metadata.sort_index().reset_index(drop=True)
    if shuffled := _out_of_order(table, joined):
        raise InputError(
            f"The samples have no names, and column {name_some(shuffled)} shows that the rows of the "
            "metadata are not in the table's order. Index both by sample name (set_index)."
        )
    table.notes.add("The samples have no names, so the metadata was joined by row number.")
    return replace(table, metadata=_beside(table, joined))


def _out_of_order(table: Table, joined: pd.DataFrame) -> list[str]:
    """The columns that show the rows to be in another order: by the table's own, or by shuffled numbers."""
    own = pd.DataFrame() if table.metadata is None else table.metadata
    found = [
        name
        for name in _changed(table, joined)
        if vocabulary.names_units(name) or set(as_names(own[name])) == set(as_names(joined[name]))
    ]
    unshared = [
        frame.loc[:, ~frame.columns.isin(other.columns)] for frame, other in ((own, joined), (joined, own))
    ]
    return found + [name for frame in unshared for name in _renumbering(frame, as_names(joined.index))]


def _renumbering(frame: pd.DataFrame | None, numbers: list[str]) -> list[str]:
    """The columns that could be a key, and hold these row numbers in another order."""
    return [
        name
        for name, column in (() if frame is None else frame.items())
        if column.dtype.kind != "f"
        and (vocabulary.names_units(name) or not vocabulary.role(name))
        and (values := as_names(column)) != numbers
        and set(values) == set(numbers)
    ]


def _beside(table: Table, joined: pd.DataFrame) -> pd.DataFrame:
    """The table's own metadata and the joined columns, which replace any of the same name."""
    if table.metadata is None:
        return joined
    own = table.metadata.reset_index(drop=True)
    if changed := _changed(table, joined):
        table.notes.add(
            f"Column {name_some(changed)} is in both the table and the metadata, with different values. The "
            "metadata's were kept. If the table's column is a part, rename one of the two.",
            doubt=True,
        )
    return pd.concat([own.loc[:, ~own.columns.isin(joined.columns)], joined], axis=1)


def _changed(table: Table, joined: pd.DataFrame) -> list[str]:
    """The columns in which the table's own metadata and the joined disagree."""

    def differ(first: object, second: object) -> bool:
        return (
            pd.notna(first) is True
            and pd.notna(second) is True
            and first != second
            and str(first) != str(second)
        )

    own = [] if table.metadata is None else table.metadata.items()
    return [name for name, column in own if name in joined and any(map(differ, column, joined[name]))]
