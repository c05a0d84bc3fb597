"""Environment steps to a working policy, against ARS, pycma, PPO and SAC. Needs the `bench` extra.

Each finished run is added to results/<method>.csv, and is not run again unless --rerun is given.
"""

from __future__ import annotations

import argparse
import json
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import numpy as np
import records
from harness import TASKS, Referee
from peer_ars import run_ars
from peer_cma import run_cma
from peer_sb3 import run_ppo, run_sac

import sa_control as sa
from sa_control.analysis import plots
from sa_control.analysis.parallel import completed

FIRST_SEED = 100  # defaults were chosen with seeds below 100
FEW_SEEDS = 3  # for what is slow: the gradient methods, and the runs to the end
Runs = list[dict[str, str]]


def run_ours(referee: Referee, seed: int, **settings: Any) -> None:
    with sa.Tuner(referee.make_env, policy=referee.task.policy, seed=seed, workers=1, **settings) as tuner:
        while not referee.finished(lambda: tuner.policy):
            tuner.step()


def run_to_the_end(referee: Referee, seed: int) -> None:
    """What a user pays: until the run stops by itself, with its confirmation and its final score."""
    task = referee.task
    result = sa.tune(referee.make_env, policy=task.policy, seed=seed, workers=1, target=task.target, max_steps=task.cap)
    referee.solved = result.stop_reason == "target"


PEERS = {
    "ars": (run_ars, "sb3-contrib"),
    "cma-0.1": (partial(run_cma, sigma=0.1), "cma"),
    "cma-0.5": (partial(run_cma, sigma=0.5), "cma"),
}
ABLATIONS: dict[str, dict[str, Any]] = {
    "full-episodes": {"episode_length": "full"},
    "bonus-kept": {"survival_bonus": "keep"},
    "fixed-probe": {"adapt_probe": False},
    "no-restarts": {"restarts": False},
}
METHODS: dict[str, tuple[Any, ...]] = {
    "auto": (run_ours,),
    "paid": (run_to_the_end,),
    "surrogate": (partial(run_ours, surrogate=True),),
    **{name: (partial(run_ours, **settings),) for name, settings in ABLATIONS.items()},
    **PEERS,
    "ppo": (run_ppo, "stable-baselines3"),
    "sac": (run_sac, "stable-baselines3"),
}


