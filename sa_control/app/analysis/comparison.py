"""Several methods on one environment, with the same seeds and the same budget of steps."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from sa_control.app.analysis.comparison_folder import Comparison, ComparisonFolder, ComparisonRecord, tables
from sa_control.app.analysis.parallel import completed, worker_count
from sa_control.app.analysis.trial import calibrate, require_same, trial
from sa_control.app.start import beginning
from sa_control.app.tuner import Tuner, run_of
from sa_control.core.common.errors import TuningWarning, UsageError
from sa_control.core.common.fields import integer, label, parsed
from sa_control.core.common.files import PathLike
from sa_control.core.common.values import from_plain
from sa_control.core.optim.papers.methods import METHODS
from sa_control.core.optim.searches import SEARCHES, Algo, canonical, name_of
from sa_control.core.policies.names import names_module
from sa_control.core.rollout.backends.worker import Differs
from sa_control.core.rollout.variables import Variables
from sa_control.core.settings.config import storable, versions
from sa_control.core.settings.keywords import shows_keywords
from sa_control.core.settings.named_code import vet_code
from sa_control.core.settings.request import Request
from sa_control.core.settings.settings import NOT_IN_COMPARISONS, Settings
from sa_control.core.storage.layout import COMPARISON
from sa_control.core.tuning.recipe import check_identity, identity
from sa_control.core.tuning.sameness import check_environment

_USUAL_SEEDS = 10  # enough for a signed-rank test, which needs six
_MOST_SEEDS = 100_000  # far beyond any study, so that a slip of the finger is refused
_USUAL_STEPS = 100_000  # enough for the classic control tasks
_STEPS_FOR_A_FUNCTION = 2_000  # the papers' budget


@shows_keywords(Settings, without=NOT_IN_COMPARISONS)
def compare(
    env: Any = None,
    algo: Algo | Iterable[Algo] | None = None,
    seeds: int | Iterable[int] | None = None,
    *,
    out: PathLike | None = None,
    resume: PathLike | None = None,
    config: PathLike | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | bool | None = None,
    **settings: Any,
) -> Comparison:
    """Run several methods on the same seeds, each for `max_steps` steps (by default 100,000).

    Args:
        env: as for `tune`.
        algo: the methods, as a list or with commas between them. Your own search goes by its name.
        seeds: how many (by default 10), or a list of them.
        out: a folder that keeps the finished runs, so that a second call plays only the missing ones.
        resume: such a folder to go on with, also with more seeds or methods.
        config: a TOML file of settings, which keywords override.
        workers: how many runs go on at once; by default one for each core.
        progress: `progress(done, total)` is called as runs end. True shows it on standard error.

    Returns:
        The DataFrames `summary`, `curves` and `runs`.

    Raises:
        UsageError: for a mistake in an argument, or a setting that contradicts the folder's.
        EpisodeError: if an episode fails.

    Example:
        >>> found = sa.compare("SA/Quadratic-v0", ["auto", "1spsa"], seeds=2, max_steps=100, workers=1)
        >>> found.summary["algo"].tolist()
        ['auto', '1spsa']
    """
    request = Request.of({"env": env, "algo": algo, "workers": workers, "out": out, **settings}, config, resume)
    folder = request.folder
    methods = request.given.pop("algo", None)
    workers = request.given.pop("workers", None)
    for name in request.given.keys() & {*NOT_IN_COMPARISONS, "callback", "approve", "executor"}:
        if name == "rig" and request.given[name] is False:  # the rig behind init is not this environment
            continue
        raise UsageError(f"{label(name)} does not apply to a comparison, which gives seeds and max_steps to all alike.")
    workers = Settings(workers=workers).workers
    seeds = None if seeds is None else _seeds(seeds)

    with contextlib.ExitStack() as stack:
        stored = None
        store = None
        if folder is not None:
            store = ComparisonFolder(folder)
            stack.callback(store.lock.release)
            stored = store.open() if request.resumes or (folder / COMPARISON).exists() else None
        algos = _algos(methods, stored, folder)
        record, arguments, variables = _prepared(request, algos, stored)
        record = record._replace(seeds=seeds or record.seeds)
        if store is not None and stored is None:
            store.create()
        if progress is True:
            from sa_control.app.display.progress_display import runs_shown

            progress = stack.enter_context(runs_shown())
        _play_missing(record, algos, arguments, variables, store, workers, progress or None)
        comparison = tables(record)
        if store is not None:
            store.save_tables(comparison)
    return comparison


def _prepared(
    request: Request, algos: dict[str, Algo], stored: ComparisonRecord | None
) -> tuple[ComparisonRecord, dict[str, Any], Variables]:
    """Check every argument before any run. Return the record, each run's arguments, and its code's variables."""
    checked = Settings.of(request.given)
    if stored is not None:
        file = Path(request.folder or "", COMPARISON)
        checked = request.continuing(file, stored.settings, stored.given_in_code, ())
    checked, _, _, fingerprint = beginning(request, checked)
    if checked.rig:
        raise UsageError("init comes from a rig, which a comparison never runs. For a simulator, give rig=False.")
    arguments = {**checked.given(), **request.objects}
    first, *others = algos.values()
    for each in others:
        Tuner(**{**arguments, "algo": each, "workers": 1}).close()
    with Tuner(**{**arguments, "algo": first, "workers": 1, "seed": 0}) as tuner:
        run = run_of(tuner)
        task = run_of(tuner).task
        variables = run.budget.dispatcher.runner.variables()
        for message in task.description.warnings:
            warnings.warn(message, TuningWarning, stacklevel=3)
        arguments.setdefault("max_steps", _STEPS_FOR_A_FUNCTION if task.horizon == 1 else _USUAL_STEPS)
        if stored is not None:
            check_identity(request.folder or "", stored.identity, task)
            require_same(run, stored.fingerprints)
            settings = storable(Settings.of(from_plain(stored.settings)))[0]  # without the secrets that a release kept
            return stored._replace(algos=list(algos), settings=settings), arguments, variables
        if fingerprint:
            check_environment(run, fingerprint)
        calibrate(run, records_whole=True)
    plain, unstorable = storable(replace(checked, max_steps=arguments["max_steps"]))
    given_in_code = [*unstorable, *request.objects, *(["policy"] if names_module(checked.policy) else [])]
    fingerprints = run.referee.fingerprints()
    seeds = list(range(_USUAL_SEEDS))
    name = task.description.name
    target = task.aim(run.budget.state).target
    record = ComparisonRecord(
        name, plain, given_in_code, target, {}, versions(), seeds, list(algos), identity(task), fingerprints
    )
    return record, arguments, variables


def _play_missing(
    record: ComparisonRecord,
    algos: dict[str, Algo],
    arguments: dict[str, Any],
    variables: Variables,
    store: ComparisonFolder | None,
    workers: int | None,
    progress: Callable[[int, int], None] | None,
) -> None:
    def save() -> None:
        if store is not None:
            store.save(record)

    def missing() -> list[tuple[str, int]]:
        return [(each, seed) for seed in record.seeds for each in record.algos if f"{each} {seed}" not in record.runs]

    def play(workers: int | None) -> None:
        jobs = missing()
        total = len(record.seeds) * len(record.algos)
        chooses_workers = workers is None and worker_count(len(jobs), None) > 1
        one = partial(
            trial, algos, arguments, record.target, record.fingerprints, variables if chooses_workers else None
        )
        with completed(one, jobs, workers) as results:
            for done, ((each, seed), run) in enumerate(results, total - len(jobs) + 1):
                record.runs[f"{each} {seed}"] = run
                save()
                if progress is not None:
                    progress(done, total)

    if missing() and record.runs and (release := record.versions["sa-control"]) != versions()["sa-control"]:
        message = f"This comparison was begun with sa-control {release}, whose searches differ. It will mix the two."
        warnings.warn(message, TuningWarning, stacklevel=3)
    save()
    try:
        play(workers)
    except Differs as error:
        warnings.warn(f"The comparison stays in one process: in a worker, {error}.", TuningWarning, stacklevel=3)
        play(workers=1)


def _algos(algo: Any, stored: ComparisonRecord | None, folder: Path | None) -> dict[str, Algo]:
    """Return the methods by their names."""
    if algo is None and stored is not None:
        algo = stored.algos
        for name in algo:
            if ":" not in name and name not in (*SEARCHES, *METHODS):
                raise UsageError(f"{folder}: a comparison never holds your code. Give algo again, with {name} in it.")
            vet_code(Path(folder or "", COMPARISON), {"algo": name})
    listed = algo.split(",") if isinstance(algo, str) else algo if isinstance(algo, Iterable) else [algo]
    by_name: dict[str, Algo] = {}
    for each in (canonical(each) for each in listed if each is not None):
        name = name_of(each)
        if by_name.setdefault(name, each) != each or (callable(each) and name in (*SEARCHES, *METHODS)):
            raise UsageError(f"Two methods are called {name!r}. Give yours as a class or function with another name.")
    if not by_name:
        raise UsageError("No methods are given. Name them, as in --algo auto,1spsa.")
    return by_name


def _seeds(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable) or isinstance(seeds, str):
        return list(range(parsed("seeds", seeds, integer(1, _MOST_SEEDS))))
    if not (listed := list(dict.fromkeys(parsed("seeds", seed, integer(0)) for seed in seeds))):
        raise UsageError("seeds is empty. Give a count, or at least one seed.")
    return listed
