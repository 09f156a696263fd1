"""The words in the metadata: those that mean a missing value, and those that may be slips of typing."""

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import filterfalse
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data.frames.covariates import is_insdc_term, typed_column
from pymc_rppi.data.frames.numerals import EMPTY, kind_of, to_number
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.selection import as_list
from pymc_rppi.data.table import Notes, Table
from pymc_rppi.errors import InputError

NaValues = str | float | Iterable[str | float] | Mapping[str, Any] | None


def is_absent(column: pd.Series) -> np.ndarray:
    """Where a column has no value: a missing or blank cell, or a sequence archive's term for one."""
    words = [word for word in _words(column) if not word.strip() or is_insdc_term(word)]
    return (column.isna() | column.isin(words)).to_numpy(bool)


def mark_missing(table: Table, na_values: NaValues) -> Table:
    """The table with the user's `na_values` and the archives' terms missing in its metadata."""
    for name in na_values if isinstance(na_values, Mapping) else ():
        if name not in (known := list(map(str, table.covariates()))):
            raise InputError(f"na_values names '{name}', but the metadata has {name_some(known) or 'none'}.")
    if table.metadata is None or table.notes.closed:
        return table
    metadata = without_na_values(table.metadata, na_values, table.notes)
    for i, (_, column) in enumerate(metadata.items()):
        if column.isna().sum() > table.metadata.iloc[:, i].isna().sum() and _words(column):
            # The missing values may be all that kept it from being numbers.
            typed = typed_column(column, None, ",", Notes())
            metadata.isetitem(i, typed.array if typed.dtype.kind in "bf" else column.array)
    return replace(table, metadata=metadata)


def without_na_values(metadata: pd.DataFrame, na_values: NaValues, notes: Notes) -> pd.DataFrame:
    """A copy in which these values are missing. A number matches however it is written."""
    metadata, found = metadata.copy(), []
    for i, (name, column) in enumerate(metadata.items()):
        given = na_values.get(str(name)) if isinstance(na_values, Mapping) else na_values
        texts = {str(value).strip() for value in as_list(given)}
        numbers = {to_number(text) for text in texts} - {np.nan}
        values = {x: str(x).strip() for x in (column.dropna().unique() if texts else _words(column))}
        marks = [x for x, text in values.items() if is_insdc_term(text) or text in texts]
        marks += [x for x, text in values.items() if numbers and {to_number(text, m) for m in ".,"} & numbers]
        if marks := list(dict.fromkeys(marks)):
            found.append(f"{name_some(marks, 3)} in '{name}' ({column.isin(marks).sum():,})")
            categories = isinstance(column.dtype, pd.CategoricalDtype)
            column = column.cat.remove_categories(marks) if categories else column.mask(column.isin(marks))
            metadata.isetitem(i, column.array)
    if found:
        notes.add(f"Read as missing values: {'; '.join(found[:20])}.")
    return metadata


def proofread(metadata: pd.DataFrame, notes: Notes, most_levels: int = 1000) -> None:
    """Point out levels that may stand for a missing value, or be two spellings of one."""
    for name, column in metadata.items():
        if len(words := _words(column)) <= most_levels:
            usual = {"", "none", *(("-", "--") if "+" in words else ())}
            marks = [x for x in words if kind_of(x.strip()) == EMPTY or x.strip() in ("?", "--")]
            if marks := sorted(x for x in marks if x.strip().lower() not in usual):
                advice = "For missing values, give na_values (--na-values)."
                notes.add(f"Kept as a level of '{name}': {name_some(marks, 3)}. {advice}", doubt=True)
            check_spelling(str(name), filterfalse(is_insdc_term, words), notes)


def check_spelling(name: str, levels: Iterable[str], notes: Notes) -> None:
    """Point out values of a column that differ only in their case, width, spaces or a last full stop."""
    spellings: dict[str, str] = {}
    for level in sorted(set(levels)):
        word = " ".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if word and (other := spellings.setdefault(word, level)) != level:
            notes.add(f"Column '{name}' has both '{other}' and '{level}', which were kept apart.", True)
            return


def _words(column: pd.Series) -> list[str]:
    """The different texts in a column."""
    cells = column.tolist() if column.dtype.kind in "OU" else []
    return list(dict.fromkeys(cell for cell in cells if isinstance(cell, str)))
