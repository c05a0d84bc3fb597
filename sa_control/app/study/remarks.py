"""What a reader of a study's tables must know about the runs that are not in them as the others are."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from sa_control.app.study.folder import Runs
from sa_control.app.study.own_code import is_edited
from sa_control.app.study.record import Job, StudyRecord
from sa_control.core.common.errors import counted

_MOST_NAMED = 10  # cells, and seeds in each, so that a warning stays readable


def about_runs(record: StudyRecord, runs: Runs) -> list[str]:
    """Return a warning each for failed runs, missing runs, and runs from different releases."""
    ended = [runs[job] for job in record.jobs() if job in runs]
    found = []
    if failed := [run for run in ended if run.error]:
        last_line = str(failed[0].error).splitlines()[-1]
        found.append(
            f"{counted(len(failed), 'run')} failed: {_named(run.job for run in failed)}. Each counts as its "
            f"environment's worst, and `runs` has its error. The first is: {last_line}"
        )
    if missing := [job for job in record.own_jobs() if job not in runs]:
        found.append(
            f"The tables are missing {counted(len(missing), 'run')}: {_named(missing)}. Resume the study to make them."
        )
    if len(releases := sorted({run.versions["sa-control"] for run in ended})) > 1:
        found.append(f"This comparison mixes runs of sa-control {' and '.join(releases)}, whose searches differ.")
    return found


def about_edits(runs: Runs, checksums: Mapping[tuple[str, str], str | None]) -> list[str]:
    """Return a warning if kept runs come from an earlier state of the user's code, whose checksums are by cell."""
    stale = [job for job, run in runs.items() if not run.error and is_edited(run.own_code, checksums.get(job[:2]))]
    if not stale:
        return []
    return [
        f"Your search or gain function has been edited since it made {counted(len(stale), 'run')}: {_named(stale)}. "
        "They are kept. To run the edited one, give it a new label."
    ]


def _named(jobs: Iterable[Job]) -> str:
    seeds: dict[str, list[str]] = {}
    for job in jobs:
        seeds.setdefault(f"{job.algo} in {job.env}", []).append(str(job.seed))
    return _first_of([f"{cell} (seed {_first_of(own, ', ')})" for cell, own in seeds.items()], "; ")


def _first_of(names: list[str], between: str) -> str:
    more = [f"and {len(names) - _MOST_NAMED:,} more"] if len(names) > _MOST_NAMED else []
    return between.join([*names[:_MOST_NAMED], *more])
