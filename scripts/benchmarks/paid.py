"""What a user pays on the policy benchmark: a run that stops by itself, with its confirmation and its final score."""

from __future__ import annotations

import argparse
import time
import warnings
from typing import Any

import gymnasium as gym
import records
from policy_results import STUDY, TASKS, measure

import sa_control as sa


def one_run(algo: str, env_id: str, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    steps = 0

    class Counted(gym.Wrapper[Any, Any, Any, Any]):
        def step(self, action: Any) -> Any:
            nonlocal steps
            steps += 1
            return self.env.step(action)

    settings = {key: value for key, value in TASKS[env_id].items() if key != "score_episodes"}
    settings |= STUDY["algo"][algo] if algo == "surrogate" else {"algo": algo}
    started = time.process_time()
    result = sa.tune(lambda: Counted(gym.make(env_id)), seed=seed, workers=1, **settings)
    row = {"algo": f"paid {algo}", "env": env_id, "seed": seed, "cpu_seconds": time.process_time() - started}
    row["steps_to_target"] = steps if result.stop_reason == "target" else float("nan")
    return row | {"versions": records.library_versions()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algo", default="auto")
    measure(one_run, parser, usual_seeds=5)
