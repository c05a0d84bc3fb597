"""The run folder. A checkpoint is one atomic file, which counts the rows of an append-only history beside it."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import time
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from sa_control.common.errors import UsageError
from sa_control.common.files import PathLike, reading, write_atomically, writing
from sa_control.common.state import read_state, write_state
from sa_control.tuning.history import History

FORMAT_VERSION = 1
CHECKPOINT, ROWS, HISTORY = "checkpoint.json", "checkpoint.rows", "history.csv"
POLICY, SETTINGS, RESULT = "policy.json", "settings.toml", "result.json"
RECORD = "comparison.json"  # a comparison's folder has this in place of a checkpoint


def new_folder_name(prefix: str, label: str) -> Path:
    name = re.sub(r"[^\w.-]+", "-", label.rpartition(":")[2]).strip("-.")[:60]
    return Path("runs", f"{prefix}{name}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}")


def read_checkpoint(folder: PathLike) -> dict[str, Any]:
    path = Path(folder, CHECKPOINT)
    if not path.exists():
        raise UsageError(f"{folder} holds no {CHECKPOINT}, so it is not a run. Give the folder that a run wrote.")
    with reading(path):
        return read_state(path, "checkpoint", FORMAT_VERSION)


def read_rows(folder: PathLike, checkpoint: dict[str, Any]) -> bytes:
    path, size = Path(folder, ROWS), checkpoint["rows_bytes"]
    if not size:
        return b""
    with reading(path), open(path, "rb") as file:
        data = file.read(size)
        if len(data) != size or zlib.crc32(data) != checkpoint["rows_crc"]:
            raise ValueError("it does not match the checkpoint")
    return data


def take_lock(folder: Path) -> FileLock:
    """The system lets go of it however the process ends."""
    lock = FileLock(folder / ".lock", thread_local=False)
    with writing(folder):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise UsageError(f"{folder} is in use by another run. Wait for it, or choose another folder.") from None
    return lock


class RunFolder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._home = self.path.absolute()  # the caller may change folder while the run goes on
        self._lock: FileLock | None = None
        self._rows = self._bytes = self._crc = 0
        self._csv_rows: int | None = None
        self._written: tuple[int, int] | None = None

    def __truediv__(self, name: str) -> Path:
        return self._home / name

    def check_unused(self) -> None:
        with writing(self.path):
            taken = [name for name in (CHECKPOINT, POLICY, HISTORY, SETTINGS, RESULT, RECORD) if (self / name).exists()]
            if self._home.is_file():
                raise UsageError(f"{self.path} is a file. Give a folder as out.")
        if taken:
            raise UsageError(
                f"{self.path} already holds a run's {taken[0]}, which is never overwritten. "
                "Continue it with resume (--resume), or choose another out (--out)."
            )

    def create(self, state: dict[str, Any], furnish: Callable[[Path], object]) -> None:
        """A new folder appears with its first checkpoint in it, so that it can be resumed whenever it exists."""
        first = {**state, "rows_bytes": 0, "rows_crc": 0}
        with writing(self.path):
            if self._home.exists():
                self.lock()
                self.check_unused()
                furnish(self._home)
                write_state(self / CHECKPOINT, "checkpoint", FORMAT_VERSION, first)
                return
            draft = self._home.with_name(f".{uuid.uuid4().hex}.draft")
            try:
                draft.mkdir(parents=True)
                furnish(draft)
                write_state(draft / CHECKPOINT, "checkpoint", FORMAT_VERSION, first)
                try:
                    draft.rename(self._home)
                except OSError:
                    self.check_unused()  # another process was quicker
                    raise
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        self.lock()

    def open(self) -> dict[str, Any]:
        read_checkpoint(self.path)  # before a lock file is left in a folder that is no run
        self.lock()
        for draft in self._home.glob(".*.draft"):
            with contextlib.suppress(OSError):
                draft.unlink()
        return read_checkpoint(self.path)

    def load_history(self, checkpoint: dict[str, Any], history: History) -> None:
        history.load(read_rows(self.path, checkpoint))
        self._rows, self._bytes, self._crc = len(history), checkpoint["rows_bytes"], checkpoint["rows_crc"]

    def lock(self) -> None:
        if self._lock is None:
            self._lock = take_lock(self._home)
            if self._written not in (None, self._stamp()):
                self.unlock()
                raise UsageError(f"Another run has continued {self.path} meanwhile. Resume it afresh.")

    def unlock(self) -> None:
        if self._lock is not None:
            self._written = self._stamp()
            self._lock.release()
            self._lock = None

    def save(self, state: dict[str, Any], history: History) -> None:
        self.lock()
        fresh = history.rows(self._rows).tobytes()
        with writing(self / ROWS), open(self / ROWS, "ab") as file:
            file.truncate(self._bytes)  # rows from after the last checkpoint
            file.write(fresh)
            file.flush()
            os.fsync(file.fileno())
        self._rows, self._bytes, self._crc = len(history), self._bytes + len(fresh), zlib.crc32(fresh, self._crc)
        state = {**state, "rows_bytes": self._bytes, "rows_crc": self._crc}
        write_state(self / CHECKPOINT, "checkpoint", FORMAT_VERSION, state)
        written, self._csv_rows = self._csv_rows, None  # an append that is cut short is written anew next time
        if written is None or not (self / HISTORY).exists():
            write_atomically(self / HISTORY, history.csv(0, header=True))
        else:
            with writing(self / HISTORY), open(self / HISTORY, "ab") as file:
                file.write(history.csv(written, header=False).encode())
        self._csv_rows = len(history)

    def _stamp(self) -> tuple[int, int] | None:
        with contextlib.suppress(OSError):
            status = (self / CHECKPOINT).stat()
            return status.st_ino, status.st_mtime_ns
        return None
