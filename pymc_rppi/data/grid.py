"""Find the header and the body of a table among titles, comments and footnotes."""

import re

import numpy as np

from pymc_rppi.data import vocabulary
from pymc_rppi.data.numerals import EMPTY, NUMBER, WORD, kinds_of
from pymc_rppi.data.sheet import Sheet
from pymc_rppi.data.table import Notes, check_size
from pymc_rppi.data.text import Rows
from pymc_rppi.errors import InputError, name_some


class Grid:
    """Rows padded to a rectangle, with the counts that tell data from the rest."""

    def __init__(self, rows: Rows) -> None:
        if not rows:
            raise InputError("The file is empty.")
        self.lines = np.array(list(rows))
        self.written = np.array([len(row) for row in rows.values()])
        check_size(len(rows) * int(self.written.max()))
        cells = np.full((len(rows), self.written.max()), "", dtype=object)
        for i, row in enumerate(rows.values()):
            cells[i, : len(row)] = row
        margin = int((cells != "").any(axis=0).argmax())
        self.cells, self.written = cells[:, margin:], self.written - margin
        self.filled = self.cells != ""
        self.length = self.filled.shape[1] - self.filled[:, ::-1].argmax(axis=1)
        self.kinds = kinds_of(self.cells)
        self.first = [str(cell) for cell in self.cells[:, 0]]
        self.comment = np.array([cell.startswith("#") for cell in self.first])

        number, word = self.kinds == NUMBER, self.kinds == WORD
        voters = number.any(axis=1) & (self.length > 1)
        if not voters.any():
            raise InputError(
                f"No table of numbers was found; the file starts with '{self.show(0)}'. "
                "Give at least two columns, separated by commas, tabs, semicolons or spaces."
            )
        self.numeric = number[voters].sum(axis=0) >= np.maximum(word[voters].sum(axis=0), 1)
        self.numbers, self.words = number[:, self.numeric].sum(axis=1), word[:, self.numeric].sum(axis=1)
        self.data = voters & (self.numbers >= self.words)
        if not self.data.any():
            self.data = voters
        self.width = int(np.sort(self.length[self.data])[self.data.sum() // 2])
        self.complete = self.data & (self.numbers >= np.median(self.numbers[self.data]))

    def show(self, row: int) -> str:
        """The start of a row, for a message."""
        text = " ".join(str(cell) for cell in self.cells[row, :12] if cell != "")
        return text if len(text) <= 40 else text[:37] + "..."


def to_sheet(rows: Rows, delimiter: str, notes: Notes) -> Sheet:
    """The table in these rows. Its numbers are left for the caller to fill in."""
    grid = Grid(rows)
    header = _header(grid, delimiter)
    body = _body(grid, header, notes)
    names = _no_header(grid, body, notes) if header is None else _names(grid, header, body, notes)
    _check_lengths(grid, body, len(names), delimiter)
    used = [i for i, name in enumerate(names) if name or grid.filled[body, i].any()]
    if unnamed := [i for i in used[1:] if not names[i]]:
        for i in unnamed:
            names[i] = f"column {i + 1}"
        notes.add(
            f"The header gives no name to {name_some(names[i] for i in unnamed)}.",
            doubt=bool(grid.numeric[unnamed].any()),
        )
    index = np.ix_(body, np.asarray(used))
    shape = (len(body), len(used))
    return Sheet(
        [names[i] for i in used],
        list(grid.cells[index].T),
        np.broadcast_to(np.nan, shape),
        grid.kinds[index],
        lines=np.broadcast_to(grid.lines[body, None], shape),
    )


def _header(grid: Grid, delimiter: str) -> int | None:
    start = int(grid.complete.argmax())
    longest = grid.written[grid.data].max()

    def merit(row: int) -> tuple:
        distinct = len(set(grid.cells[row, : grid.length[row]]))
        return (
            min(distinct, grid.width - 1),
            vocabulary.names_rows(grid.first[row]),
            not grid.comment[row],
            grid.length[row] <= longest,
            grid.lines[start] - grid.lines[row] == start - row,  # No blank line parts it from the data.
            distinct,
            row if grid.comment[row] else -row,
        )

    worded = [
        row
        for row in range(start)
        if grid.words[row]
        and grid.filled[row].sum() >= max(grid.width / 2, min(2, grid.width - 1))
        and (grid.length[row] > 1 or not grid.comment[row])
        and (delimiter != " " or grid.length[row] <= longest)
    ]
    best = max(worded, key=merit, default=None)
    if best is not None and merit(best)[0] == grid.width - 1 and not grid.comment[best]:
        return best
    if best is not None and vocabulary.names_rows(grid.first[best]):
        return best
    numbered = (row for row in range(start + 1) if grid.data[row] and _is_header_of_numbers(grid, row))
    return next(numbered, best)


def _is_header_of_numbers(grid: Grid, row: int) -> bool:
    below = row + 1 + np.flatnonzero(grid.data[row + 1 :])
    cells = [str(cell) for cell in grid.cells[row, : grid.length[row]]]
    if not below.size or len(cells) < grid.width - 1:
        return False
    if not cells[0]:
        return bool(grid.filled[below, 0].all())
    if vocabulary.names_rows(cells[0]):
        return True
    if len(set(cells)) < len(cells):
        return False
    counting = any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))
    short = (grid.length[below] == grid.written[row] + 1).all()
    return bool(short or (counting and (len(cells) > 2 or cells[0] == "0")))


