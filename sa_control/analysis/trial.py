"""One method on one seed of a comparison."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sa_control.common.errors import UsageError
from sa_control.common.paired import Scores
from sa_control.policies.policy import Policy, parts_of
from sa_control.rollout.backends.worker import Differs
from sa_control.rollout.fingerprint import Fingerprint
from sa_control.rollout.variables import Variables, first_difference
from sa_control.tuning.evaluation import evaluation_seeds
from sa_control.tuning.loop.whole_episodes import whole_episodes
from sa_control.tuning.run import Run
from sa_control.tuning.tuner import Tuner, run_of

_CURVE_POINTS, _CURVE_SPAN = 21, 100  # evenly spaced in the logarithm, from a hundredth of the budget on
_CURVE_EPISODES, _FINAL_EPISODES = 5, 30


class TrialRecord(NamedTuple):
    """What a comparison keeps of a run."""

    curve: list[list[float]]  # steps and mean return
    steps_to_target: int | None
    nmse: float | None
    specs_met: bool | None = None  # by the last policy; None without specs, or from a release that did not keep it


def require_same(run: Run, fingerprints: list[Fingerprint]) -> None:
    """Refuse a run whose environment or controller is not the one that the comparison began with."""
    if found := _difference(run, fingerprints):
        raise UsageError(
            f"The environment or the policy is not the one that the comparison began with: {found}. Give that one and "
            "make any changes inside its function, or start a new comparison."
        )


def _difference(run: Run, fingerprints: list[Fingerprint]) -> str | None:
    run.calibrate()
    with run.computing():
        return run.budget.replay(run.calibration.reproducibility()._replace(fingerprints=fingerprints))


def _require_same_in_worker(run: Run, fingerprints: list[Fingerprint], variables: Variables) -> None:
    """Raise `Differs` unless a worker has the sender's task."""
    if name := first_difference(variables, run.budget.dispatcher.runner.variables()):
        raise Differs(f"{name} has another value")
    if found := _difference(run, fingerprints):
        raise Differs(found)


def trial(
    arguments: Mapping[str, Any],
    target: float,
    fingerprints: list[Fingerprint],
    variables: Variables | None,
    algo: str,
    seed: int,
) -> TrialRecord:
    """At each point of a shared grid, score the policy that the method held then. Scoring is not counted.

    `variables` are the sender's, if nobody has asked for this worker.
    """
    budget = arguments["max_steps"]
    marks = np.geomspace(max(1, budget / _CURVE_SPAN), budget, _CURVE_POINTS)
    grid = sorted({0, *marks.round().astype(int).tolist()})
    seeds = evaluation_seeds(arguments.get("score_episodes") or _FINAL_EPISODES, seed)
    curve: list[list[float]] = []
    solved_at = None
    with Tuner(**{**arguments, "algo": algo, "seed": seed, "workers": 1}) as tuner:
        run, goal = run_of(tuner), run_of(tuner).task.goal
        if variables is None:
            require_same(run, fingerprints)
        else:
            _require_same_in_worker(run, fingerprints, variables)

        def score(policy: Policy, episodes: int) -> Scores:
            budget, candidate = run.budget, parts_of(policy).candidate
            with run.computing(), budget.apart():
                return goal.scores(whole_episodes(budget, run.task.capped, "a scoring", candidate, seeds[:episodes]))

        def reaches_target(scores: Scores) -> bool:
            return goal.compare_with_target(scores, target).gain >= 0

        while len(curve) < len(grid):
            held, held_since = tuner.policy, tuner.steps if curve else 0
            tuner.step()
            if passed := [steps for steps in grid[len(curve) :] if steps < tuner.steps]:
                scores = score(held, len(seeds) if passed[-1] == budget else _CURVE_EPISODES)
                if solved_at is None and reaches_target(scores):
                    scores = score(held, len(seeds))
                    solved_at = held_since if reaches_target(scores) else None
                curve += [[steps, float(goal.returns(scores).mean())] for steps in passed]
        specs_met = goal.specs_met(scores) and (goal.limit is None or run.robustness.is_known)
        return TrialRecord(curve, solved_at, run.task.nmse and run.task.nmse(held.theta), specs_met)
