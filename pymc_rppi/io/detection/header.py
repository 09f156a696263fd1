"""Find the header of a table among titles and comments."""

import numpy as np

from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.numerals import NUMBER, WORD, read_cells
from pymc_rppi.data.table import Notes
from pymc_rppi.errors import InputError
from pymc_rppi.io.formats.text import Delimited


class Top:
    """The first lines of a file as cells, without the empty columns on their left."""

    def __init__(self, text: Delimited, rows: int = 30) -> None:
        lengths = text.lengths[text.filled]
        wide = np.flatnonzero(lengths >= np.median(lengths) / 2)  # Any number of comments may come first.
        self.text, self.lines = text, text.filled[: wide[:rows][-1] + 1]
        cells = text.cells(self.lines)
        self.margin = int((cells != "").any(axis=0).argmax())
        self.cells = cells[:, self.margin :]
        self.kinds = read_cells(self.cells)[0]
        self.length = filled_lengths(self.cells != "")

    def best_header(self, candidates: list[int], body: np.ndarray) -> int | None:
        """The row that names most of the columns of the `body`. A title has few cells, and units repeat."""
        width, start = int(np.median(self.length[body])), int(body[0])

        def merit(row: int) -> tuple:
            first, distinct = self.cells[row, 0], len(set(self.cells[row]) - {""})
            comment, fits = first.startswith("#"), 2 <= self.length[row] <= self.length[body].max()
            adjoins = self.lines[start] - self.lines[row] == start - row  # No blank line comes between.
            keys = vocabulary.names_rows(first) and not (first == "" and distinct < width - 1)
            return min(distinct, width - 1), fits, keys, not comment, adjoins, row if comment else -row

        filled = (self.cells != "").sum(axis=1)
        return max((row for row in candidates if filled[row] >= width / 2), key=merit, default=None)

    def headings(self, header: int, body: np.ndarray, notes: Notes) -> list[str]:
        """The cells of the header, with one put in front where R's write.table leaves it out."""
        names = list(self.cells[header, : self.length[header]])
        if names[0].startswith("#") and names[0] != "#NAME" and not names[0][1:].isdecimal():
            names[0] = names[0].lstrip("# ")
        written = self.text.lengths[self.lines] - self.margin
        short = self.length[body].max() == len(names) + 1 and (written[body] > len(names)).all()
        if short and names[0] and len(set(self.cells[body, 0])) == len(body):
            named, padded = (self.kinds[body, 0] == WORD).any(), bool(written[header] > len(names))
            has_corner = vocabulary.names_rows(names[0]) and (self.kinds[body, 1] == NUMBER).any()
            if not (has_corner if named else padded):
                notes.add("The header is one cell short, as R writes it, above the row names.", doubt=padded)
                return ["", *names]
        return names + [""] * int(written[header] - len(names))

    def check_lengths(self, lines: np.ndarray, filled: np.ndarray, width: int) -> None:
        """Refuse a row that is too long, or one too short where no delimiter shows which cell is missing."""
        lengths, delimiter = filled_lengths(filled), self.text.delimiter
        if (wrong := (lengths > width) | ((lengths < width) & (delimiter == " "))).any():
            raise InputError(
                f"The table has {width} columns, but {self.text.show(lines[wrong.argmax()])} has "
                f"{lengths[wrong.argmax()]} cells. Look for a missing name or value, or for one that holds "
                f"the separator {delimiter!r} and needs quotes."
            )


def filled_lengths(filled: np.ndarray) -> np.ndarray:
    """The number of cells in each row, without the empty ones at its end."""
    return filled.shape[1] - filled[:, ::-1].argmax(axis=1)


def table_header(top: Top, notes: Notes) -> tuple[int, list[str]]:
    """The line that the rows of a table of numbers come after, and the names of its columns."""
    number, word = top.kinds >= NUMBER, top.kinds == WORD
    voters = (top.kinds == NUMBER).any(axis=1) & (top.length > 1)
    if not voters.any():
        raise InputError(f"No table of numbers was found. The file starts at {top.text.show(top.lines[0])}.")
    numeric = number[voters].sum(axis=0) >= np.maximum(word[voters].sum(axis=0), 1)
    numbers, words = number[:, numeric].sum(axis=1), word[:, numeric].sum(axis=1)
    data = np.flatnonzero(voters & (numbers - words >= min(0, (numbers - words)[voters].max())))
    body = data[numbers[data] >= np.median(numbers[data])]
    header = top.best_header([row for row in range(body[0]) if words[row]], body)
    cells = [""] if header is None else top.cells[header]
    named = vocabulary.names_rows(cells[0]) and cells[0]
    if not named and (cells[0].startswith("#") or len(set(cells) - {""}) < top.length[body[0]] - 1):
        header = next((x for x in data[data <= body[0]] if _heads_numbers(top, x, data[data > x])), header)
    if header is not None:
        return top.lines[header], top.headings(header, data[data > header], notes)
    first, *others = map(vocabulary.shape, top.cells[body, 0])
    line = top.text.show(top.lines[body[0]])
    if not numeric[0] and first not in others:
        raise InputError(f"If {line} is the header, start it with 'sample' or 'taxon'. If not, add one.")
    notes.add(f"No header was found, so {line} is data and the columns were numbered.", True)
    columns = range(top.length[body].max())
    return top.lines[data[0]] - 1, [f"column {i + 1}" if i or numeric[0] else "" for i in columns]


def _heads_numbers(top: Top, row: int, below: np.ndarray) -> bool:
    """Whether a row of numbers is a header: by its first cell, by counting from 0, or by being one short."""
    cells = list(top.cells[row, : top.length[row]])
    if not below.size or (not cells[0] and (top.cells[below, 0] == "").any()):
        return False
    counts = [str(i) for i in range(len(cells) + 1)]
    alike = vocabulary.shape(cells[0]) == vocabulary.shape(top.cells[below[0], 0])
    counting = cells in (counts[:-1], counts[1:]) or (cells[1:] == counts[:-2] and not alike)
    short = (top.length[below] == top.text.lengths[top.lines[row]] - top.margin + 1).all()
    return vocabulary.names_rows(cells[0]) or (counting and len(cells) > 2) or bool(short)
