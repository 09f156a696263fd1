"""Find the header and the body of a table among titles, comments and footnotes."""

import re

import numpy as np

from pymc_rppi.data.frames import vocabulary
from pymc_rppi.data.frames.numerals import EMPTY, NUMBER, WORD, kinds_of
from pymc_rppi.data.frames.sheet import Sheet
from pymc_rppi.data.table import Notes, check_size
from pymc_rppi.errors import InputError, name_some
from pymc_rppi.io.formats.text import Rows


class Page:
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
    page = Page(rows)
    header = _header(page, delimiter)
    body = _body(page, header, notes)
    names = _no_header(page, body, notes) if header is None else _names(page, header, body, notes)
    _check_lengths(page, body, len(names), delimiter)
    used = [i for i, name in enumerate(names) if name or page.filled[body, i].any()]
    if unnamed := [i for i in used[1:] if not names[i]]:
        for i in unnamed:
            names[i] = f"column {i + 1}"
        notes.add(
            f"The header gives no name to {name_some(names[i] for i in unnamed)}.",
            doubt=bool(page.numeric[unnamed].any()),
        )
    index = np.ix_(body, np.asarray(used))
    shape = (len(body), len(used))
    return Sheet(
        [names[i] for i in used],
        list(page.cells[index].T),
        np.broadcast_to(np.nan, shape),
        page.kinds[index],
        lines=np.broadcast_to(page.lines[body, None], shape),
    )


def _header(page: Page, delimiter: str) -> int | None:
    start = int(page.complete.argmax())
    longest = page.written[page.data].max()

    def merit(row: int) -> tuple:
        distinct = len(set(page.cells[row, : page.length[row]]))
        return (
            min(distinct, page.width - 1),
            vocabulary.names_rows(page.first[row]),
            not page.comment[row],
            page.length[row] <= longest,
            page.lines[start] - page.lines[row] == start - row,  # No blank line parts it from the data.
            distinct,
            row if page.comment[row] else -row,
        )

    worded = [
        row
        for row in range(start)
        if page.words[row]
        and page.filled[row].sum() >= max(page.width / 2, min(2, page.width - 1))
        and (page.length[row] > 1 or not page.comment[row])
        and (delimiter != " " or page.length[row] <= longest)
    ]
    best = max(worded, key=merit, default=None)
    if best is not None and merit(best)[0] == page.width - 1 and not page.comment[best]:
        return best
    if best is not None and vocabulary.names_rows(page.first[best]):
        return best
    numbered = (row for row in range(start + 1) if page.data[row] and _is_header_of_numbers(page, row))
    return next(numbered, best)


def _is_header_of_numbers(page: Page, row: int) -> bool:
    below = row + 1 + np.flatnonzero(page.data[row + 1 :])
    cells = [str(cell) for cell in page.cells[row, : page.length[row]]]
    if not below.size or len(cells) < page.width - 1:
        return False
    if not cells[0]:
        return bool(page.filled[below, 0].all())
    if vocabulary.names_rows(cells[0]):
        return True
    if len(set(cells)) < len(cells):
        return False
    clusters = len(cells) > 3 and set(cells[1:]) == set(map(str, range(len(cells) - 1)))
    if clusters and not page.numeric[0] and _shape(cells[0]) != _shape(page.first[below[0]]):
        return True
    counting = any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))
    short = (page.length[below] == page.written[row] + 1).all()
    return bool(short or (counting and (len(cells) > 2 or cells[0] == "0")))


def _remarks(page: Page) -> np.ndarray:
    """The rows that are comments or messages, though they may hold numbers.

    These are few, as in "Source: our lab, 2020", or are the zeros with which a script merged a log line.
    """
    colon = np.array([bool(re.search(r":( |$)", cell)) for cell in page.first])
    message = page.comment | [bool(re.match(r"(?i)(warning|error)\b", cell)) for cell in page.first]
    message |= colon & ~page.complete
    if vocabulary.coded_taxa(page.first[row] for row in np.flatnonzero(page.data & ~message)) > 0.5:
        message |= [" " in cell and not vocabulary.names_taxon(cell) for cell in page.first]
    zeros = np.zeros(len(colon), dtype=bool)
    for row in np.flatnonzero(message & page.data):
        cells = page.cells[row, page.numeric & (page.kinds[row] == NUMBER)]
        zeros[row] = not any(re.search("[1-9]", str(cell)) for cell in cells)
    usual = page.complete & ~zeros
    few = ~page.complete & (page.numbers <= max(1, np.median(page.numbers[page.data]) / 2))
    return (few & (page.comment | (colon & ~colon[usual].any()))) | (zeros & ~message[usual].any())


