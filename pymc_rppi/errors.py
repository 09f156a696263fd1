"""The package's errors and warnings, and how an interrupt keeps what was finished."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_INTERNAL = (str(Path(__file__).parent), contextlib.__file__)
SIGNALLED = threading.Event()  # from a signal until `interruptible` has passed on its interrupt
_HELD: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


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
