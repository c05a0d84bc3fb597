"""The main job, `tune.py --env CartPole-v1 --algo 2rdsa-lex-dp`, then 100 episodes of plain Gymnasium."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import gymnasium as gym
import records

import sa_control as sa

ALGO, SEEDS = "2rdsa-lex-dp", range(200, 220)
TUNE = Path(__file__).parents[1] / "tune.py"


def plain_score(policy: sa.Policy, env: Any) -> float:
    total = 0.0
    for seed in range(100):
        (observation, _), over = env.reset(seed=seed), False
        while not over:
            observation, _, terminated, truncated, _ = env.step(policy(observation))
            total, over = total + 1, terminated or truncated
    return total / 100


def by_command(seed: int) -> tuple[float, int, float]:
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--env", "CartPole-v1", "--algo", ALGO, "--seed", str(seed), "--json", "--out", folder]
        started = time.perf_counter()
        printed = subprocess.run([sys.executable, TUNE, *flags], capture_output=True, check=True).stdout
        seconds = time.perf_counter() - started
        return plain_score(sa.load_policy(folder), gym.make("CartPole-v1")), json.loads(printed)["steps"], seconds


def rescaled(seed: int, reward: float, observation: list[float]) -> tuple[float, int, float]:
    def make() -> Any:
        env = gym.wrappers.TransformReward(gym.make("CartPole-v1"), lambda value: reward * value)
        return gym.wrappers.TransformObservation(
            env, lambda seen: seen * observation, gym.spaces.Box(-1e30, 1e30, (4,))
        )

    result = sa.tune(make, ALGO, seed=seed, target=475 * reward)
    return plain_score(result.policy, make()), result.steps, result.seconds


def main() -> None:
    variants = {
        "the command (whole process)": by_command,
        "rewards × 1e-4": lambda seed: rescaled(seed, 1e-4, [1] * 4),
        "rewards × 1e4": lambda seed: rescaled(seed, 1e4, [1] * 4),
        "observations × (1e3, 1e-3, 50, 1e-5)": lambda seed: rescaled(seed, 1, [1e3, 1e-3, 50, 1e-5]),
    }
    rows = []
    for name, run in variants.items():
        scores, steps, seconds = zip(*map(run, SEEDS), strict=True)
        passed = f"{sum(score >= 475 for score in scores)}/{len(scores)}"
        rows.append([name, passed, f"{min(scores):.1f}", f"{median(steps):,.0f}", f"{median(seconds):.1f}"])
    records.print_table(["CartPole-v1", "At least 475", "Lowest score", "Median steps", "Median seconds"], rows)


if __name__ == "__main__":
    main()
