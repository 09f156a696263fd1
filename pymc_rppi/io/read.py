"""Read a file of compositions."""

import functools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_rppi.data.compositions import Compositions
from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.adapters import words_of
from pymc_rppi.data.frames.cells import refuse_cells
from pymc_rppi.data.frames.interpret import Known, check_cells, key_columns, label_rows, split_columns
from pymc_rppi.data.frames.long import find_long_form, pivot
from pymc_rppi.data.frames.numerals import find_decimal, to_numbers
from pymc_rppi.data.frames.roles import possible_parts
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.frames.taxonomy import parse_rank, resolve_ranks
from pymc_rppi.data.join_key import with_key_as_index
from pymc_rppi.data.metadata import as_metadata, join_by_index
from pymc_rppi.data.samples import without_empty
from pymc_rppi.data.table import Notes, Table
from pymc_rppi.errors import InputError
from pymc_rppi.io import source
from pymc_rppi.io.detection.header import to_sheet
from pymc_rppi.io.detection.orientation import orient, turn
from pymc_rppi.io.filters import Condition, choose_samples, parse_columns, parse_where
from pymc_rppi.io.formats import biom, kraken, text
from pymc_rppi.io.formats.excel import read_workbook
from pymc_rppi.io.formats.pipelines import recognise
from pymc_rppi.io.metadata import MetadataFile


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
        list of names and ranges. An end may be left out, or be a position counted from 1.
    where : dict, str or list of str, optional
        Keep the samples whose metadata match: ``{"Year": 2008}`` or ``["Year=2008", "Age>=18"]``.
    rank : str, optional
        The taxonomic rank to pick or collapse to, such as "genus". Stacked ranks default to "species".
    reference : str, optional
        The part to move last, or "largest". By default the last part is the reference.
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
    drop_unmatched : bool
        Leave out samples that have no row in `metadata`, instead of refusing them.
    drop_missing : list of str, optional
        Leave out samples that have no value in one of these metadata columns.
    min_total : int, optional
        Leave out samples with fewer counts than this.

    Returns
    -------
    Compositions

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in more than one way.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(
            f"read_table takes a path, not a {type(path).__name__}. For a table use Compositions."
        )
    if samples not in ("auto", "rows", "columns"):
        raise InputError(f"samples (--samples) is 'auto', 'rows' or 'columns', not {samples!r}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal (--decimal) is '.' or ',', not {decimal!r}.")
    rank = None if rank is None else parse_rank(rank)
    reading = _Reading(
        Path(path).expanduser(),
        samples,
        columns,
        parse_where(where),
        rank,
        empty_as_zero,
        encoding,
        decimal,
        sheet,
        metadata,
    )
    try:
        table, covariates = reading.table()
        if covariates is not None:
            table = join_by_index(table, covariates, drop_unmatched)
        table = check_cells(choose_samples(table, reading.where), empty_as_zero)
        table = resolve_ranks(table, reading.rank)
        table = without_empty(table) if drop_empty else table
        return Compositions(table, reference, drop_missing=drop_missing, min_total=min_total)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@dataclass
