"""Environment steps to a working policy, against ARS, pycma, PPO and SAC. Needs the `bench` extra.

Each finished run is added to results/<method>.csv, and is not run again unless --rerun is given.
"""

from __future__ import annotations

import argparse
import json
import sys
import warnings
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import records
from harness import TASKS, Referee
from peer_ars import DEFAULT, ZOO, run_ars
from peer_cma import run_cma
from peer_sb3 import run_ppo, run_sac

import sa_control as sa
from sa_control.app.analysis import plots
from sa_control.app.analysis.parallel import completed

FIRST_SEED, SEEDS = 200, 10  # neither our defaults nor pycma's σ0 were chosen on these
FEW_SEEDS = 3  # for the gradient methods, which are slow, and for the trials of σ0
FIRST_TRIAL_SEED, SIGMAS = 100, (0.5, 0.1)
Runs = list[dict[str, str]]


def run_ours(referee: Referee, seed: int, **settings: Any) -> None:
    with sa.Tuner(referee.make_env, policy=referee.task.policy, seed=seed, workers=1, **settings) as tuner:
        while not referee.finished(lambda: tuner.policy):
            tuner.step()


def run_to_the_end(referee: Referee, seed: int, algo: str = "auto") -> None:
    """What a user pays: until the run stops by itself, with its confirmation and its final score."""
    task = referee.task
    result = sa.tune(referee.make_env, algo, task.policy, seed, workers=1, target=task.target, max_steps=task.cap)
    referee.solved = result.stop_reason == "target"


def run_our_ars(referee: Referee, seed: int) -> None:
    """`algo="ars"`, with the settings that sb3-contrib's is given."""
    zoo = ZOO.get(referee.task.env_id, DEFAULT)
    sizes = {"step_size": zoo.learning_rate, "probe_size": zoo.delta}
    run_ours(referee, seed, algo="ars", directions_per_update=zoo.directions, top_directions=zoo.top, **sizes)


PEERS = {
    "ars": (run_ars, "sb3-contrib"),
    **{f"cma-{sigma}": (partial(run_cma, sigma=sigma), "cma") for sigma in SIGMAS},
    "cma": (run_cma, "cma"),  # with the σ0 that those trials choose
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
    "lex-dp": (partial(run_to_the_end, algo="2rdsa-lex-dp"),),
    "our-ars": (run_our_ars,),
    "surrogate": (partial(run_ours, surrogate=True),),
    **{name: (partial(run_ours, **settings),) for name, settings in ABLATIONS.items()},
    **PEERS,
    "ppo": (run_ppo, "stable-baselines3"),
    "sac": (run_sac, "stable-baselines3"),
}


def on_the_seeds_of(rows: list[dict[str, str]], others: list[dict[str, str]]) -> list[dict[str, str]]:
    """A run that gives up its model goes on as the plain run with its seed, so other seeds would only add luck."""
    return [each for each in others if each["seed"] in {row["seed"] for row in rows}]


