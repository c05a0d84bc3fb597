"""One run of a study."""

from __future__ import annotations

import traceback
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sa_control.app.evaluation import evaluation_seeds
from sa_control.app.study.record import Job, RunRecord
from sa_control.app.tuner import Tuner, run_of, run_unbounded
from sa_control.core.common.errors import EpisodeError, UsageError
from sa_control.core.policies.policy import parts_of
from sa_control.core.policies.policy_file import policy_text
from sa_control.core.rollout.backends.worker import Differs
from sa_control.core.rollout.fingerprint import Fingerprint
from sa_control.core.rollout.variables import Variables, first_difference
from sa_control.core.settings.config import versions
from sa_control.core.tuning.goal import Goal
from sa_control.core.tuning.run import Run
from sa_control.core.tuning.sameness import difference
from sa_control.core.tuning.whole_episodes import whole_episodes

_CURVE_POINTS = 21  # evenly spaced in the logarithm, ten to a decade
_CURVE_SPAN = 100  # the curve begins at a hundredth of the budget
_CURVE_EPISODES = 5  # for each point; few, since there are many points
_FINAL_EPISODES = 30  # for the last point, on which the methods are ranked


class Cell(NamedTuple):
    """What a process needs to run one method in one environment."""

    arguments: dict[str, Any]  # of a `Tuner`, but for the seed
    target: float
    fingerprints: list[Fingerprint]
    variables: Variables  # of the environment's code, in the process that made the study
    stops_at_target: bool


class Outcome(NamedTuple):
    """A run's record, and the contents of its files."""

    record: RunRecord
    files: tuple[bytes, ...] = ()  # the policy and the history


def calibrate(run: Run, records_whole: bool = False) -> None:
    """Calibrate now, whatever the budget says."""
    with run.computing(), run.budget.without_limits():
        run.referee.calibrate(records_whole)


def not_the_same(found: object) -> UsageError:
    """Return the refusal of an environment or a controller that differs in this way."""
    return UsageError(
        f"The environment or the policy is not the one that the comparison began with: {found}. Give that one and "
        "make any changes inside its function, or start a new comparison."
    )


def require_same(run: Run, fingerprints: list[Fingerprint], by_policy: bool) -> None:
    """Refuse a run whose environment, or `by_policy` whose controller, is not the recorded one."""
    if fingerprints and (found := _difference(run, fingerprints, by_policy)):
        raise not_the_same(found)


def _difference(run: Run, fingerprints: list[Fingerprint], by_policy: bool) -> str | None:
    calibrate(run)
    return difference(run, fingerprints, by_policy)


def trial(cells: Mapping[tuple[str, str], Cell], checks_variables: bool, env: str, algo: str, seed: int) -> Outcome:
    """Run a method until its curve is complete. An error is recorded, unless this process has another task."""
    cell = cells[env, algo]
    arguments = cell.arguments
    record = RunRecord(Job(env, algo, seed), versions())
    curve = _Curve(cell, evaluation_seeds(arguments.get("score_episodes") or _FINAL_EPISODES, seed))
    try:
        with Tuner(**arguments, seed=seed, callback=curve.after_update) as tuner:
            run = run_of(tuner)
            if checks_variables and (
                name := first_difference(cell.variables, run.budget.dispatcher.runner.variables())
            ):
                raise Differs(f"{name} has another value")
            if found := _difference(run, cell.fingerprints, by_policy=True):
                raise Differs(found)
            curve.hold(run, since=0)
            run_unbounded(tuner)
    except (Differs, Warning):  # the user's filter may turn a warning into an error
        raise
    except Exception as error:
        is_explained = isinstance(error, UsageError | EpisodeError)
        text = str(error) if is_explained else "".join(traceback.format_exception(error)).rstrip()
        return Outcome(record._replace(curve=curve.points, error=text), curve.files())
    return Outcome(curve.completed(record), curve.files())


class _Curve:
    """At each point of a grid that all the runs share, it scores the policy that the method held then."""

    def __init__(self, cell: Cell, seeds: list[int]) -> None:
        budget = cell.arguments["max_steps"]
        marks = np.geomspace(max(1, budget / _CURVE_SPAN), budget, _CURVE_POINTS)
        self._grid = sorted({0, *marks.round().astype(int).tolist()})
        self._cell = cell
        self._seeds = seeds
        self.points: list[list[float]] = []
        self._solved_at: int | None = None
        self._run: Run | None = None

    def hold(self, run: Run, since: int) -> None:
        """Keep the run's current policy, which counts as held from these steps until the next update ends."""
        self._run = run
        self._held = run.referee.best()
        self._held_since = since

    def after_update(self, tuner: Tuner) -> bool:
        """Add the points that the update has passed, and return whether the curve is complete."""
        run = run_of(tuner)
        if passed := [steps for steps in self._grid[len(self.points) :] if steps < tuner.steps]:
            self._add(run, passed)
        if len(self.points) == len(self._grid):
            return True
        self.hold(run, since=tuner.steps)
        return False

    def completed(self, record: RunRecord) -> RunRecord:
        """Return the record with what the curve has found."""
        assert self._run is not None
        task = self._run.task
        goal = task.goal
        return record._replace(
            curve=self.points,
            steps_to_target=self._solved_at,
            nmse=task.nmse(self._held.theta) if task.nmse else None,
            specs_met=goal.specs_met(self._scores) and all(each.is_known() for each in goal.constraints),
            metrics=goal.metrics.means(self._scores.metrics),
        )

    def files(self) -> tuple[bytes, ...]:
        """Return the policy that was held last and the history, if the run has begun."""
        if self._run is None:
            return ()
        policy = policy_text(parts_of(self._run.policy(self._held)))
        return policy.encode(), self._run.history.csv(0, header=True).encode()

    def _add(self, run: Run, passed: list[int]) -> None:
        goal = run.task.goal
        is_last = passed[-1] == self._grid[-1]
        self._score(run, self._seeds if is_last else self._seeds[:_CURVE_EPISODES])
        if self._solved_at is None and self._reaches_target(goal):
            self._score(run, self._seeds)
            self._solved_at = self._held_since if self._reaches_target(goal) else None
        if self._solved_at is not None and self._cell.stops_at_target:
            passed = self._grid[len(self.points) :]
        self.points += [[steps, float(goal.returns(self._scores).mean())] for steps in passed]

    def _reaches_target(self, goal: Goal) -> bool:
        return goal.compare_with_target(self._scores, self._cell.target).gain >= 0

    def _score(self, run: Run, seeds: list[int]) -> None:
        """Score the held policy, apart from the budget."""
        with run.computing(), run.budget.apart():
            by_variant = whole_episodes(run.budget, run.task.capped, "a scoring", self._held, seeds)
        self._scores = run.task.goal.scores(by_variant)
