"""Does a run climb the mean, report it truly, and never hand back less than its start? Needs the `bench` extra.

Each finished run is added to results/means.csv, and is not run again unless --rerun is given.
"""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import records
from function_suites import Case
from functions import pycma
from mean_tasks import AWKWARD, RARE_LOSSES, RiskyEnv, RiskyFunction
from scipy import optimize

import sa_control as sa
from sa_control.app.analysis.parallel import completed
from sa_control.app.study.trial import calibrate
from sa_control.app.tuner import run_of
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.policies.parameterisation import Candidate

SEEDS = 10
CLOSED = 0.9  # of the gap between the best median's policy and the best mean's
SCORING_SEED = 2**40  # above any seed that a method draws
SIGMAS = 0.1, 0.5  # pycma's σ0; the table shows the better one for each task, which favours it
METHODS = "auto", "1spsa", *(f"pycma {sigma}" for sigma in SIGMAS)
Row = dict[str, Any]


def tuned(method: str, make: Callable[[], Any], seed: int, **budget: int) -> tuple[Any, float, float]:
    """A policy, with the score that is reported for it and its standard error. pycma reports none."""
    if not method.startswith("pycma"):
        result = sa.tune(make, method, seed=seed, workers=1, target="none", **budget)
        return result.policy, result.mean_return, result.standard_error
    return plain_pycma(make, seed, float(method.split()[1]), **budget), math.nan, math.nan


def plain_pycma(
    make: Callable[[], Any], seed: int, sigma: float, max_steps: float = math.inf, max_episodes: float = math.inf
) -> Any:
    """With our policy, normaliser and shared seeds. `algo="cma"` would add our checks, which are what is compared."""
    import cma

    with sa.Tuner(make, policy="linear", seed=seed, workers=1, max_steps=10**9) as tuner:
        run, seeds = run_of(tuner), Stream(seed, Purpose.PROBES)
        training = run.referee.bench.training
        calibrate(run)
        search = cma.CMAEvolutionStrategy(training.current().theta, sigma, {"seed": seed + 1, "verbose": -9})
        while tuner.steps < max_steps and tuner.episodes < max_episodes:
            thetas = search.ask()
            shared = [seeds.seed(search.countiter)] * len(thetas)
            episodes = run.budget.play("pycma", run.budget.batch(np.array(thetas), shared, training.normaliser()))
            search.tell(thetas, (-training.truncation.returns(episodes)).tolist())
            training.observe(episodes)
        return run.policy(Candidate(np.array(search.mean), training.normaliser()))


def on_function(method: str, task: RiskyFunction, seed: int) -> Row:
    rng = np.random.default_rng(seed)
    x0 = np.array(task.x0, dtype=float)
    if method.startswith("pycma"):
        case = Case(lambda x: task.measure(x, rng), x0, task.budget, task.mean, task.mean, task.bounds)
        x, score, error = pycma(case, seed), math.nan, math.nan
    else:
        found = sa.minimize(lambda x: task.measure(x, rng), x0, method, task.budget, task.bounds, seed)
        x, score, error = found.x, -found.fun, found.standard_error
    usual, best = (optimize.minimize(f, x0, bounds=task.bounds).x for f in (task.usual, task.mean))
    means = {name: -task.mean(each) for name, each in {"mean": x, "start": x0, "usual": usual, "best": best}.items()}
    return means | {"score": score, "error": error}


def on_risky_env(method: str, task: RiskyEnv, seed: int) -> Row:
    env = task.make()
    policy, score, error = tuned(method, task.make, seed, max_episodes=task.episodes)
    usual, rules = env.rules()
    laws = {"mean": policy, "start": blank(task.make), "usual": usual, "best": max(rules, key=env.mean_return)}
    return {name: env.mean_return(law) for name, law in laws.items()} | {"score": score, "error": error}


def on_awkward(method: str, name: str, seed: int) -> Row:
    task = AWKWARD[name]
    env = task.make()
    if method == "random":
        env.action_space.seed(seed)
        policy, score, error = lambda _: env.action_space.sample(), math.nan, math.nan
    else:
        policy, score, error = tuned(method, task.make, seed, max_steps=task.steps)
    own, start = (returns_of(law, env, task.scoring_episodes) for law in (policy, blank(task.make)))
    # The start is lowered by two standard errors, so that only what is clearly worse lies below it.
    start_less_noise = start.mean() - 2 * np.std(own - start) / math.sqrt(len(own))
    means = {"mean": own.mean(), "start": start_less_noise, "usual": start.mean(), "best": math.nan}
    return means | {"score": score, "error": error}


def blank(make: Callable[[], Any]) -> Any:
    with sa.Tuner(make, seed=0, workers=1) as tuner:
        return tuner.policy