def one_run(method: str, env_id: str, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    referee, (run, *libraries) = Referee(TASKS[env_id]), METHODS[method]
    run(referee, seed, **options)
    row = {"task": env_id, "seed": seed, "steps": min(referee.steps, referee.task.cap), "solved": int(referee.solved)}
    row |= {"seconds": round(referee.seconds, 2), "versions": records.library_versions(*libraries)}
    return row | {"curve": json.dumps(referee.curve, separators=(",", ":"))}


def load(folder: Path, method: str) -> dict[str, Runs]:
    """By task. A later row for the same seed replaces an earlier one."""
    latest = {(row["task"], row["seed"]): row for row in records.read(folder / f"{method}.csv")}
    return {task: rows for task in TASKS if (rows := [row for row in latest.values() if row["task"] == task])}


def log_steps(rows: Runs) -> np.ndarray:
    """A run that did not reach the target counts as twice the cap."""
    return np.log([int(row["steps"]) if int(row["solved"]) else 2 * TASKS[row["task"]].cap for row in rows])


def figure_of(rows: Runs) -> float:
    """The geometric mean of the steps."""
    return float(np.exp(log_steps(rows).mean()))


def chosen_sigma(folder: Path, task: str) -> float:
    """The better σ0 in pycma's trials, and 0.5 on a tie."""
    trials = {sigma: load(folder, f"cma-{sigma}").get(task) for sigma in SIGMAS}
    for sigma in (sigma for sigma, rows in trials.items() if not rows):
        sys.exit(f"Run --method cma-{sigma} first.")
    return min(trials, key=lambda sigma: figure_of(trials[sigma] or []))


def in_short(number: float) -> str:
    """Three digits, as in 86, 2.71k or 1.12M."""
    rounded = float(f"{number:.3g}")
    unit, letter = (1e6, "M") if rounded >= 1e6 else (1e3, "k") if rounded >= 1e3 else (1, "")
    return f"{rounded / unit:g}{letter}"


def cell(rows: Runs | None, with_seconds: bool = False) -> str:
    if not rows:
        return "–"
    steps, solved = figure_of(rows), sum(int(row["solved"]) for row in rows)
    words = in_short(steps) if solved else "never"
    if with_seconds:
        words += f", {median(float(row['seconds']) for row in rows):.3g} s"
    return f"{words} ({solved}/{len(rows)})"


def print_against_peers(found: dict[str, dict[str, Runs]], ours: str, beside: str) -> None:
    rows = []
    for held_out, title in ((False, "tasks that defaults were chosen on"), (True, "tasks kept aside")):
        tasks = [task for task in found[ours] if TASKS[task].held_out == held_out]
        pairs = []
        for task in (task for task in tasks if task in found["ars"] and task in found["cma"]):
            peer = min(found["ars"][task], found["cma"][task], key=figure_of)
            pairs.append((log_steps(peer), log_steps(found[ours][task])))
            others = (cell(found[each].get(task)) for each in (beside, "ars", "cma"))
            rows.append([task, cell(found[ours][task]), *others, records.ratio(pairs[-1:])])
        if pairs:
            rows.append([f"Geometric mean, {title}", "", "", "", "", f"**{records.ratio(pairs)}**"])
    records.print_table(["Task", ours, beside, "ARS", "pycma", f"Better peer / {ours}"], rows)


def print_worse_than_start(ours: dict[str, Runs]) -> None:
    """A run counts if its last score is below the blank policy's by a tenth of the way to the target."""
    worse = 0
    for env_id, rows in ours.items():
        task = TASKS[env_id]
        with sa.Tuner(env_id, policy=task.policy, seed=0, workers=1) as blank:
            start = sa.evaluate(blank.policy, episodes=task.scoring_episodes).mean_return
        worse += sum(json.loads(row["curve"])[-1][1] < start - (task.target - start) / 10 for row in rows)
    print(f"Clearly worse than the start: {worse} of {sum(map(len, ours.values()))} runs of auto.\n")


def print_tables(folder: Path) -> None:
    found = {method: load(folder, method) for method in METHODS}
    print_against_peers(found, "auto", "paid")
    print_worse_than_start(found["auto"])
    records.print_table(
        ["Task", "surrogate", "auto on the same seeds", "Surrogate / auto"],
        [
            [task, cell(rows, True), cell(plain, True), records.ratio([(log_steps(rows), log_steps(plain))])]
            for task, rows in found["surrogate"].items()
            if (plain := on_the_seeds_of(rows, found["auto"].get(task, [])))
        ],
    )
    records.print_table(
        ["Paid steps", "2rdsa-lex-dp", "auto"],
        [[task, cell(rows), cell(found["paid"].get(task))] for task, rows in found["lex-dp"].items()],
    )
    records.print_table(
        ["Task", "Our ars", "sb3-contrib's", "Ours / theirs"],
        [
            [task, cell(rows), cell(theirs), records.ratio([(log_steps(rows), log_steps(theirs))])]
            for task, rows in found["our-ars"].items()
            if (theirs := found["ars"].get(task))
        ],
    )
    timed = ("auto", "ppo", "sac")
    records.print_table(
        ["Task", *timed], [[task, *(cell(found[each].get(task), True) for each in timed)] for task in TASKS]
    )
    ours = found["auto"]
    if ablations := [method for method in ABLATIONS if found[method]]:
        rows = [[task, *(cell(found[each].get(task)) for each in ("auto", *ablations))] for task in ours]
        pairs = [[(log_steps(own), log_steps(ours[task])) for task, own in found[each].items()] for each in ablations]
        rows.append(["Steps / auto's, geometric mean", "1", *map(records.ratio, pairs)])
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
                shown = (first <= grid) & (grid <= 1.05 * median(curve[0][-1] for curve in curves))
                each.semilogx(grid[shown], scores[shown], f"C{number}-o", markevery=[-1], markersize=4, label=name)
    for each, task in zip(axes, TASKS.values(), strict=True):
        each.axhline(task.target, color="0.4", linestyle=":", label="target")
        each.set_title(task.env_id, loc="left", fontsize=9)
        each.tick_params(labelsize=8)
        each.tick_params(which="minor", labelbottom=False)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(out)


def missing_seeds(method: str, done: Runs, most: int | None) -> list[int]:
    """The seeds that bring a task's runs up to their number."""
    is_trial = method.startswith("cma-")
    count = most or (FEW_SEEDS if is_trial or method in ("ppo", "sac") else SEEDS)
    first, played = FIRST_TRIAL_SEED if is_trial else FIRST_SEED, {int(row["seed"]) for row in done}
    return [seed for seed in range(first, first + count) if seed not in played][: max(0, count - len(done))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", nargs="+", choices=TASKS, default=list(TASKS), metavar="ID")
    parser.add_argument("--method", nargs="*", choices=METHODS, default=["auto", *PEERS])
    parser.add_argument("--seeds", type=int, help="for each task")
    records.add_flags(parser)
    parser.add_argument("--plot", type=Path, metavar="PNG")
    arguments = parser.parse_args()
    for method in arguments.method:
        done = {} if arguments.rerun else load(arguments.results, method)
        jobs = [
            (method, task, seed, {"sigma": chosen_sigma(arguments.results, task)} if method == "cma" else {})
            for task in arguments.task
            for seed in missing_seeds(method, done.get(task, []), arguments.seeds)
        ]
        jobs.sort(key=lambda job: job[2])  # so that a run that is cut short has covered every task
        with completed(one_run, jobs, arguments.workers) as results:
            for job, row in results:
                records.append(arguments.results / f"{method}.csv", row)
                print(*job[:3], f"{row['steps']:,} steps", "solved" if row["solved"] else "not solved", flush=True)
    print_tables(arguments.results)
    if arguments.plot:
        plot(arguments.results, arguments.plot)


if __name__ == "__main__":
    main()
