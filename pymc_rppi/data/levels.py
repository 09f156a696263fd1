"""The words in the metadata: those that mean a missing value, and those that may be slips of typing."""

import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import filterfalse

import numpy as np
import pandas as pd

from pymc_rppi.data.frames.covariates import is_insdc_term, typed_column
from pymc_rppi.data.frames.numerals import to_numbers
from pymc_rppi.data.table import Notes, Table
from pymc_rppi.errors import name_some

MOST_LEVELS = 1000  # A column with more different words is not a category, and is not proofread.
_PLACEHOLDERS = {
    "null",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "<na>",
    "nan",
    ".",
    "?",
    "-",
    "--",
    *"\N{EN DASH}\N{EM DASH}",
}


def is_absent(column: pd.Series) -> np.ndarray:
    """Where a column has no value: a missing or blank cell, or a sequence archive's term for one."""
    words = [word for word in _words(column) if not word.strip() or is_insdc_term(word)]
    return (column.isna() | column.isin(words)).to_numpy(bool)


def review_levels(table: Table) -> Table:
    """The table with the archives' terms made missing, and with a doubt on each level that looks mistyped."""
    if table.metadata is None or table.notes.closed:
        return table
    proofread(table.metadata, table.notes)
    metadata, found = table.metadata.copy(), []
    for i, (name, column) in enumerate(table.metadata.items()):
        if terms := list(filter(is_insdc_term, _words(column))):
            found.append(f"{name_some(terms, 3)} in '{name}' ({column.isin(terms).sum():,})")
            metadata.isetitem(i, _without(str(name), column, terms, table.notes).array)
    if found:
        table.notes.add(f"Read as missing values: {_some(found)}.")
    return replace(table, metadata=metadata)


def _without(name: str, column: pd.Series, terms: list[str], notes: Notes) -> pd.Series:
    """The column with the terms missing. If they were all that kept it from being numbers, it is numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(terms)
    column = column.mask(column.isin(terms))
    cells = ["" if absent else str(cell).strip() for cell, absent in zip(column, column.isna(), strict=True)]
    typed = typed_column(name, cells, to_numbers(np.array(cells, dtype=object), "."), notes)
    return typed if typed.dtype.kind in "bf" else column


def proofread(metadata: pd.DataFrame, notes: Notes) -> None:
    """Point out levels that may stand for a missing value, or be two spellings of one."""
    levels = {str(name): words for name, x in metadata.items() if len(words := _words(x)) <= MOST_LEVELS}
    found = []
    for name, words in levels.items():
        signs = {"-", "--"} if "+" in words else set()
        if marks := [word for word in words if word.strip().casefold() in _PLACEHOLDERS - signs]:
            found.append(f"{name_some(sorted(marks), 3)} in '{name}'")
    if found:
        notes.add(
            f"Kept as levels, though they may stand for missing values: {_some(found)}. If they do, empty "
            "those cells.",
            doubt=True,
        )
    check_spelling({name: filterfalse(is_insdc_term, words) for name, words in levels.items()}, notes)


def check_spelling(columns: Mapping[str, Iterable[str]], notes: Notes) -> None:
    """Point out values of a column that differ only in their case, width, spaces or a last full stop."""
    found = []
    for name, column in columns.items():
        spellings: dict[str, str] = {}
        for level in sorted(set(column)):
            word = " ".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
            if word and spellings.setdefault(word, level) != level:
                found.append(f"'{name}' has both '{spellings[word]}' and '{level}'")
                break
    if found:
        notes.add(
            f"Column {_some(found)}, which were kept apart. If they are the same, spell them alike.", True
        )


def _words(column: pd.Series) -> list[str]:
    """The different texts in a column."""
    if column.dtype.kind not in "OU":
        return []
    return list(dict.fromkeys(cell for cell in column.tolist() if isinstance(cell, str)))


def _some(phrases: list[str], most: int = 5) -> str:
    return "; ".join(phrases[:most]) + (
        f"; and so in {len(phrases) - most} more" if len(phrases) > most else ""
    )
