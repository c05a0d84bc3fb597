"""Several methods on one environment, with the same seeds and the same budget of steps."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sa_control.analysis.parallel import completed
from sa_control.analysis.summary import summarise
from sa_control.analysis.trial import trial
from sa_control.common.errors import UsageError
from sa_control.common.fields import label, parsed, whole
from sa_control.common.files import PathLike, reading, write_atomically, writing
from sa_control.common.state import read_state, write_state
from sa_control.optim.methods import canonical
from sa_control.tuning.config import storable, versions
from sa_control.tuning.request import Request
from sa_control.tuning.resuming import continued_settings
from sa_control.tuning.run_folder import RECORD, RunFolder, take_lock
from sa_control.tuning.settings import NOT_IN_COMPARISONS, Settings
from sa_control.tuning.task import names_module
from sa_control.tuning.tuner import Tuner

FORMAT_VERSION = 1


class Comparison(NamedTuple):
    summary: pd.DataFrame  # one row per method
    curves: pd.DataFrame  # algo, seed, steps, mean_return
    runs: pd.DataFrame  # one row per method and seed


def read_record(folder: PathLike) -> dict[str, Any]:
    with reading(path := Path(folder, RECORD)):
        return read_state(path, "comparison", FORMAT_VERSION)


def tables(record: Mapping[str, Any]) -> Comparison:
    """Of the seeds that every method has finished."""
    done, algos = record["runs"], record["algos"]
    seeds = [seed for seed in record["seeds"] if all(f"{algo} {seed}" in done for algo in algos)]
    if not seeds:
        raise UsageError("No seed of this comparison is finished for every method. Resume it first.")
    found = [(algo, seed, done[f"{algo} {seed}"]) for algo in algos for seed in seeds]
    points = [(algo, seed, *point) for algo, seed, run in found for point in run["curve"]]
    rows = [(algo, seed, run["curve"][-1][1], run["steps_to_target"], run["nmse"]) for algo, seed, run in found]
    runs = pd.DataFrame(rows, columns=["algo", "seed", "final_return", "steps_to_target", "nmse"])
    runs = runs.astype({"steps_to_target": float, "nmse": float})
    summary = summarise(runs, record["settings"]["max_steps"], record["target"] < math.inf)
    return Comparison(summary, pd.DataFrame(points, columns=["algo", "seed", "steps", "mean_return"]), runs)


def compare(
    env: Any = None,
    algo: str | Iterable[str] | None = None,
    seeds: int | Iterable[int] | None = None,
    *,
    out: PathLike | None = None,
    resume: PathLike | None = None,
    config: PathLike | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> Comparison:
    """Run each method in `algo` on `seeds` (a count, by default 10, or a list) for `max_steps` steps.

    `settings` are `Tuner`'s. With `out`, finished runs are kept and a second call plays only the missing ones.
    `progress(done, total)` is called as runs end.
    """
    request = Request.of({"env": env, "algo": algo, "workers": workers, "out": out, **settings}, config, resume)
    folder, methods, workers = request.folder, request.given.pop("algo", None), request.given.pop("workers", None)
    for name in request.given.keys() & {*NOT_IN_COMPARISONS, "callback", "executor"}:
        raise UsageError(f"{label(name)} does not apply to a comparison, which gives seeds and max_steps to all alike.")
    workers = Settings(workers=workers).workers
    seeds = None if seeds is None else _seeds(seeds)

    with contextlib.ExitStack() as stack:
        record = None
        if folder is not None and (request.resumes or (folder / RECORD).exists()):
            read_record(folder)  # before a lock file is left in a folder that is no comparison
            stack.callback(take_lock(folder).release)
            record = read_record(folder)
        checked = Settings.of(request.given) if record is None else continued_settings(request, record, ())
        algos = _algos(methods, record)
        arguments = {**checked.given(), **request.objects}
        for each in algos:  # every refusal comes before any run
            with Tuner(**{**arguments, "algo": each, "workers": 1}) as tuner:
                task = tuner._run.task
        arguments.setdefault("max_steps", 2_000 if task.horizon == 1 else 100_000)
        if record is None:
            plain, unstorable = storable(replace(checked, max_steps=arguments["max_steps"]))
            needed = [*unstorable, *request.objects, *["policy"] * names_module(checked.policy)]
            record = {"name": task.name, "settings": plain, "objects": needed, "target": task.target, "runs": {}}
            record |= {"versions": versions(), "seeds": list(range(10))}
            if folder is not None:
                RunFolder(folder).check_unused()
                with writing(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                stack.callback(take_lock(folder).release)
        record |= {"algos": algos, "seeds": seeds or record["seeds"]}

        def save() -> None:
            if folder is not None:
                write_state(folder / RECORD, "comparison", FORMAT_VERSION, record)

        save()
        everything = [(each, seed) for seed in record["seeds"] for each in algos]
        jobs = [(each, seed) for each, seed in everything if f"{each} {seed}" not in record["runs"]]
        with completed(partial(trial, arguments, task.target), jobs, workers) as results:
            for done, ((each, seed), run) in enumerate(results, len(everything) - len(jobs) + 1):
                record["runs"][f"{each} {seed}"] = run
                save()
                if progress is not None:
                    progress(done, len(everything))
        comparison = tables(record)
        if folder is not None:
            for name, table in comparison._asdict().items():
                write_atomically(folder / f"{name}.csv", table.to_csv(index=False))
    return comparison


def _algos(algo: str | Iterable[str] | None, record: Mapping[str, Any] | None) -> list[str]:
    names = algo.split(",") if isinstance(algo, str) else list(algo or (record or {}).get("algos", ()))
    if not names:
        raise UsageError("No methods are given. Name them, as in --algo auto,1spsa.")
    return list(dict.fromkeys(map(canonical, names)))


def _seeds(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable) or isinstance(seeds, str):
        return list(range(parsed("seeds", seeds, whole(1, 100_000))))
    if not (listed := list(dict.fromkeys(parsed("seeds", seed, whole(0)) for seed in seeds))):
        raise UsageError("seeds is empty. Give a count, or at least one seed.")
    return listed
