"""Decode a text file, find its separator, and have pandas split its lines into cells."""

import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from pymc_rppi import limits
from pymc_rppi.data.frames.numerals import NUMBER, kind_of
from pymc_rppi.data.table import Notes, check_table_size
from pymc_rppi.errors import InputError

MAX_LINES = 2_000_000
UNICODE = ("utf-8", "utf-16", "utf-32")


def decode(content: bytes, encodings: Sequence[str], notes: Notes) -> str:
    """The text in the first of these encodings that fits; by default, Unicode or else Windows-1252."""
    names = [name.lower().removesuffix("-sig") for name in encodings or [*UNICODE, "cp1252"]]
    # Scoring is turned off: on a table of numbers it can prefer Windows-1252 to valid UTF-8.
    found = from_bytes(content, 1, 1, threshold=100, cp_isolation=names, preemptive_behaviour=False).best()
    if found is None or "\0" in (text := str(found)):
        raise InputError(
            f"The file is not text in {' or '.join(names)}. Give its encoding (--encoding), or give the "
            "table as CSV, TSV, BIOM, a QIIME 2 artifact or xlsx (not xls, and with no password)."
        )
    if found.encoding == "cp1252" and not encodings:
        if letters := re.search(r"[^\0-\x7f]", content.decode(errors="ignore")):
            raise InputError(
                f"The file has letters in UTF-8, such as '{letters[0]}', and bytes that are not UTF-8. "
                "Save it again as UTF-8, or give its encoding (--encoding), such as cp1252."
            )
        notes.add("A file was read as Windows-1252. If names are misspelt, give encoding (--encoding).", True)
    return text


class Delimited:
    """The lines of a delimited text, counted from 1. The delimiter " " stands for any run of white space."""

    def __init__(self, text: str, delimiter: str = "", of_numbers: bool = True) -> None:
        text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
        if text.count("\n") > MAX_LINES:
            raise InputError(f"The file has more than the limit of {MAX_LINES:,} lines. Filter it first.")
        if not text.isascii() or "\x1b" in text or "\x1a" in text:  # Names must match what is typed.
            text = unicodedata.normalize("NFC", re.sub(r"[\ufeff\u200b\x1a]|\x1b(\[[\d;]*m)?", "", text))
        self.lines = ["", *text.split("\n")]
        self.delimiter = mark = delimiter or _delimiter(self.lines, of_numbers)
        if len(text) > limits.TABLE_CELLS and (mark == " " or '"' in text):  # The exact count is slow there.
            check_table_size(
                sum(len(line.split()) for line in self.lines) if mark == " " else text.count(mark)
            )
        if mark == " ":  # Neither the space in "# sample" nor that in "#OTU ID" separates cells.
            mark, cells = "\t", re.compile(r'"[^"]*"(?!\S)|#\s*(?:OTU ID)?\S*|\S+').findall
            self.lines = [mark.join(cells(x) if '"' in x or "#" in x else x.split()) for x in self.lines]
        self._mark, self._spaced = mark, '"' in text and ' "' in text
        quoted = re.compile(rf'"(?:(?<![^\n{mark}]")|(?<=[\n{mark}] "))[^"]*(?:""[^"]*)*("|\Z)')
        if any(line.count('"') % 2 for line in self.lines if '"' in line):
            self.lines = quoted.sub(self._on_one_line, "\n".join(self.lines)).split("\n")
        self.lengths = np.array([(quoted.sub("", x) if '"' in x else x).count(mark) + 1 for x in self.lines])
        blank = f'{mark}" \t\xa0'
        self.filled = np.flatnonzero([bool(line.lstrip(blank)) for line in self.lines])
        if not self.filled.size:
            raise InputError("The file is empty.")
        self.width = int(self.lengths[self.filled].max())
        check_table_size(len(self.filled) * self.width)

    def _on_one_line(self, cell: re.Match[str]) -> str:
        if not cell[1] or re.search(rf"\n.*([{self._mark}]\d[\d.,]*){{2}}", cell[0]):
            line = cell.string.count("\n", 0, cell.start())
            raise InputError(f"A quote opened on line {line} swallows the rows below. Close or remove it.")
        return cell[0].replace("\n", " ")

    def numbers(self, lines: np.ndarray, texts: list[int], decimal: str) -> pd.DataFrame:
        """Some lines with the types that pandas finds, but for the columns `texts`. Empty cells are NaN."""
        options = {"decimal": decimal, "na_values": [""], "converters": dict.fromkeys(texts, str)}
        if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # These drop digits unless told not to.
            options["float_precision"] = "round_trip"
        header = self._mark.join(map(str, range(self.width)))  # It sets the width.
        return self._read("\n".join([header, *(self.lines[i] for i in lines)]), sep=self._mark, **options)

    def cells(self, lines: np.ndarray) -> np.ndarray:
        """The text of some lines' cells. Each is read as a record, since pandas is slow with many columns."""
        content = "".join(self.lines[i] + self._mark for i in lines)
        options = {"sep": "\x1f", "lineterminator": self._mark, "skip_blank_lines": False, "dtype": object}
        flat = self._read(content, names=[0], **options)
        if len(flat) != self.lengths[lines].sum():
            raise InputError(f"The cells from {self.show(lines[0])} on cannot be split. Look for a quote.")
        cells = np.full((len(lines), self.width), "", dtype=object)
        cells[np.arange(self.width) < self.lengths[lines, None]] = stripped(flat)[:, 0]
        return cells

    def batches(self, lines: np.ndarray, cells: int) -> list[np.ndarray]:
        """The lines in groups with about so many cells, which bounds the memory that reading takes."""
        return np.array_split(lines, min(len(lines), 1 + len(lines) * self.width // cells))

    def _read(self, content: str, **options: Any) -> pd.DataFrame:
        options |= {"skipinitialspace": self._spaced, "keep_default_na": False}
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                return pd.read_csv(io.BytesIO(content.encode()), **options)
        except ValueError as error:
            raise InputError(f"The lines cannot be split ({error}). Look for a stray quote.") from None

    def show(self, line: int) -> str:
        """A line and its start, for a message."""
        start = self.lines[line].strip(f"{self._mark} ").replace("\t", " ")
        return f"line {line} ('{start if len(start) <= 40 else start[:37] + '...'}')"


def stripped(cells: pd.DataFrame) -> np.ndarray:
    """Cells of text without the spaces around them, and "" where pandas has NaN."""
    codes, distinct = pd.factorize(cells.to_numpy(object).ravel())
    return np.array([*map(str.strip, distinct), ""], dtype=object)[codes].reshape(cells.shape)


def _delimiter(lines: list[str], of_numbers: bool) -> str:
    """The mark that sets most numbers free. Of equals, the one that splits most lines into as many cells."""
    lines = [x if len(x) < 999 else x[:499] + x[-499:] for x in lines[:100] + lines[100:][-50:] if x.strip()]
    lines = [re.sub(r'"[^"]*"', "0", line) for line in [x for x in lines if x[0] != "#"] or lines]

    def merit(mark: str) -> tuple:
        rows = [row for line in lines if len(row := line.split(mark.strip(" ") or None)) > 1]
        cells = (cell.strip() for row in rows for cell in row[-10:] if not cell.endswith(","))
        usual, numbers = len(rows) > len(lines) / 3, sum(kind_of(cell) == NUMBER for cell in cells)
        # Names hold the other marks freely but never tabs, and descriptions hold numbers between spaces.
        likely = of_numbers or (usual and mark != " ")
        return usual and mark == "\t", likely, numbers, max(Counter(map(len, rows)).values(), default=0)

    return max(",\t;| ", key=merit)
