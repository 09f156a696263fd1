"""Text and tables that fit the width of a terminal."""

import io
import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd
from rich.cells import chop_cells
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pymc_rppi.data.labels import shorten
from pymc_rppi.reporting.text import Finding

WIDTH = 100
_BY_IMPORTANCE = ("Verdict", "Model", "Doubts", "Agreement", "Effects", "Outliers", "Pairs")


def wrapped(text: str, first: str = "", later: str = "  ") -> str:
    """Each line of a text, broken at spaces where it is too long."""
    lines = []
    for line in map(_printable, text.split("\n")):
        pieces = textwrap.wrap(
            line, WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
        )
        lines += [part for piece in pieces for part in chop_cells(piece, WIDTH)] or [""]  # for wide letters
    return "\n".join(lines)


def bullets(sentences: Iterable[str], parts: Sequence[str]) -> str:
    return "\n".join(wrapped(shorten(sentence, parts), "- ") for sentence in sentences)


def table(title: str, cells: pd.DataFrame) -> str:
    """A frame of text. Headings and row labels wrap."""
    shown = Table(box=None, pad_edge=False)
    shown.add_column(overflow="fold")
    for name, column in cells.items():
        least = max(map(len, [*name.split(), *column]))
        shown.add_column(Text(name), justify="right", min_width=least, overflow="fold")
    for row in cells.itertuples(name=None):
        shown.add_row(*(Text(_printable(str(cell))) for cell in row))
    Console(file=(text := io.StringIO()), width=WIDTH, force_jupyter=False, color_system=None).print(shown)
    return "\n".join([wrapped(title), *(line.rstrip() for line in text.getvalue().splitlines())])


def short_answer(findings: list[Finding], lines: int, parts: Sequence[str]) -> str:
    """The findings' first lines, in at most so many. Each heading gets one before any gets its second."""
    waiting = {heading: [x.line for x in findings if x.heading == heading] for heading in _BY_IMPORTANCE}
    turns = [
        (heading, line)
        for later in (slice(1), slice(1, None))
        for heading in waiting
        for line in waiting[heading][later]
    ]
    shown: dict[str, list[str]] = {finding.heading: [] for finding in findings}
    room, left_out = lines - 2, []
    for heading, line in turns:
        text = bullets([line], parts)
        if (needed := text.count("\n") + 1 + 2 * (not shown[heading])) <= room:
            shown[heading].append(text)
            room -= needed
        else:
            left_out.append(heading.lower())
    blocks = ["\n".join(["", heading, *texts]) for heading, texts in shown.items() if texts]
    if left_out:
        blocks.append(f"\nThe report and --full have more on: {', '.join(dict.fromkeys(left_out))}.")
    return "\n".join(blocks)


def _printable(text: str) -> str:
    """Control characters become spaces."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
