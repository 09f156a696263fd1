"""Writing several files to a folder, all or none, whatever else is running and however a run ends.

Files are made in a hidden folder, the stage, which its process keeps locked. The system frees the lock of a
process that is killed, so a later one can tell that stage from a live one, undo its moves and remove it.
"""

import json
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pymc_rppi.errors import InputError

_STAGES, _LOCK, _MOVES = ".saving-*", "lock", "moves.json"


class Stage:
    """A claim on `folder`, which no other process can make while this one lasts."""

    def __init__(self, folder: Path, names: Sequence[str], overwrite: bool) -> None:
        self.folder, self.names, self.overwrite = folder, names, overwrite
        self._path = folder / _STAGES.replace("*", uuid.uuid4().hex)
        self._lock = FileLock(self._path / _LOCK, timeout=0, thread_local=False)
        self._made: list[Path] = []

    def __enter__(self) -> "Stage":
        folder = self.folder.absolute()
        try:
            self._made = [path for path in (folder, *folder.parents) if not path.exists()]
            if not (nearest := self._made[-1].parent if self._made else folder).is_dir():
                raise InputError(
                    f"Cannot write to '{self.folder}': '{nearest}' is a file. Choose another folder."
                )
            self._path.mkdir(parents=True)
            self._lock.acquire()
            if recover(self.folder, self._path):
                raise InputError(f"Another run is writing to '{self.folder}'. Choose another folder.")
            self._check_names()
        except BaseException as error:
            self.__exit__()
            if isinstance(error, OSError):
                raise InputError(
                    f"Cannot write to '{self.folder}': {error.strerror}. Choose another folder."
                ) from error
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            _undo(self._path)
            self._lock.release()
            shutil.rmtree(self._path)
        for path in self._made:
            with suppress(OSError):
                path.rmdir()

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Give a folder to write the names in, and then move them. A failure changes nothing.

        A name that is not written is removed, since it would be left over from another result.
        """
        new, old = self._path / "new", self._path / "old"
        try:
            for path in (new, old):
                shutil.rmtree(path, ignore_errors=True)
                path.mkdir()
            yield new
            self._check_names()
            written = [name for name in self.names if (new / name).exists()]
            (self._path / "moves").write_text(json.dumps(written), encoding="utf-8")
            (self._path / "moves").replace(self._path / _MOVES)
            # The last name leaves first and arrives last, so it never stands beside files of another result.
            for name in (name for name in reversed(self.names) if (self.folder / name).exists()):
                (self.folder / name).replace(old / name)
            for name in written:
                (new / name).replace(self.folder / name)
            (self._path / _MOVES).unlink()
            self.overwrite = True  # what is there now is this run's own
        except OSError as error:
            raise InputError(f"Cannot write to '{self.folder}': {error}. Nothing was saved.") from error
        finally:
            with suppress(OSError):
                _undo(self._path)
                shutil.rmtree(new)

    def _check_names(self) -> None:
        for name in self.names:
            if (self.folder / name).is_dir() or ((self.folder / name).exists() and not self.overwrite):
                raise InputError(
                    f"'{self.folder}' already holds {name}. Choose another folder, or replace its results "
                    "with overwrite=True (--overwrite)."
                )


def recover(folder: Path, own: Path | None = None) -> bool:
    """Undo and remove the stages of runs that were killed. Returns whether another run's is live."""
    live = False
    for stage in (path for path in folder.glob(_STAGES) if path != own):
        try:
            with FileLock(stage / _LOCK, timeout=0):
                _undo(stage)
        except Timeout:
            live = True
        else:
            shutil.rmtree(stage, ignore_errors=True)
    return live


def _undo(stage: Path) -> None:
    """Put back the files of a move that was begun and not finished."""
    if (stage / _MOVES).exists():
        for name in json.loads((stage / _MOVES).read_text(encoding="utf-8")):
            if not (stage / "new" / name).exists():
                (stage.parent / name).replace(stage / "new" / name)
        for path in (stage / "old").iterdir():
            path.replace(stage.parent / path.name)
        (stage / _MOVES).unlink()