def returns_of(law: Callable[[Any], Any], env: Any, episodes: int) -> np.ndarray:
    totals = np.zeros(episodes)
    for episode in range(episodes):
        observation, over = env.reset(seed=SCORING_SEED + episode)[0], False
        while not over:
            observation, reward, terminated, truncated, _ = env.step(law(observation))
            totals[episode] += reward
            over = terminated or truncated
    return totals


def one_run(method: str, name: str, seed: int) -> Row:
    warnings.simplefilter("ignore")
    task = RARE_LOSSES[name][0] if name in RARE_LOSSES else None
    if isinstance(task, RiskyFunction):
        found = on_function(method, task, seed)
    else:
        found = on_risky_env(method, task, seed) if task else on_awkward(method, name, seed)
    return {"method": method, "task": name, "seed": seed} | {key: f"{value:.6g}" for key, value in found.items()}


def methods_for(name: str) -> tuple[str, ...]:
    """On a function, pycma has the σ0 of functions.py."""
    if name in AWKWARD:
        return *METHODS, "random"
    return ("auto", "1spsa", "pycma") if isinstance(RARE_LOSSES[name][0], RiskyFunction) else METHODS


def print_tables(rows: list[Row], names: list[str]) -> None:
    latest = {(row["method"], row["task"], row["seed"]): row for row in rows}.values()

    def runs(method: str, name: str) -> list[dict[str, float]]:
        by_method = [
            [row for row in latest if (row["method"], row["task"]) == (each, name)]
            for each in methods_for(name)
            if each.split()[0] == method
        ]
        best = max(by_method, key=lambda own: median([float(row["mean"]) for row in own] or [0]))
        return [{key: float(row[key]) for key in list(row)[3:]} for row in best]

    def count(own: list[dict[str, float]], holds: Callable[[dict[str, float]], bool]) -> str:
        return f"{sum(map(holds, own))}/{len(own)}"

    def closed(run: dict[str, float]) -> float:
        return (run["mean"] - run["usual"]) / (run["best"] - run["usual"])

    def gap_cell(own: list[dict[str, float]]) -> str:
        return f"{count(own, lambda run: closed(run) >= CLOSED)}, {median(map(closed, own)):.0%}" if own else "–"

    def is_worse(run: dict[str, float]) -> bool:
        """Where the best mean is known, by more than a run may fall short of that and still count."""
        margin = 0.0 if math.isnan(run["best"]) else (1 - CLOSED) * (run["best"] - run["usual"])
        return run["mean"] < run["start"] - margin

    table = []
    for name in (name for name in names if name in RARE_LOSSES):
        own = runs("auto", name)
        honest = count(own, lambda run: abs(run["score"] - run["mean"]) <= 2 * run["error"])
        gaps = (gap_cell(runs(method, name)) for method in ("auto", "1spsa", "pycma"))
        table.append([name, "aside" if RARE_LOSSES[name][1] else "chosen on", *gaps, honest, count(own, is_worse)])
    records.print_table(
        ["Task", "Group", "auto", "1spsa", "pycma", "Score within two errors", "Worse than the start"], table
    )
    table = []
    for name in (name for name in names if name in AWKWARD):
        means = [
            [run["mean"] for run in runs(method, name)] or [math.nan] for method in ("auto", "1spsa", "pycma", "random")
        ]
        cells = [f"{median(own):.4g}, {min(own):.4g}" for own in means[:3]]
        own = runs("auto", name)
        start = own[0]["usual"] if own else math.nan
        group = "aside" if AWKWARD[name].held_out else "chosen on"
        table.append([name, group, *cells, f"{median(means[3]):.4g}", f"{start:.4g}", count(own, is_worse)])
    records.print_table(["Task", "Group", "auto", "1spsa", "pycma", "Random", "Start", "Worse than the start"], table)


def main() -> None:
    names = [*RARE_LOSSES, *AWKWARD]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--method", nargs="*", choices=["auto", "1spsa", "pycma", "random"])
    parser.add_argument("--first-seed", type=int, default=200)
    records.add_flags(parser)
    arguments = parser.parse_args()
    path = arguments.results / "means.csv"
    done = {(row["method"], row["task"], int(row["seed"])) for row in records.read(path) if not arguments.rerun}
    jobs = [
        (method, name, seed)
        for seed in range(arguments.first_seed, arguments.first_seed + SEEDS)
        for name in arguments.task
        for method in methods_for(name)
        if (arguments.method is None or method.split()[0] in arguments.method) and (method, name, seed) not in done
    ]
    with completed(one_run, jobs, arguments.workers) as results:
        for _, row in results:
            records.append(path, row)
    print_tables(records.read(path), arguments.task)


if __name__ == "__main__":
    main()
