"""Tuning on batched simulators, beside their bare loops. Needs the `bench` and `batched` extras."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from statistics import median
from typing import Any

import envpool
import gymnasium as gym
import numpy as np
import records
from policy_results import TASKS

import sa_control as sa

WIDTH, TURNS, STEPS_PER_TURN = 256, 9, 1_000
SEEDS = range(200, 210)


def pool(env_id: str, seed: int = 0) -> Any:
    return envpool.make_gymnasium(env_id, num_envs=WIDTH, num_threads=1, seed=seed)


def bare_rate(env: Any) -> float:
    env.reset()
    actions = np.array([env.single_action_space.sample() for _ in range(WIDTH)])
    started = time.perf_counter()
    for _ in range(STEPS_PER_TURN):
        env.step(actions)
    return WIDTH * STEPS_PER_TURN / (time.perf_counter() - started)


def tuning_rate(tuner: sa.Tuner) -> float:
    """Only the steps of episodes count, and not those of sub-environments that wait for the others."""
    first, started = tuner.steps, time.perf_counter()
    while tuner.steps < first + WIDTH * STEPS_PER_TURN:
        tuner.step()
    return (tuner.steps - first) / (time.perf_counter() - started)


def throughput() -> None:
    makers: dict[str, Callable[[], Any]] = {
        "Gymnasium's CartPole-v1": lambda: gym.make_vec("CartPole-v1", WIDTH),
        "envpool's CartPole-v1": lambda: pool("CartPole-v1"),
        "envpool's Pendulum-v1": lambda: pool("Pendulum-v1"),
    }
    rows = []
    for name, make in makers.items():
        with sa.Tuner(make, seed=SEEDS[0]) as tuner:
            env = make()
            bare, tuning = np.array([(bare_rate(env), tuning_rate(tuner)) for _ in range(TURNS)]).T
        rows.append([name, f"{median(bare):,.0f}", f"{median(tuning):,.0f}", f"{median(tuning / bare):.2f}"])
    records.print_table([f"{WIDTH} sub-environments", "Bare steps/s", "Tuning steps/s", "Tuning / bare"], rows)


def pendulum() -> None:
    envs = {
        "plain Gymnasium": {"env": "Pendulum-v1"},
        "envpool": {"env": lambda: pool("Pendulum-v1"), "max_steps": 10_000_000},
    }
    study = sa.compare(envs, "auto", SEEDS, stop_at_target=True, workers=1, **TASKS["Pendulum-v1"])
    rows = []
    for name, runs in study.runs.merge(study.times).groupby("env", sort=False):
        steps = runs["steps_to_target"]
        seconds = runs["cpu_seconds"].median()
        rows.append([name, f"{seconds:.2f}", f"{steps.fillna(np.inf).median():,.0f}", f"{steps.count()}/{len(steps)}"])
    records.print_table(["Pendulum-v1, mlp:16", "Median seconds of one core", "Median steps", "Reached −250"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    throughput()
    pendulum()
