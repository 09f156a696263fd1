"""Read Kraken's reports, which list each taxon below those that include it."""

import re

import numpy as np
import pandas as pd

from pymc_rppi.data.frames.numerals import NUMBER, read_cells
from pymc_rppi.data.frames.taxonomy import choose_rank, told_apart, with_remainder
from pymc_rppi.data.frames.vocabulary import RANKS
from pymc_rppi.data.table import Notes, Table
from pymc_rppi.errors import InputError
from pymc_rppi.io.detection.header import Top, filled_lengths

_CODES = dict(zip("DKPCOFGS", RANKS, strict=False)) | {"S1": "strain", "superkingdom": "domain"}
# A percentage, two counts (four with minimizers), a rank's code, a taxon's number and its name.
_LINE = re.compile(
    r"[\d.,]+\t([\d.]+\t){2}(([\d.]+\t){2})?([URDKPCOFGS]\d*|-)\t[\d.]+\t[^\t]*[^\d\t.][^\t]*\t*"
)


def read_report(top: Top, stem: str, rank: str | None, notes: Notes) -> Table | None:
    """One rank of a report of Kraken, KrakenUniq or combine_kreports; None if the text is not one."""
    rows = [list(row[:length]) for row, length in zip(top.cells, top.length, strict=True) if length > 5]
    header, width = (rows[0], len(rows[len(rows) // 2])) if rows else ([], 0)
    columns, code, taxid = {f"{stem} profile": 1}, width - 3, width - 2
    if header[:3] == ["%", "reads", "taxReads"]:
        code, taxid = taxid, code
    elif header[-3:] == ["lvl_type", "taxid", "name"]:  # The first pair of columns is the samples' total.
        clades = [(name.removesuffix("_all"), i) for i, name in enumerate(header) if name.endswith("_all")]
        columns = dict(clades[1:] or clades)
    elif not (rows and all(_LINE.fullmatch("\t".join(row)) for row in rows[:3])):
        return None
    cells = top.text.cells(top.text.filled)[:, top.margin :]
    kinds, numbers = read_cells(cells)
    taxa, needed = kinds[:, 0] == NUMBER, numbers[:, [*columns.values(), taxid]]
    if (cut := taxa & ((filled_lengths(cells != "") != width) | np.isnan(needed).any(axis=1))).any():
        line = top.text.filled[cut.argmax()]
        raise InputError(f"Line {line} of this Kraken report is cut short or changed. Make the report again.")
    names, values, taxids = cells[taxa, width - 1], needed[taxa, :-1], needed[taxa, -1].astype(int)
    ranks = np.array([_CODES.get(cell, cell) for cell in cells[taxa, code]])
    rank = choose_rank(rank, set(ranks), notes)
    kept = [*np.flatnonzero(ranks == rank), *np.flatnonzero(taxids == 0)]
    parts = told_apart(list(names[kept]), list(map(str, taxids[kept])))
    if len(columns) == 1:
        notes.add("This is Kraken's report of one sample. A fit needs those of many merged into one table.")
    table = Table(values[kept].T, parts, pd.Index(list(columns)), None, notes, "as Kraken writes its reports")
    return with_remainder(table, values[taxids != 0].max(axis=0) + values[taxids == 0].sum(axis=0), rank)
