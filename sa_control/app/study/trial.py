"""One run of a study."""

from __future__ import annotations

import math
import time
import traceback
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sa_control.app.evaluation import evaluation_seeds
from sa_control.app.study.record import Job, RunRecord
from sa_control.app.tuner import Tuner, run_of, run_unbounded
from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import EpisodeError, UsageError
from sa_control.core.common.paired import Scores
from sa_control.core.policies.policy import parts_of
from sa_control.core.policies.policy_file import policy_text
from sa_control.core.rollout.backends.worker import Differs
from sa_control.core.rollout.fingerprint import Fingerprint
from sa_control.core.rollout.variables import Variables, first_difference
from sa_control.core.settings.config import versions
from sa_control.core.tuning.run import Run
from sa_control.core.tuning.sameness import difference
from sa_control.core.tuning.whole_episodes import whole_episodes

_CURVE_POINTS = 21  # evenly spaced in the logarithm, ten to a decade
_CURVE_SPAN = 100  # the curve begins at a hundredth of the budget
_CURVE_EPISODES = 5  # for each point; few, since there are many points
_FINAL_EPISODES = 30  # for the last point, on which the methods are ranked, and for the target
GROWTH_BETWEEN_LOOKS = 1.15  # of the steps, so the steps to the target are too high by 7% on average
CLEARLY_SHORT = 3.0  # standard errors below the target, at which further episodes would hardly reach it


class Cell(NamedTuple):
    """What a process needs to run one method in one environment."""

    arguments: dict[str, Any]  # of a `Tuner`, but for the seed
    target: float
    fingerprints: list[Fingerprint]
    variables: Variables  # of the environment's code, in the process that made the study
    stops_at_target: bool
    own_code: str | None  # its checksum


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
    record = RunRecord(Job(env, algo, seed), versions(), own_code=cell.own_code)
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
            if not curve.is_complete:
                run_unbounded(tuner)
    except (Differs, Warning):  # the user's filter may turn a warning into an error
        raise
    except Exception as error:
        is_explained = isinstance(error, UsageError | EpisodeError)
        text = str(error) if is_explained else "".join(traceback.format_exception(error)).rstrip()
        return Outcome(record._replace(curve=curve.points, error=text), curve.files())
    return Outcome(curve.completed(record), curve.files())


class _Curve:
    """Scores the policies that a method holds: at each point of a grid that all the runs share, and for the target."""

    def __init__(self, cell: Cell, seeds: list[int]) -> None:
        budget = cell.arguments["max_steps"]
        marks = np.geomspace(max(1, budget / _CURVE_SPAN), budget, _CURVE_POINTS)
        self._grid = sorted({0, *marks.round().astype(int).tolist()})
        self._cell = cell
        self._seeds = seeds
        self.points: list[list[float]] = []
        self._solved_at: int | None = None
        self._next_look = 0.0  # in steps
        self._began = _clocks()
        self._scoring_time = np.zeros(2)
        self._run: Run | None = None

    def hold(self, run: Run, since: int) -> None:
        """Keep the run's current policy, which counts as held from these steps until the next update ends."""
        self._run = run
        self._held = run.referee.best()
        self._held_since = since
        self._scores: Scores | None = None
        if since >= self._next_look:
            self._next_look = since * GROWTH_BETWEEN_LOOKS
            self._look_for_target(run)

    def after_update(self, tuner: Tuner) -> bool:
        """Add the points that the update has passed, and return whether the curve is complete."""
        run = run_of(tuner)
        if passed := [steps for steps in self._grid[len(self.points) :] if steps < tuner.steps]:
            is_last = passed[-1] == self._grid[-1]
            self._add(run, passed, len(self._seeds) if is_last else _CURVE_EPISODES)
            if is_last:
                self._look_for_target(run)
        if not self.is_complete:
            self.hold(run, since=tuner.steps)
        return self.is_complete

    @property
    def is_complete(self) -> bool:
        """Return whether every point is there."""
        return len(self.points) == len(self._grid)

    def completed(self, record: RunRecord) -> RunRecord:
        """Return the record with what the curve has found."""
        assert self._run is not None and self._scores is not None
        task = self._run.task
        goal = task.goal
        seconds, cpu_seconds = (_clocks() - self._began - self._scoring_time).round(3).tolist()
        return record._replace(
            curve=self.points,
            steps_to_target=self._solved_at,
            nmse=task.nmse(self._held.theta) if task.nmse else None,
            specs_met=goal.specs_met(self._scores) and all(each.is_known() for each in goal.constraints),
            metrics=goal.metrics.means(self._scores.metrics),
            seconds=seconds,
            cpu_seconds=cpu_seconds,
        )

    def files(self) -> tuple[bytes, ...]:
        """Return the policy that was held last and the history, if the run has begun."""
        if self._run is None:
            return ()
        policy = policy_text(parts_of(self._run.policy(self._held)))
        return policy.encode(), self._run.history.csv(0, header=True).encode()

    def _add(self, run: Run, marks: list[int], episodes: int) -> None:
        mean_return = float(run.task.goal.returns(self._scored(run, episodes)).mean())
        self.points += [[steps, mean_return] for steps in marks]

    def _look_for_target(self, run: Run) -> None:
        """Score the held policy on more and more seeds, until it is clearly short of the target or has had them all."""
        if self._solved_at is not None or self._cell.target == math.inf:
            return
        episodes = _CURVE_EPISODES
        while True:
            lead = run.task.goal.compare_with_target(self._scored(run, episodes), self._cell.target)
            if episodes >= len(self._seeds):
                break
            if lead.gain + CLEARLY_SHORT * lead.standard_error < 0:
                return
            episodes *= 2
        if lead.gain >= 0:
            self._solved_at = self._held_since
            if self._cell.stops_at_target:
                self._add(run, self._grid[len(self.points) :], len(self._seeds))

    def _scored(self, run: Run, episodes: int) -> Scores:
        """Return the held policy's scores on the first seeds. They are played once, apart from the budget."""
        if seeds := self._seeds[self._scores.seeds if self._scores else 0 : episodes]:
            began = _clocks()
            with run.computing(), run.budget.apart():
                by_variant = whole_episodes(run.budget, run.task.capped, "a scoring", self._held, seeds)
            more = run.task.goal.scores(by_variant)
            self._scores = self._scores.joined(more) if self._scores else more
            self._scoring_time += _clocks() - began
        assert self._scores is not None
        return self._scores.first(episodes)


def _clocks() -> Array:
    """Return the time on the wall, and this thread's time on a processor."""
    return np.array([time.perf_counter(), time.thread_time()])
