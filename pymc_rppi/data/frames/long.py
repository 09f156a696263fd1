"""Pivot a long table, which has a row for each part of each sample."""

from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.interpret import check_cells, metadata_of
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.frames.taxonomy import lineage_columns, lineages_in
from pymc_rppi.data.levels import check_spelling
from pymc_rppi.data.table import Notes, Table, check_size
from pymc_rppi.errors import InputError, name_some

MOST_KEYS = 12  # The most columns tried as the names of the samples and of the parts.
MOST_REMARKS = 3  # With more columns of decimals beside its counts, a table is wide.


class Key(NamedTuple):
    """A column whose values repeat, and how strongly its heading suggests samples and parts, from 0 to 2."""

    column: int
    values: list[str]
    codes: np.ndarray
    first: np.ndarray  # For each row, the first row with the same value.
    of_samples: int
    of_parts: int
    bare: bool  # It holds numbers, and its heading does not say that they are names.
    lean: int  # Above 0 if the heading and the values together suggest parts, below 0 if samples.

    @property
    def size(self) -> int:
        """The number of different values."""
        return int(self.codes.max()) + 1


class LongForm(NamedTuple):
    """The columns that name the samples and the parts, and the one that holds the amounts."""

    sample: Key
    part: Key
    amount: int


def find_long_form(sheet: Sheet, chosen: list[int] | None = None) -> LongForm | None:
    """The columns of a long table, or None for a wide one. `chosen` may name the column of amounts.

    A table is long if two columns of names cross, and only amounts vary with both of them.
    """
    if chosen is not None and len(chosen) != 1:
        return None
    text, names, found = sheet.is_text(), sheet.names, []
    for sample, part in permutations(_keys(sheet), 2):
        pairs = len(np.unique(sample.codes * len(part.codes) + part.codes))
        unique, named = pairs == len(part.codes), bool(sample.of_samples and part.of_parts)
        crossed = pairs > part.size or _is_certain(sample, part)
        if (sample.bare or part.bare) and pairs <= sample.size * part.size / 2:
            continue  # Numbers pass for names only if most of their pairs are listed.
        if pairs == sample.size or not crossed or not (unique or named):
            continue
        numeric = [int(i) for i in np.flatnonzero(~text) if i not in (sample.column, part.column)]
        if amounts := chosen or _amount_columns(sheet, numeric, sample, part, unique):
            lean = part.lean - sample.lean
            found.append(
                (
                    (
                        named and lean > 0,
                        not (sample.bare or part.bare),
                        unique,
                        sample.of_samples,
                        lean > 0,
                        text[part.column],
                        lean,
                        part.size,
                    ),
                    sample,
                    part,
                    amounts,
                )
            )
    if not found:
        return None
    _, sample, part, amounts = max(found, key=lambda entry: entry[0])
    if part.lean <= sample.lean:
        raise InputError(
            f"This looks like a long table, with amounts in '{names[amounts[0]]}', but it does not say "
            f"which of '{names[sample.column]}' and '{names[part.column]}' names the samples. Head that "
            "column 'sample'."
        )
    counts = [i for i in amounts if not (np.nan_to_num(sheet.numbers[:, i]) % 1).any()]
    # Bracken's estimate is the sum of its two other counts.
    counts = [i for i in counts if vocabulary.plain(names[i]) == "new est reads"] or counts
    if len(amounts) > 1 and len(counts) != 1:
        raise InputError(
            "This looks like a long table, but has several columns of amounts: "
            f"{name_some(names[i] for i in amounts)}. Choose one with columns (--columns), or with parts "
            "for a DataFrame; choose several if it is wide."
        )
    return LongForm(sample, part, (counts or amounts)[0])


def _keys(sheet: Sheet) -> list[Key]:
    """The columns of names that repeat; none if each sample has one row."""
    text, names = sheet.is_text(), sheet.names
    columns = [
        i
        for i, name in enumerate(names)
        if text[i] or vocabulary.names_rows(name) or vocabulary.names_melted(name)
    ]
    bare = _bare_keys(sheet, columns)
    if len(columns) + len(bare) < 2:
        return []
    headed = [i for i in columns if vocabulary.names_samples(names[i])]
    if headed and all(sheet.is_unique(i) for i in headed):
        return []
    keys = [_key(i, names[i], sheet.column(i), i in bare) for i in columns + bare]
    if len(ranks := lineage_columns(sheet)) > 1:  # No one rank need tell the parts apart.
        keys.append(_key(ranks[-1], "lineage", lineages_in(sheet) or []))
    keys = [
        key
        for key in keys
        if (key.size > 1 or key.of_samples == 2) and (key.size < len(key.codes) or key.of_parts == 2)
    ]
    return sorted(keys, key=lambda key: -abs(key.lean))[:MOST_KEYS]


def _bare_keys(sheet: Sheet, named: list[int]) -> list[int]:
    """Beside a column such as "count", the columns of whole numbers that repeat, whatever their heading."""
    rest = [i for i in range(len(sheet.names)) if i not in named]
    free = [i for i in rest if not vocabulary.names_amounts(sheet.names[i])]
    if len(free) == len(rest) or len(rest) > MOST_KEYS:
        return []
    free = [i for i in free if not vocabulary.role(sheet.names[i]) and sheet.is_whole(i)]
    return [i for i in free if len(set(sheet.column(i))) <= len(sheet.numbers) / 2]