def _body(grid: Grid, header: int | None, notes: Notes) -> np.ndarray:
    # A remark may hold a number: "# day,2", or "Source: our lab, 2020".
    colon = np.array([bool(re.search(r":( |$)", cell)) for cell in grid.first])
    few = grid.numbers <= max(1, np.median(grid.numbers[grid.data]) / 2)
    remark = few & (grid.comment | (colon & ~colon[grid.complete].any()))
    data = grid.data & (grid.complete | ~remark)
    start = int(data.argmax()) if header is None else header + 1
    data[:start] = False
    if not data.any():
        raise InputError("The table has a header but no rows of numbers.")
    first, last = np.flatnonzero(data)[[0, -1]]
    keep = data.copy()
    skipped = [row for row in range(start) if row != header]
    doubt = any(not grid.comment[row] and grid.length[row] == max(grid.width, 3) for row in skipped)
    shapes = {_shape(grid.first[row]) for row in np.flatnonzero(data)[:1000]}
    for row in range(start, len(data)):
        if (
            header is not None
            and grid.first[row] == grid.first[header]
            and (grid.cells[row] == grid.cells[header]).all()
        ):
            keep[row] = False
            skipped.append(row)
        elif data[row] or (not remark[row] and _may_be_data(grid, row, shapes)):
            keep[row] = True
        else:
            skipped.append(row)
            if not remark[row] and re.match(r"\w", grid.first[row]):  # It could be a sample with no values.
                doubt |= " " not in grid.first[row] or first < row < last
    if skipped:
        shown = "; ".join(f"line {grid.lines[row]} ('{grid.show(row)}')" for row in skipped[:4])
        more = f" and {len(skipped) - 4} more" if len(skipped) > 4 else ""
        notes.add(f"Skipped as titles or comments: {shown}{more}.", doubt)
    if 0 < (marked := keep & grid.comment).sum() < keep.sum():
        notes.add(
            f"Row {name_some(grid.first[row] for row in np.flatnonzero(marked))} starts with '#' but holds "
            "numbers like the others, so it was read as data. Delete it if it is meant as a comment.",
            doubt=True,
        )
    return np.flatnonzero(keep)


def _shape(label: str) -> str:
    return re.sub(r"\d+", "0", label)


def _may_be_data(grid: Grid, row: int, shapes: set[str]) -> bool:
    """Whether a row with few numbers or none is kept, to be used as metadata or refused by name."""
    if not re.search(r"\w", grid.show(row)):
        return False  # A ruled line.
    if grid.first[row] and _shape(grid.first[row]) in shapes:
        return True
    marked_missing = (grid.filled[row] & (grid.kinds[row] == EMPTY))[grid.numeric].any()
    return bool(marked_missing or grid.filled[row].sum() >= max(grid.width, 2) or grid.numbers[row] > 1)


def _no_header(grid: Grid, body: np.ndarray, notes: Notes) -> list[str]:
    width = int(grid.length[body].max())
    if width > 4 and all(str(grid.cells[row, 2]) == str(grid.length[row] - 3) for row in body):
        notes.add("This is a mothur shared file without a header, so the OTUs were numbered.")
        return ["label", "Group", "numOtus", *(f"Otu{i + 1}" for i in range(width - 3))]
    notes.add(
        f"No header was found, so line {grid.lines[body[0]]} ('{grid.show(body[0])}') was read as data and "
        "the columns were numbered. If it is a header, make its first cell 'sample' or 'taxon'.",
        doubt=True,
    )
    named = not grid.numeric[0]
    return [""] * named + [f"column {i + 1}" for i in range(named, grid.width)]


def _names(grid: Grid, header: int, body: np.ndarray, notes: Notes) -> list[str]:
    names = [str(cell) for cell in grid.cells[header, : grid.length[header]]]
    if names[0].startswith("#") and not re.fullmatch(r"#\d+", names[0]):
        names[0] = names[0].lstrip("# ")
    rows = body[grid.data[body]]
    if grid.length[rows].max() == len(names) + 1 and (grid.written[rows] > len(names)).all() and names[0]:
        distinct = len({grid.first[row] for row in rows}) == len(rows)
        text_first = not grid.numeric[0]
        corner_is_there = text_first and grid.numeric[1] and vocabulary.names_rows(names[0])
        padded = grid.written[header] > len(names)
        if distinct and grid.width > len(names) and not corner_is_there and (text_first or not padded):
            notes.add(
                "The header is one cell short, as R writes it, so the first column was read as row names.",
                doubt=bool(padded),
            )
            return ["", *names]
    if grid.data[header] and not (names[0] == "" or vocabulary.names_rows(names[0])):
        notes.add(f"Line {grid.lines[header]} ('{grid.show(header)}') was read as the header.", doubt=True)
    return names + [""] * int(grid.written[header] - len(names))


def _check_lengths(grid: Grid, body: np.ndarray, width: int, delimiter: str) -> None:
    wrong = grid.length[body] > width
    if delimiter == " ":  # Nothing shows which cell of a short row is the missing one.
        wrong |= grid.length[body] < min(width, grid.width)
    if wrong.any():
        row = body[wrong.argmax()]
        raise InputError(
            f"Line {grid.lines[row]} ('{grid.show(row)}') has {grid.length[row]} cells, but the table has "
            f"{width} columns. Look for a missing name or value, or for a name or number that holds the "
            f"separator {delimiter!r} and needs quotes."
        )
