"""Read a file of compositions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data.compositions import Compositions
from pymc_rppi.data.frames.cells import refuse_cells
from pymc_rppi.data.frames.interpret import check_cells, wide_table
from pymc_rppi.data.frames.long import find_long_form, pivot
from pymc_rppi.data.frames.numerals import NUMBER, read_cells
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.frames.taxonomy import parse_rank, resolve_ranks
from pymc_rppi.data.frames.vocabulary import names_units
from pymc_rppi.data.levels import NaValues, mark_missing
from pymc_rppi.data.metadata import as_metadata, join_metadata
from pymc_rppi.data.samples import leave_out
from pymc_rppi.data.table import Notes, Table
from pymc_rppi.errors import InputError
from pymc_rppi.io import source
from pymc_rppi.io.detection.body import to_sheet, without_units
from pymc_rppi.io.detection.header import Top
from pymc_rppi.io.detection.measures import refuse_several_measures
from pymc_rppi.io.detection.orientation import name_column, orient, turn
from pymc_rppi.io.filters import Condition, choose_samples, parse_columns, parse_where
from pymc_rppi.io.formats import biom, excel, kraken
from pymc_rppi.io.formats.pipelines import recognise
from pymc_rppi.io.formats.text import Delimited, decode
from pymc_rppi.io.metadata import read_metadata


def read_table(
    path: str | PathLike[str],
    samples: str = "auto",
    *,
    columns: str | Iterable[str] | None = None,
    where: Mapping[str, Any] | Iterable[str] | str | None = None,
    rank: str | None = None,
    reference: str | None = None,
    empty_as_zero: bool = False,
    drop_empty: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    metadata: Any = None,
    drop_unmatched: bool = False,
    drop_missing: Iterable[str] | str | None = None,
    min_total: float | None = None,
    below_limit: str | None = None,
    na_values: NaValues = None,
) -> Compositions:
    """Read a table of counts, proportions or percentages.

    The format is found from the content: delimited text, xlsx, BIOM (JSON or HDF5), a QIIME 2 artifact,
    or the text tables of QIIME, mothur, MetaPhlAn, HUMAnN, Kraken and Bracken, compressed or not. A long
    table is pivoted. ``describe()`` on the result says what was understood, and whatever was in doubt is
    also a warning.

    Parameters
    ----------
    path : str or path
        The file: at most 200 MB once decompressed, and 50 million cells.
    samples : {"auto", "rows", "columns"}
        Where the samples are. "auto" goes by the format, the names and the sums, and otherwise takes rows.
    columns : str or list of str, optional
        The columns of the file that hold the amounts, as ``"FIRST:LAST"`` with both ends included, or as a
        list of names and ranges. An end may be left out, or be a position counted from 1. ``*`` stands for
        any text. Where the parts are in rows, their names choose rows in the same way.
    where : dict, str or list of str, optional
        Keep the samples whose metadata match: ``{"Year": 2008}`` or ``["Year=2008", "Age>=18"]``.
    rank : str, optional
        The taxonomic rank to pick or collapse to, such as "genus". Stacked ranks default to "species".
    empty_as_zero : bool
        Read empty and ``NA`` cells as zero, instead of refusing them.
    drop_empty : bool
        Leave out samples in which every part is zero, instead of refusing them.
    encoding : str, optional
        The encoding of a text file, if it is not UTF-8, UTF-16 or Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark, for files where it is ambiguous. The other mark separates thousands.
    sheet : str or int, optional
        The name of a workbook's sheet, or its position counted from 1.
    metadata : path or DataFrame, optional
        Covariates with a row for each sample: delimited text, xlsx, QIIME metadata or a mothur design.
        They are joined by sample name, as text, before `where` is applied.
    below_limit : {"zero"}, optional
        Read amounts such as ``<0.2``, ``n.d.`` and ``BDL`` as zero, instead of refusing them.
    reference, drop_unmatched, drop_missing, min_total, na_values
        As in `Compositions`.

    Returns
    -------
    Compositions

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in more than one way.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"read_table takes a path, not a {type(path).__name__}. Compositions takes a table.")
    for name, value, allowed in (
        ("samples", samples, ("auto", "rows", "columns")),
        ("decimal", decimal, (None, ".", ",")),
        ("below_limit", below_limit, (None, "zero")),
    ):
        if value not in allowed:
            choices = " or ".join(map(repr, filter(None, allowed)))
            raise InputError(f"{name} (--{name.replace('_', '-')}) is {choices}, not {value!r}.")
    conditions, rank = parse_where(where), None if rank is None else parse_rank(rank)
    file = _File(Path(path).expanduser(), samples, columns, conditions, rank, encoding, decimal, sheet)
    as_zero = empty_as_zero, below_limit
    try:
        found = file.open()
        covariates, typed = file.metadata(metadata, found, na_values)
        table = found if isinstance(found, Table) else file.table(found, covariates, *as_zero)
        del found  # Its memory is free once the cells have been checked.
        if covariates is not None:
            table = join_metadata(table, covariates, drop_unmatched, typed)
        table = choose_samples(mark_missing(table, na_values), conditions)
        table = resolve_ranks(check_cells(table, *as_zero), file.rank)
        if drop_empty:
            table = leave_out(table, np.count_nonzero(table.values, axis=1) == 0, "are zero in every part")
        return Compositions(table, reference, drop_missing=drop_missing, min_total=min_total)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@dataclass
