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

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.files import PathLike, reading, when_free, write_atomically, writing
from sa_control.core.common.own_files import content_of, keep_copy
from sa_control.core.common.state import stored_as
from sa_control.core.storage import layout
from sa_control.core.storage.folder_lock import FolderLock
from sa_control.core.storage.history import History
from sa_control.core.storage.layout import CHECKPOINT, HISTORY, ROWS
from sa_control.core.storage.records import Stored
from sa_control.core.storage.state_files import read_record, write_record

# Characters of an environment's name in a folder's, which stays well within what file systems allow.
_LONGEST_LABEL = 60


@stored_as(given_in_code="objects", has_init="has_start")
class Recipe(NamedTuple):
    """How a run was set up."""

    settings: dict[str, Any]  # as plain data
    given_in_code: list[str]  # the settings that a file cannot hold
    identity: dict[str, list[Any]]
    name: str  # of the environment
    has_init: bool
    planned_episodes: int | None


class Verified(NamedTuple):
    """The policy that was scored and handed over at the run's latest stop."""

    theta: Array
    normaliser: list[Array]  # its centre and gain, if it has one
    fingerprint: str | None  # of its own episode


class Checkpoint(NamedTuple):
    """The content of checkpoint.json."""

    recipe: Recipe
    columns: list[str]  # of the history's rows
    seconds: float
    run: Stored
    resets_seen: int  # by the environment, within the budget and apart from it
    steps_seen: int
    rows_bytes: int = 0  # how much of the rows' file belongs to it
    rows_crc: int = 0
    notes: Sequence[str] = ()  # about a migration, for the user
    verified: Verified | None = None
    checks: Sequence[list[float]] = ()  # of the history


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
    path = Path(folder, ROWS)
    size = checkpoint.rows_bytes
    if not size:
        return b""
    with reading(path), open(path, "rb") as file:
        data = file.read(size)
        if len(data) != size or zlib.crc32(data) != checkpoint.rows_crc:
            raise ValueError("it does not match the checkpoint")
    return data


class RunFolder:
    """One writer's hold on a folder."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._home = self.path.absolute()  # the caller may change folder while the run goes on
        self._lock = FolderLock(path, CHECKPOINT)
        self._rows = self._bytes = self._crc = 0
        self._csv_rows = 0
        self._csv_stamp = _stamp(None)  # of history.csv, as we last left it
        self._kept_csv = b""  # so that a file that stays locked is copied only once
        self.history_is_locked = False

    def __truediv__(self, name: str) -> Path:
        return self._home / name

    def check_unused(self, names: Sequence[str] = layout.RUN_FILES) -> None:
        """Refuse a folder that holds a run, a comparison, or a file with one of the names that would be written."""
        with writing(self.path):
            taken = [name for name in (CHECKPOINT, layout.COMPARISON, *names) if (self / name).exists()]
            if self._home.is_file():
                raise UsageError(f"{self.path} is a file. Give a folder as out.")
        if taken:
            is_ours = taken[0] in (CHECKPOINT, layout.COMPARISON)
            remedy = "Continue it with resume (--resume), or choose" if is_ours else "Choose"
            raise UsageError(
                f"{self.path} already holds {taken[0]}, which is never overwritten. {remedy} another out (--out)."
            )

    def create(self, checkpoint: Checkpoint, furnish: Callable[[Path], object]) -> None:
        """Create the folder with its first checkpoint in it, so that it can be resumed whenever it exists."""
        with writing(self.path):
            if self._home.exists():
                with self._lock.rewriting():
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
                    when_free(draft.rename, self._home)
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
        for name in layout.RUN_FILES:
            for draft in self._home.glob(f".{name}.*.draft"):
                with contextlib.suppress(OSError):
                    draft.unlink()
        return read_checkpoint(self.path)

    def load_history(self, checkpoint: Checkpoint, history: History) -> None:
        """Fill `history`, and append to its file from now on."""
        history.load(checkpoint.columns, read_rows(self.path, checkpoint), checkpoint.checks)
        self._rows = len(history)
        self._bytes = checkpoint.rows_bytes
        self._crc = checkpoint.rows_crc

    def lock(self) -> None:
        """Keep other runs out, or raise if the folder is no longer this run's own."""
        self._lock.acquire()

    def unlock(self) -> None:
        """Let other runs in."""
        self._lock.release()

    def save(self, checkpoint: Checkpoint, history: History) -> None:
        """Append the new rows, and then replace the checkpoint that counts them."""
        fresh = history.stored_rows(self._rows).tobytes()
        with self._lock.rewriting():
            with writing(self / ROWS), when_free(open, self / ROWS, "ab") as file:
                file.truncate(self._bytes)  # rows from after the last checkpoint
                file.write(fresh)
                file.flush()
                os.fsync(file.fileno())
            self._rows = len(history)
            self._bytes = self._bytes + len(fresh)
            self._crc = zlib.crc32(fresh, self._crc)
            counted = checkpoint._replace(rows_bytes=self._bytes, rows_crc=self._crc)
            write_record(self / CHECKPOINT, "checkpoint", counted)
        self.write_csv(history)

    def write_csv(self, history: History) -> None:
        """Write history.csv. It is only a view of the rows, so a spreadsheet that has locked it costs nothing."""
        path = self / HISTORY
        is_ours = self._csv_stamp is not None and self._csv_stamp == _stamp(self / HISTORY)
        self._csv_stamp = None  # an append that is cut short is written anew next time
        try:
            if is_ours:
                with writing(path), open(path, "ab") as file:
                    file.write(history.csv(self._csv_rows, header=False).encode())
            else:
                self._replace_csv(history)
        except UsageError as error:
            if not isinstance(error.__cause__, PermissionError | BlockingIOError):
                raise
            self.history_is_locked = True
        else:
            self._csv_rows = len(history)
            self._csv_stamp = _stamp(path)
            self.history_is_locked = False

    def _replace_csv(self, history: History) -> None:
        """Write it whole, and keep a copy of what a spreadsheet has saved there."""
        path = self / HISTORY
        earlier = content_of(path)
        if not history.begins_with(earlier) and earlier != self._kept_csv:
            keep_copy(path)
            self._kept_csv = earlier
        write_atomically(path, history.csv(0, header=True).encode())


def _stamp(path: Path | None) -> tuple[int, int, int] | None:
    """Return what changes whenever a file is written."""
    with contextlib.suppress(OSError):
        if path is not None:
            status = path.stat()
            return status.st_ino, status.st_mtime_ns, status.st_size
    return None