def _body(page: Page, header: int | None, notes: Notes) -> np.ndarray:
    remark = _remarks(page)
    data = page.data & ~remark
    start = int(data.argmax()) if header is None else header + 1
    data[:start] = False
    if not data.any():
        raise InputError("The table has a header but no rows of numbers.")
    first, last = np.flatnonzero(data)[[0, -1]]
    keep = data.copy()
    skipped = [row for row in range(start) if row != header]
    doubt = any(not page.comment[row] and page.length[row] == max(page.width, 3) for row in skipped)
    shapes = {_shape(page.first[row]) for row in np.flatnonzero(data)[:1000]}
    for row in range(start, len(data)):
        if (
            header is not None
            and page.first[row] == page.first[header]
            and (page.cells[row] == page.cells[header]).all()
        ):
            keep[row] = False
            skipped.append(row)
        elif data[row] or (not remark[row] and _may_be_data(page, row, shapes)):
            keep[row] = True
        else:
            skipped.append(row)
            if not remark[row] and re.match(r"\w", page.first[row]):  # It could be a sample with no values.
                doubt |= " " not in page.first[row] or first < row < last
    if skipped:
        shown = "; ".join(f"line {page.lines[row]} ('{page.show(row)}')" for row in skipped[:4])
        more = f" and {len(skipped) - 4} more" if len(skipped) > 4 else ""
        notes.add(f"Skipped as titles or comments: {shown}{more}.", doubt)
    if 0 < (marked := keep & page.comment).sum() < keep.sum():
        notes.add(
            f"Row {name_some(page.first[row] for row in np.flatnonzero(marked))} starts with '#' but holds "
            "numbers like the others, so it was read as data. Delete it if it is meant as a comment.",
            doubt=True,
        )
    return np.flatnonzero(keep)


def _shape(label: str) -> str:
    return re.sub(r"\d+", "0", label)


def _may_be_data(page: Page, row: int, shapes: set[str]) -> bool:
    """Whether a row with few numbers or none is kept, to be used as metadata or refused by name."""
    if not re.search(r"\w", page.show(row)):
        return False  # A ruled line.
    if page.first[row] and _shape(page.first[row]) in shapes:
        return True
    marked_missing = (page.filled[row] & (page.kinds[row] == EMPTY))[page.numeric].any()
    return bool(marked_missing or page.filled[row].sum() >= max(page.width, 2) or page.numbers[row] > 1)


def _no_header(page: Page, body: np.ndarray, notes: Notes) -> list[str]:
    width = int(page.length[body].max())
    if width > 4 and all(str(page.cells[row, 2]) == str(page.length[row] - 3) for row in body):
        notes.add("This is a mothur shared file without a header, so the OTUs were numbered.")
        return ["label", "Group", "numOtus", *(f"Otu{i + 1}" for i in range(width - 3))]
    notes.add(
        f"No header was found, so line {page.lines[body[0]]} ('{page.show(body[0])}') was read as data and "
        "the columns were numbered. If it is a header, make its first cell 'sample' or 'taxon'.",
        doubt=True,
    )
    named = not page.numeric[0]
    return [""] * named + [f"column {i + 1}" for i in range(named, page.width)]


def _names(page: Page, header: int, body: np.ndarray, notes: Notes) -> list[str]:
    names = [str(cell) for cell in page.cells[header, : page.length[header]]]
    if names[0].startswith("#") and not re.fullmatch(r"#(\d+|NAME)", names[0]):
        names[0] = names[0].lstrip("# ")
    rows = body[page.data[body]]
    if page.length[rows].max() == len(names) + 1 and (page.written[rows] > len(names)).all() and names[0]:
        distinct = len({page.first[row] for row in rows}) == len(rows)
        text_first = not page.numeric[0]
        corner_is_there = text_first and page.numeric[1] and vocabulary.names_rows(names[0])
        padded = page.written[header] > len(names)
        if distinct and page.width > len(names) and not corner_is_there and (text_first or not padded):
            notes.add(
                "The header is one cell short, as R writes it, so the first column was read as row names.",
                doubt=bool(padded),
            )
            return ["", *names]
    if page.data[header] and not (names[0] == "" or vocabulary.names_rows(names[0])):
        notes.add(f"Line {page.lines[header]} ('{page.show(header)}') was read as the header.", doubt=True)
    return names + [""] * int(page.written[header] - len(names))


def _check_lengths(page: Page, body: np.ndarray, width: int, delimiter: str) -> None:
    wrong = page.length[body] > width
    if delimiter == " ":  # Nothing shows which cell of a short row is the missing one.
        wrong |= page.length[body] < min(width, page.width)
    if wrong.any():
        row = body[wrong.argmax()]
        raise InputError(
            f"Line {page.lines[row]} ('{page.show(row)}') has {page.length[row]} cells, but the table has "
            f"{width} columns. Look for a missing name or value, or for a name or number that holds the "
            f"separator {delimiter!r} and needs quotes."
        )