class _File:
    """A file with the options of `read_table` that say how to read it, and the notes taken on the way."""

    path: Path
    samples: str
    columns: str | Iterable[str] | None
    where: list[Condition]
    rank: str | None
    encoding: str | None
    decimal: str | None
    sheet: str | int | None
    pipeline: str = ""  # The program that wrote it, if that shows.
    notes: Notes = field(default_factory=Notes)

    def open(self) -> Table | Sheet:
        """The table of a format that says what is what, or else the cells under their header."""
        content, decimal = source.load(self.path), self.decimal
        if content.startswith(source.ZIP):
            cells, self.sheet = excel.read_workbook(content, self.sheet, _has_numbers, self.notes)
            text, decimal = excel.as_delimited(cells, decimal)
        elif self.sheet is not None:
            raise InputError("sheet (--sheet) is for Excel workbooks, and this is not one. Leave it out.")
        elif content.startswith(biom.HDF5):
            return self._from_biom(content)
        else:
            decoded = decode(content, [self.encoding] if self.encoding else [], self.notes)
            if decoded[:1000].lstrip().startswith("{") or '"matrix_type"' in decoded:
                return self._from_biom(decoded)
            del content
            text, decoded = Delimited(decoded), ""  # Each takes as much memory as the file.
        top, stem = Top(text), self.path.name.partition(".")[0]
        if self.columns is None and (report := kraken.read_report(top, stem, self.rank, self.notes)):
            self.rank = None  # It has been picked.
            return report
        sheet, self.pipeline = recognise(to_sheet(top, decimal, self.notes), stem, self.where, self.notes)
        return sheet

    def _from_biom(self, content: bytes | str) -> Table:
        if self.columns is not None:
            raise InputError("columns (--columns) does not apply to BIOM. Use select (--parts).")
        table = biom.read_biom(content)
        assert table.samples is not None
        if self.samples == "rows":
            table = Table(table.values.T, list(table.samples), pd.Index(table.parts))
            table.orientation = "samples in rows (BIOM's observations), as asked"
        return replace(table, notes=self.notes)

    def metadata(self, given: Any, found: Table | Sheet, na_values: NaValues) -> tuple[Any, Any]:
        """The metadata, and for a file the function that gives types to its rows once they are joined."""
        if not isinstance(given, str | PathLike):
            return None if given is None else as_metadata(given), None
        if isinstance(found, Table):
            names = [set(map(str, [] if found.samples is None else found.samples))]
        else:  # It is not yet known which way the samples run.
            keys = (i for i, x in enumerate(found.names) if i < 2 or found.is_text[i] or names_units(x))
            names = [*(set(found.column(i)) for i in keys), set(found.names[1:])]
        path = Path(given).expanduser()
        own_sheet = str(self.sheet) if path.resolve() == self.path.resolve() else ""
        try:
            return read_metadata(path, names, self.encoding, self.decimal, own_sheet, na_values, self.notes)
        except InputError as error:
            raise InputError(f"Its metadata, {path}: {error}") from None

    def table(self, sheet: Sheet, metadata: pd.DataFrame | None, *as_zero: Any) -> Table:
        """The table with samples in rows, whose cells may still need checking."""
        column = name_column(sheet)
        rows_named = [] if column is None else sheet.column(column)
        chosen, rows = parse_columns(self.columns, sheet.names, [] if self.samples == "rows" else rows_named)
        if self.columns is None and not self.pipeline:
            refuse_cells(sheet.names, sheet.column, rows_named)
        if self.samples == "auto" and not rows and (form := find_long_form(sheet, chosen)):
            return pivot(sheet, form, self.notes, *as_zero)
        if not chosen:
            refuse_several_measures(sheet)
        used = sheet.columns(sorted({column or 0, *chosen})) if chosen else sheet
        side, why = orient(used, "columns" if rows else self.samples, self.pipeline, metadata)
        if side == "columns":
            (sheet, lineages), chosen = turn(sheet, chosen, self.notes), rows
        else:
            sheet, lineages = without_units(sheet, self.notes), {}
        if self.pipeline and not chosen:  # The format says that all but its own columns are parts.
            own = sheet.names[:3] if self.pipeline == "mothur" else ()
            known = {*own, *(() if metadata is None else metadata.columns)}
            chosen = [i for i, name in enumerate(sheet.names) if name not in known and not sheet.is_blank[i]]
        table = wide_table(sheet, chosen, metadata, self.notes)
        table.orientation = f"samples in {side}, {why}"
        table.lineages = [lineages[part] for part in table.parts] if lineages else None
        table.relative = self.pipeline == "MetaPhlAn" and not (table.values > 100).any()
        table.headings += ("Group",) if self.pipeline == "mothur" else ()
        return table


def _has_numbers(title: str, cells: np.ndarray) -> int:
    """Whether a sheet of a workbook has two rows with two numbers."""
    return int(((read_cells(cells.astype(str))[0] == NUMBER).sum(axis=1) > 1).sum() > 1)
