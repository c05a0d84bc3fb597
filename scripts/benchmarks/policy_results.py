"""The kept runs of the policy benchmark, from policies.py, paid.py and sb3.py. Run this to print their tables."""

from __future__ import annotations

import tomllib
from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import records

from sa_control.app.analysis.parallel import completed
from sa_control.app.study.tables import MISS_COSTS, Study

STUDY = tomllib.loads(Path(__file__).with_name("policies.toml").read_text(encoding="utf-8"))
TASKS: dict[str, dict[str, Any]] = STUDY["env"]
ASIDE = "Walker2d-v5", "Pusher-v5", "FrozenLake-v1"  # only published: no default was chosen on them
BEYOND_A_MODEL = "Swimmer-v5", "Hopper-v5", "HalfCheetah-v5", "Walker2d-v5", "FrozenLake-v1"
KEPT = records.RESULTS / "policies.csv"
RUN = ["algo", "env", "seed"]
COLUMNS = [*RUN, "steps_to_target", "score", "cpu_seconds", "versions"]


def runs_of(study: Study) -> pd.DataFrame:
    return study.runs.merge(study.times)[COLUMNS]


def keep(runs: pd.DataFrame) -> None:
    """Each replaces the kept run of its method, task and seed."""
    both = pd.concat([pd.read_csv(KEPT), runs]).drop_duplicates(RUN, keep="last").sort_values(RUN)
    both.astype({"steps_to_target": "Int64"}).round(3)[COLUMNS].to_csv(KEPT, index=False)


def kept(algo: str) -> dict[str, pd.DataFrame]:
    runs = pd.read_csv(KEPT).query("algo == @algo")
    return {env: runs[runs["env"] == env] for env in TASKS if env in set(runs["env"])}


def log_steps(runs: pd.DataFrame, tasks: dict[str, dict[str, Any]] = TASKS) -> np.ndarray:
    """A miss counts as in a study's `overall`."""
    budget = tasks[runs["env"].iloc[0]]["max_steps"]
    return np.log(runs["steps_to_target"].fillna(MISS_COSTS * budget).to_numpy(float))


def in_short(number: float) -> str:
    """Three digits, as in 86, 2.71k or 1.12M."""
    rounded = float(f"{number:.3g}")
    unit, letter = (1e6, "M") if rounded >= 1e6 else (1e3, "k") if rounded >= 1e3 else (1, "")
    return f"{rounded / unit:g}{letter}"


def cell(runs: pd.DataFrame | None, with_seconds: bool = False) -> str:
    if runs is None:
        return "–"
    solved = runs["steps_to_target"].count()
    words = in_short(np.exp(log_steps(runs).mean())) if solved else "never"
    seconds = f", {runs['cpu_seconds'].median():.3g} s" if with_seconds else ""
    return f"{words}{seconds} ({solved}/{len(runs)})"


def print_against_peers() -> None:
    ours, paid, ars, cma = map(kept, ("auto", "paid auto", "sb3-ars", "cma"))
    rows = []
    for is_aside, title in ((False, "tasks that defaults were chosen on"), (True, "tasks kept aside")):
        pairs = []
        for env in (env for env in TASKS if (env in ASIDE) == is_aside):
            pairs.append((min(log_steps(ars[env]), log_steps(cma[env]), key=np.mean), log_steps(ours[env])))
            rows.append([env, *(cell(each.get(env)) for each in (ours, paid, ars, cma)), records.ratio(pairs[-1:])])
        rows.append([f"Geometric mean, {title}", "", "", "", "", f"**{records.ratio(pairs)}**"])
    records.print_table(["Task", "auto", "paid", "ARS", "pycma", "Better peer / auto"], rows)
    scores = pd.concat(ours.values())["score"]
    print(f"Below the start by a tenth of the way to the target: {(scores < -0.1).sum()} of {scores.count()} runs.\n")


def print_surrogate() -> None:
    """Against the better peer where a model can help, and elsewhere against a plain run on the same seeds."""
    ours, paid, plain, ars, cma = map(kept, ("surrogate", "paid surrogate", "auto", "sb3-ars", "cma"))
    rows, pairs = [], []
    for env in (env for env in TASKS if env not in BEYOND_A_MODEL):
        pairs.append((min(log_steps(ars[env]), log_steps(cma[env]), key=np.mean), log_steps(ours[env])))
        rows.append([env, cell(ours[env], with_seconds=True), cell(paid.get(env)), records.ratio(pairs[-1:])])
    rows.append(["Geometric mean", "", "", f"**{records.ratio(pairs)}**"])
    records.print_table(["Task", "surrogate", "paid", "Better peer / surrogate"], rows)
    rows, pairs = [], []
    for env in BEYOND_A_MODEL:
        sides = ours[env], plain[env][plain[env]["seed"].isin(ours[env]["seed"])]
        pairs.append((log_steps(sides[0]), log_steps(sides[1])))
        rows.append([env, *(cell(each, with_seconds=True) for each in sides), records.ratio(pairs[-1:])])
    rows.append(["Geometric mean", "", "", f"**{records.ratio(pairs)}**"])
    records.print_table(["Task", "surrogate", "auto on the same seeds", "Surrogate / auto"], rows)


def print_beside(algo: str, other: str) -> None:
    theirs, rows = kept(other), []
    for env, own in kept(algo).items():
        ratio = records.ratio([(log_steps(own), log_steps(theirs[env]))]) if env in theirs else "–"
        rows.append([env, cell(own), cell(theirs.get(env)), ratio])
    records.print_table(["Task", algo, other, f"{algo} / {other}"], rows)


def print_tables() -> None:
    print_against_peers()
    print_surrogate()
    print_beside("paid 2rdsa-lex-dp", "paid auto")
    print_beside("ars", "sb3-ars")
    timed = {algo: kept(algo) for algo in ("auto", "ppo", "sac")}
    rows = [[env, *(cell(each.get(env), with_seconds=True) for each in timed.values())] for env in timed["ppo"]]
    records.print_table(["Task", *timed], rows)


def measure(one_run: Callable[[str, str, int], dict[str, Any]], parser: ArgumentParser, usual_seeds: int) -> None:
    """Make and keep the runs that cannot be in the study. The parser already has `algo`."""
    parser.add_argument("--env", nargs="+", choices=TASKS, default=list(TASKS), metavar="ID")
    parser.add_argument("--seeds", type=int, default=usual_seeds)
    chosen = parser.parse_args()
    jobs = [(chosen.algo, env_id, seed) for seed in STUDY["seeds"][: chosen.seeds] for env_id in chosen.env]
    with completed(one_run, jobs, workers=None) as results:
        for _, row in results:
            keep(pd.DataFrame([row]))
    print_tables()


if __name__ == "__main__":
    print_tables()
