"""Join a table of covariates to the samples, by name."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import as_names, look_up, near_miss, unmatched
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.adapters import as_pandas
from pymc_rppi.data.join_key import with_key_as_index, without_shared_ending
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.samples import leave_out
from pymc_rppi.data.table import Table
from pymc_rppi.errors import InputError


def as_metadata(metadata: Any) -> pd.DataFrame:
    """A pandas frame from what was given as metadata."""
    if isinstance(metadata, pd.Series):
        metadata = metadata.to_frame("group" if metadata.name is None else metadata.name)
    if (frame := as_pandas(metadata)) is None:
        raise InputError(f"metadata is a DataFrame (or a path in read_table), not {type(metadata)}.")
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index(allow_duplicates=True)
    frame = frame.set_axis(as_names(frame.columns.to_flat_index()), axis=1)
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(f"The metadata has more than one column named {name_some(twice)}. Rename them.")
    return frame


def join_metadata(
    table: Table, metadata: pd.DataFrame, drop_unmatched: bool, typed: Callable | None = None
) -> Table:
    """The table with the columns of the metadata, which replace its own. `typed` converts the rows used."""
    own = table.covariates()
    if table.samples is None:
        joined = _by_row_number(table, metadata)
    else:
        metadata = with_key_as_index(metadata, table.samples, own.columns)
        if vocabulary.names_row_names(f"{table.samples.name or ''}{metadata.index.name}"):
            _refuse_other_numbers(own, as_names(table.samples))
        table, joined = _by_name(table, metadata, drop_unmatched)
    joined = (typed(joined) if typed else joined).reset_index(drop=True)
    own = table.covariates()
    for name in (name for name, x in own.items() if name in joined and any(map(_differ, x, joined[name]))):
        reordered = vocabulary.names_units(name) or set(as_names(own[name])) == set(as_names(joined[name]))
        if table.samples is None and reordered:
            raise _out_of_order(name)
        kept = "The metadata's values were kept. If the table's column is a part, rename one of the two."
        table.notes.add(f"Column '{name}' is in both the table and the metadata, and differs. {kept}", True)
    own = own.loc[:, ~own.columns.isin(joined.columns)]
    return replace(table, metadata=pd.concat([own, joined], axis=1) if own.size else joined)


def _by_name(table: Table, metadata: pd.DataFrame, drop_unmatched: bool) -> tuple[Table, pd.DataFrame]:
    """The samples that the index of the metadata names, and their rows of it."""
    assert table.samples is not None
    metadata, key = metadata[metadata.index != ""], metadata.index.name or "the row names"
    given, known = as_names(table.samples), list(metadata.index)
    if (names := without_shared_ending(given, set(known))) != given:
        table.notes.add(f"The samples lost the ending '{given[0][len(names[0]) :]}' to match the metadata.")
        table = replace(table, samples=pd.Index(names, dtype=object, name=table.samples.name))
    # A doubt about the encoding, say, may be why names do not match.
    fault = " ".join(["The metadata has", unmatched(names, known, "row"), *table.notes.doubts])
    if set(names).isdisjoint(known):
        if len(set(table.parts).intersection(known)) > len(table.parts) / 2:
            raise InputError("The metadata names the parts. Pass frame.T, or change samples (--samples).")
        raise InputError(f"{fault} They were looked for in '{key}'. Head their column or index 'sample'.")
    rows = look_up(names, known, "The metadata")
    if (rows < 0).any() and not drop_unmatched:
        raise InputError(f"{fault} To leave those samples out, give drop_unmatched=True (--drop-unmatched).")
    if pair := near_miss(names, known):
        table.notes.add(f"Sample '{pair[0]}' is nearly '{pair[1]}' of the metadata, but not matched.", True)
    table = leave_out(table, rows < 0, "have no row in the metadata")
    if extra := [known[i] for i in np.setdiff1d(np.arange(len(known)), rows)]:
        table.notes.add(f"{len(extra):,} rows of the metadata match no sample: {name_some(extra)}.")
    table.notes.add(f"Metadata joined by sample name: {name_some(metadata.columns, 20) or 'no columns'}.")
    return replace(table, headings=(*table.headings, metadata.index.name)), metadata.iloc[rows[rows >= 0]]


def _by_row_number(table: Table, metadata: pd.DataFrame) -> pd.DataFrame:
    rows = len(table.values)
    if metadata.index.dtype.kind not in "iu" or sorted(metadata.index) != list(range(rows)):
        raise InputError(
            f"The table's {rows:,} samples have no names to join the {len(metadata):,} rows of the metadata "
            "by. Name them; or, if both are in the same order, pass metadata.reset_index(drop=True)."
        )
    own, metadata = table.covariates(), metadata.sort_index()
    for frame, other in ((own, metadata), (metadata, own)):
        _refuse_other_numbers(frame.loc[:, ~frame.columns.isin(other.columns)], as_names(range(rows)))
    table.notes.add("The samples have no names, so the metadata was joined by row number.")
    return metadata


def _refuse_other_numbers(frame: pd.DataFrame, numbers: list[str]) -> None:
    """Refuse a column that could be the key, and holds the rows' numbers in another order."""
    for name, column in frame.items():
        may_be_key = vocabulary.names_units(name) or not vocabulary.names_metadata(name)
        if may_be_key and (values := as_names(column)) != numbers and set(values) == set(numbers):
            raise _out_of_order(name)


def _out_of_order(column: str) -> InputError:
    advice = "Head the samples' names 'sample', in the table and in the metadata."
    return InputError(f"Column '{column}' shows that row numbers may not match the samples. {advice}")


def _differ(one: object, other: object) -> bool:
    return pd.notna(one) is True and pd.notna(other) is True and one != other and str(one) != str(other)
