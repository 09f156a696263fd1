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
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.levels import check_spelling
from pymc_rppi.data.table import Notes, Table, check_table_size
from pymc_rppi.errors import InputError


class Key(NamedTuple):
    """A column that may name the samples or the parts."""

    column: int
    values: list[str]
    codes: np.ndarray
    first: np.ndarray  # The first row of each code.
    heading: int  # From -2 for a heading such as "sample" to 2 for one such as "taxon".
    lean: int  # The same, with what the names themselves suggest.

    def fixes(self, cells: np.ndarray) -> np.ndarray:
        """For each column, whether rows with the same key have the same cell."""
        return (cells == cells[self.first[self.codes]]).all(axis=0)


LongForm = tuple[Key, Key, int]  # The samples, the parts, and the column of amounts.


def find_long_form(sheet: Sheet, chosen: list[int]) -> LongForm | None:
    """The columns of a long table, or None for a wide one. `chosen` may name the column of amounts.

    A table is long if two columns of names cross, and only amounts vary with both of them.
    """
    if len(chosen) > 1:
        return None
    names, found = sheet.names, []
    for sample, part in permutations(_keys(sheet), 2):
        pairs = len(np.unique(sample.codes * len(part.first) + part.codes))
        unique, headed = pairs == len(part.codes), sample.heading < 0 < part.heading
        crossed = pairs > len(sample.first) and (pairs > len(part.first) or headed)
        if crossed and (unique or headed) and (amounts := chosen or _amounts(sheet, sample, part)):
            lean, words = part.lean - sample.lean, sheet.is_text[[sample.column, part.column]].sum()
            merit = (headed and lean > 0, unique, max(-sample.heading, 0), words, lean, len(part.first))
            found.append((merit, sample, part, amounts))
    if not found:
        return None
    _, sample, part, amounts = max(found, key=lambda entry: entry[0])
    if part.lean <= sample.lean:
        raise InputError(
            f"This looks like a long table, with amounts in '{names[amounts[0]]}', but it does not say "
            f"which of '{names[sample.column]}' and '{names[part.column]}' names the samples. Head that "
            "column 'sample'. If the table is wide, name its parts with columns (--columns) or parts."
        )
    counts = [i for i in amounts if sheet.is_whole(i)]
    # Bracken's estimate is the sum of its two other counts.
    counts = [i for i in counts if vocabulary.plain(names[i]) == "new est reads"] or counts
    if len(amounts) > 1 and (len(counts) != 1 or not vocabulary.names_amounts(names[counts[0]])):
        raise InputError(
            f"This long table has several columns of amounts: {name_some(np.take(names, amounts))}. "
            "Choose one with columns (--columns) or parts, or several if the table is wide."
        )
    return sample, part, (counts or amounts)[0]


def _keys(sheet: Sheet, most: int = 12) -> list[Key]:
    """The likeliest columns of names that repeat; none if each sample has one row."""
    names = sheet.names
    named = sheet.is_text | [vocabulary.names_rows(name) or vocabulary.names_melted(name) for name in names]
    if (~named).sum() <= 3 and any(map(vocabulary.names_amounts, names)):  # Numbers may name clusters.
        free = [not (vocabulary.names_amounts(name) or vocabulary.names_metadata(name)) for name in names]
        named |= [is_free and sheet.is_whole(i) for i, is_free in enumerate(free)]
    columns = np.flatnonzero(named).tolist()
    samples = [i for i in columns if vocabulary.names_samples(names[i])]
    if len(columns) < 2 or (samples and all(sheet.distinct(i) == 1 for i in samples)):
        return []
    keys = [_key(i, names[i], sheet.column(i)) for i in columns]
    if len(ranks := lineage_columns(sheet)) > 1:  # No one rank need tell the parts apart.
        keys.append(_key(ranks[-1], "lineage", lineages_in(sheet) or []))
    keys = [key for key in keys if 1 < len(key.first) < len(key.codes) or abs(key.heading) == 2]
    return sorted(keys, key=lambda key: -abs(key.lean))[:most]


