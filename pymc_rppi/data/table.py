"""The unchecked table that every reader and adapter hands to `Compositions`."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_rppi import limits
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.errors import InputError


@dataclass
class Notes:
    """Sentences on what was understood. The doubtful ones are also given as warnings."""

    lines: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    closed: bool = False  # These are the notes of a saved table, which has been through every check.

    def add(self, line: str, doubt: bool = False) -> None:
        if self.closed or line in self.lines:
            return
        self.lines.append(line)
        if doubt:
            self.doubts.append(line)


@dataclass
class Table:
    """Amounts with samples in rows, and what is known about them.

    `samples` and `metadata` may be None, so that a large array pays for neither.
    """

    values: np.ndarray
    parts: list[str]
    samples: pd.Index | None = None
    metadata: pd.DataFrame | None = None
    notes: Notes = field(default_factory=Notes)
    orientation: str = "samples in rows"
    relative: bool = False  # The source says that these are shares, even if all are whole numbers.
    lineages: list[str] | None = None  # Each part's taxonomy, where its name is not that.
    row_numbers: pd.Index | None = None  # Those of the source, where they identify the samples too.
    headings: tuple[str, ...] = ()  # What the sources call the column of sample names.
    cells: Sheet | None = None  # The values as they were written, until they have been checked.

    def covariates(self) -> pd.DataFrame:
        """The metadata, or a frame without columns, indexed by position."""
        index = pd.RangeIndex(len(self.values))
        return pd.DataFrame(index=index) if self.metadata is None else self.metadata.set_axis(index)

    def cell(self, row: int, column: int) -> str:
        """Name one cell for a message."""
        return f"{name_sample(self.samples, row)}, part '{self.parts[column]}'"

    def rows(self, keep: np.ndarray) -> Self:
        """The samples that a mask keeps."""
        return replace(
            self,
            values=self.values[keep],
            samples=pd.Index(np.flatnonzero(keep)) if self.samples is None else self.samples[keep],
            metadata=None if self.metadata is None else self.metadata.loc[keep],
            row_numbers=None,
            cells=None if self.cells is None else self.cells.rows(keep),
        )


def name_sample(samples: pd.Index | None, row: int) -> str:
    """Name a sample by its label, or by its position if it has none."""
    if samples is None or (isinstance(samples, pd.RangeIndex) and samples[row] == row):
        return f"row {row} (counted from 0)"
    return f"sample '{samples[row]}'"


def check_table_size(cells: int) -> None:
    """Refuse a table that is too large to hold densely, before it is built."""
    if cells > limits.TABLE_CELLS:
        limit = f"the limit is {limits.TABLE_CELLS:,}. Filter it, or collapse it to a higher rank"
        raise InputError(f"The table has {cells:,} cells or more with its zeros, and {limit}.")
