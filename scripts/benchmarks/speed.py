"""Overhead, workers, wall time against ARS, checkpoints, memory and --help. Run it on an idle machine."""

from __future__ import annotations

import argparse
import gc
import multiprocessing
import subprocess
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from statistics import median
from typing import Any

import gymnasium as gym
import numpy as np
import records
from policy_results import TASKS, kept, log_steps

import sa_control as sa
from sa_control.app.tuner import run_of

STEPS = {"CartPole-v1": 30_000, "HalfCheetah-v5": 8_000}  # in one turn
SEEDS, TURNS = range(100, 103), 15


def bare_rate(env: gym.Env[Any, Any], steps: int) -> float:
    env.reset(seed=0)
    # Two actions alternate to keep the pole up for a while, since a loop of resets would be an easy mark.
    discrete = isinstance(env.action_space, gym.spaces.Discrete)
    actions = [step % 2 if discrete else env.action_space.sample() for step in range(steps)]
    stepping = 0.0
    started = time.perf_counter()
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            stepping += time.perf_counter() - started
            env.reset()
            started = time.perf_counter()
    return steps / (stepping + time.perf_counter() - started)


@cache
def _own_env(env_id: str) -> gym.Env[Any, Any]:
    return gym.make(env_id)


def _own_bare_rate(env_id: str, steps: int) -> float:
    return bare_rate(_own_env(env_id), steps)


def two_bare_rates(pool: Executor, env_id: str, steps: int) -> float:
    """What the machine gives two processes that each do half of the steps, and wait only for each other."""
    return 2 * min(pool.map(_own_bare_rate, [env_id] * 2, [steps // 2] * 2))


def rate(tuner: sa.Tuner, steps: int) -> float:
    first, started = tuner.steps, time.perf_counter()
    while tuner.steps < first + steps:
        tuner.step()
    return (tuner.steps - first) / (time.perf_counter() - started)


def throughput() -> None:
    """The contestants take short turns, because a machine's speed drifts. The median turn leaves out start-up."""
    rows = []
    for env_id, steps in STEPS.items():
        turns = []
        for seed in SEEDS:
            with ExitStack() as stack:
                env = stack.enter_context(gym.make(env_id))
                pool = stack.enter_context(ProcessPoolExecutor(2, multiprocessing.get_context("spawn")))
                tuners = [stack.enter_context(sa.Tuner(env_id, seed=seed, workers=each)) for each in (2, 1, None)]
                for _ in range(TURNS):
                    two, bare = rate(tuners[0], steps), bare_rate(env, steps)
                    one, default = rate(tuners[1], steps), rate(tuners[2], steps)
                    two_bare = two_bare_rates(pool, env_id, steps)
                    turns.append((bare, one / bare, two / one, default / one, two_bare / bare))
        bare, *shares = map(median, zip(*turns, strict=True))
        rows.append([env_id, f"{bare:,.0f}", *(f"{share:.2f}" for share in shares)])
    ratios = ["One worker / bare", "Two workers / one", "Default / one", "Two bare loops / one"]
    records.print_table(["Task", "Bare steps/s", *ratios], rows)


def wall_time() -> None:
    """One process each, without the scoring.

    ARS needs minutes for each HalfCheetah run, so there both are timed over 100,000 steps, and that rate is applied
    to the policy benchmark's median steps.
    """
    import sb3

    def ours(env_id: str, seeds: range, **changes: Any) -> float:
        study = sa.compare(env_id, "auto", seeds, stop_at_target=True, workers=1, **TASKS[env_id] | changes)
        return float(study.times["cpu_seconds"].median())

    def theirs(env_id: str, seeds: range, **changes: Any) -> float:
        return median(sb3.one_run("sb3-ars", env_id, seed, hurry=False, **changes)["cpu_seconds"] for seed in seeds)

    cartpole, cheetah, timed_steps = [], [], 100_000
    for algo, seconds in (("auto", ours), ("sb3-ars", theirs)):
        cartpole.append(seconds("CartPole-v1", range(100, 110)))
        steps = median(np.exp(log_steps(kept(algo)["HalfCheetah-v5"])))
        short = seconds("HalfCheetah-v5", range(100, 101), max_steps=timed_steps, score_episodes=2)
        cheetah.append(short / timed_steps * steps)
    rows = [
        [name, f"{own:.3g}", f"{ars:.3g}", f"{ars / own:.1f}"]
        for name, (own, ars) in zip(STEPS, (cartpole, cheetah), strict=True)
    ]
    records.print_table(["Median seconds to target", "auto", "ARS", "ARS / auto"], rows)


def upkeep() -> None:
    with tempfile.TemporaryDirectory() as folder, sa.Tuner("HalfCheetah-v5", seed=100, workers=1, out=folder) as tuner:
        writer: Any = run_of(tuner).writer
        save, saving, started = writer.save, [], time.perf_counter()

        def timed(*arguments: Any) -> None:
            began = time.perf_counter()
            save(*arguments)
            saving.append(time.perf_counter() - began)

        writer.save = timed
        while time.perf_counter() - started < 10:
            tuner.step()
        rows = [["Time spent on checkpoints", f"{sum(saving) / (time.perf_counter() - started):.2%}"]]

    tracemalloc.start()
    with sa.Tuner("CartPole-v1", seed=100, workers=1) as tuner:
        for steps in (100_000, 1_000_000):
            while tuner.steps < steps:
                tuner.step()
            gc.collect()
            held = tracemalloc.get_traced_memory()[0] - run_of(tuner).history.rows().nbytes
            rows.append([f"Memory held after {steps:,} steps, without the history", f"{held / 1e3:,.0f} kB"])
    tracemalloc.stop()

    seconds = []
    for _ in range(5):
        started = time.perf_counter()
        subprocess.run([sys.executable, "-m", "sa_control", "tune", "--help"], capture_output=True, check=True)
        seconds.append(time.perf_counter() - started)
    records.print_table(["Upkeep", "Measured"], [*rows, ["`tune --help`", f"{median(seconds):.2f} s"]])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (throughput, wall_time, upkeep)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().part:
        parts[name]()
