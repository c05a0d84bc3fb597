"""The margins of a policy that may be handed over, measured on its first episodes of the final score."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sa_control.control.controllers.pid import Pid
from sa_control.control.controllers.ready import has_given_gains
from sa_control.control.controllers.responses import Response, responses_of
from sa_control.control.margins.margins import Margins
from sa_control.control.margins.model_margins import ModelMargins
from sa_control.control.margins.peak_limit import PeakLimit
from sa_control.control.margins.pulse_test import UNREPEATED, pulse_obstacle
from sa_control.control.margins.pulsing import Pulser, not_known
from sa_control.control.margins.survey import MOST_EPISODES
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.policies.flat import Flat
from sa_control.core.tuning.score import FinalScore, Inspection
from sa_control.core.tuning.task import Task
from sa_control.core.tuning.workbench import Workbench


def with_margins(score: FinalScore, margins: Margins) -> FinalScore:
    """Return the score with its policy's margins."""
    is_unfit = score.is_unfit or margins.stable is False
    return score._replace(findings={**score.findings, "margins": margins}, is_unfit=is_unfit)


@dataclass(frozen=True)
class Before:
    """The gains that a run began with, if they were the user's. The attributes are as in a `Result`."""

    parameters: dict[str, Any]
    margins: Margins
    responses: list[Response]


def starts_from_users_gains(task: Task) -> bool:
    """Return whether a PID begins with gains that may be running now, and not with the usual ones."""
    pid = task.parameterisation
    return isinstance(pid, Pid) and (task.has_init or has_given_gains(task.settings.policy_kwargs or {}))


def before(task: Task, margins: Margins, responses: list[Response]) -> dict[str, Any]:
    """Return the result's field for the start."""
    return {"before": Before(task.parameterisation.parameters(task.start().theta), margins, responses)}


class MarginInspection(Inspection):
    """Pulses the real loops. Where a seed does not repeat an episode, it uses the run's models, if there are any."""

    def __init__(self, bench: Workbench, limit: PeakLimit, in_models: ModelMargins | None) -> None:
        self._task = bench.task
        self._calibration = bench.calibration
        self._pulser = Pulser(bench.budget, bench.task.description)
        self._limit = limit
        self._in_models = in_models

    def inspect(self, score: FinalScore) -> FinalScore:
        theta = score.candidate.theta
        if self._calibration.state.repeatable or self._task.description.is_batched:  # a batch may repeat as a whole
            seed = Stream(self._task.seed, Purpose.SCORE).seed(0)
            margins = self._pulser.margins(score.candidate, seed, score.first_episodes)
        else:
            margins = not_known(UNREPEATED)
        if self._in_models and margins.stable is None and UNREPEATED in margins.note.lower():
            margins = self._in_models.margins(theta, played=theta) or margins
        responses = responses_of(self._task.parameterisation, theta, score.first_episodes, self._task.description)
        return with_margins(score._replace(findings={**score.findings, "responses": responses}), margins)

    def of_start(self, start: FinalScore) -> dict[str, Any]:
        if not starts_from_users_gains(self._task):
            return {}
        found = (start if "margins" in start.findings else self.inspect(start)).findings
        return before(self._task, found["margins"], found["responses"])

    def most_episodes(self) -> int:
        task = self._task
        if pulse_obstacle(task.parameterisation, task.horizon):
            return 0
        return MOST_EPISODES * Flat(task.description.spaces.action).size * len(task.goal.variants)

    def findings_without_score(self) -> dict[str, Any]:
        return {"margins": not_known("they are measured with the final score, and score_episodes is 0.")}

    def warnings_about(self, findings: Mapping[str, Any]) -> list[str]:
        return self._limit.warnings_about(findings["margins"], self._limit.is_known())
