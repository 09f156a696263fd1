"""Going on when one step fails, and keeping a record of what was warned of and what is missing."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from pymc_rppi.errors import RPPIError, RPPIWarning, interruptible, quietly, warn

Value = TypeVar("Value")
# All else is a failure, even outside Exception, where a panic of the sampler lies. One of our warnings is
# raised only if the user has asked for that.
STOPS = (KeyboardInterrupt, SystemExit, RPPIWarning)


@dataclass(frozen=True)
class Outcome(Generic[Value]):
    """What a step made, or the reason that it failed, and the warnings that it held back for later."""

    value: Value | None
    reason: str
    warnings: list[str]

    @classmethod
    def of(cls, work: Callable[[], Value]) -> "Outcome[Value]":
        with quietly() as held:
            try:
                with interruptible():
                    return cls(work(), "", held)
            except STOPS:
                raise
            except BaseException as error:
                return cls(None, reason_for(error), held)


@dataclass
class Log:
    """The warnings that were given, and for each thing that could not be made, the reason."""

    notes: list[str] = field(default_factory=list)
    missing: dict[str, str] = field(default_factory=dict)

    def attempt(
        self, what: str, work: Callable[[], Value], fatal: tuple[type[Exception], ...] = ()
    ) -> Value | None:
        """Return what `work` returns. If it raises, but for `fatal`, record that `what` is missing."""
        self.missing.pop(what, None)
        try:
            with self.noting(), interruptible():
                return work()
        except STOPS + fatal:
            raise
        except BaseException as error:
            self.lose(what, reason_for(error))
            return None

    def pass_on(self, what: str, outcome: Outcome) -> None:
        with self.noting():
            for message in outcome.warnings:
                warn(message)
        if outcome.reason:
            self.lose(what, outcome.reason)

    def attempt_file(self, path: Path, write: Callable[[Path], object], despite_disk: bool = False) -> bool:
        """Whether the file could be made. An error of the disk is raised, unless `despite_disk`."""
        what = f"file {path.name}"
        self.attempt(what, partial(write, path), fatal=() if despite_disk else (OSError,))
        if what in self.missing:
            path.unlink(missing_ok=True)
        return what not in self.missing

    def lose(self, what: str, reason: str) -> None:
        self.missing[what] = reason
        with self.noting():
            warn(missing_sentence(what, reason))

    def losses(self) -> list[str]:
        return [missing_sentence(what, reason) for what, reason in self.missing.items()]

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Note each of our warnings, whatever the user's filters say, and pass it on at once, once."""
        filters, show = list(warnings.filters), warnings.showwarning

        def note(message: Warning | str, category: type[Warning], file: str, line: int, *more: Any) -> None:
            ours = issubclass(category, RPPIWarning)
            if ours and str(message) in self.notes:
                return
            try:
                with warnings.catch_warnings():
                    warnings.filters, warnings.showwarning = filters, show
                    warnings.warn_explicit(message, category, file, line)
            finally:
                if ours and str(message) not in self.notes:
                    self.notes.append(str(message))

        with warnings.catch_warnings():
            warnings.simplefilter("always", RPPIWarning)
            warnings.showwarning = note  # type: ignore[assignment]
            yield


def missing_sentence(what: str, reason: str) -> str:
    return f"The {what} is missing. {reason}"


def reason_for(error: BaseException) -> str:
    """Our own errors explain themselves. Any other is given with its type."""
    text = " ".join(str(error).split())
    if isinstance(error, RPPIError):
        return text
    return f"It failed with {type(error).__name__}{': ' if text else ''}{text[:500].rstrip('.')}."
