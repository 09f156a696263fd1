"""What the commands share: how they begin, how they warn, and where results go if a folder fails."""

import argparse
import sys
import tempfile
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from pymc_rppi.cli.input_options import split_names
from pymc_rppi.comparison.methods import Arguments
from pymc_rppi.data import Compositions
from pymc_rppi.data.compositions import notes_on
from pymc_rppi.data.labels import shorten
from pymc_rppi.errors import InputError, RPPIError, RPPIWarning
from pymc_rppi.reporting.atomic_write import Stage
from pymc_rppi.reporting.terminal import wrapped


class Screen:
    """What a command has printed so far: the number of lines, and the warnings."""

    def __init__(self) -> None:
        self.lines = 0
        self.told: set[str] = set()
        self.parts: Sequence[str] = ()
        self.holds_back: Callable[[], bool] = lambda: False

    def say(self, text: str, stream: Any = None) -> None:
        self.lines += text.count("\n") + 1
        with suppress(OSError):  # a closed pipe or terminal must not end a fit
            print(text, file=stream, flush=True)

    def introduce(self, data: Compositions) -> None:
        """Print what was read, with the key to any short labels, which the warnings use from here on."""
        self.say(wrapped(data.describe(), later=" " * 13))
        self.told.update(notes_on(data))
        self.parts = data.parts

    def show_warning(self, message: Warning | str, *details: Any, **more: Any) -> None:
        if isinstance(message, RPPIWarning) and (self.holds_back() or str(message) in self.told):
            return
        self.told.add(str(message))
        self.say(wrapped(f"pymc-rppi: warning: {shorten(str(message), self.parts)}"), sys.stderr)


def arguments_in(args: argparse.Namespace, data: Compositions) -> Arguments:
    [first, *others] = args.concentrated
    if not others and (first == "auto" or first.removeprefix("-").isdecimal()):
        concentrated = first if first == "auto" else int(first)
    else:
        concentrated = [name for word in args.concentrated for name in split_names(word, data.parts)]
    return Arguments(args.c, concentrated, None, args.weighting, args.beta_ref, args.power)


def new_folder(first: Path) -> Path:
    """That one or, if it exists, the first with a number that does not."""
    folders = (first.with_name(f"{first.name}-{k}") if k > 1 else first for k in count(1))
    return next(folder for folder in folders if not folder.exists())


def save_elsewhere(error: InputError, names: Sequence[str], write: Callable[[Stage], list[str]]) -> RPPIError:
    """After a folder has refused the results, try a temporary one. Returns the error to end with."""
    try:
        folder = Path(tempfile.gettempdir(), f"rppi-{uuid.uuid4().hex[:8]}")
        with Stage(folder, names, overwrite=False) as stage:
            folder.chmod(0o700)
            written = write(stage)
    except (InputError, OSError):
        return error
    cause = str(error).removesuffix(" Nothing was saved.")
    return InputError(f"{cause} These files are in {folder} instead: {', '.join(written)}.")