def one_run(method: str, env_id: str, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    referee, (run, *libraries) = Referee(TASKS[env_id]), METHODS[method]
    run(referee, seed)
    row = {"task": env_id, "seed": seed, "steps": min(referee.steps, referee.task.cap), "solved": int(referee.solved)}
    row |= {"seconds": round(referee.seconds, 2), "versions": records.library_versions(*libraries)}
    return row | {"curve": json.dumps(referee.curve, separators=(",", ":"))}


def load(folder: Path, method: str) -> dict[str, Runs]:
    """By task. A later row for the same seed replaces an earlier one."""
    if method == "cma":  # the better σ0 for each task
        both = [load(folder, name) for name in ("cma-0.1", "cma-0.5")]
        return {
            task: min(own, key=figure_of) for task in TASKS if (own := [each[task] for each in both if task in each])
        }
    latest = {(row["task"], row["seed"]): row for row in records.read(folder / f"{method}.csv")}
    return {task: rows for task in TASKS if (rows := [row for row in latest.values() if row["task"] == task])}


def figure_of(rows: Runs) -> float:
    """The median steps. A run that did not reach the target counts as the cap."""
    return median(int(row["steps"]) if int(row["solved"]) else TASKS[row["task"]].cap for row in rows)


def cell(rows: Runs | None, with_seconds: bool = False) -> str:
    if not rows:
        return "–"
    steps = figure_of(rows)
    words = (
        "cap"
        if steps >= TASKS[rows[0]["task"]].cap
        else f"{steps / 1e3:.3g}k"
        if steps < 1e6
        else f"{steps / 1e6:.3g}M"
    )
    if with_seconds:
        words += f", {median(float(row['seconds']) for row in rows):.3g} s"
    return f"{words} ({sum(int(row['solved']) for row in rows)}/{len(rows)})"


def print_against_peers(found: dict[str, dict[str, Runs]], ours: str, beside: str, with_seconds: bool) -> None:
    rows = []
    for held_out, title in ((False, "tasks that defaults were chosen on"), (True, "tasks kept for publishing")):
        tasks = [task for task in found[ours] if TASKS[task].held_out == held_out]
        tasks = [task for task in tasks if task in found["ars"] and task in found["cma"]]
        gains = [
            min(figure_of(found[peer][task]) for peer in ("ars", "cma")) / figure_of(found[ours][task])
            for task in tasks
        ]
        for task, gain in zip(tasks, gains, strict=True):
            others = (cell(found[each].get(task)) for each in (beside, "ars", "cma"))
            rows.append([task, cell(found[ours][task], with_seconds), *others, f"{gain:.2f}"])
        if gains:
            rows.append([f"Geometric mean, {title}", "", "", "", "", f"**{geometric_mean(gains):.2f}**"])
    records.print_table(["Task", ours, beside, "ARS", "pycma", f"Better peer / {ours}"], rows)


def print_tables(folder: Path) -> None:
    found = {method: load(folder, method) for method in (*METHODS, "cma")}
    print_against_peers(found, "auto", "paid", with_seconds=False)
    print_against_peers(found, "surrogate", "auto", with_seconds=True)
    timed = ("auto", "ppo", "sac")
    records.print_table(
        ["Task", *timed], [[task, *(cell(found[each].get(task), True) for each in timed)] for task in TASKS]
    )
    ours = found["auto"]
    if ablations := [method for method in ABLATIONS if found[method]]:
        rows = [[task, *(cell(found[each].get(task)) for each in ("auto", *ablations))] for task in ours]
        ratios = [[figure_of(own) / figure_of(ours[task]) for task, own in found[each].items()] for each in ablations]
        rows.append(["Steps / auto's, geometric mean", "1", *(f"{geometric_mean(each):.2f}" for each in ratios)])
        records.print_table(["Task", "auto", *ablations], rows)


def plot(folder: Path, out: Path) -> None:
    """The median over seeds. A run that has passed keeps its last score."""
    figure, axes = plots.panels(list(TASKS), 4, 2.1, "environment steps")
    names = {"auto": "auto", "surrogate": "auto with --surrogate", "ars": "ARS", "cma": "pycma"}
    for number, (method, name) in enumerate(names.items()):
        found = load(folder, method)
        for each, task in zip(axes, TASKS.values(), strict=True):
            if curves := [np.array(json.loads(row["curve"])).T for row in found.get(task.env_id, [])]:
                grid = np.geomspace(task.cap / 3000, task.cap, 200)
                scores = np.median([np.interp(grid, *curve) for curve in curves], axis=0)
                first = median(curve[0][0] for curve in curves)
                shown = (first <= grid) & (grid <= figure_of(found[task.env_id]) * 1.05)
                each.semilogx(grid[shown], scores[shown], f"C{number}-o", markevery=[-1], markersize=4, label=name)
    for each, task in zip(axes, TASKS.values(), strict=True):
        each.axhline(task.target, color="0.4", linestyle=":", label="target")
        each.set_title(task.env_id, loc="left", fontsize=9)
        each.tick_params(labelsize=8)
        each.tick_params(which="minor", labelbottom=False)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="center", bbox_to_anchor=(0.75, 0.13), frameon=False)
    figure.savefig(out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", nargs="+", choices=TASKS, default=list(TASKS), metavar="ID")
    parser.add_argument("--method", nargs="*", choices=METHODS, default=["auto", *PEERS])
    parser.add_argument("--seeds", type=int, help="at most this many for each task")
    records.add_flags(parser)
    parser.add_argument("--plot", type=Path, metavar="PNG")
    arguments = parser.parse_args()
    jobs = []
    for method in arguments.method:
        done = {} if arguments.rerun else load(arguments.results, method)
        for task in arguments.task:
            count = min(TASKS[task].seeds, arguments.seeds or (FEW_SEEDS if method in ("ppo", "sac", "paid") else 100))
            seeds = set(range(FIRST_SEED, FIRST_SEED + count)) - {int(row["seed"]) for row in done.get(task, [])}
            jobs += [(method, task, seed) for seed in sorted(seeds)]
    jobs.sort(key=lambda job: job[2])  # so that a run that is cut short has covered every task
    with completed(one_run, jobs, arguments.workers) as results:
        for job, row in results:
            records.append(arguments.results / f"{job[0]}.csv", row)
            print(*job, f"{row['steps']:,} steps", "solved" if row["solved"] else "not solved", flush=True)
    print_tables(arguments.results)
    if arguments.plot:
        plot(arguments.results, arguments.plot)


if __name__ == "__main__":
    main()