def _key(column: int, name: str, values: list[str], bare: bool = False) -> Key:
    of_parts = 2 if vocabulary.names_parts(name) else int(vocabulary.names_melted(name))
    of_samples = 2 if vocabulary.names_samples(name) else int(vocabulary.names_rows(name) and not of_parts)
    codes = pd.factorize(np.array(values, dtype=object))[0]
    first = np.unique(codes, return_index=True)[1]
    distinct = [values[row] for row in first[:200]]
    taxa = vocabulary.coded_taxa(distinct) + vocabulary.latin_taxa(distinct) > 0.5
    lean = of_parts - of_samples + int(taxa) - int(vocabulary.coded_samples(distinct) > 0.5)
    return Key(column, values, codes, first[codes], of_samples, of_parts, bare, lean)


def _is_certain(sample: Key, part: Key) -> bool:
    """Whether the headings are such as "sample" and "taxon"."""
    return sample.of_samples == part.of_parts == 2


def _amount_columns(sheet: Sheet, numeric: list[int], sample: Key, part: Key, unique: bool) -> list[int]:
    """The columns that could hold a long table's amounts; none if the numbers look like a wide table's."""
    names, values = sheet.names, np.nan_to_num(sheet.numbers[:, numeric])
    named = np.array([vocabulary.names_amounts(names[i]) for i in numeric], dtype=bool)
    free = ~named & np.array([not vocabulary.role(names[i]) for i in numeric], dtype=bool)
    varies = (values != values[sample.first]).any(axis=0)
    varies &= (values != values[part.first]).any(axis=0) | (named & _is_certain(sample, part))
    amounts, others = ([numeric[i] for i in np.flatnonzero(varies & kind)] for kind in (named, free))
    evident = part.lean - sample.lean > 1
    if not amounts:  # A rare part of a small wide table may fail to vary, but a covariate is seldom zero.
        return others if unique and len(others) == 1 and (evident or values[:, free & ~varies].all()) else []
    if _is_certain(sample, part):
        return amounts + others if len(others) > 1 else amounts
    if not others:
        return amounts if evident or len(amounts) == 1 else []
    # Beside one column of counts, a few of decimals are remarks on them, such as a score.
    whole = [i for i in amounts + others if not (np.nan_to_num(sheet.numbers[:, i]) % 1).any()]
    remarks = whole == amounts and len(others) <= MOST_REMARKS and not vocabulary.role(names[amounts[0]])
    return amounts if len(amounts) == 1 and unique and (remarks or (evident and len(others) == 1)) else []


def pivot(sheet: Sheet, form: LongForm, notes: Notes, empty_as_zero: bool = False) -> Table:
    """The wide table, in which a part that a sample does not list is zero."""
    sample, part, amount = form
    names = sheet.names
    rows, columns = np.unique(sample.first), np.unique(part.first)
    check_size(len(rows) * len(columns))
    if (twice := pd.Index(sample.codes * len(columns) + part.codes).duplicated()).any():
        row = int(twice.argmax())
        raise InputError(
            f"This long table lists part '{part.values[row]}' more than once for sample "
            f"'{sample.values[row]}'. Add such rows up, or make '{names[sample.column]}' and "
            f"'{names[part.column]}' tell them apart."
        )
    for key in (sample, part):
        check_spelling({names[key.column]: key.values}, notes)
        if totals := {name for name in set(key.values) if vocabulary.role(name) == "total"}:
            notes.add(
                f"{name_some(totals)} in column '{names[key.column]}' was read like any other name. If its "
                "rows are sums of the others, delete them.",
                doubt=True,
            )
        if "" in key.values:
            row = key.values.index("")
            where = f"Row {row} (counted from 0)" if sheet.lines is None else f"Line {sheet.lines[row, 0]}"
            raise InputError(f"{where} of this long table has no '{names[key.column]}'. Fill it in.")
    cells = replace(sheet.columns([amount]), labels=pd.Index(sample.values, dtype=object))
    listed = check_cells(
        Table(cells.numbers, cells.names, cells.labels, notes=notes, cells=cells), empty_as_zero
    )
    values = np.zeros((len(rows), len(columns)))
    values[sample.codes, part.codes] = listed.values[:, 0]

    used = {sample.column, part.column, amount, *lineage_columns(sheet)}
    others = [i for i in range(len(names)) if i not in used and names[i]]
    covariates = [i for i in others if _is_constant_within(sheet.column(i), sample)]
    first_rows = sample.first == np.arange(len(sample.first))
    notes.add(
        f"This is a long table, with samples in '{names[sample.column]}', parts in '{names[part.column]}' "
        f"and amounts in '{names[amount]}'. It was pivoted."
    )
    if unlisted := values.size - len(sample.codes):
        notes.add(f"Pairs of a sample and a part that are not listed were read as zero: {unlisted:,}.")
    if unused := [names[i] for i in others if i not in covariates]:
        notes.add(f"Not used, since they vary within a sample: {name_some(unused, 20)}.")
    lineages = lineages_in(sheet)
    parts = [part.values[row] for row in columns]
    lineages = lineages and [lineages[row] for row in columns]
    return Table(
        values,
        parts,
        pd.Index([sample.values[row] for row in rows], dtype=object, name=names[sample.column]),
        metadata_of(sheet.columns(covariates).rows(first_rows), notes) if covariates else None,
        notes,
        "a row for each part of each sample",
        listed.relative,
        None if lineages == parts else lineages,
        headings=(names[sample.column],),
    )


def _is_constant_within(values: list[str], key: Key) -> bool:
    cells = np.array(values, dtype=object)
    return bool((cells == cells[key.first]).all())
