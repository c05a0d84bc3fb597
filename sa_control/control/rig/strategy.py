"""The strategy on a real device. Each update is one episode, which is saved before it begins and again after."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sa_control.control.margins.model_margins import ModelMargins
from sa_control.control.margins.peak_limit import PeakLimit
from sa_control.control.rig import alerts
from sa_control.control.rig.consent import Approve, Proposal, is_approved
from sa_control.control.rig.planning import FIRST_RADIUS, PlannedGains, Planner, RigState
from sa_control.control.rig.trials import COMPLETED, NO_RESPONSE, Trial, ending_of, lacks_readings
from sa_control.core.common.arrays import length
from sa_control.core.common.errors import UsageError
from sa_control.core.rollout.episodes import Batch, Episode
from sa_control.core.rollout.signals import unwinding_on_termination
from sa_control.core.tuning.budget import Budget, Stopped
from sa_control.core.tuning.goal import refuse_unknown_keys
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.progress import Progress
from sa_control.core.tuning.strategy import Commit, Strategy
from sa_control.core.tuning.task import Task
from sa_control.models.modelling import Modelling, Promise
from sa_control.models.plant_model import PlantModel
from sa_control.models.recordings import Recording, newest

_NO_LONGER_ASKED = "This run used to ask before new gains. Without approve (--ask), it now plays them unasked."


class RigStrategy(Strategy):
    """Plays nothing but the gains that its planner has found safe, and that a person has approved if one is asked."""

    key = "rig"
    state: RigState

    def __init__(
        self, task: Task, budget: Budget, progress: Progress, limit: PeakLimit, approve: Approve | None
    ) -> None:
        self._task = task
        self._budget = budget
        self._progress = progress
        self._approve = approve
        self.state = RigState(FIRST_RADIUS)
        # Its safety rests on transfer functions and their alternatives, so no other kind of model may serve.
        self.modelling = Modelling(task, self.state, "linear", [PlantModel])
        self.planner = Planner(self.modelling, self.state, limit)
        self._approved: set[bytes] = set()  # a resumed run asks anew
        self._is_blind = False  # a resumed run takes the sensor as mended

    def update(self, commit: Commit) -> None:
        """Play the next episode of the plan, or of a new one."""
        log = self.state
        used = self._budget.state
        if used.episodes >= self._task.limits.episodes:  # also where the caller steps the run
            raise Stopped("max_episodes", used)
        if self._is_blind:
            raise Stopped("unsafe", used)
        self.planner.review()
        if log.plan is None or not log.next_variant:
            log.plan = self.planner.plan()
            log.rounds += 1
        if log.plan is None:
            raise Stopped("unsafe", used)
        self._ask(log.plan)
        self._play(log.plan, commit)
        self.planner.review()

    def next_episodes(self) -> int:
        """New gains are begun only if the budget holds them in every variant."""
        return 1 if self.state.next_variant else len(self._task.goal.variants)

    def next_length(self) -> float:
        return max((each.steps for each in self.state.trials), default=1)

    def guarded(self) -> contextlib.AbstractContextManager[None]:
        return unwinding_on_termination()

    def inner_parts(self) -> Sequence[Part]:
        return (self.modelling,)

    def advice(self) -> list[str]:
        return self.warnings()

    def warnings(self) -> list[str]:
        unasked = [_NO_LONGER_ASKED] if self.state.was_approved and self._approve is None else []
        return [*unasked, *alerts.along_the_way(self._task, self.state)]

    def summary(self) -> dict[str, Any]:
        return {"surrogate": self.modelling.summarised(probe_share=0.0)}

    def _ask(self, plan: PlannedGains) -> None:
        theta = self._task.parameterisation.theta(plan.x)
        goal = self._task.goal
        if self._approve is None or theta.tobytes() in self._approved:
            return
        proposal = Proposal(self._task.parameterisation.parameters(theta))
        is_predicted = not np.isnan(plan.returns).any()
        proposal.episode = self._budget.state.episodes + 1
        proposal.predicted_return = float(goal.over_variants(plan.returns)) if is_predicted else None
        worst = zip(goal.info_specs, plan.violations.max(axis=0).tolist(), strict=True)
        proposal.peaks = {spec.text: spec.value(each) for spec, each in worst if math.isfinite(each)}
        best = self._task.parameterisation.theta(self.planner.x)
        proposal.margins = ModelMargins(self.modelling).margins(theta, played=best) if is_predicted else None
        if not is_approved(self._approve, proposal):
            raise Stopped("declined", self._budget.state)
        self._approved.add(theta.tobytes())
        self.state.was_approved = True

    def _play(self, plan: PlannedGains, commit: Commit) -> None:
        log = self.state
        budget = self._budget
        goal = self._task.goal
        variant = log.next_variant
        before = budget.state.snapshot()
        theta = self._task.parameterisation.theta(plan.x)
        plant = self.modelling.plants()[variant] if self.modelling.has_models else None  # as it made its promise
        occasion = f"episode {budget.state.episodes + 1}"
        unknown = np.full(len(goal.info_specs), np.nan)
        trial = Trial(plan.x, variant, self.modelling.new_seed(), unknown, float(plan.returns[variant]))
        batch = budget.batch(theta[None], [trial.seed], None, variant=variant, trace=True)

        log.trials = [*log.trials, trial]
        log.next_variant = 0
        with budget.counting_in_advance():
            commit()
        episode = self._episode(occasion, batch, commit)
        trial, recording = self._log_outcome(episode)
        if episode.failure:
            commit()  # since it may stop the run
            budget.count_failures(occasion, batch, [episode])
        step_length = length(plan.x - self.planner.x)
        self._progress.record(
            [episode], self._task.horizon, before, theta, step_length=step_length, probe_size=log.radius
        )
        commit()

        if trial.ended == COMPLETED:
            refuse_unknown_keys(goal.unreported([episode]), [episode])
            if plant and recording and not math.isnan(trial.promised):
                self.modelling.note(Promise(budget.state.episodes, trial.promised, trial.total, True), plant, recording)

    def _log_outcome(self, episode: Episode) -> tuple[Trial, Recording | None]:
        """Complete the latest trial from its episode, and return it with what the model may learn from."""
        log = self.state
        trial = log.trials[-1]
        earlier = [each for each in log.recordings if each.variant == trial.variant]
        trial = trial.with_outcome(episode, ending_of(episode, self._task.parameterisation, earlier))
        log.trials = [*log.trials[:-1], trial]
        self._is_blind = trial.ended == NO_RESPONSE or lacks_readings(log.trials)
        if trial.ended == COMPLETED:
            log.next_variant = (trial.variant + 1) % len(self._task.goal.variants)
        recording = _for_the_model(episode, trial)
        log.recordings = newest([*log.recordings, *filter(None, [recording])], math.inf)
        return trial, recording

    def _episode(self, occasion: str, batch: Batch, commit: Commit) -> Episode:
        """Play the latest trial. If a signal or the end of the budget cuts it short, its steps still count."""
        budget = self._budget
        log = self.state
        used = budget.state.snapshot()
        seen = budget.seen()
        try:
            return budget.play(occasion, batch, may_fail=True)[0]
        except BaseException:
            steps = budget.seen().steps - seen.steps
            budget.state.steps = used.steps + steps
            budget.state.episodes = used.episodes + 1
            log.trials = [*log.trials[:-1], log.trials[-1]._replace(steps=steps)]
            with contextlib.suppress(UsageError):  # the error that brought us here is the one to tell
                commit()
            raise


def _for_the_model(episode: Episode, trial: Trial) -> Recording | None:
    """Return an episode's steps for the model, in which nothing ends early and a trip has no penalty."""
    recording = Recording.of(episode)
    if recording is None or trial.ended == NO_RESPONSE:
        return None
    if trial.ended != COMPLETED:
        recording = recording.without_last_reward()
    return recording._replace(terminated=False, truncated=trial.ended == COMPLETED)
