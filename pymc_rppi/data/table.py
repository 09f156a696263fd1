"""The unchecked table that every reader and adapter hands to `Compositions`."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_rppi.errors import InputError

MAX_CELLS = 100_000_000


@dataclass
class Table:
    """Amounts with samples in rows, and what is known about them.

    `samples` and `metadata` may be None, so that a large array pays for neither.
    """

    values: np.ndarray
    parts: list[str]
    samples: pd.Index | None = None
    metadata: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    orientation: str = "samples in rows"
    relative: bool = False  # The source says that these are shares, even if all are whole numbers.

    def sample(self, row: int) -> str:
        """The name of one sample."""
        return str(row if self.samples is None else self.samples[row])

    def cell(self, row: int, column: int) -> str:
        """Name one cell for a message."""
        return f"sample '{self.sample(row)}' (row {row}, counted from 0), part '{self.parts[column]}'"


def check_size(rows: int, columns: int) -> None:
    """Refuse a table that is too large to hold densely, before it is built."""
    if int(rows) * int(columns) > MAX_CELLS:
        raise InputError(
            f"The table is {rows:,} by {columns:,}, and the limit is {MAX_CELLS:,} cells. "
            "Filter it, or collapse it to a higher rank, before loading it."
        )
