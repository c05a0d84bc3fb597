"""`auto` for a network's weights, with one rule at a time taken out, on the tasks that the rule is there for."""

from __future__ import annotations

import argparse
import warnings
from contextlib import nullcontext
from typing import Any, NamedTuple
from unittest.mock import patch

import gymnasium as gym
import numpy as np
import records
from harness import TASKS, Referee, Task
from mean_tasks import Haystack
from policies import FIRST_SEED, SEEDS, run_ours

from sa_control.app.analysis.parallel import completed

STACKED = Task("StackedCartPole-v0", 475, 200_000, 20)
FOLLOWER = Task("NoisyFollower-v0", -0.015, 20_000, 300)
DOUBLE, REACHER = "InvertedDoublePendulum-v5", "Reacher-v5"


class Ablation(NamedTuple):
    target: str  # in sa_control
    replacement: Any
    tasks: tuple[str, ...]


ABLATIONS = {
    "whitened directions": Ablation(
        "core.optim.weights.metric.Metric.whitened", lambda _, rows: rows, (STACKED.env_id,)
    ),
    "local steps": Ablation("core.optim.weights.metric.Metric.localised", lambda _, step, latest: step, (REACHER,)),
    "weight decay": Ablation("core.policies.network._WEIGHT_DECAY", 0.0, (DOUBLE,)),
    "answers to a stall": Ablation(
        "core.optim.weights.stalls.Stalls.points_to_compare", lambda _: [], (FOLLOWER.env_id,)
    ),
}


class NoisyFollower(Haystack):
    """The least change of the action changes the reward's noise, so the probes of a seed do not share it."""

    def step(self, action: Any) -> Any:
        seen, reward, *others = super().step(action)
        return seen, reward + 0.1 * np.sin(1e4 * action[0] + 1e3 * seen[0]), *others


def stacked_cartpole() -> gym.Env[Any, Any]:
    """CartPole without its velocities, which must be read from the difference of two frames."""
    positions = gym.spaces.Box(-np.inf, np.inf, (2,))
    env = gym.wrappers.TransformObservation(gym.make("CartPole-v1"), lambda seen: seen[::2], positions)
    return gym.wrappers.FrameStackObservation(env, 2)


def one_run(without: str, env_id: str, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    gym.register(STACKED.env_id, stacked_cartpole, max_episode_steps=500)
    gym.register(FOLLOWER.env_id, lambda: NoisyFollower(features=4), max_episode_steps=1)
    referee = Referee((TASKS | {each.env_id: each for each in (STACKED, FOLLOWER)})[env_id])
    ablation = ABLATIONS.get(without)
    with patch(f"sa_control.{ablation.target}", ablation.replacement) if ablation else nullcontext():
        run_ours(referee, seed)
    row = {"without": without, "task": env_id, "seed": seed}
    return row | {"steps": referee.steps if referee.solved else 2 * referee.task.cap, "solved": int(referee.solved)}


def jobs_of(name: str, without: str) -> list[list[tuple[str, str, int]]]:
    """One side of an ablation: the runs of each of its tasks."""
    seeds = range(FIRST_SEED, FIRST_SEED + SEEDS)
    return [[(without, task, seed) for seed in seeds] for task in ABLATIONS[name].tasks]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    records.add_flags(parser)
    arguments = parser.parse_args()
    path = arguments.results / "ablations.csv"

    def kept() -> dict[tuple[str, str, int], dict[str, str]]:
        return {(row["without"], row["task"], int(row["seed"])): row for row in records.read(path)}

    jobs = [job for name in ABLATIONS for side in (name, "nothing") for own in jobs_of(name, side) for job in own]
    jobs = list(dict.fromkeys(jobs))
    jobs = jobs if arguments.rerun else [job for job in jobs if job not in kept()]
    with completed(one_run, jobs, arguments.workers) as results:
        for _, row in results:
            records.append(path, row)
    found, rows = kept(), []
    for name, (_, _, tasks) in ABLATIONS.items():
        sides = [[[found[job] for job in own] for own in jobs_of(name, side)] for side in (name, "nothing")]
        logs = [[np.log([int(row["steps"]) for row in runs]) for runs in side] for side in sides]
        solved = [f"{sum(int(row['solved']) for runs in side for row in runs)}/{SEEDS * len(tasks)}" for side in sides]
        rows.append([name, ", ".join(tasks), records.ratio(list(zip(*logs, strict=True))), *solved])
    records.print_table(["Rule", "Tasks", "Steps without it / with it", "Solved without", "Solved with"], rows)


if __name__ == "__main__":
    main()
