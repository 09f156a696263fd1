"""The options that choose columns by range and samples by their metadata."""

import operator
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import as_names
from pymc_rppi.data.frames.covariates import is_missing
from pymc_rppi.data.frames.numerals import to_number
from pymc_rppi.data.levels import is_absent, proofread
from pymc_rppi.data.selection import find
from pymc_rppi.data.table import Notes, Table
from pymc_rppi.errors import InputError, name_some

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
        return [
            Condition(str(column), "=", list(value) if pd.api.types.is_list_like(value) else [value])
            for column, value in where.items()
        ]
    conditions: list[Condition] = []
    texts = [] if where is None else where if pd.api.types.is_list_like(where) else [where]
    for text in texts:
        if not (match := re.fullmatch(r"\s*(.+?)\s*(!=|<=|>=|==|=|<|>)\s*(.*?)\s*", str(text))):
            raise InputError(f"where (--where) takes conditions such as Year=2008 or Age>=18, not '{text}'.")
        column, test, value = match[1], match[2].replace("==", "="), match[3]
        same = [known for known in conditions if test == "=" and known[:2] == (column, test)]
        if same:
            same[0].values.append(value)
        else:
            conditions.append(Condition(column, test, [value]))
    return conditions


def choose_samples(table: Table, where: list[Condition]) -> Table:
    """The samples that meet every condition. "sample", or their column's heading, stands for their names."""
    if not where:
        return table
    assert table.samples is not None
    frame = pd.DataFrame(index=range(len(table.values))) if table.metadata is None else table.metadata
    headings = [name for name in dict.fromkeys(["sample", *table.headings]) if name and name not in frame]
    frame = frame.assign(**dict.fromkeys(headings, table.samples.astype(str).to_numpy()))
    keep = matching(frame, where, headings)
    table.notes.add(
        f"{keep.sum()} of {len(keep)} samples have {' and '.join(map(str, where))} and were kept."
    )
    for condition in where:
        column = _column(frame, condition)
        _report_missing(is_absent(column), keep, condition, table.notes)
        if column.name not in headings:  # Afterwards, the samples with the other spelling are gone.
            proofread(column.to_frame(), table.notes)
    return table.rows(keep)


def _report_missing(absent: np.ndarray, keep: np.ndarray, condition: Condition, notes: Notes) -> None:
    name = condition.column
    if condition.test == "!=" and (kept := np.sum(absent & keep)):
        notes.add(
            f"{kept:,} of the {keep.sum():,} samples kept by {condition} have a missing value of '{name}'. "
            f"To leave them out, give drop_missing=[{name!r}] (--drop-missing).",
            doubt=True,
        )
    elif condition.test != "!=" and (dropped := np.sum(absent & ~keep)):
        notes.add(f"{dropped:,} samples have a missing value of '{name}', and so do not have {condition}.")


def _column(frame: pd.DataFrame, condition: Condition) -> pd.Series:
    try:
        return frame.iloc[:, find(condition.column, list(map(str, frame.columns)), "metadata column")]
    except InputError as error:
        raise InputError(
            f"{error} where (--where) tests only metadata; columns (--columns) says which are parts."
        ) from None


def matching(frame: pd.DataFrame, where: list[Condition], of_names: Collection[str] = ()) -> np.ndarray:
    """The mask of the rows that meet every condition. The columns `of_names` are equal only as text."""
    keep = np.ones(len(frame), dtype=bool)
    for condition in where:
        column = _column(frame, condition)
        keep &= (
            _in_order(column, condition)
            if condition.test in _ORDERS
            else _equal(column, condition, column.name in of_names)
        )
        if not keep.any():
            raise InputError(
                f"No sample has {' and '.join(map(str, where))} (where, --where). "
                f"'{condition.column}' holds {name_some(column.unique(), 8)}."
            )
    return keep


def _key(value: object) -> float | str:
    """A value in a form where 2008, 2008.0 and "2008" are equal, as are True and "TRUE"."""
    text = "" if pd.isna(value) else str(value).strip()
    number = _TRUTHS.get(text.lower(), to_number(text))
    return text if np.isnan(number) else number


def _equal(column: pd.Series, condition: Condition, as_text: bool) -> np.ndarray:
    """The test "=" or "!=". A value that is there as written matches nothing else: 7.10 is not 7.1."""
    texts, keys = np.array(as_names(column.astype(object).where(column.notna(), ""))), list(map(_key, column))
    equal = np.zeros(len(column), dtype=bool)
    for value in condition.values:
        hits = texts == as_names([value])[0]
        if not hits.any() and not as_text:
            hits = np.array([key == _key(value) for key in keys])
        if not hits.any() and is_missing(str(value)):
            hits = is_absent(column)
        if not hits.any():  # A misspelt value would otherwise change the choice without a sign.
            raise InputError(
                f"No sample has {condition.column}={value} (where, --where). "
                f"'{condition.column}' holds {name_some(column.unique(), 8)}."
            )
        equal |= hits
    return equal if condition.test == "=" else ~equal


def _in_order(column: pd.Series, condition: Condition) -> np.ndarray:
    keys = ["" if absent else _key(value) for value, absent in zip(column, is_absent(column), strict=True)]
    wanted = [_key(value) for value in condition.values]
    if words := [key for key in wanted + [key for key in keys if key != ""] if isinstance(key, str)]:
        raise InputError(f"{condition} (where, --where) compares numbers, but '{words[0]}' is not one.")
    return np.array([key != "" and _ORDERS[condition.test](key, wanted[0]) for key in keys])


def parse_columns(columns: Iterable[str] | str, names: list[str]) -> list[int]:
    """The positions, in the file's order, of columns given by name or as ranges FIRST:LAST."""
    chosen: set[int] = set()
    for item in map(str, columns if pd.api.types.is_list_like(columns) else [columns]):
        cuts = [(item[:i].strip(), item[i + 1 :].strip()) for i, mark in enumerate(item) if mark == ":"]
        if item in names or not cuts:
            cuts = [(item, item)]
        first, last = max(cuts, key=lambda ends: sum(end in names or not end for end in ends))
        start = _position(first, names) if first else 0
        stop = _position(last, names) if last else len(names) - 1
        if start > stop:
            raise InputError(f"In columns (--columns), '{first}' comes after '{last}'. Swap them.")
        chosen.update(range(start, stop + 1))
    return sorted(chosen)


def _position(end: str, names: list[str]) -> int:
    if end not in names and end.isdecimal() and 1 <= int(end) <= len(names):
        return int(end) - 1
    return find(end, names, "column")
