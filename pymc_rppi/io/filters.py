"""The options that choose columns by range and samples by their metadata."""

import operator
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import as_names
from pymc_rppi.data.frames.covariates import missing_cells
from pymc_rppi.data.frames.numerals import to_number
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.levels import is_absent, proofread
from pymc_rppi.data.selection import as_list, find, find_position
from pymc_rppi.data.table import Table
from pymc_rppi.errors import InputError

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TRUTHS = {"true": 1.0, "false": 0.0}


class Condition(NamedTuple):
    """A test on one metadata column; "=" passes if any of the values matches."""

    column: str
    test: str
    values: list[Any]

    def __str__(self) -> str:
        return f"{self.column}{self.test}{' or '.join(map(str, self.values))}"


def parse_where(where: Mapping[str, Any] | Iterable[str] | str | None) -> list[Condition]:
    """The conditions in a mapping or in texts such as "Year=2008"."""
    if isinstance(where, Mapping):
        return [Condition(str(column), "=", as_list(value) or [value]) for column, value in where.items()]
    conditions: list[Condition] = []
    for text in as_list(where):
        if not (match := re.fullmatch(r"\s*(.+?)\s*(!=|<=|>=|==|=|<|>)\s*(.*?)\s*", str(text))):
            raise InputError(f"where (--where) takes conditions such as Year=2008 or Age>=18, not '{text}'.")
        column, test, value = match[1], match[2].replace("==", "="), match[3]
        if same := [known for known in conditions if test == "=" and known[:2] == (column, test)]:
            same[0].values.append(value)
        else:
            conditions.append(Condition(column, test, [value]))
    return conditions


def choose_samples(table: Table, where: list[Condition]) -> Table:
    """The samples that meet every condition. "sample", or their column's heading, stands for their names."""
    if not where:
        return table
    assert table.samples is not None
    frame, notes = table.covariates(), table.notes
    headings = [name for name in dict.fromkeys(["sample", *table.headings]) if name and name not in frame]
    frame = frame.assign(**dict.fromkeys(headings, table.samples.astype(str).to_numpy()))
    keep = matching(frame, where, headings)
    notes.add(f"{keep.sum()} of {len(keep)} samples have {' and '.join(map(str, where))} and were kept.")
    for condition in where:
        column = _column(frame, condition)
        kept = condition.test == "!="
        if count := np.sum(is_absent(column) & (keep == kept)):
            fate = "were kept; drop_missing (--drop-missing) leaves them out" if kept else "were left out"
            notes.add(f"{count:,} samples have a missing value of '{column.name}', and {fate}.", doubt=kept)
        if column.name not in headings:  # Afterwards, the samples with the other spelling are gone.
            proofread(column.to_frame(), notes)
    return table.rows(keep)


def _column(frame: pd.DataFrame, condition: Condition) -> pd.Series:
    return frame.iloc[:, find(condition.column, list(map(str, frame.columns)), "metadata column (--where)")]


def matching(frame: pd.DataFrame, where: list[Condition], of_names: Collection[str] = ()) -> np.ndarray:
    """The mask of the rows that meet every condition. The columns `of_names` are equal only as text."""
    keep = np.ones(len(frame), dtype=bool)
    for condition in where:
        column = _column(frame, condition)
        if condition.test in _ORDERS:
            keep &= _in_order(column, condition)
        else:
            equal = np.any([_equal(column, x, column.name in of_names) for x in condition.values], axis=0)
            keep &= equal == (condition.test == "=")
        if not keep.any():
            raise _no_sample(" and ".join(map(str, where)), column)
    return keep


def _no_sample(wanted: str, column: pd.Series) -> InputError:
    holds = name_some(column.unique(), 8)
    return InputError(f"No sample has {wanted} (where, --where). '{column.name}' holds {holds}.")


def _key(value: object) -> float | str:
    """A value in a form where 2008, 2008.0 and "2008" are equal, as are True and "TRUE"."""
    text = "" if pd.isna(value) else str(value).strip()
    number = _TRUTHS.get(text.lower(), to_number(text))
    return text if np.isnan(number) else number


def _equal(column: pd.Series, value: object, as_text: bool) -> np.ndarray:
    """Where a column has a value. One that is there as written matches nothing else: 7.10 is not 7.1."""
    text = as_names([value])[0]
    hits = np.array(as_names(column.astype(object).where(column.notna(), ""))) == text
    if not hits.any() and not as_text:
        hits = np.array([_key(cell) == _key(value) for cell in column])
    if not hits.any() and missing_cells(np.array([text], dtype=object))[0]:
        hits = is_absent(column)
    if not hits.any():  # A misspelt value would otherwise change the choice without a sign.
        raise _no_sample(f"{column.name}={value}", column)
    return hits


def _in_order(column: pd.Series, condition: Condition) -> np.ndarray:
    keys = ["" if absent else _key(value) for value, absent in zip(column, is_absent(column), strict=True)]
    wanted = [_key(value) for value in condition.values]
    if words := [key for key in wanted + [key for key in keys if key != ""] if isinstance(key, str)]:
        raise InputError(f"{condition} (where, --where) compares numbers, but '{words[0]}' is not one.")
    return np.array([key != "" and _ORDERS[condition.test](key, wanted[0]) for key in keys])


def parse_columns(columns: Any, headings: list[str], rows: list[str]) -> tuple[list[int], list[int]]:
    """The positions of the columns, and of the rows, that names, patterns and ranges FIRST:LAST choose."""
    chosen: tuple[set[int], set[int]] = set(), set()
    for item in map(str, as_list(columns)):
        ends = {item, *map(str.strip, item.split(":"))}
        of_rows = ends.isdisjoint(headings) and not all(x.isdecimal() for x in ends.intersection(rows))
        chosen[of_rows].update(_positions(item, rows if of_rows else headings))
    return sorted(chosen[0]), sorted(chosen[1])


def _positions(item: str, names: list[str]) -> Iterable[int]:
    if "*" in item and item not in names:
        pattern = ".*".join(map(re.escape, item.split("*")))
        if found := [i for i, name in enumerate(names) if re.fullmatch(pattern, name)]:
            return found
    cuts = [(item[:i].strip(), item[i + 1 :].strip()) for i, mark in enumerate(item) if mark == ":"]
    cuts = [(item, item)] if item in names or not cuts else cuts
    first, last = max(cuts, key=lambda ends: sum(end in names or not end for end in ends))
    start = find_position(first, names, "column") if first else 0
    stop = find_position(last, names, "column") if last else len(names) - 1
    if start > stop:
        raise InputError(f"In columns (--columns), '{first}' comes after '{last}'. Swap them.")
    return range(start, stop + 1)
