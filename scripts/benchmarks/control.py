"""Environment steps to a working policy: auto against sb3-contrib ARS and pycma. Needs the `bench` extra.

Each finished run is added to results/<method>.csv, and is not run again unless --rerun is given.
"""

from __future__ import annotations

import argparse
import json
import os
import warnings
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

import numpy as np
import records
from harness import TASKS, Referee
from peer_ars import run_ars
from peer_cma import run_cma

import sa_control as sa
from sa_control.analysis import plots
from sa_control.analysis.parallel import completed

FIRST_SEED = 100  # development used seeds below 100 and from 1,000 up
PEERS = {"ars": (run_ars, "sb3-contrib"), "cma": (run_cma, "cma")}
OURS: dict[str, dict[str, Any]] = {
    "auto": {},
    "full-episodes": {"episode_length": "full"},
    "bonus-kept": {"survival_bonus": "keep"},
    "fixed-probe": {"adapt_probe": False},
    "fixed-directions": {"directions_per_update": 8},
    "no-restarts": {"restarts": False},
}


def one_run(method: str, env_id: str, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    referee = Referee(TASKS[env_id])
    if method in PEERS:
        PEERS[method][0](referee, seed)
    else:
        with sa.Tuner(referee.make_env, policy=referee.task.policy, seed=seed, workers=1, **OURS[method]) as tuner:
            while not referee.finished(lambda: tuner.policy):
                tuner.step()
    row = {"task": env_id, "seed": seed, "steps": min(referee.steps, referee.task.cap), "solved": int(referee.solved)}
    libraries = records.library_versions(*PEERS.get(method, ())[1:])
    return row | {"versions": libraries, "curve": json.dumps(referee.curve, separators=(",", ":"))}


def load(folder: Path, method: str) -> dict[str, list[dict[str, str]]]:
    """By task. A later row for the same seed replaces an earlier one."""
    latest = {(row["task"], row["seed"]): row for row in records.read(folder / f"{method}.csv")}
    return {task: rows for task in TASKS if (rows := [row for row in latest.values() if row["task"] == task])}


def figure_of(rows: list[dict[str, str]]) -> float:
    return median(int(row["steps"]) for row in rows)


def cell(rows: list[dict[str, str]] | None) -> str:
    return f"{figure_of(rows) / 1e3:,.1f}k ({sum(int(row['solved']) for row in rows)}/{len(rows)})" if rows else "–"


def print_tables(folder: Path) -> None:
    found = {method: load(folder, method) for method in (*OURS, *PEERS)}
    ours = found["auto"]
    tasks = [task for task in ours if all(task in found[peer] for peer in PEERS)]
    gains = {task: min(figure_of(found[peer][task]) for peer in PEERS) / figure_of(ours[task]) for task in tasks}
    if gains:
        rows = [[task, *(cell(found[each][task]) for each in ("auto", *PEERS)), f"{gains[task]:.2f}"] for task in tasks]
        rows.append(["Geometric mean", "", "", "", f"**{geometric_mean(gains.values()):.2f}**"])
        records.print_table(["Task", "auto", "ARS", "pycma", "Better peer / auto"], rows)
    if ablations := [method for method in OURS if method != "auto" and found[method]]:
        rows = [[task, *(cell(found[each].get(task)) for each in ("auto", *ablations))] for task in ours]
        ratios = [[figure_of(own) / figure_of(ours[task]) for task, own in found[each].items()] for each in ablations]
        rows.append(["Steps / auto's, geometric mean", "1", *(f"{geometric_mean(each):.2f}" for each in ratios)])
        records.print_table(["Task", "auto", *ablations], rows)


def plot(folder: Path, out: Path) -> None:
    """The median over seeds. A run that has passed keeps its last score."""
    figure, axes = plots.panels(list(TASKS), 4, 2.1, "environment steps")
    for method, name in (("auto", "sa-control auto"), ("ars", "ARS"), ("cma", "pycma")):
        found = load(folder, method)
        for each, task in zip(axes, TASKS.values(), strict=True):
            if curves := [np.array(json.loads(row["curve"])).T for row in found.get(task.env_id, [])]:
                grid = np.geomspace(task.cap / 300, task.cap, 200)
                scores = np.median([np.interp(grid, *curve) for curve in curves], axis=0)
                first = median(curve[0][0] for curve in curves)
                shown = (first <= grid) & (grid <= figure_of(found[task.env_id]) * 1.05)
                each.semilogx(grid[shown], scores[shown], "-o", markevery=[-1], markersize=4, label=name)
    for each, task in zip(axes, TASKS.values(), strict=True):
        each.axhline(task.target, color="0.4", linestyle=":", label="target")
        each.set_title(task.env_id, loc="left", fontsize=9)
        each.tick_params(labelsize=8)
        each.tick_params(which="minor", labelbottom=False)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="center", bbox_to_anchor=(0.7, 0.18), frameon=False)
    figure.savefig(out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", nargs="+", choices=TASKS, default=list(TASKS), metavar="ID")
    parser.add_argument("--method", nargs="*", choices=[*OURS, *PEERS], default=["auto", *PEERS])
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--results", type=Path, default=records.RESULTS)
    parser.add_argument("--rerun", action="store_true")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    arguments = parser.parse_args()
    jobs = []
    for method in arguments.method:
        done = {} if arguments.rerun else load(arguments.results, method)
        for task in arguments.task:
            seeds = set(range(FIRST_SEED, FIRST_SEED + TASKS[task].seeds)) - {
                int(row["seed"]) for row in done.get(task, [])
            }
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
