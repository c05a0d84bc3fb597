"""Plays a run's episodes, counts them, and applies its rule for failures."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.errors import EpisodeError
from sa_control.common.state import Stateful
from sa_control.policies.normaliser import Normaliser
from sa_control.rollout.dispatch import Dispatcher
from sa_control.rollout.episodes import Batch, Episode


class Candidate(NamedTuple):
    theta: Array
    normaliser: Any  # a Normaliser, the plain pair that a checkpoint gives back, or None

    def frozen(self) -> Normaliser | None:
        return None if self.normaliser is None else Normaliser(*self.normaliser)


class Meter(Stateful):
    saved = ("steps", "episodes", "failures", "lockstep_safe")

    def __init__(
        self, dispatcher: Dispatcher, horizon: int, lockstep: int, timeout: float | None, tolerate: str
    ) -> None:
        """`tolerate` is "nothing", "divergence" or "everything"."""
        self.dispatcher, self.horizon = dispatcher, horizon
        self._lockstep, self._timeout, self._tolerate = lockstep, timeout, tolerate
        self.steps = self.episodes = self.failures = 0
        self.lockstep_safe = True
        self.last_failure = ""
        self.cut_a_whole_episode = False

    def play(
        self,
        place: str,
        thetas: Array,
        seeds: list[int],
        normaliser: Normaliser | None,
        horizon: int | None = None,
        together: bool = False,
        explore: bool = False,
        trace: bool = False,
    ) -> list[Episode]:
        """`place` says where in the run this is, for a failure's message."""
        lockstep, strict = self._lockstep if self.lockstep_safe else 1, self._tolerate != "everything"
        batch = Batch(
            thetas, seeds, normaliser, horizon or self.horizon, lockstep, self._timeout, explore, trace, strict
        )
        try:
            episodes = self.dispatcher.play(batch, together)
        except EpisodeError as error:
            raise EpisodeError(f"In {place}: {error}") from error
        for episode, seed in zip(episodes, seeds, strict=True):
            if failure := episode.failure:
                self.last_failure = f"In {place}, the episode with seed {seed} failed:\n{failure.text}"
                if strict and not (failure.diverged and self._tolerate == "divergence"):
                    raise EpisodeError(self.last_failure)
                self.failures += 1
            self.steps += len(episode.rewards)
            self.cut_a_whole_episode |= episode.ended == "cut" and batch.horizon == self.horizon
        self.episodes += len(episodes)
        return episodes

    def returns(self, place: str, candidate: Candidate, seeds: list[int]) -> list[float]:
        """Of whole episodes with the true reward; −inf for one that failed."""
        returns: list[float] = []
        for start in range(0, len(seeds), 128):
            some = seeds[start : start + 128]
            thetas = np.broadcast_to(candidate.theta, (len(some), len(candidate.theta)))
            episodes = self.play(place, thetas, some, candidate.frozen())
            returns += [-math.inf if episode.failure else episode.total for episode in episodes]
        return returns


def worst_for_failures(returns: list[float]) -> list[float]:
    worst = min((value for value in returns if value > -math.inf), default=-math.inf)
    return [max(value, worst) for value in returns]
