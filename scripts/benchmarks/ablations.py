"""`auto` for a network's weights, with one rule at a time taken out, on the tasks that the rule is there for."""

from __future__ import annotations

import argparse
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import gymnasium as gym
import numpy as np
import pandas as pd
import records
from mean_tasks import Haystack
from policy_results import STUDY, TASKS, log_steps

import sa_control as sa
from sa_control.app.analysis.parallel import completed


class Ablation(NamedTuple):
    target: str  # in sa_control
    replacement: Any
    task: str


ABLATIONS = {
    "whitened directions": Ablation(
        "core.optim.weights.metric.Metric.whitened", lambda _, rows: rows, "StackedCartPole"
    ),
    "local steps": Ablation("core.optim.weights.metric.Metric.localised", lambda _, step, latest: step, "Reacher-v5"),
    "weight decay": Ablation("core.policies.network._WEIGHT_DECAY", 0.0, "InvertedDoublePendulum-v5"),
    "answers to a stall": Ablation("core.optim.weights.stalls.Stalls.points_to_compare", lambda _: [], "NoisyFollower"),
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


def noisy_follower() -> gym.Env[Any, Any]:
    return gym.wrappers.TimeLimit(NoisyFollower(features=4), 1)


ENVS = TASKS | {
    "StackedCartPole": {"env": stacked_cartpole, "target": 475, "max_steps": 200_000, "score_episodes": 20},
    "NoisyFollower": {"env": noisy_follower, "target": -0.015, "max_steps": 20_000, "score_episodes": 300},
}


def one_side(rule: str, side: str, out: Path) -> pd.DataFrame:
    """A study in this process, where the rule can be taken out."""
    warnings.simplefilter("ignore")
    target, replacement, task = ABLATIONS[rule]
    with patch(f"sa_control.{target}", replacement) if side == "without" else nullcontext():
        folder = out / f"{side} {rule}"
        return sa.compare({task: ENVS[task]}, "auto", STUDY["seeds"], stop_at_target=True, workers=1, out=folder).runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default="runs/ablations", help="the studies' folder, from which they go on")
    out = parser.parse_args().out
    with completed(
        one_side, [(rule, side, out) for rule in ABLATIONS for side in ("without", "with")], None
    ) as results:
        found = {job[:2]: runs for job, runs in results}
    rows = []
    for rule, ablation in ABLATIONS.items():
        without, kept = found[rule, "without"], found[rule, "with"]
        solved = [f"{runs['steps_to_target'].count()}/{len(runs)}" for runs in (without, kept)]
        rows.append([rule, ablation.task, records.ratio([(log_steps(without, ENVS), log_steps(kept, ENVS))]), *solved])
    records.print_table(["Rule", "Task", "Steps without it / with it", "Solved without", "Solved with"], rows)


if __name__ == "__main__":
    main()
