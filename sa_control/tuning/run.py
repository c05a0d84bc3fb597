"""The whole state of a run, and the two things that change it: an update and a confirmation."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator
from statistics import fmean
from typing import Any

from sa_control.common.errors import UsageError
from sa_control.common.state import Stateful
from sa_control.policies.controller import ControllerModel
from sa_control.policies.policy import Policy
from sa_control.rollout.dispatch import Dispatcher
from sa_control.tuning.budget import Budget
from sa_control.tuning.history import History
from sa_control.tuning.measuring import Candidate, Meter, worst_for_failures
from sa_control.tuning.recording import Recorder
from sa_control.tuning.selection import Confirmation, Selection
from sa_control.tuning.settings import Settings
from sa_control.tuning.task import Task
from sa_control.tuning.training import Training

_KEPT_FOR_LAST_CONTEST = 3  # episodes


class Run(Stateful):
    saved = ("meter", "training", "selection", "confirmation")

    def __init__(self, task: Task, dispatcher: Dispatcher, settings: Settings, planned_episodes: int | None) -> None:
        seed = task.seed
        self.task, self.settings, self.seed, model = task, settings, seed, task.model
        default = "nothing" if model.batched else "divergence"
        tolerate = {None: default, "raise": "nothing", "worst": "everything"}[settings.on_error]
        self.meter = Meter(dispatcher, task.horizon, settings.lockstep, settings.episode_timeout, tolerate)
        self.training = Training(task, self.meter, settings, planned_episodes)
        self.first = self.training.current()
        # A start that somebody chose is a rival to beat; a blank network is not.
        self.selection = Selection(self.meter, seed, None if model.batched and not task.normaliser else self.first)
        self.confirmation = Confirmation(self.meter, seed, task.target, model.rugged)
        self.history = History(model.labels() if isinstance(model, ControllerModel) and not model.rugged else [])
        self.budget = Budget.of(settings, model)
        self.recorder: Recorder | None = None
        self.recipe: dict[str, Any] = {}
        self.is_open = True
        self._earlier_seconds, self._opened = 0.0, time.monotonic()
        self.notes = [
            f"{settings.algo} tunes {model.size:,} parameters ({model.name}) along {self.training.search.form}."
        ]
        if task.capped:
            self.notes.append(f"No time limit, so episodes are capped at {task.horizon:,} steps (max_episode_steps).")
        goal = f"a confirmed return of {task.target:g}, or after " if task.target < math.inf else ""
        default = "the default budget of " * self.budget.is_default
        self.notes.append(f"Stops {'at' if goal else 'after'} {goal}{default}{self.budget}.")

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + (time.monotonic() - self._opened) * self.is_open

    def policy(self, candidate: Candidate | None = None) -> Policy:
        candidate = candidate or self.selection.choose(self.training.current())
        return Policy(self.task.model, candidate.theta, candidate.frozen(), self.task.origin)

    def check_affordable(self) -> None:
        probes = len(self.training.search.plan().points)
        needed = self._next_episodes()
        paper_cycle = self.settings.cycle == "full" or (self.settings.preset and "lex" in self.settings.algo)
        steps = probes * (min(self.task.horizon, 10) if paper_cycle else 0)  # even if episodes end very early
        if needed > self.budget.episodes or steps > self.budget.steps:
            raise UsageError(
                f"One update of {self.settings.algo} takes {probes:,} episodes, and {needed:,} with calibration, which "
                f"does not fit a budget of {self.budget}. Raise the budget{', or set block' * (probes > 20)}."
            )

    def update(self) -> None:
        training, meter = self.training, self.meter
        if not training.calibrated:
            training.calibrate()
            if self.task.has_start:
                self.selection.score_start()
                score = fmean(worst_for_failures(self.selection.best_returns))
                self.notes.append(
                    f"The starting policy scores {score:.6g} on {len(self.selection.best_returns)} episodes."
                )
        if not (training.repeatable and meter.lockstep_safe):
            meter.dispatcher.optional = False  # it may be one device, which copies would fight over
        if episodes := self.selection.due(training.steps, training.episode_length):
            self.selection.contest(training.current(), episodes, training.steps)
        restarts, before = training.search.restarts, training.current() if self.selection.best is None else None
        row = training.update()
        if training.search.restarts > restarts:
            self.selection.fall_back(before)
        row |= {"steps": meter.steps, "episodes": meter.episodes, "failures": meter.failures}
        self.history.append(row, self.task.model.theta(training.search.answer))

    def confirm(self) -> None:
        if confirmed := self.confirmation.advance(self.training.steps):
            self.selection.crown(confirmed)

    def stop_reason(self) -> str | None:
        """Also starts a confirmation, once the probes suggest that the target is reached."""
        if self.confirmation.reached:
            return "target"
        if self.training.hope >= self.task.target:
            self.confirmation.consider(self.training.current(), self.training.steps)
        return self.budget.spent(self.meter.steps, self.meter.episodes + self._next_episodes(), self.seconds)

    def _next_episodes(self) -> int:
        if episodes := self.confirmation.next_episodes():
            return episodes
        training = self.training
        probes = len(training.search.plan().points) + 2 * (self.settings.max_worsening is not None)
        if not training.calibrated:
            starting = 3 * self.task.has_start
            return probes + starting + training.calibration_episodes() * (1 + self.task.model.batched)
        contest = self.selection.due(training.steps, training.episode_length)
        last_contest = self.selection.cost(_KEPT_FOR_LAST_CONTEST) if self.selection.best else 0
        return probes + self.selection.cost(contest) + last_contest

    def warnings(self, judge_signal: bool) -> Iterator[str]:
        if not self.training.repeatable:
            yield (
                "The environment does not repeat an episode for the same seed, so pairing the probes will not help "
                "and the run cannot be reproduced. Draw its randomness from self.np_random, seeded in reset."
            )
        if self.task.capped and self.meter.cut_a_whole_episode:
            yield f"An episode reached the cap of {self.task.horizon:,} steps. Set max_episode_steps to change it."
        if self.task.copies_lose_changes and self.meter.dispatcher.required:
            yield "Workers rebuild this environment from its arguments and miss later changes to it. Give a function."
        first = self.training.shaping.first
        if self.settings.survival_bonus == "remove" and first and not first[1]:
            yield "survival_bonus is 'remove', but the environment has reported no info['reward_survive'] to remove."
        if judge_signal and not self.training.has_signal:
            yield (
                "There is no signal: every probe has had the same return. Try a denser reward, longer episodes "
                "(max_episode_steps), a larger probe_size, or a start that earns something (init)."
            )

    @contextlib.contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        before, rows = self.snapshot(), len(self.history)
        try:
            yield
        except BaseException:
            self.restore(before)
            self.history.truncate(rows)
            raise

    def checkpoint(self) -> dict[str, Any]:
        return {**self.recipe, "columns": self.history.columns, "seconds": self.seconds, "run": self.snapshot()}

    def resume(self, checkpoint: dict[str, Any]) -> None:
        self.restore(checkpoint["run"])
        self._earlier_seconds = checkpoint["seconds"]

    def save(self, only_if_due: bool = False) -> None:
        if self.recorder is not None and (self.recorder.due or not only_if_due):
            self.recorder.save(self.checkpoint(), self.policy())

    def reopen(self) -> None:
        if not self.is_open:
            if self.recorder is not None:
                self.recorder.folder.lock()
            self.is_open, self._opened = True, time.monotonic()

    def close(self, at_once: bool = False) -> None:
        self._earlier_seconds, self.is_open = self.seconds, False
        try:
            self.meter.dispatcher.close(at_once)
        finally:
            if self.recorder is not None:
                self.recorder.close()
