"""What a comparison keeps: its record, the tables that follow from it, and its folder."""

from __future__ import annotations

import contextlib
import math
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sa_control.app.analysis.summary import summarise
from sa_control.app.analysis.trial import TrialRecord
from sa_control.core.common.errors import UsageError
from sa_control.core.common.files import PathLike, reading, write_atomically, writing
from sa_control.core.common.own_files import content_of, keep_copy
from sa_control.core.common.state import stored_as
from sa_control.core.rollout.fingerprint import Fingerprint
from sa_control.core.storage.folder_lock import FolderLock
from sa_control.core.storage.layout import COMPARISON
from sa_control.core.storage.run_folder import RunFolder
from sa_control.core.storage.state_files import read_record, write_record


class Comparison(NamedTuple):
    """What `compare` returns."""

    summary: pd.DataFrame  # one row per method
    curves: pd.DataFrame  # algo, seed, steps, mean_return
    runs: pd.DataFrame  # one row per method and seed


@stored_as(given_in_code="objects")
class ComparisonRecord(NamedTuple):
    """The content of comparison.json."""

    name: str  # of the environment
    settings: dict[str, Any]  # as plain data
    given_in_code: list[str]
    target: float
    runs: dict[str, TrialRecord]  # by "method seed"
    versions: dict[str, str]
    seeds: list[int]
    algos: list[str]
    identity: dict[str, list[Any]]
    fingerprints: list[Fingerprint]


def read_comparison(folder: PathLike) -> ComparisonRecord:
    """Read a comparison that this release or an earlier one has stored."""
    with reading(path := Path(folder, COMPARISON)):
        return read_record(path, "comparison", ComparisonRecord)


def tables(record: ComparisonRecord) -> Comparison:
    """Return the tables of the seeds that every method has finished."""
    done = record.runs
    algos = record.algos
    seeds = [seed for seed in record.seeds if all(f"{algo} {seed}" in done for algo in algos)]
    if not seeds:
        raise UsageError("No seed of this comparison is finished for every method. Resume it first.")
    found = [(algo, seed, done[f"{algo} {seed}"]) for algo in algos for seed in seeds]
    points = [(algo, seed, *point) for algo, seed, run in found for point in run.curve]
    rows = [(algo, seed, run.curve[-1][1], run.steps_to_target, run.nmse) for algo, seed, run in found]
    runs = pd.DataFrame(rows, columns=["algo", "seed", "final_return", "steps_to_target", "nmse"])
    runs = runs.astype({"steps_to_target": float, "nmse": float})
    if record.settings.get("specs") or any(run.specs_met is not None for _, _, run in found):
        runs["specs_met"] = pd.array([run.specs_met for _, _, run in found], dtype="boolean")
    summary = summarise(runs, record.settings["max_steps"], record.target < math.inf)
    return Comparison(summary, pd.DataFrame(points, columns=["algo", "seed", "steps", "mean_return"]), runs)


class ComparisonFolder:
    """A comparison's folder."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._home = path.absolute()  # the caller may change folder meanwhile
        self._written: list[bytes] = []  # the tables that the stored record gives
        self.lock = FolderLock(path, COMPARISON)

    def open(self) -> ComparisonRecord:
        """Lock an existing comparison, and read it."""
        read_comparison(self._path)  # before a lock file is left in a folder that is no comparison
        self.lock.acquire()
        record = read_comparison(self._path)
        with contextlib.suppress(UsageError):  # no seed is finished
            self._written = [table.to_csv(index=False).encode() for table in tables(record)]
        return record

    def create(self) -> None:
        """Make and lock a folder in which nothing would be replaced."""
        names = [f"{name}.csv" for name in Comparison._fields]
        RunFolder(self._path).check_unused(names)
        with writing(self._path):
            self._home.mkdir(parents=True, exist_ok=True)
        self.lock.acquire()

    def save(self, record: ComparisonRecord) -> None:
        """Replace the record."""
        with self.lock.rewriting():
            write_record(self._home / COMPARISON, "comparison", record)

    def save_tables(self, comparison: Comparison) -> None:
        """Write each table, after keeping a copy of one that has been edited."""
        self.lock.acquire()
        for name, table in comparison._asdict().items():
            path = self._home / f"{name}.csv"
            content = table.to_csv(index=False).encode()
            if content_of(path) not in (b"", content, *self._written):
                keep_copy(path)
            write_atomically(path, content)
