"""The run folder. A checkpoint is one atomic file, which counts the rows of an append-only history beside it."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import time
import uuid
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from sa_control.common.errors import UsageError
from sa_control.common.files import PathLike, reading, write_atomically, writing
from sa_control.storage.history import History
from sa_control.storage.layout import CHECKPOINT, COMPARISON, HISTORY, POLICY, RESULT, ROWS, SETTINGS
from sa_control.storage.records import Stored
from sa_control.storage.state_files import read_record, write_record

_LONGEST_LABEL = 60  # characters of an environment's name in a folder's


class Recipe(NamedTuple):
    """How a run was set up."""

    settings: dict[str, Any]  # as plain data
    needs_code: list[str]  # the settings that a file cannot hold
    identity: dict[str, list[Any]]
    name: str  # of the environment
    has_init: bool
    planned_episodes: int | None


class Checkpoint(NamedTuple):
    """The content of checkpoint.json."""

    recipe: Recipe
    columns: list[str]  # of the history
    seconds: float
    run: Stored
    resets_seen: int  # by the environment, within the budget and apart from it
    steps_seen: int
    rows_bytes: int = 0  # how much of the rows' file belongs to it
    rows_crc: int = 0
    notes: Sequence[str] = ()  # about a migration, for the user
    lost_types: bool = False  # it comes from the first release, which stored tuples and arrays as lists


def new_folder_name(prefix: str, label: str) -> Path:
    """Return a unique name under runs/, with the environment and the time in it."""
    name = re.sub(r"[^\w.-]+", "-", label.rpartition(":")[2]).strip("-.")[:_LONGEST_LABEL]
    return Path("runs", f"{prefix}{name}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}")


def read_checkpoint(folder: PathLike) -> Checkpoint:
    """Read a run folder's checkpoint, from this release or an earlier one."""
    path = Path(folder, CHECKPOINT)
    if not path.exists():
        raise UsageError(f"{folder} holds no {CHECKPOINT}, so it is not a run. Give the folder that a run wrote.")
    with reading(path):
        return read_record(path, "checkpoint", Checkpoint)


def read_rows(folder: PathLike, checkpoint: Checkpoint) -> bytes:
    """Return the bytes of the history that belong to the checkpoint."""
    path, size = Path(folder, ROWS), checkpoint.rows_bytes
    if not size:
        return b""
    with reading(path), open(path, "rb") as file:
        data = file.read(size)
        if len(data) != size or zlib.crc32(data) != checkpoint.rows_crc:
            raise ValueError("it does not match the checkpoint")
    return data


def take_lock(folder: Path) -> FileLock:
    """Lock a folder. The system lets go of the lock however the process ends."""
    lock = FileLock(folder / ".lock", thread_local=False)
    with writing(folder):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise UsageError(f"{folder} is in use by another run. Wait for it, or choose another folder.") from None
    return lock


class RunFolder:
    """One writer's hold on a folder."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._home = self.path.absolute()  # the caller may change folder while the run goes on
        self._lock: FileLock | None = None
        self._rows = self._bytes = self._crc = 0
        self._csv_rows, self._csv_stamp = 0, _stamp(None)  # of history.csv, as we last left it
        self.history_is_locked = False
        self._checkpoint_stamp = _stamp(None)  # when the lock was last let go

    def __truediv__(self, name: str) -> Path:
        return self._home / name

    def check_unused(self) -> None:
        """Refuse a folder that holds a run or a comparison."""
        with writing(self.path):
            taken = [
                name for name in (CHECKPOINT, POLICY, HISTORY, SETTINGS, RESULT, COMPARISON) if (self / name).exists()
            ]
            if self._home.is_file():
                raise UsageError(f"{self.path} is a file. Give a folder as out.")
        if taken:
            raise UsageError(
                f"{self.path} already holds a run's {taken[0]}, which is never overwritten. "
                "Continue it with resume (--resume), or choose another out (--out)."
            )

    def create(self, checkpoint: Checkpoint, furnish: Callable[[Path], object]) -> None:
        """Create the folder with its first checkpoint in it, so that it can be resumed whenever it exists."""
        with writing(self.path):
            if self._home.exists():
                self.lock()
                self.check_unused()
                furnish(self._home)
                write_record(self / CHECKPOINT, "checkpoint", checkpoint)
                return
            draft = self._home.with_name(f".{uuid.uuid4().hex}.draft")
            try:
                draft.mkdir(parents=True)
                furnish(draft)
                write_record(draft / CHECKPOINT, "checkpoint", checkpoint)
                try:
                    draft.rename(self._home)
                except OSError:
                    self.check_unused()  # another process was quicker
                    raise
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        self.lock()

    def open(self) -> Checkpoint:
        """Lock an existing run, and read its checkpoint."""
        read_checkpoint(self.path)  # before a lock file is left in a folder that is no run
        self.lock()
        for draft in self._home.glob(".*.draft"):
            with contextlib.suppress(OSError):
                draft.unlink()
        return read_checkpoint(self.path)

    def load_history(self, checkpoint: Checkpoint, history: History) -> None:
        """Fill `history`, and append to its file from now on."""
        history.load(read_rows(self.path, checkpoint))
        self._rows, self._bytes, self._crc = len(history), checkpoint.rows_bytes, checkpoint.rows_crc

    def lock(self) -> None:
        """Keep other runs out, unless one has been here since we left."""
        if self._lock is None:
            self._lock = take_lock(self._home)
            if self._checkpoint_stamp not in (None, _stamp(self / CHECKPOINT)):
                self.unlock()
                raise UsageError(f"Another run has continued {self.path} meanwhile. Resume it afresh.")

    def unlock(self) -> None:
        """Let other runs in."""
        if self._lock is not None:
            self._checkpoint_stamp = _stamp(self / CHECKPOINT)
            self._lock.release()
            self._lock = None

    def save(self, checkpoint: Checkpoint, history: History) -> None:
        """Append the new rows, and then replace the checkpoint that counts them."""
        self.lock()
        fresh = history.rows(self._rows).tobytes()
        with writing(self / ROWS), open(self / ROWS, "ab") as file:
            file.truncate(self._bytes)  # rows from after the last checkpoint
            file.write(fresh)
            file.flush()
            os.fsync(file.fileno())
        self._rows, self._bytes, self._crc = len(history), self._bytes + len(fresh), zlib.crc32(fresh, self._crc)
        write_record(self / CHECKPOINT, "checkpoint", checkpoint._replace(rows_bytes=self._bytes, rows_crc=self._crc))
        self._write_csv(history)

    def _write_csv(self, history: History) -> None:
        """Write history.csv.

        It is only a view of the rows, so a spreadsheet that has locked or saved it costs nothing.
        """
        path, is_ours = self / HISTORY, self._csv_stamp is not None and self._csv_stamp == _stamp(self / HISTORY)
        self._csv_stamp = None  # an append that is cut short is written anew next time
        try:
            if is_ours:
                with writing(path), open(path, "ab") as file:
                    file.write(history.csv(self._csv_rows, header=False).encode())
            else:
                write_atomically(path, history.csv(0, header=True))
        except UsageError as error:
            if not isinstance(error.__cause__, PermissionError | BlockingIOError):
                raise
            self.history_is_locked = True
        else:
            self._csv_rows, self._csv_stamp, self.history_is_locked = len(history), _stamp(path), False


def _stamp(path: Path | None) -> tuple[int, int, int] | None:
    """Return what changes whenever a file is written."""
    with contextlib.suppress(OSError):
        if path is not None:
            status = path.stat()
            return status.st_ino, status.st_mtime_ns, status.st_size
    return None
