"""One writer's hold on the folder of a run or a comparison."""

from __future__ import annotations

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from sa_control.core.common.errors import UsageError
from sa_control.core.common.files import PathLike, writing
from sa_control.core.common.own_files import content_of

_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP  # as some mounts of Lustre and NFS answer
_RECORD_HEAD = 256  # bytes of a record's file, which hold its checksum


class FolderLock:
    """A lock stays with a folder that is moved, and some file systems keep none between machines.

    So each write first checks that the folder's record is still the one that this writer has last read or written.
    """

    def __init__(self, path: PathLike, record: str) -> None:
        self._path = path
        self._record = Path(path, record).absolute()  # the caller may change folder meanwhile
        self._lock: BaseFileLock | None = None
        self._head: bytes | None = None  # of the record, once the folder has been ours

    def acquire(self) -> None:
        """Keep other writers out, or raise if the folder is theirs."""
        self._check()  # before a lock file is left in another's folder
        if self._lock is None:
            with writing(self._path):
                self._lock = self._take()
            if self._head is None:
                self._head = content_of(self._record, _RECORD_HEAD)

    def release(self) -> None:
        """Let other writers in."""
        lock = self._lock
        self._lock = None
        if lock is not None:
            lock.release()

    @contextlib.contextmanager
    def rewriting(self) -> Iterator[None]:
        """Hold the folder while its record is replaced."""
        self.acquire()
        try:
            yield
        finally:
            self._head = content_of(self._record, _RECORD_HEAD)

    def _check(self) -> None:
        if self._head not in (None, content_of(self._record, _RECORD_HEAD)):
            raise UsageError(
                f"{self._path} has been moved, deleted or written by another run meanwhile, so nothing more is written "
                "there. Resume it afresh, from where it is now."
            )

    def _take(self) -> BaseFileLock:
        try:
            return self._locked(FileLock(self._record.with_name(".lock"), thread_local=False))
        except NotImplementedError:  # which is how filelock 3 reports ENOSYS
            pass
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        return self._locked(SoftFileLock(self._record.with_name(".lock.held"), thread_local=False))

    def _locked(self, lock: BaseFileLock) -> BaseFileLock:
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise UsageError(
                f"{self._path} is in use by another run. Wait for it, or choose another folder. If that run was "
                f"killed, as on a file system without locks, delete {lock.lock_file}"
            ) from None
        return lock