def _key(column: int, name: str, values: list[str]) -> Key:
    heading = 2 * (vocabulary.names_parts(name) - vocabulary.names_samples(name))
    heading = heading or vocabulary.names_melted(name) or -vocabulary.names_rows(name)
    codes, distinct = pd.factorize(np.array(values, dtype=object))
    taxa = vocabulary.coded_taxa(distinct) + vocabulary.latin_taxa(distinct) > 0.5
    lean = heading + taxa - (vocabulary.coded_samples(distinct) > 0.5)
    return Key(column, values, codes, np.unique(codes, return_index=True)[1], heading, lean)


def _amounts(sheet: Sheet, sample: Key, part: Key) -> list[int]:
    """The columns that could hold a long table's amounts; none if the numbers look like a wide table's."""
    values = np.nan_to_num(sheet.numbers)
    named = np.array([vocabulary.names_amounts(x) and x != "N" for x in sheet.names])  # N may be nitrogen.
    varies = ~sheet.is_text & ~sample.fixes(values) & (named | ~part.fixes(values))
    varies &= named | [not vocabulary.names_metadata(name) for name in sheet.names]
    varies[[sample.column, part.column]] = False
    return np.flatnonzero(varies).tolist() if varies.sum() == 1 or (varies & named).any() else []


def pivot(
    sheet: Sheet, form: LongForm, notes: Notes, empty_as_zero: bool = False, below_limit: str | None = None
) -> Table:
    """The wide table, in which a part that a sample does not list is zero."""
    (sample, part, amount), names = form, sheet.names
    check_table_size(len(sample.first) * len(part.first))
    if (twice := pd.Index(sample.codes * len(part.first) + part.codes).duplicated()).any():
        pair = f"'{part.values[twice.argmax()]}' more than once for sample '{sample.values[twice.argmax()]}'"
        raise InputError(f"This long table lists {pair}. Add such rows up, or give them different names.")
    for key in (sample, part):
        heading = names[key.column]
        if "" in key.values:
            raise InputError(f"A row{sheet.line(key.values.index(''))} has no '{heading}'. Fill it in.")
        if totals := sorted(filter(vocabulary.names_totals, set(key.values))):
            raise InputError(f"'{heading}' holds {name_some(totals)}. Delete those rows, or rename them.")
        check_spelling(heading, key.values, notes)
    cells = replace(sheet.columns([amount]), labels=pd.Index(sample.values, dtype=object))
    listed = check_cells(Table(cells.numbers, [], notes=notes, cells=cells), empty_as_zero, below_limit)
    values = np.zeros((len(sample.first), len(part.first)))
    values[sample.codes, part.codes] = listed.values[:, 0]

    used = {sample.column, part.column, amount, *lineage_columns(sheet)}
    others = [i for i, name in enumerate(names) if name and i not in used]
    covariates = [i for i in others if sample.fixes(np.array(sheet.column(i), dtype=object))]
    roles = (names[sample.column], names[part.column], names[amount])
    notes.add("This long table was pivoted: samples in '{}', parts in '{}', amounts in '{}'.".format(*roles))
    if unlisted := values.size - len(sample.codes):
        notes.add(f"Pairs of a sample and a part that are not listed were read as zero: {unlisted:,}.")
    if unused := [names[i] for i in others if i not in covariates]:
        notes.add(f"Not used, since they vary within a sample: {name_some(unused, 20)}.")
    parts, lineages = [part.values[row] for row in part.first], lineages_in(sheet)
    samples = pd.Index([sample.values[row] for row in sample.first], dtype=object, name=roles[0])
    metadata = metadata_of(sheet.rows(np.isin(np.arange(len(sample.codes)), sample.first)), covariates, notes)
    table = Table(values, parts, samples, metadata, notes, "a row for each part of each sample")
    if lineages and (lineages := [lineages[row] for row in part.first]) != parts:
        table.lineages = lineages
    return replace(table, relative=listed.relative, headings=roles[:1])
