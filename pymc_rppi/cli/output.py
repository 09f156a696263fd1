"""What the commands share: how they begin, how they warn, and where results go if a folder fails."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pymc_rppi.cli.input_options import split_names
from pymc_rppi.data import Compositions
from pymc_rppi.data.compositions import notes_on
from pymc_rppi.data.short_labels import shorten
from pymc_rppi.errors import InputError, RPPIError, RPPIWarning
from pymc_rppi.reporting.methods import Choices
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
        with suppress(OSError):  # a closed pipe must not end a fit
            self.say(wrapped(f"pymc-rppi: warning: {shorten(str(message), self.parts)}"), sys.stderr)


def choices_in(args: argparse.Namespace, data: Compositions) -> Choices:
    [first, *others] = args.concentrated
    if not others and (first == "auto" or first.removeprefix("-").isdecimal()):
        concentrated = first if first == "auto" else int(first)
    else:
        concentrated = [name for word in args.concentrated for name in split_names(word, data.parts)]
    return Choices(args.c, concentrated, None, args.weighting, args.beta_ref, args.power)


def save_elsewhere(error: InputError, write: Callable[[Path], object]) -> RPPIError:
    """After a folder has refused the results, try a temporary one. Returns the error to end with."""
    try:
        folder = Path(tempfile.mkdtemp(prefix="rppi-"))
        write(folder)
    except (InputError, OSError):
        return error
    return InputError(
        f"{str(error).removesuffix(' Nothing was saved.')} The results are in {folder} instead."
    )
