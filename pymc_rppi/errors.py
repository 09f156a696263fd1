"""The package's errors and warnings, and helpers that word them."""

import contextlib
import hashlib
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_INTERNAL = (str(Path(__file__).parent), contextlib.__file__)
SIGNALLED = threading.Event()  # from a signal until `interruptible` has passed on its interrupt
_HELD: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)
LONGEST_NAME = 48  # in a message; a part may be named by a sequence of hundreds of bases
_PARAMETER = re.compile(r"(A|b|beta|coef)\[(.*)\]")  # only the names inside it are shortened
_SEQUENCE = re.compile(f"[ACGTUN]{{{LONGEST_NAME + 1},}}")


class RPPIError(Exception):
    """Base class of every error that this package raises."""


class InputError(RPPIError, ValueError):
    """Data or arguments that cannot be used."""


class ConvergenceError(RPPIError, RuntimeError):
    """A numerical method found no answer."""


class RPPIWarning(UserWarning):
    """Base class of every warning that this package gives."""


def warn(message: str) -> None:
    """Give an `RPPIWarning` that points at the first caller outside the package."""
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RPPIWarning, stacklevel=level)


@contextlib.contextmanager
def quietly() -> Iterator[list[str]]:
    """Hold back our warnings in this thread, and list them. Those of an internal refit are not passed on."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Raise an interrupt that a library has turned into another error, or dropped.

    Numba reports one that lands in a call of a kernel as the cause of a SystemError. A signal that left no
    such trace is known by `SIGNALLED`.
    """
    on_main = threading.current_thread() is threading.main_thread()
    try:
        yield
    except BaseException as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__
        if cause is error or (cause is None and not (on_main and SIGNALLED.is_set())):
            raise
        raise KeyboardInterrupt from None
    else:
        if on_main and SIGNALLED.is_set():
            raise KeyboardInterrupt
    finally:
        if on_main:
            SIGNALLED.clear()


@contextlib.contextmanager
def keeping(result: Callable[[], object]) -> Iterator[None]:
    """An interrupt, or a warning that the user's filters raise, carries what is finished, if anything is."""
    try:
        with interruptible():
            yield
    except (KeyboardInterrupt, Warning) as stop:
        if (finished := result()) is not None:
            vars(stop)["result"] = finished
            stop.add_note("What was finished is this exception's `result`: try sys.last_value.result.")
        raise


def name_some(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names for a message, and count the rest."""
    quoted = [f"'{_shortened(str(name))}'" for name in names]
    rest = len(quoted) - most
    return ", ".join(quoted[:most]) + (f" and {rest} more" if rest > 0 else "")


def _shortened(name: str) -> str:
    """A sequence as its label, and another long name without its middle: lineages differ at their ends."""
    if parameter := _PARAMETER.fullmatch(name):
        return f"{parameter[1]}[{', '.join(map(_shortened, parameter[2].split(', ', 1)))}]"
    name = _SEQUENCE.sub(lambda match: hashed_label(match[0]), name)
    half = (LONGEST_NAME - 3) // 2
    return name if len(name) <= LONGEST_NAME else f"{name[:half]}...{name[-half:]}"


def hashed_label(name: str) -> str:
    """The start of the name's last word and of its MD5 sum, which QIIME 2 uses to name a sequence."""
    digest = hashlib.md5(name.encode(errors="replace"), usedforsecurity=False).hexdigest()
    last = last_taxon(name)
    return f"{last[: 8 if re.fullmatch('[ACGTUN]+', last) else 30].rstrip()}~{digest[:6]}"


def last_taxon(name: str) -> str:
    taxa = [taxon.strip() for taxon in re.split(r"[;|]", name)]
    return next((taxon for taxon in reversed(taxa) if taxon and not taxon.endswith("__")), name)
