"""Memory, drawn actions, and the speed of a user's own search. Needs the `bench` extra.

Each finished run is added to results/research.csv, and is not run again unless --rerun is given.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import records

import sa_control as sa
from sa_control.app.analysis.parallel import completed

SEEDS = range(200, 210)
SCORING_EPISODES = 100
TIMED_STEPS = {"CartPole-v1": 100_000, "Pendulum-v1": 30_000, "SA/Quadratic-v0": 5_000}


class Cue(gym.Env[Any, Any]):
    """A cue of ±1 is shown once. Seven steps later the action must name it, which earns 1. Guessing earns 0.5."""

    observation_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float64)
    action_space = gym.spaces.Discrete(2)
    delay = 7

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.cue = int(self.np_random.integers(2))
        self.steps = 0
        return np.array([2.0 * self.cue - 1]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.steps += 1
        is_over = self.steps > self.delay
        return np.zeros(1), float(is_over and action == self.cue), is_over, False, {}


def empty_room() -> gym.Env[Any, Any]:
    from minigrid.wrappers import ImgObsWrapper

    return ImgObsWrapper(gym.make("MiniGrid-Empty-5x5-v0"))


class Task(NamedTuple):
    make: Callable[[], gym.Env[Any, Any]]
    steps: int
    good: float  # a return that counts as success
    policies: tuple[str, ...]


WITH_MEMORY = "rnn:8", "4 frames", "linear"
TASKS = {
    "cue": Task(Cue, 60_000, 0.95, WITH_MEMORY),
    "PositionOnlyCartPoleEasy": Task(
        lambda: gym.make("popgym:popgym-PositionOnlyCartPoleEasy-v0"), 100_000, 0.9, WITH_MEMORY
    ),
    "RepeatFirstEasy": Task(lambda: gym.make("popgym:popgym-RepeatFirstEasy-v0"), 100_000, 0.9, WITH_MEMORY),
    "MiniGrid-Empty-5x5": Task(empty_room, 150_000, 0.8, ("stochastic", "linear")),
}
SETTINGS: dict[str, dict[str, Any]] = {"rnn:8": {"policy": "rnn:8"}, "stochastic": {"stochastic": True}}


def one_run(name: str, policy: str, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    task = TASKS[name]

    def make() -> gym.Env[Any, Any]:
        return gym.wrappers.FrameStackObservation(task.make(), 4) if policy == "4 frames" else task.make()

    target = (1 + task.good) / 2  # so that a run which stops there is surely good
    result = sa.tune(make, seed=seed, workers=1, max_steps=task.steps, target=target, **SETTINGS.get(policy, {}))
    score = sa.evaluate(result.policy, make, episodes=SCORING_EPISODES).mean_return
    return {"task": name, "policy": policy, "seed": seed, "return": f"{score:.4g}", "steps": result.steps}


class Plain:
    """About the least that a user's search does: the mean of the better half of eight Gaussian probes."""

    def __init__(self, start: Any, seed: int) -> None:
        self.x = start
        self.rng = np.random.default_rng(seed)

    def ask(self) -> Any:
        self.points = self.x + 0.5 * self.rng.standard_normal((8, len(self.x)))
        return self.points

    def tell(self, costs: Any) -> None:
        self.x = self.points[np.argsort(costs)[:4]].mean(axis=0)


def steps_a_second(env_id: str, algo: Any, seed: int) -> float:
    with sa.Tuner(env_id, algo, seed=seed, workers=1) as tuner:
        started = time.process_time()
        while tuner.steps < TIMED_STEPS[env_id]:
            tuner.step()
        return tuner.steps / (time.process_time() - started)


def print_speed() -> None:
    """The two take turns, so that a change in the machine's load meets both."""
    table = []
    for env_id in TIMED_STEPS:
        own, auto = np.transpose([[steps_a_second(env_id, algo, seed) for algo in (Plain, "auto")] for seed in SEEDS])
        table.append([env_id, f"{np.median(own):,.0f}", f"{np.median(auto):,.0f}", f"{np.median(own / auto):.2f}"])
    records.print_table(["Task", "Own search", "auto", "Ratio"], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", action="store_true", help="time a user's search beside auto, and do nothing else")
    records.add_flags(parser)
    arguments = parser.parse_args()
    if arguments.speed:
        warnings.simplefilter("ignore")
        return print_speed()
    path = arguments.results / "research.csv"

    def kept() -> dict[tuple[str, str, int], dict[str, str]]:
        return {(row["task"], row["policy"], int(row["seed"])): row for row in records.read(path)}

    cells = [(name, policy) for name, task in TASKS.items() for policy in task.policies]
    jobs = [(*cell, seed) for seed in SEEDS for cell in cells if arguments.rerun or (*cell, seed) not in kept()]
    with completed(one_run, jobs, arguments.workers) as results:
        for _, row in results:
            records.append(path, row)
    table = []
    for name, policy in cells:
        returns, steps = ([float(kept()[name, policy, seed][key]) for seed in SEEDS] for key in ("return", "steps"))
        good = f"{sum(each >= TASKS[name].good for each in returns)}/{len(SEEDS)}"
        table.append([name, policy, good, f"{median(returns):.2f}, {min(returns):.2f}", f"{median(steps):,.0f}"])
    return records.print_table(["Task", "Policy", "Good", "Median and worst return", "Median steps"], table)


if __name__ == "__main__":
    main()
