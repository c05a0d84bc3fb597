"""One method on one seed of a comparison."""

from __future__ import annotations

from collections.abc import Mapping
from statistics import fmean
from typing import Any

import numpy as np

from sa_control.policies.policy import Policy
from sa_control.tuning.evaluation import evaluation_seeds
from sa_control.tuning.measuring import Candidate, worst_for_failures
from sa_control.tuning.tuner import Tuner

_CURVE_POINTS, _CURVE_EPISODES, _FINAL_EPISODES = 21, 5, 30


def trial(arguments: Mapping[str, Any], target: float, algo: str, seed: int) -> dict[str, Any]:
    """At each point of a shared grid, score the policy that the method held then. Scoring is not counted."""
    budget = arguments["max_steps"]
    grid = sorted({0, *np.geomspace(max(1, budget / 100), budget, _CURVE_POINTS).round().astype(int).tolist()})
    seeds = evaluation_seeds(arguments.get("score_episodes") or _FINAL_EPISODES, seed)
    curve: list[tuple[int, float]] = []
    solved_at = None
    with Tuner(**{**arguments, "algo": algo, "seed": seed, "workers": 1}) as tuner:
        meter = tuner._run.meter

        def score(policy: Policy, episodes: int) -> float:
            counted = meter.snapshot()
            returns = meter.returns("a scoring", Candidate(policy.theta, policy._normaliser), seeds[:episodes])
            meter.restore(counted)
            return fmean(worst_for_failures(returns))

        while len(curve) < len(grid):
            held, held_since = tuner.policy, tuner.steps
            tuner.step()
            if passed := [steps for steps in grid[len(curve) :] if steps < tuner.steps]:
                value = score(held, len(seeds) if passed[-1] == budget else _CURVE_EPISODES)
                if solved_at is None and value >= target and (value := score(held, len(seeds))) >= target:
                    solved_at = held_since
                curve += [(steps, value) for steps in passed]
        nmse = tuner._run.task.nmse
        return {"curve": curve, "steps_to_target": solved_at, "nmse": nmse and nmse(held.theta)}
