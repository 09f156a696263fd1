"""A rectangle of cells under a header, before any column has a role."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pymc_rppi.data.frames.numerals import EMPTY, NUMBER, WORD


@dataclass
class Sheet:
    """The numbers of a file or a frame, which are NaN where a cell holds none, and the kind of each cell.

    The text of a large file would take far more room than its numbers, so it is not kept here. `source` gives
    the cells at some rows and columns of the file or frame, and `places` are those that the sheet covers.
    """

    names: list[str]
    numbers: np.ndarray
    kinds: np.ndarray
    source: Callable[[np.ndarray, np.ndarray], pd.DataFrame]
    places: tuple[np.ndarray, np.ndarray]  # A file's rows are given by their line numbers.
    labels: pd.Index | None = None
    decimal: str | None = None  # The decimal mark of a file; None for a frame.
    turned: bool = False  # Whether its rows are the source's columns.

    @property
    def from_file(self) -> bool:
        return self.decimal is not None

    @cached_property
    def is_text(self) -> np.ndarray:
        """For each column, whether it holds words and no number, or more words than numbers."""
        text = (self.kinds == WORD).any(axis=0)
        kinds = self.kinds[:, text]
        text[text] = (kinds == WORD).sum(axis=0) > (kinds >= NUMBER).sum(axis=0) * (kinds == NUMBER).any(0)
        return text

    @cached_property
    def is_blank(self) -> np.ndarray:
        """For each column, whether it is a file's and holds nothing at all."""
        return (self.kinds == EMPTY).all(axis=0) & self.from_file

    def cells(self, columns: Sequence[int]) -> pd.DataFrame:
        """Some columns as they were given: the text of a file, or the typed columns of a frame."""
        rows, wanted = self.places[0], self.places[1][list(columns)]
        cells = self.source(wanted, rows).T if self.turned else self.source(rows, wanted)
        return cells.set_axis([self.names[i] for i in columns], axis=1).reset_index(drop=True)

    def column(self, position: int) -> list[str]:
        """One column as text."""
        cells = self.cells([position]).iloc[:, 0].tolist()
        return cells if self.from_file else [str(cell).strip() for cell in cells]

    def cell(self, row: int, column: int) -> str:
        """One cell as text."""
        return self.rows(np.arange(len(self.numbers)) == row).column(column)[0]

    def line(self, row: int, column: int = 0) -> str:
        """Where in a file a cell is, as " (line 3)"; nothing for a frame."""
        return f" (line {self.places[1][column] if self.turned else self.places[0][row]})" * self.from_file

    def distinct(self, position: int) -> float:
        """The number of different values in a column, for each row. It is 1 if no value repeats."""
        return len(set(self.column(position))) / len(self.numbers)

    def is_whole(self, position: int) -> bool:
        """Whether no number of a column has a fraction."""
        return not (self.numbers[:, position] > np.floor(self.numbers[:, position])).any()

    def is_serial(self, position: int) -> bool:
        """Whether a column counts on in any order, or rises through more rows than amounts do by chance."""
        values = self.numbers[:, position]
        counts_on = len(values) >= 4 and np.isfinite(values).all() and (np.diff(np.sort(values)) == 1).all()
        return bool(counts_on or (len(values) >= 8 and (values[1:] > values[:-1]).all()))

    def rows(self, keep: np.ndarray) -> Self:
        """The rows that a mask keeps."""
        kept = _as_slice(np.flatnonzero(keep))
        places = (self.places[0][kept], self.places[1])
        labels = None if self.labels is None else self.labels[kept]
        if labels is None and not self.from_file:  # A frame's rows keep the numbers that they had.
            labels = pd.Index(places[0])
        return replace(self, numbers=self.numbers[kept], kinds=self.kinds[kept], places=places, labels=labels)

    def columns(self, keep: Sequence[int]) -> Self:
        """The columns at these positions."""
        kept, names = _as_slice(np.array(keep, dtype=int)), [self.names[i] for i in keep]
        numbers, kinds, places = self.numbers[:, kept], self.kinds[:, kept], self.places[1][kept]
        return replace(self, names=names, numbers=numbers, kinds=kinds, places=(self.places[0], places))

    def transposed(self, names: list[str]) -> "Sheet":
        """The sheet on its side, with these names for what were its rows."""
        places, labels = self.places[::-1], pd.Index(self.names)
        return Sheet(names, self.numbers.T, self.kinds.T, self.source, places, labels, self.decimal, True)


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
    """A slice if the positions are consecutive, which spares a copy of the numbers."""
    consecutive = positions.size and (np.diff(positions) == 1).all()
    return slice(positions[0], positions[-1] + 1) if consecutive else positions