class _Reading:
    """One reading of a file: the options of `read_table` that say how, and the notes taken on the way."""

    file: Path
    samples: str
    columns: str | Iterable[str] | None
    where: list[Condition]
    rank: str | None
    empty_as_zero: bool
    encoding: str | None
    decimal: str | None
    sheet: str | int | None
    metadata: Any
    notes: Notes = field(default_factory=Notes)

    def table(self) -> tuple[Table, pd.DataFrame | None]:
        """The table, whose cells may still need checking, and the metadata to join to it."""
        found = self._open()
        if isinstance(found, Table):
            return found, self._covariates(found.samples)
        sheet, pipeline = recognise(to_sheet(*found, self.notes), self._stem, self.where, self.notes)
        chosen = None if self.columns is None else parse_columns(self.columns, sheet.names)
        sheet = _with_numbers(sheet, chosen, self.decimal, found[1], self.notes)
        if chosen is None and not pipeline:
            refuse_cells(sheet)
        if self.samples == "auto" and (form := find_long_form(sheet, chosen)):
            table = pivot(sheet, form, self.notes, self.empty_as_zero)
            return table, self._covariates(table.samples)
        return self._wide(sheet, pipeline, chosen)

    @property
    def _stem(self) -> str:
        return self.file.name.partition(".")[0]

    def _open(self) -> Table | tuple[text.Rows, str]:
        """The table of a format that says what is what, or else the rows of cells and their delimiter."""
        content = source.load(self.file)
        if source.is_zip(content):
            rows, self.sheet = read_workbook(content, self.sheet, self.notes)
            delimiter = ""
        elif self.sheet is not None:
            raise InputError("sheet (--sheet) is for Excel workbooks, and this is not one. Leave it out.")
        elif content.startswith(biom.HDF5):
            return self._from_biom(biom.read_hdf5(content))
        else:
            decoded = text.decode(content, self.encoding, self.notes)
            if decoded[:1000].lstrip().startswith("{") or '"matrix_type"' in decoded:
                return self._from_biom(biom.read_json(decoded))
            rows, delimiter = text.split(decoded)
        if self.columns is None and (report := kraken.read_report(rows, self._stem, self.rank, self.notes)):
            self.rank = None  # It has been picked.
            return report
        return rows, delimiter

    def _from_biom(self, table: Table) -> Table:
        assert table.samples is not None
        if self.columns is not None:
            raise InputError(
                "columns (--columns) does not apply to BIOM, which says what its parts are. "
                "Choose parts with select (--parts), and samples with where (--where)."
            )
        if self.samples == "rows":
            table = Table(table.values.T, list(table.samples), pd.Index(table.parts))
            table.orientation = "samples in rows (BIOM's observations), as asked"
        return replace(table, notes=self.notes)

    def _wide(
        self, sheet: Sheet, pipeline: str, chosen: list[int] | None
    ) -> tuple[Table, pd.DataFrame | None]:
        words = self._words(sheet)
        side, orientation = orient(sheet, self.samples, pipeline, words, self.notes)
        lineages = None
        if side == "columns":
            sheet, lineages = turn(sheet, chosen, self.notes)
            chosen, lineages = None, None if lineages == sheet.names else lineages
        sheet = label_rows(sheet, self.notes, known=words)
        unnamed = side == "rows" and sheet.label_column is None
        if unnamed and self.metadata is not None:
            raise InputError("The samples have no names to join the metadata by. Head their column 'sample'.")
        covariates = self._covariates(sheet.labels, sheet.names)
        known = () if covariates is None else covariates.columns
        if pipeline and chosen is None:  # The format says that all the rest are parts.
            chosen = possible_parts(sheet, range(len(sheet.names)), known)
        table = split_columns(sheet, self.notes, chosen, known, lineages=lineages)
        table.orientation = orientation
        table.row_numbers = pd.RangeIndex(len(table.values)) if unnamed else None
        table.relative = pipeline == "MetaPhlAn" and not (table.values > 100).any()
        table.headings += ("Group",) if pipeline == "mothur" else ()
        return table, covariates

    def _metadata_file(self) -> MetadataFile | None:
        if not isinstance(self.metadata, str | PathLike):
            return None
        path = Path(self.metadata).expanduser()
        skipped = str(self.sheet) if path.resolve() == self.file.resolve() else ""
        return MetadataFile(path, self.encoding, self.decimal, skipped)

    def _words(self, sheet: Sheet) -> Known | None:
        """What the metadata says, for a table that does not show where its samples are named."""

        @functools.cache
        def words() -> set[str]:
            if (file := self._metadata_file()) is None:
                return words_of(as_metadata(self.metadata))
            return file.words(set(sheet.names).union(*map(sheet.column, key_columns(sheet))))

        return None if self.metadata is None else words

    def _covariates(self, samples: pd.Index | None, others: Collection[str] = ()) -> pd.DataFrame | None:
        assert samples is not None
        if file := self._metadata_file():
            return file.read(samples, others, self.notes)
        return (
            None if self.metadata is None else with_key_as_index(as_metadata(self.metadata), samples, others)
        )


def _with_numbers(
    sheet: Sheet, chosen: list[int] | None, decimal: str | None, delimiter: str, notes: Notes
) -> Sheet:
    cells = np.column_stack(sheet.cells)
    if decimal is None:
        words = sheet.is_text()
        offered = range(len(words)) if chosen is None else chosen
        names = sheet.names
        amounts = [
            i
            for i in offered
            if not (words[i] or vocabulary.role(names[i]) or vocabulary.names_rows(names[i]))
        ]
        decimal = find_decimal(cells[:, amounts], delimiter)
        if decimal == ",":
            notes.add("The decimal mark was taken to be a comma, so a point separates thousands.")
    return replace(sheet, numbers=to_numbers(cells, decimal))
