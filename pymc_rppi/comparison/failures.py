"""Going on when one step fails, and keeping a record of what was warned of and what is missing."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

from pymc_rppi.errors import RPPIError, interruptible, quietly, warn

Value = TypeVar("Value")


@dataclass(frozen=True)
class Outcome(Generic[Value]):
    """What a step made, or the reason that it failed, and the warnings that it held back for later."""

    value: Value | None
    reason: str
    warnings: list[str]

    @classmethod
    def of(cls, work: Callable[[], Value], fatal: tuple[type[Exception], ...] = ()) -> "Outcome[Value]":
        with quietly() as held:
            try:
                with interruptible():
                    return cls(work(), "", held)
            except BaseException as error:  # a panic of the sampler is no Exception
                if isinstance(error, (KeyboardInterrupt, SystemExit, *fatal)):
                    raise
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
        outcome = Outcome.of(work, fatal)
        self.pass_on(what, outcome)
        return outcome.value

    def attempt_file(self, path: Path, write: Callable[[Path], object], despite_disk: bool = False) -> bool:
        """Whether the file could be made. An error of the disk is raised, unless `despite_disk`."""
        what = f"file {path.name}"
        self.attempt(what, partial(write, path), fatal=() if despite_disk else (OSError,))
        if what in self.missing:
            path.unlink(missing_ok=True)
        return what not in self.missing

    def pass_on(self, what: str, outcome: Outcome) -> None:
        if outcome.reason:
            self.missing[what] = outcome.reason
        self.tell(*outcome.warnings, *([_sentence(what, outcome.reason)] if outcome.reason else []))

    def tell(self, *messages: str) -> None:
        """Note each warning, and give it once."""
        new = [message for message in dict.fromkeys(messages) if message not in self.notes]
        self.notes += new
        for message in new:
            warn(message)

    def losses(self) -> list[str]:
        return [_sentence(what, reason) for what, reason in self.missing.items()]


def _sentence(what: str, reason: str) -> str:
    return f"The {what} is missing. {reason}"


def reason_for(error: BaseException) -> str:
    """Our own errors explain themselves. Any other is given with its type."""
    text = " ".join(str(error).split())
    if isinstance(error, RPPIError):
        return text
    return f"It failed with {type(error).__name__}{': ' if text else ''}{text[:500].rstrip('.')}."
