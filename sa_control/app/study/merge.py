"""`merge`: one study from the folders of its shards."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from sa_control.app.study.compare import finished
from sa_control.app.study.folder import Runs, StudyFolder, files_of, has_its_files, read_study
from sa_control.app.study.record import CellRecord, Job, Layer, StudyRecord
from sa_control.app.study.tables import Study
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import parsed, text
from sa_control.core.common.files import PathLike, reading
from sa_control.core.rollout.fingerprint import TESTED_STEPS

_TOLERANCE = 1e-4  # between two machines' recordings of an episode's first steps, which may round differently


def merge(folders: Iterable[PathLike], out: PathLike | None = None) -> Study:
    """Join the folders of one study, such as its shards. They are left as they are, and none of their code is run.

    Args:
        folders: what `out` was in each call of `compare`. Their seeds may differ.
        out: a folder for the whole study, which `compare` can resume. It may hold an earlier merge.

    Returns:
        The study, as from `compare`. A warning names any runs that are missing, and `missing` lists them.

    Raises:
        UsageError: if a folder holds no study, or another one.

    Example:
        >>> for i in range(2):
        ...     _ = sa.compare("SA/Quadratic-v0", "1spsa", 3, max_steps=50, shard=(i, 2), out=f"shard{i}", workers=1)
        >>> sa.merge(["shard0", "shard1"], out="study").runs["seed"].tolist()
        [0, 1, 2]
    """
    listed = [folders] if isinstance(folders, str | os.PathLike) else folders
    paths = [Path(parsed("A folder", each, text)) for each in listed]
    if not paths:
        raise UsageError("No folders are given. Name those of the shards.")
    sources = {path: read_study(path) for path in paths}
    with contextlib.ExitStack() as stack:
        folder = None if out is None else stack.enter_context(contextlib.closing(StudyFolder(Path(out))))
        record = sources[paths[0]][0]._replace(tables=(), earlier_runs=())
        runs: Runs = {}
        is_stored = folder is not None and folder.holds_a_study()
        if folder is not None and is_stored:
            record, runs = folder.open()
            sources = {folder.path: (record, dict(runs))} | sources
        record = _joined(record, {path: each for path, (each, _) in sources.items()})
        if folder is not None:
            if not is_stored:
                folder.create()
            folder.save(record)
        for path, (_, found) in sources.items():
            _take(path, {job: found[job] for job in record.jobs() if job in found}, runs, folder)
        return finished(record, runs, folder)


def _joined(record: StudyRecord, records: dict[Path, StudyRecord]) -> StudyRecord:
    """Return the record with every folder's seeds, if all are of one study."""
    first = next(iter(records))
    for path, other in records.items():
        if found := _difference(record, other):
            raise UsageError(f"{path} is not of the same study as {first}: {found}. Merge only the shards of one.")
    seeds = dict.fromkeys(seed for each in records.values() for seed in each.seeds)
    return record._replace(seeds=list(seeds), shard=())


def _take(path: Path, found: Runs, runs: Runs, folder: StudyFolder | None) -> None:
    """Take the runs that are new, or that have succeeded in place of one that failed."""
    for job, run in found.items():
        is_better = job not in runs or (runs[job].error and not run.error)
        if is_better and has_its_files(path, run):
            runs[job] = run if folder else run._replace(has_files=False)
            if folder is not None:
                folder.add(run, _contents(path, job) if run.has_files else ())


def _contents(folder: Path, job: Job) -> tuple[bytes, ...]:
    with reading(folder):
        return tuple((folder / name).read_bytes() for name in files_of(job))


def _difference(one: StudyRecord, other: StudyRecord) -> str | None:
    """Return in what way two records are not of one study, if they are not."""
    for what, own, theirs in (("environments", one.envs, other.envs), ("methods", one.algos, other.algos)):
        if set(own) != set(theirs):
            return f"its {what} are {', '.join(theirs)}, and not {', '.join(own)}"
    if one.stops_at_target != other.stops_at_target:
        return "stop_at_target differs"
    for env in one.envs:
        first, second = one.environments[env], other.environments[env]
        if setting := _other_setting(first.layer, second.layer):
            return f"in {env}, {setting} differs"
        for algo in one.algos:
            if setting := _other_setting(first.cells[algo].layer, second.cells[algo].layer):
                return f"for {algo} in {env}, {setting} differs"
            if not _are_alike(first.cells[algo], second.cells[algo]):
                return f"for {algo} in {env}, the environment or the policy behaves differently"
    return None


def _other_setting(one: Layer, other: Layer) -> str | None:
    names = {*one.settings, *other.settings} - {"lockstep"}
    unequal = {name for name in names if one.settings.get(name) != other.settings.get(name)}
    return min(unequal | (set(one.given_in_code) ^ set(other.given_in_code)), default=None)


def _are_alike(one: CellRecord, other: CellRecord) -> bool:
    if one.identity != other.identity or len(one.fingerprints) != len(other.fingerprints):
        return False
    for first, second in zip(one.fingerprints, other.fingerprints, strict=True):
        own, theirs = (np.hstack([each.actions, each.signals])[:TESTED_STEPS] for each in (first, second))
        if own.shape != theirs.shape or not np.allclose(own, theirs, _TOLERANCE, _TOLERANCE, equal_nan=True):
            return False
    return True
