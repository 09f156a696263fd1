"""Decide whether a file's samples are its rows or its columns, and turn it if need be."""

import numpy as np
import pandas as pd

from pymc_rppi.data.alignment import words_of
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.numerals import NUMBER, WORD
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.frames.taxonomy import lineage_columns, lineages_in, told_apart
from pymc_rppi.data.join_key import without_shared_ending
from pymc_rppi.data.labels import name_some
from pymc_rppi.data.sums import is_closed
from pymc_rppi.data.table import Notes
from pymc_rppi.errors import InputError


def orient(sheet: Sheet, samples: str, pipeline: str, metadata: pd.DataFrame | None) -> tuple[str, str]:
    """Where the samples are, "rows" or "columns", and a phrase that says why."""
    if samples != "auto":
        return samples, "as asked"
    side, why = "rows" if pipeline == "mothur" else "columns", f"as {pipeline} writes them"
    if not pipeline:
        side, why = _evidence(sheet, set() if metadata is None else words_of(metadata))
    other = "columns" if side == "rows" else "rows"
    return side, f"{why}; samples='{other}' (--samples {other}) changes this"


def _evidence(sheet: Sheet, words: set[str]) -> tuple[str, str]:
    """`words` are those of the metadata."""
    column = name_column(sheet)
    amounts = [i for i, name in enumerate(sheet.names) if not vocabulary.describes_parts(name)]
    amounts = [i for i in amounts if i != column and not sheet.is_text[i]]
    across = [sheet.names[i] for i in amounts]
    down, corner = ([], "") if column is None else (sheet.column(column), sheet.names[column])
    if vocabulary.coded_taxa(across) > 0.5:
        return "rows", "since the columns are named like taxa"
    if vocabulary.coded_taxa(down) > 0.5:
        return "columns", "since the rows are named like taxa"
    if lineage_columns(sheet) and not any(map(vocabulary.names_samples, sheet.names)):
        return "columns", "since the rows have a taxonomy"
    named = [len(words & set(without_shared_ending(x, words))) > len(x) / 2 for x in (down, across)]
    if named[0] != named[1] and down:
        return "rows" if named[0] else "columns", "since the metadata names them"
    # A row such as "Total" or "Age", near either end, would spoil the sums of the columns.
    middle = range(20, len(down) - 20)
    plain = np.array([i in middle or not vocabulary.names_metadata(name) for i, name in enumerate(down)])
    values = (sheet.rows(plain) if plain.any() else sheet).columns(amounts).numbers
    values = values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)
    rows, columns = values.sum(axis=1), values.sum(axis=0)
    if is_closed(rows) != is_closed(columns) and min(values.shape) > 1:
        return "rows" if is_closed(rows) else "columns", "since they all have the same sum"
    latin = vocabulary.latin_taxa(across)
    if vocabulary.names_parts(corner) and len(set(down)) > len(down) / 2 and latin < 0.3:
        return "columns", f"since the rows are headed '{corner}'"
    lean = vocabulary.latin_taxa(down) - latin
    lean += vocabulary.coded_samples(across) - vocabulary.coded_samples(down)
    if lean >= 0.4:
        return "columns", "judging by the names"
    if vocabulary.names_samples(corner) or lean <= -0.4:
        return "rows", "judging by the names"
    if corner == "#NAME":
        return "columns", "as MicrobiomeAnalyst writes them"
    # Parts differ in abundance far more than samples differ in depth.
    if down and min(values.shape) > 2 and rows.mean() > 0:
        uneven = rows.std() / rows.mean() / max(columns.std() / columns.mean(), 0.1)
        numbered = all(map(str.isdecimal, down)) and not sheet.is_serial(column or 0)
        signs = numbered + (vocabulary.in_series(across) > 0.5)
        if signs and uneven > 3 / signs:
            raise InputError("The rows may be parts. Give samples='rows' or 'columns' (--samples).")
    return "rows", "assumed, since the file does not say"


def name_column(sheet: Sheet) -> int | None:
    """The column that names the rows, passing over row numbers and columns of single ranks."""
    text, first = sheet.is_text, sheet.names[0]
    if len(ranks := lineage_columns(sheet)) > 1 and 0 in ranks:
        return None
    numbered = vocabulary.names_row_names(first) and sheet.numbers[0, 0] in (0, 1)
    if numbered and text[1:2].any() and sheet.distinct(1) == 1:
        return 1
    if text[0] or vocabulary.names_rows(first) or sheet.is_serial(0):
        return 0
    tests = (vocabulary.names_rows if is_text else vocabulary.names_clusters for is_text in text)
    return next((i for i, test in enumerate(tests) if test(sheet.names[i])), None)


def turn(sheet: Sheet, chosen: list[int], notes: Notes) -> tuple[Sheet, dict[str, str]]:
    """Put the samples of a sheet in its rows. Also return the lineage of each part, where it has one."""
    column, lineages = name_column(sheet), lineages_in(sheet)
    numbered = [f"part{i + 1}" for i in range(len(sheet.numbers))]
    names = (lineages or numbered) if column is None else sheet.column(column)
    if "" in names:
        raise InputError(f"A part{sheet.line(names.index(''))} has no name. Give it one.")
    codes = (i for i, name in enumerate(sheet.names) if name and vocabulary.names_identifiers(name))
    if len(set(names)) < len(names) and (unique := [i for i in codes if sheet.distinct(i) == 1]):
        names = told_apart(names, sheet.column(unique[0]))
        notes.add("Parts that share a name were told apart by their identifiers.")
    keep = _sample_columns(sheet, chosen, column)
    if unused := sorted(set(range(len(sheet.names))) - {*keep, column}):
        lost = [sheet.names[i] for i in unused if not chosen and WORD not in sheet.kinds[:, i]]
        doubt = not all(vocabulary.sums_or_names_parts(name) or name == "Confidence" for name in lost)
        notes.add(f"Columns not read as samples: {name_some((sheet.names[i] for i in unused), 20)}.", doubt)
    known = {} if lineages in (None, names) else dict(zip(names, lineages or (), strict=True))
    return sheet.columns(keep).transposed(names), known


def _sample_columns(sheet: Sheet, chosen: list[int], names: int | None) -> list[int]:
    """The columns of numbers, without that of the parts' `names` and those that describe the parts."""
    # Rows of sample metadata, all words, say nothing about which columns are samples.
    numbers = sheet.rows((sheet.kinds == NUMBER).any(axis=1))
    keep = [i for i in chosen or np.flatnonzero(~numbers.is_blank).tolist() if not numbers.is_text[i]]
    keep = [i for i in keep if i != names and not vocabulary.sums_or_names_parts(sheet.names[i])]
    headed = [i for i in keep if not chosen and vocabulary.describes_parts(sheet.names[i])]
    if not (keep := sorted(set(keep) - set(headed))):
        raise InputError("No column holds a sample. Check samples (--samples) and columns (--columns).")
    alike = [i for i in headed if sheet.is_whole(i) == sheet.is_whole(keep[0])]
    if unsure := [sheet.names[i] for i in alike if not sheet.is_serial(i)]:
        raise InputError(f"{name_some(unsure)} may be no sample. Name the samples with columns (--columns).")
    return keep
