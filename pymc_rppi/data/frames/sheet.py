"""A rectangle of cells under a header, before any column has a role."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_rppi.data.frames.numerals import EMPTY, NUMBER, UNREADABLE, WORD


@dataclass
class Sheet:
    """Cells as they were given and as numbers, which are NaN where there is none."""

    names: list[str]
    cells: list[Any]  # An array for each column.
    numbers: np.ndarray
    kinds: np.ndarray | None = None  # The kind of each cell; None if all are numbers or NaN.
    labels: pd.Index | None = None
    lines: np.ndarray | None = None  # The line of the file that each cell is on; None for a frame.
    label_column: int | None = None  # The column that the labels were taken from.

    def column(self, position: int) -> list[str]:
        """One column as text."""
        return [str(cell).strip() for cell in self.cells[position].tolist()]

    def is_unique(self, position: int) -> bool:
        """Whether no value of a column repeats."""
        return len(set(self.column(position))) == len(self.numbers)

    def is_whole(self, position: int) -> bool:
        """Whether every cell of a column is a whole number."""
        return bool((self.numbers[:, position] == np.rint(self.numbers[:, position])).all())

    def counts_up(self, position: int) -> bool:
        """Whether a column numbers four rows or more from 0 or 1, in any order."""
        values = np.sort(self.numbers[:, position])
        return bool(
            len(values) >= 4 and values[0] in (0, 1) and (values == values[0] + np.arange(len(values))).all()
        )

    def is_serial(self, position: int) -> bool:
        """Whether a column counts up, or rises through more whole numbers than counts would by chance."""
        values = self.numbers[:, position]
        rises = len(values) >= 6 and self.is_whole(position) and (values[1:] > values[:-1]).all()
        return bool(rises) or self.counts_up(position)

    def is_text(self) -> np.ndarray:
        """For each column, whether it holds more words than numbers."""
        if self.kinds is None:
            return np.zeros(len(self.names), dtype=bool)
        numbers = (self.kinds == NUMBER) | (self.kinds == UNREADABLE)
        return (self.kinds == WORD).sum(axis=0) > numbers.sum(axis=0)

    def is_empty(self) -> np.ndarray:
        """For each cell, whether it is blank or marked as missing."""
        return np.isnan(self.numbers) if self.kinds is None else self.kinds == EMPTY

    def is_blank(self) -> np.ndarray:
        """For each column, whether it is a file's and holds nothing at all."""
        return np.logical_and(self.is_empty().all(axis=0), self.lines is not None)

    def rows(self, keep: np.ndarray) -> Self:
        """The rows that a mask keeps."""
        labels = pd.Index(np.flatnonzero(keep)) if self.labels is None else self.labels[keep]
        return self._cut((keep, slice(None)), labels=labels, cells=[x[keep] for x in self.cells])

    def columns(self, keep: list[int]) -> Self:
        """The columns at these positions."""
        return self._cut(
            (slice(None), keep), names=[self.names[i] for i in keep], cells=[self.cells[i] for i in keep]
        )

    def _cut(self, index: tuple, **fields: Any) -> Self:
        return replace(
            self,
            numbers=self.numbers[index],
            kinds=None if self.kinds is None else self.kinds[index],
            lines=None if self.lines is None else self.lines[index],
            **fields,
        )

    def transposed(self, names: list[str]) -> "Sheet":
        """The sheet on its side, with these names for what were its rows."""
        return Sheet(
            names,
            list(np.column_stack(self.cells)),
            self.numbers.T,
            None if self.kinds is None else self.kinds.T,
            pd.Index(self.names),
            None if self.lines is None else self.lines.T,
        )
