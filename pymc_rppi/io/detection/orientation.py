"""Decide whether a file's samples are its rows or its columns, and turn it if need be."""

import re

import numpy as np

from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.interpret import Known
from pymc_rppi.data.frames.numerals import NUMBER, WORD
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.frames.taxonomy import lineage_columns, lineages_in, told_apart
from pymc_rppi.data.sums import is_closed
from pymc_rppi.data.table import Notes
from pymc_rppi.errors import InputError, name_some


def orient(sheet: Sheet, samples: str, pipeline: str, known: Known | None, notes: Notes) -> tuple[str, str]:
    """Where the samples are, "rows" or "columns", and a phrase that says why."""
    if samples != "auto":
        return samples, f"samples in {samples}, as asked"
    if pipeline:
        side, reason = "rows" if pipeline == "mothur" else "columns", f"as {pipeline} writes them"
    else:
        side, reason = _evidence(sheet, known, notes)
    other = "columns" if side == "rows" else "rows"
    return side, f"samples in {side}, {reason}; samples='{other}' (--samples {other}) changes this"


def _evidence(sheet: Sheet, known: Known | None, notes: Notes) -> tuple[str, str]:
    text, column = sheet.is_text(), _name_column(sheet)
    amounts = [
        i
        for i, name in enumerate(sheet.names)
        if not (i == column or text[i] or vocabulary.annotates_parts(name))
    ]
    across = [sheet.names[i] for i in amounts]
    down = [] if column is None else sheet.column(column)
    corner = "" if column is None else sheet.names[column]
    if vocabulary.coded_taxa(across) > 0.5:
        return "rows", "since the columns are named like taxa"
    if vocabulary.coded_taxa(down) > 0.5:
        return "columns", "since the rows are named like taxa"
    if lineages_in(sheet) and not any(map(vocabulary.names_samples, sheet.names)):
        return "columns", "since the rows have a taxonomy"
    if known is not None and (side := _side_named(known(), down, across)):
        return side, "since the metadata names them"
    # Rows that are not parts would spoil the sums of the columns.
    plain_rows = [i for i, name in enumerate(down) if not vocabulary.role(name)] or slice(None)
    values = np.nan_to_num(sheet.numbers[plain_rows][:, amounts], posinf=0, neginf=0)
    by_row, by_column = is_closed(values.sum(axis=1)), is_closed(values.sum(axis=0))
    if by_row != by_column and min(values.shape) > 1:
        return "rows" if by_row else "columns", "since they all have the same sum"
    if (
        vocabulary.names_parts(corner)
        and len(set(down)) > len(down) / 2
        and vocabulary.latin_taxa(across) < 0.3
    ):
        return "columns", f"since the rows are headed '{corner}'"
    lean = vocabulary.latin_taxa(down) - vocabulary.latin_taxa(across)
    lean += vocabulary.coded_samples(across) - vocabulary.coded_samples(down)
    if lean >= 0.4:
        return "columns", "judging by the names"
    if vocabulary.names_samples(corner):
        return "rows", f"since the rows are headed '{corner}'"
    if lean <= -0.4:
        return "rows", "judging by the names"
    if corner == "#NAME":  # MicrobiomeAnalyst's heading.
        return "columns", f"since the rows are headed '{corner}'"
    # Parts differ in abundance far more than samples differ in depth.
    uneven, in_series = _unevenness(values), vocabulary.in_series(across) > 0.5
    if _are_taxon_numbers(down) and uneven > (1.5 if in_series else 3):
        if not in_series:
            notes.add(
                "The rows were taken to be numbered taxa. If they are samples, give samples='rows' "
                "(--samples rows).",
                True,
            )
        return "columns", "since the rows are numbered and differ in abundance as taxa do"
    if down and uneven > 3 and in_series and min(values.shape) > 2:
        notes.add(
            "The rows were read as samples, but differ in abundance as parts do. Give samples='rows' or "
            "'columns' (--samples) to settle it.",
            True,
        )
    return "rows", "assumed, since the file does not say"


