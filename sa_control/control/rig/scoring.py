"""Scoring given gains on a rig: one episode at a time, each only once, and none after one that was not safe."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from sa_control.control.rig.rules import batch_conditions
from sa_control.control.rig.trials import COMPLETED, Trial, ending_of
from sa_control.core.rollout.dispatch import Dispatcher
from sa_control.core.rollout.episodes import Batch, Episode
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning.budget import Budget, Limits
from sa_control.core.tuning.goal import Goal
from sa_control.models.recordings import Recording


@dataclass
class ScoringLog:
    """What the device has played for one evaluation, whether it was watched or scored."""

    episodes: dict[tuple[int, int], Episode] = field(default_factory=dict)  # by variant and seed, but for pulsed ones
    latest: dict[int, Recording] = field(default_factory=dict)  # of each variant
    resets: int = 0
    unsafe: Trial | None = None  # the episode that has ended the evaluation


class RigBudget(Budget):
    """An episode that was not completed, or not begun, has a return of NaN."""

    def __init__(self, dispatcher: Dispatcher, goal: Goal, horizon: int, settings: Settings, log: ScoringLog) -> None:
        super().__init__(dispatcher, goal, horizon, settings, Limits(), **batch_conditions(horizon))
        self._log = log

    def play(self, occasion: str, batch: Batch, may_fail: bool = False) -> list[Episode]:
        return [self._one(occasion, batch.part([row])) for row in range(len(batch.seeds))]

    def _one(self, occasion: str, batch: Batch) -> Episode:
        log = self._log
        key = (batch.variant, batch.seeds[0])
        if batch.pulse is None and key in log.episodes:
            return log.episodes[key]
        if log.unsafe is not None:
            return Episode(np.zeros(0), violations=np.full(len(self.goal.specs), np.nan))
        log.resets += 1
        (episode,) = super().play(occasion, replace(batch, trace=True))
        earlier = [log.latest[batch.variant]] if batch.variant in log.latest else []
        ended = ending_of(episode, self.dispatcher.runner.parameterisation, earlier)
        if ended != COMPLETED:
            trial = Trial(batch.thetas[0], *key, violations=np.zeros(len(self.goal.info_specs)))
            log.unsafe = trial.with_outcome(episode, ended)
            episode = episode._replace(total=math.nan, trace=None)
        if recording := Recording.of(episode):
            log.latest[batch.variant] = recording
        if batch.pulse is None:
            log.episodes[key] = episode
        return episode
