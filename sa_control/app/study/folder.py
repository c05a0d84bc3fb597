"""A study's folder: its record, a journal with a line for each run, each run's files, and the tables."""

from __future__ import annotations

import hashlib
import json
import os
import re
import time
import zlib
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from sa_control.app.study.record import Job, Layer, RunRecord, StudyRecord
from sa_control.core.common.errors import UsageError
from sa_control.core.common.files import PathLike, reading, when_free, write_atomically, writing
from sa_control.core.common.own_files import content_of, keep_copy
from sa_control.core.common.withholding import settings_without_secrets
from sa_control.core.storage.folder_lock import FolderLock
from sa_control.core.storage.layout import CELLS, COMPARISON, HISTORY, JOURNAL, POLICY
from sa_control.core.storage.records import decode, encode
from sa_control.core.storage.run_folder import RunFolder
from sa_control.core.storage.state_files import read_record, write_record

TABLES = "summary", "curves", "runs", "overall", "improvement", "profiles"
Runs = dict[Job, RunRecord]
_LONGEST_NAME = 40  # characters of a label in a folder's name, since Windows limits a whole path
_SYNC_SECONDS = 1.0  # between two waits for the disk, each of which may take longer than a short run


def files_of(job: Job) -> list[PurePosixPath]:
    """Return where a run's policy and history are, within the folder."""
    return [
        PurePosixPath(CELLS, _folder_name(job.env), _folder_name(job.algo), f"{job.seed}.{name}")
        for name in (POLICY, HISTORY)
    ]


def _folder_name(label: str) -> str:
    """Return a name that any file system takes, and tells from that of any other label."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "-", label).strip("-")[:_LONGEST_NAME]
    return f"{plain}-{zlib.crc32(label.encode()):08x}".lstrip("-")


def read_study(folder: PathLike) -> tuple[StudyRecord, Runs]:
    """Read a study that this release or an earlier one has stored. A line that is cut off or damaged is no run."""
    path = Path(folder, COMPARISON)
    if not path.exists():
        raise UsageError(f"{folder} holds no {COMPARISON}, so it is not a study. Give a folder that compare wrote.")
    with reading(path):
        record = read_record(path, "comparison", StudyRecord)
    runs = {each.job: each for each in record.earlier_runs}
    journal = Path(folder, JOURNAL)
    with reading(journal):
        for line in journal.read_bytes().splitlines() if journal.exists() else ():
            checksum, _, content = line.partition(b" ")
            if checksum == _checksum(content):
                run = decode(RunRecord, json.loads(content))
                runs[run.job] = run
    return record, runs


def _checksum(content: bytes) -> bytes:
    return b"%08x" % zlib.crc32(content)


def has_its_files(folder: PathLike, run: RunRecord) -> bool:
    """Return whether they are there. They are not waited for, so a loss of power may leave them empty."""
    paths = [Path(folder, each) for each in files_of(run.job)] if run.has_files else []
    return all(path.is_file() and path.stat().st_size > 0 for path in paths)


class StudyFolder:
    """One writer's hold on it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._home = path.absolute()  # the caller may change folder meanwhile
        self._lock = FolderLock(path, COMPARISON)
        self._synced_at = 0.0

    def holds_a_study(self) -> bool:
        """Return whether there is one to go on with."""
        return (self._home / COMPARISON).exists()

    def open(self) -> tuple[StudyRecord, Runs]:
        """Lock an existing study, and read it."""
        if not self.holds_a_study():  # before a lock file is left in a folder that is no study
            return read_study(self.path)
        self._lock.acquire()
        return read_study(self.path)

    def create(self) -> None:
        """Make and lock a folder in which nothing would be replaced."""
        RunFolder(self.path).check_unused([*(f"{name}.csv" for name in TABLES), JOURNAL, CELLS])
        with writing(self.path):
            self._home.mkdir(parents=True, exist_ok=True)
        self._lock.acquire()

    def close(self) -> None:
        """Let other writers in."""
        self._lock.release()

    def save(self, record: StudyRecord) -> None:
        """Replace the record. An earlier release's may still hold secrets."""
        environments = {env: each._replace(layer=_withheld(each.layer)) for env, each in record.environments.items()}
        record = record._replace(common=_withheld(record.common), environments=environments)
        with self._lock.rewriting():
            write_record(self._home / COMPARISON, "comparison", record)

    def add(self, run: RunRecord, files: tuple[bytes, ...]) -> None:
        """Write a run's files, and then its line. That begins a new line, in case the one before was cut off."""
        self._lock.acquire()
        for name, content in zip(files_of(run.job), files, strict=False):
            with writing(path := self._home / name):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
        line = json.dumps(encode(run), separators=(",", ":")).encode()
        with writing(self._home / JOURNAL), when_free(open, self._home / JOURNAL, "ab") as file:
            file.write(b"\n" + _checksum(line) + b" " + line)
            if time.monotonic() > self._synced_at + _SYNC_SECONDS:
                file.flush()
                os.fsync(file.fileno())
                self._synced_at = time.monotonic()

    def save_tables(self, record: StudyRecord, tables: Mapping[str, str]) -> None:
        """Write each table's CSV, after keeping a copy of one that has been edited."""
        contents = {self._home / f"{name}.csv": text.encode() for name, text in tables.items()}
        ours = [*record.tables[-len(contents) :], *map(_digest, contents.values())]
        self.save(record._replace(tables=ours))  # first, so that after a crash both the old and the new are known
        for path, content in contents.items():
            earlier = content_of(path)
            if earlier and _digest(earlier) not in (*record.tables, _digest(content)):
                keep_copy(path)
            write_atomically(path, content)


def _withheld(layer: Layer) -> Layer:
    return layer._replace(settings=settings_without_secrets(layer.settings))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
