"""`compare`: every method in every environment, on the same seeds and the same budget of steps."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from sa_control.app.analysis.parallel import completed, worker_count
from sa_control.app.study import design
from sa_control.app.study.cells import Planner
from sa_control.app.study.folder import Runs, StudyFolder, has_its_files
from sa_control.app.study.record import Job, Layer, RunRecord, StudyRecord
from sa_control.app.study.remarks import about_edits, about_runs
from sa_control.app.study.tables import Study, as_csv, study_of
from sa_control.app.study.trial import Cell, Outcome, not_the_same, trial
from sa_control.core.common.errors import EpisodeError, TuningWarning, UsageError
from sa_control.core.common.fields import label, parsed, switch
from sa_control.core.common.files import PathLike
from sa_control.core.rollout.backends.worker import Differs
from sa_control.core.settings.config import versions
from sa_control.core.settings.keywords import shows_keywords
from sa_control.core.settings.settings import NOT_IN_COMPARISONS, Settings

_USUAL_SEEDS = 10  # enough for an interval, which needs eight
Progress = Callable[[int, int], None]


@shows_keywords(Settings, without=NOT_IN_COMPARISONS)
def compare(
    env: Any = None,
    algo: Any = None,
    seeds: int | Iterable[int] | None = None,
    *,
    out: PathLike | None = None,
    resume: PathLike | None = None,
    config: PathLike | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    shard: tuple[int, int] | str | None = None,
    stop_at_target: bool | None = None,
    normalise: Mapping[str, Sequence[float]] | str | None = None,
    progress: Progress | bool | None = None,
    **settings: Any,
) -> Study:
    """Run several methods in several environments on the same seeds, each for `max_steps` steps (by default 100,000).

    Args:
        env: one as for `tune`, a list of them, or `{label: settings}` with an `env` in each.
        algo: a list of methods, your own search among them, or `{label: settings}` with an `algo` in each. Under the
            key `per_env`, a method has further settings for single environments.
        seeds: how many (by default 10), or a list of them.
        out: a folder that keeps each run with its policy and history, so that a second call makes only what is new.
        resume: such a folder to go on with, also with more seeds, methods or environments.
        config: a TOML file with these arguments, which keywords override.
        workers: how many runs go on at once; by default one for each core.
        cluster: a Dask scheduler's address, to spread the runs over.
        shard: (i, n) makes only the i-th of n shares of the runs, counted from 0. `merge` joins their folders.
        stop_at_target: a run ends once it has reached the target, and keeps that score.
        normalise: `{label: (low, high)}`, the returns that score 0 and 1; or "none". By default they are the untuned
            policy's return, and the target or else the best final return.
        progress: `progress(done, total)` is called as runs end. True shows it on standard error.

    Returns:
        A study with the DataFrames `summary`, `curves`, `runs`, `overall`, `improvement` and `profiles`. A run that
        fails is kept with its error, counts as the worst, and is tried again by the next call.

    Raises:
        UsageError: for a mistake in any cell, before the first run; or a setting that contradicts the folder's.
        EpisodeError: if every run fails, or the cluster is lost.

    Example:
        >>> methods = {"plain": {"algo": "1spsa"}, "averaged": {"algo": "1spsa", "repeats": 4}}
        >>> study = sa.compare(["SA/Quadratic-v0", "SA/FourthOrder-v0"], methods, seeds=2, max_steps=100, workers=1)
        >>> study.overall["algo"].tolist(), len(study.runs)
        (['plain', 'averaged'], 8)
    """
    own = {"env": env, "algo": algo, "seeds": seeds, "shard": shard}
    own |= {"normalise": normalise, "stop_at_target": stop_at_target}
    wanted = design.design_of(own, {"workers": workers, "cluster": cluster, "out": out, **settings}, config, resume)
    request = wanted.request
    with contextlib.ExitStack() as stack:
        record = StudyRecord(Layer({}, []), {}, {}, [], [], [])
        runs: Runs = {}
        folder = None
        is_stored = False
        if request.folder is not None:
            folder = stack.enter_context(contextlib.closing(StudyFolder(request.folder)))
            if is_stored := request.resumes or folder.holds_a_study():
                record, runs = folder.open()
        planner = Planner(request, _with_choices(record, wanted.choices, request.resumes))
        planner.plan(wanted.envs, wanted.methods, wanted.has_single_env)
        record = planner.record
        if "normalise" in wanted.choices:
            record = record._replace(ranges=design.ranges(wanted.choices["normalise"], record.envs))
        if folder is not None:
            if not is_stored:
                folder.create()
            folder.save(record)
        for message in about_edits(runs, {key: cell.own_code for key, cell in planner.cells.items()}):
            warnings.warn(message, TuningWarning, stacklevel=2)
        if progress is True:
            from sa_control.app.display.progress_display import runs_shown

            progress = stack.enter_context(runs_shown())
        _Runner(record, runs, planner.cells, folder, progress or None).make_missing(wanted.where)
        return finished(record, runs, folder)


def finished(record: StudyRecord, runs: Runs, folder: StudyFolder | None) -> Study:
    """Return the tables, after writing them and warning of what they lack."""
    study = study_of(record, runs)
    if folder is not None:
        folder.save_tables(record, as_csv(study))
    errors = study.runs["error"]
    if len(errors) and errors.notna().all() and study.missing.empty:
        raise EpisodeError(f"Every run has failed. The first: {errors[0]}")
    for message in about_runs(record, runs):
        warnings.warn(message, TuningWarning, stacklevel=3)
    return study


def _with_choices(record: StudyRecord, chosen: dict[str, Any], resumes: bool) -> StudyRecord:
    """Return the record with the seeds, the shard and the rule for stopping."""
    seeds = design.seeds(chosen["seeds"]) if "seeds" in chosen else record.seeds or list(range(_USUAL_SEEDS))
    shard = record.shard if resumes else ()
    if "shard" in chosen:
        shard = parsed(label("shard"), chosen["shard"], design.shard)
    stops = parsed(label("stop_at_target"), chosen.get("stop_at_target", record.stops_at_target), switch)
    if record.environments and stops != record.stops_at_target:
        raise UsageError(f"{label('stop_at_target')} contradicts the stored study. Leave it out to resume.")
    return record._replace(seeds=seeds, shard=shard, stops_at_target=stops)


class _Runner:
    """Makes the runs that a study lacks, and keeps each as it ends."""

    def __init__(
        self,
        record: StudyRecord,
        runs: Runs,
        cells: dict[tuple[str, str], Cell],
        folder: StudyFolder | None,
        progress: Progress | None,
    ) -> None:
        self._runs = runs
        self._cells = cells
        self._folder = folder
        self._progress = progress
        jobs = record.own_jobs()
        self._total = len(jobs)
        self._missing = dict.fromkeys(job for job in jobs if not self._is_done(job))

    def make_missing(self, where: Settings) -> None:
        """Make them on the workers or the cluster of these settings. Workers that nobody asked for may be given up."""
        are_our_choice = where.workers is None and not where.cluster and worker_count(len(self._missing), None) > 1
        try:
            self._make(where.workers, where.cluster, checks_variables=are_our_choice)
        except Differs as error:
            if not are_our_choice:
                raise not_the_same(error) from None
            warnings.warn(f"The comparison stays in one process: in a worker, {error}.", TuningWarning, stacklevel=3)
            self.make_missing(Settings(workers=1))

    def _is_done(self, job: Job) -> bool:
        run = self._runs.get(job)
        return run is not None and not run.error and (self._folder is None or has_its_files(self._folder.path, run))

    def _make(self, workers: int | None, cluster: str | None, checks_variables: bool) -> None:
        one = partial(trial, self._cells, checks_variables)
        with completed(one, list(self._missing), workers, cluster, if_lost=_lost) as results:
            for _, (run, files) in results:
                if self._folder is not None:
                    run = run._replace(has_files=bool(files))
                    self._folder.add(run, files)
                self._runs[run.job] = run
                del self._missing[run.job]
                if self._progress is not None:
                    self._progress(self._total - len(self._missing), self._total)


def _lost(job: tuple[Any, ...], message: str) -> Outcome:
    return Outcome(RunRecord(Job(*job), versions(), error=message))
