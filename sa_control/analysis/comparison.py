"""Several methods on one environment, with the same seeds and the same budget of steps."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sa_control.analysis.parallel import completed
from sa_control.analysis.summary import summarise
from sa_control.common.errors import UsageError
from sa_control.common.fields import label, parsed, whole
from sa_control.common.files import PathLike, reading, write_atomically, writing
from sa_control.common.state import read_state, write_state
from sa_control.optim.methods import canonical
from sa_control.policies.policy import Policy
from sa_control.tuning.config import read_config, storable, versions
from sa_control.tuning.evaluation import evaluation_seeds
from sa_control.tuning.measuring import Candidate, worst_for_failures
from sa_control.tuning.resuming import continued_settings
from sa_control.tuning.run_folder import RunFolder, take_lock
from sa_control.tuning.settings import NOT_IN_COMPARISONS, Settings
from sa_control.tuning.task import names_module
from sa_control.tuning.tuner import Tuner

FORMAT_VERSION = 1
RECORD = "comparison.json"
_CURVE_POINTS, _CURVE_EPISODES, _FINAL_EPISODES = 21, 5, 30


class Comparison(NamedTuple):
    summary: pd.DataFrame  # one row per method
    curves: pd.DataFrame  # algo, seed, steps, mean_return
    runs: pd.DataFrame  # one row per method and seed


def _run(arguments: Mapping[str, Any], target: float, algo: str, seed: int) -> dict[str, Any]:
    """At each point of a shared grid, score the policy that the method held then. Scoring is not counted."""
    budget = arguments["max_steps"]
    grid = sorted({0, *np.geomspace(max(1, budget / 100), budget, _CURVE_POINTS).round().astype(int).tolist()})
    seeds = evaluation_seeds(arguments.get("score_episodes") or _FINAL_EPISODES, seed)
    curve, solved_at = [], None
    with Tuner(**{**arguments, "algo": algo, "seed": seed, "workers": 1}) as tuner:
        meter = tuner._run.meter

        def score(policy: Policy, episodes: int) -> float:
            counted = meter.snapshot()
            returns = meter.returns("a scoring", Candidate(policy.theta, policy._normaliser), seeds[:episodes])
            meter.restore(counted)
            return fmean(worst_for_failures(returns))

        while len(curve) < len(grid):
            held, held_since = tuner.policy, tuner.steps
            tuner.step()
            if passed := [steps for steps in grid[len(curve) :] if steps < tuner.steps]:
                value = score(held, len(seeds) if passed[-1] == budget else _CURVE_EPISODES)
                if solved_at is None and value >= target and (value := score(held, len(seeds))) >= target:
                    solved_at = held_since
                curve += [(steps, value) for steps in passed]
        nmse = tuner._run.task.nmse
        return {"curve": curve, "steps_to_target": solved_at, "nmse": nmse and nmse(held.theta)}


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
    given = {} if config is None else read_config(config)
    given |= {name: value for name, value in {"env": env, **settings}.items() if value is not None}
    out, algo, workers = (
        value or given.pop(name, None) for name, value in (("out", out), ("algo", algo), ("workers", workers))
    )
    given = {name: value for name, value in given.items() if name not in ("out", "algo", "workers")}
    for name in given.keys() & {*NOT_IN_COMPARISONS, "callback", "executor"}:
        raise UsageError(f"{label(name)} does not apply to a comparison, which gives seeds and max_steps to all alike.")
    if resume is not None and out is not None and Path(out).resolve() != Path(resume).resolve():
        raise UsageError("A resumed comparison stays in its folder. Leave out (--out) out.")
    folder = Path(resume or out) if resume or out else None
    objects = {
        name: given.pop(name) for name in ("env", "policy", "init") if not isinstance(given.get(name, ""), str | Path)
    }

    with contextlib.ExitStack() as stack:
        record = None
        if folder is not None and (resume or (folder / RECORD).exists()):
            read_record(folder)
            stack.callback(take_lock(folder).release)
            record = read_record(folder)
        checked = (
            Settings.of(given) if record is None else continued_settings(folder or "", record, given, set(objects), ())
        )
        algos = _algos(algo, record)
        arguments = {**checked.given(), **objects}
        for each in algos:  # every refusal comes before any run
            with Tuner(**{**arguments, "algo": each, "workers": 1}) as tuner:
                task = tuner._run.task
        arguments.setdefault("max_steps", 2_000 if task.horizon == 1 else 100_000)
        if record is None:
            plain, unstorable = storable(Settings.of({**checked.given(), "max_steps": arguments["max_steps"]}))
            needed = [*unstorable, *objects, *["policy"] * names_module(checked.policy)]
            record = {"name": task.name, "settings": plain, "objects": needed, "target": task.target, "runs": {}}
            record |= {"versions": versions(), "seeds": list(range(10))}
            if folder is not None:
                RunFolder(folder).check_unused()
                with writing(folder):
                    folder.mkdir(parents=True, exist_ok=True)
                stack.callback(take_lock(folder).release)
        record |= {"algos": algos, "seeds": record["seeds"] if seeds is None else _seeds(seeds)}

        def save() -> None:
            if folder is not None:
                write_state(folder / RECORD, "comparison", FORMAT_VERSION, record)

        save()
        everything = [(each, seed) for seed in record["seeds"] for each in algos]
        jobs = [(each, seed) for each, seed in everything if f"{each} {seed}" not in record["runs"]]
        with completed(partial(_run, arguments, task.target), jobs, workers) as results:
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
