"""One method on one seed of a comparison."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sa_control.app.evaluation import evaluation_seeds
from sa_control.app.tuner import Tuner, run_of, run_unbounded
from sa_control.core.common.errors import UsageError
from sa_control.core.optim.searches import Algo
from sa_control.core.rollout.backends.worker import Differs
from sa_control.core.rollout.fingerprint import Fingerprint
from sa_control.core.rollout.variables import Variables, first_difference
from sa_control.core.tuning.goal import Goal
from sa_control.core.tuning.run import Run
from sa_control.core.tuning.sameness import difference
from sa_control.core.tuning.whole_episodes import whole_episodes

_CURVE_POINTS = 21  # evenly spaced in the logarithm, ten to a decade
_CURVE_SPAN = 100  # the curve begins at a hundredth of the budget
_CURVE_EPISODES = 5  # for each point; few, since there are many points
_FINAL_EPISODES = 30  # for the last point, on which the methods are ranked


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


def calibrate(run: Run, records_whole: bool = False) -> None:
    """Calibrate now, whatever the budget says."""
    with run.computing(), run.budget.without_limits():
        run.referee.calibrate(records_whole)


def _difference(run: Run, fingerprints: list[Fingerprint]) -> str | None:
    calibrate(run)
    return difference(run, fingerprints, by_policy=True)


def _require_same_in_worker(run: Run, fingerprints: list[Fingerprint], variables: Variables) -> None:
    """Raise `Differs` unless a worker has the sender's task."""
    if name := first_difference(variables, run.budget.dispatcher.runner.variables()):
        raise Differs(f"{name} has another value")
    if found := _difference(run, fingerprints):
        raise Differs(found)


def trial(
    algos: Mapping[str, Algo],
    arguments: Mapping[str, Any],
    target: float,
    fingerprints: list[Fingerprint],
    variables: Variables | None,
    name: str,
    seed: int,
) -> TrialRecord:
    """Run a method until its curve is complete.

    If we started this worker unasked, `variables` are the parent's, which it must match.
    """
    seeds = evaluation_seeds(arguments.get("score_episodes") or _FINAL_EPISODES, seed)
    curve = _Curve(arguments["max_steps"], target, seeds)
    with Tuner(**{**arguments, "algo": algos[name], "seed": seed, "workers": 1}, callback=curve.after_update) as tuner:
        run = run_of(tuner)
        if variables is None:
            require_same(run, fingerprints)
        else:
            _require_same_in_worker(run, fingerprints, variables)
        curve.hold(run, since=0)
        run_unbounded(tuner)
        return curve.record(run)


class _Curve:
    """At each point of a grid that all the runs share, it scores the policy that the method held then."""

    def __init__(self, budget: int, target: float, seeds: list[int]) -> None:
        marks = np.geomspace(max(1, budget / _CURVE_SPAN), budget, _CURVE_POINTS)
        self._grid = sorted({0, *marks.round().astype(int).tolist()})
        self._target = target
        self._seeds = seeds
        self._points: list[list[float]] = []
        self._solved_at: int | None = None

    def hold(self, run: Run, since: int) -> None:
        """Keep the run's current policy, which counts as held from these steps until the next update ends."""
        self._held = run.referee.best()
        self._held_since = since

    def after_update(self, tuner: Tuner) -> bool:
        """Add the points that the update has passed, and return whether the curve is complete."""
        run = run_of(tuner)
        if passed := [steps for steps in self._grid[len(self._points) :] if steps < tuner.steps]:
            self._add(run, passed)
        if len(self._points) == len(self._grid):
            return True
        self.hold(run, since=tuner.steps)
        return False

    def record(self, run: Run) -> TrialRecord:
        """Return what the comparison keeps, once the curve is complete."""
        goal = run.task.goal
        specs_met = goal.specs_met(self._scores) and all(each.is_known() for each in goal.constraints)
        nmse = run.task.nmse(self._held.theta) if run.task.nmse else None
        return TrialRecord(self._points, self._solved_at, nmse, specs_met)

    def _add(self, run: Run, passed: list[int]) -> None:
        goal = run.task.goal
        is_last = passed[-1] == self._grid[-1]
        self._score(run, self._seeds if is_last else self._seeds[:_CURVE_EPISODES])
        if self._solved_at is None and self._reaches_target(goal):
            self._score(run, self._seeds)
            self._solved_at = self._held_since if self._reaches_target(goal) else None
        self._points += [[steps, float(goal.returns(self._scores).mean())] for steps in passed]

    def _reaches_target(self, goal: Goal) -> bool:
        return goal.compare_with_target(self._scores, self._target).gain >= 0

    def _score(self, run: Run, seeds: list[int]) -> None:
        """Score the held policy, apart from the budget."""
        with run.computing(), run.budget.apart():
            by_variant = whole_episodes(run.budget, run.task.capped, "a scoring", self._held, seeds)
        self._scores = run.task.goal.scores(by_variant)