def _side_named(words: set[str], down: list[str], across: list[str]) -> str:
    """The side most of whose names are among the words of the metadata, if only one is."""
    sides = {"rows": down, "columns": across}
    named = [side for side, names in sides.items() if sum(name in words for name in names) > len(names) / 2]
    return named[0] if len(named) == 1 and down else ""


def _unevenness(values: np.ndarray) -> float:
    """How many times more the sums of the rows vary than those of the columns, for their size."""
    if min(values.shape) < 2 or values.min() < 0 or not values.any():
        return 0.0
    rows, columns = (sums.std() / sums.mean() for sums in (values.sum(axis=1), values.sum(axis=0)))
    return float(rows / max(columns, 0.1))


def _are_taxon_numbers(names: list[str]) -> bool:
    """Whether these are whole numbers that neither count the rows nor are padded with zeros."""
    if not names or not all(re.fullmatch(r"0|[1-9][0-9]{0,11}", name) for name in names):
        return False
    return bool((np.diff([int(name) for name in names]) != 1).any())


def _name_column(sheet: Sheet) -> int | None:
    """The column that names the rows, passing over row numbers and columns of single ranks."""
    text = sheet.is_text()
    first = sheet.names[0]
    if len(ranks := lineage_columns(sheet)) > 1 and 0 in ranks:
        return None
    if not text[0] and vocabulary.names_row_names(first) and text[1:2].any():
        names = sheet.column(1)
        if len(set(names)) == len(names) and sheet.column(0)[0] in ("0", "1"):
            return 1
    if text[0] or vocabulary.names_rows(first) or sheet.counts_up(0):
        return 0
    for i, name in enumerate(sheet.names):
        if vocabulary.names_rows(name) if text[i] else vocabulary.names_clusters(name) and sheet.is_unique(i):
            return i
    return None


def turn(sheet: Sheet, chosen: list[int] | None, notes: Notes) -> tuple[Sheet, list[str] | None]:
    """Put the samples of a sheet in its rows; also return the lineage of each new column, if known."""
    assert sheet.kinds is not None
    column, lineages = _name_column(sheet), lineages_in(sheet)
    if column is not None:
        names = sheet.column(column)
    else:
        names = lineages or [f"part{i + 1}" for i in range(len(sheet.numbers))]
    if "" in names:
        assert sheet.lines is not None
        raise InputError(f"The part on line {sheet.lines[names.index(''), 0]} has no name. Give it one.")
    if len(set(names)) < len(names):
        codes = (
            sheet.column(i)
            for i, name in enumerate(sheet.names)
            if name and vocabulary.role(name) == "identifier"
        )
        if unique := next((found for found in codes if len(set(found)) == len(names)), None):
            names = told_apart(names, unique)
            notes.add("Parts that share a name were told apart by their identifiers.")
    # Rows of sample metadata, all words, say nothing about which columns are samples.
    text = sheet.rows((sheet.kinds == NUMBER).any(axis=1)).is_text()
    offered = range(len(sheet.names)) if chosen is None else chosen
    keep = [
        i
        for i in offered
        if i != column
        and not (text[i] and (sheet.kinds[:, i] == WORD).any())
        and not vocabulary.annotates_parts(sheet.names[i])
    ]
    if chosen is None and (empty := [i for i in np.flatnonzero(sheet.is_blank()) if i in keep]):
        notes.add(
            f"Column {name_some(sheet.names[i] for i in empty)} is empty, and was not read as a sample.", True
        )
        keep = [i for i in keep if i not in empty]
    if unused := sorted(set(range(len(sheet.names))) - set(keep) - {column}):
        numeric = [sheet.names[i] for i in unused if i in offered and (sheet.kinds[:, i] == NUMBER).any()]
        notes.add(
            f"Columns not read as samples: {name_some((sheet.names[i] for i in unused), 20)}.",
            doubt=any(
                vocabulary.role(name) not in ("identifier", "total") and name != "Confidence"
                for name in numeric
            ),
        )
    if not keep:
        raise InputError(
            "No column holds a sample's numbers. Check samples (--samples) and columns (--columns)."
        )
    return sheet.columns(keep).transposed(names), lineages
