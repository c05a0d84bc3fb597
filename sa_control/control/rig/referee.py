"""The referee of a rig's run. It plays nothing: the result is what the episodes so far have shown."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sa_control.control.controllers.pid import Pid
from sa_control.control.controllers.responses import Response, responses_of
from sa_control.control.margins.inspection import before, with_margins
from sa_control.control.margins.margins import Margins
from sa_control.control.margins.model_margins import ModelMargins
from sa_control.control.margins.peak_limit import PeakLimit
from sa_control.control.margins.pulse_test import pulse_obstacle
from sa_control.control.margins.pulsing import not_known
from sa_control.control.rig import alerts
from sa_control.control.rig.strategy import RigStrategy
from sa_control.control.rig.trials import COMPLETED, INTERLOCK, TRIPPED, Played, Trial, played
from sa_control.core.common.arrays import Array
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.budget import Budget
from sa_control.core.tuning.referee import Handover, Referee, Stop
from sa_control.core.tuning.score import FinalScore
from sa_control.core.tuning.task import Task

_IDLE_ROUNDS = 2  # in a row, for a plateau; each costs a real episode, and one alone may be chance
_UNSAFE = (
    "No gains have completed an episode safely, so the start is handed back: do NOT use it as it is. Begin anew from "
    "more cautious gains, or with a smaller set point."
)


@dataclass(frozen=True)
class RigSummary:
    """What a rig has played.

    Attributes:
        episodes: for each, its `parameters`, `variant`, `predicted_return`, `measured_return`, the `peaks` of the
            interlocks and specs, its `steps`, and how it `ended`.
        measured_episodes: how many of them were played with the gains that are handed over.
        predicted_return: of those gains, in the last model.
    """

    episodes: list[dict[str, Any]]
    measured_episodes: int
    predicted_return: float


class RigReferee(Referee):
    """The best gains are those that the planner has chosen among the ones that were played."""

    scores_afresh = False
    proof_of_target = "its episodes show"

    def __init__(self, task: Task, budget: Budget, strategy: RigStrategy, limit: PeakLimit) -> None:
        self._task = task
        self._goal = task.goal
        self._budget = budget
        self._strategy = strategy
        self._log = strategy.state
        self._planner = strategy.planner
        self._modelling = strategy.modelling
        self._in_models = ModelMargins(strategy.modelling)
        self._limit = limit

    def notes(self) -> list[str]:
        return ["This is a rig: every reset counts, and nothing is played for a check or a final score."]

    def best(self) -> Candidate:
        return Candidate(self._task.parameterisation.theta(self._planner.x), None)

    def has_measured_best(self) -> bool:
        return self._log.best is not None

    def stop_reason(self) -> str | None:
        aim = self._task.aim(self._budget.state)
        left = self._budget.left()
        episodes = self._strategy.next_episodes()
        if self._has_reached(aim.target):
            return "target"
        if aim.stops_at_plateau and self._log.idle_rounds >= _IDLE_ROUNDS:
            return "plateau"
        if episodes > left.episodes:
            return "max_episodes"
        if episodes * self._strategy.next_length() > left.steps:
            return "max_steps"
        return None

    def finish(self, stop: Stop, earlier: Candidate | None) -> Handover:
        self._planner.review()
        log = self._log
        best = self._played(self._planner.x, (COMPLETED, INTERLOCK, TRIPPED))
        start = self._played(np.zeros(self._task.parameterisation.size))
        seeds = {trial.seed for trials in best.by_variant for trial in trials} if best else set()
        margins = self._margins(self.best().theta)
        predicted = self._planner.predicted_return() if self._modelling.has_models else math.nan
        fields: dict[str, Any] = {"margins": margins, "score_episodes": 0, "score_steps": 0, "closing_episodes": 0}
        fields["rig"] = RigSummary([self._row(each) for each in log.trials], len(seeds), predicted)
        fields["responses"] = self._responses(best)
        if start and self._modelling.has_models and isinstance(self._task.parameterisation, Pid):
            fields |= before(self._task, self._margins(self._task.start().theta), self._responses(start))
        if log.best is None:  # an episode that was ended early has no return
            fields["mean_return"] = math.nan
            fields["specs_met"] = False if self._goal.specs and log.trials else None
        return Handover(
            Stop(stop.reason, self._budget.state),
            self.best(),
            score=self._verified(best, margins) if best else None,
            start=self._measured(start) if start else None,
            fields=fields,
            notes=[],
            warnings=self._last_warnings(best, margins, seeds),
        )

    def _last_warnings(self, best: Played | None, margins: Margins, seeds: set[int]) -> list[str]:
        log = self._log
        warnings = []
        if log.best is None and any(each.ended in (INTERLOCK, TRIPPED) for each in log.trials):
            warnings.append(_UNSAFE)
        if best:
            was_predicted = self._modelling.has_models and bool(self._in_models.responses(self.best().theta))
            warnings += self._limit.warnings_about(margins, was_predicted)
        warnings += alerts.about_the_gains(self._task, [each for each in log.recordings if each.seed in seeds])
        if best and log.best is not None and self._goal.violation(best.scores(self._goal)):
            warnings.append(
                "None of the gains that were played met every spec. Those that came closest are handed over."
            )
        return warnings

    def _has_reached(self, target: float) -> bool:
        """Return whether the best gains have earned the target, in a loop that keeps every limit."""
        best = None if self._log.best is None else self._played(self._log.best)
        if best is None or self._goal.compare_with_target(best.scores(self._goal), target).gain < 0:
            return False
        score = self._verified(best, self._margins(self.best().theta))
        assert score.verified is not None
        return not score.is_unfit and self._goal.specs_met(score.verified) is not False

    def _played(self, x: Array, endings: Sequence[str] = (COMPLETED,)) -> Played | None:
        return played(self._log.trials, x, len(self._goal.variants), endings)

    def _responses(self, gains: Played | None) -> list[Response]:
        if gains is None:
            return []
        candidate, _, episodes, *_ = self._measured(gains)
        return responses_of(self._task.parameterisation, candidate.theta, episodes, self._task.description)

    def _margins(self, theta: Array) -> Margins:
        """Return those of gains that have been played, in the model."""
        obstacle = self._modelling.has_models and pulse_obstacle(self._task.parameterisation, self._task.horizon)
        reason = obstacle or "on a rig they come from a model, and no episode has given one."
        return self._in_models.margins(theta, played=theta) or not_known(reason)

    def _measured(self, gains: Played) -> FinalScore:
        """Return their score, with their latest episodes for the report where the steps are still kept."""
        kept = {each.seed: each for each in self._log.recordings}
        latest = [trials[-1].seed for trials in gains.by_variant]
        episodes = [kept[seed].episode() if seed in kept else Episode(np.zeros(0)) for seed in latest]
        candidate = Candidate(self._task.parameterisation.theta(gains.x), None)
        return FinalScore(candidate, gains.scores(self._goal), episodes)

    def _verified(self, gains: Played, margins: Margins) -> FinalScore:
        return self._goal.verified(with_margins(self._measured(gains), margins), budget=None)

    def _row(self, trial: Trial) -> dict[str, Any]:
        parameterisation = self._task.parameterisation
        worst = zip(self._goal.info_specs, trial.violations.tolist(), strict=True)
        return {
            "parameters": parameterisation.parameters(parameterisation.theta(trial.x)),
            "variant": self._goal.variants[trial.variant],
            "predicted_return": trial.promised,
            "measured_return": trial.total if trial.ended == COMPLETED else math.nan,
            "peaks": {spec.text: spec.value(violation) for spec, violation in worst},
            "steps": trial.steps,
            "ended": trial.ended,
        }
