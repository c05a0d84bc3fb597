"""Plays a run's episodes, counts them, and applies its rule for failures."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.errors import EpisodeError
from sa_control.common.state import State
from sa_control.policies.normaliser import Normaliser
from sa_control.policies.parameterisation import Candidate
from sa_control.rollout.dispatch import Dispatcher
from sa_control.rollout.episodes import Batch, Episode, Failure
from sa_control.settings.settings import Settings
from sa_control.tuning.loop.goal import Goal, Scores

_MOST_AT_ONCE = 1024  # episodes of one policy in a batch, which holds a θ for each


@dataclass
class MeterState(State):
    """What has been used, and how the environment must be played."""

    steps: int = 0
    episodes: int = 0
    failures: int = 0
    lockstep_safe: bool = True  # copies do not disturb each other
    fresh_copies: bool = False  # only a new copy repeats an episode


class Meter:
    """Every real episode goes through here."""

    def __init__(self, dispatcher: Dispatcher, goal: Goal, horizon: int, settings: Settings) -> None:
        self.dispatcher, self.goal, self.horizon, self._settings = dispatcher, goal, horizon, settings
        self.state = MeterState()
        self.last_failure = ""
        self.cut_a_full_episode = False

    def batch(self, thetas: Array, seeds: list[int], normaliser: Normaliser | None, **more: Any) -> Batch:
        """Whole episodes under the run's settings, with `more` laid over them."""
        usual = Batch(
            thetas,
            seeds,
            normaliser,
            self.horizon,
            specs=self.goal.specs,
            lockstep=(self._settings.vector or self._settings.lockstep) if self.state.lockstep_safe else 1,
            fresh_copies=self.state.fresh_copies,
            timeout=self._settings.episode_timeout,
            stop_on_error=self._settings.on_error != "worst",
        )
        return replace(usual, **more) if more else usual

    def play(self, occasion: str, batch: Batch) -> list[Episode]:
        """`occasion` says where in the run this is, for a failure's message."""
        try:
            episodes = self.dispatcher.play(batch)
        except EpisodeError as error:
            raise EpisodeError(f"In {occasion}: {error}") from error
        self.count(occasion, batch, episodes)
        return episodes

    def count(self, occasion: str, batch: Batch, episodes: list[Episode]) -> None:
        """Add episodes to the totals, and raise EpisodeError for a failure that stops the run."""
        state = self.state
        for episode, seed in zip(episodes, batch.seeds, strict=True):
            if episode.failure:
                self._judge(episode.failure, occasion, seed, batch, has_survivors=any(not e.failure for e in episodes))
                state.failures += 1
            state.steps += len(episode.rewards)
            self.cut_a_full_episode |= episode.ended == "cut" and batch.horizon == self.horizon
        state.episodes += len(episodes)

    def episodes_of(
        self, occasion: str, candidate: Candidate, seeds: list[int], trace: bool = False
    ) -> list[list[Episode]]:
        """One policy's whole episodes, for each variant."""
        by_variant: list[list[Episode]] = [[] for _ in self.goal.variants]
        for variant, episodes in enumerate(by_variant):
            for first in range(0, len(seeds), _MOST_AT_ONCE):
                some = seeds[first : first + _MOST_AT_ONCE]
                thetas = np.broadcast_to(candidate.theta, (len(some), len(candidate.theta)))
                episodes += self.play(
                    occasion, self.batch(thetas, some, candidate.normaliser, variant=variant, trace=trace)
                )
        return by_variant

    def scores(self, occasion: str, candidate: Candidate, seeds: list[int]) -> Scores:
        """Of whole episodes with the true reward, in every variant."""
        return Scores.of(self.episodes_of(occasion, candidate, seeds), len(self.goal.specs))

    @contextlib.contextmanager
    def uncounted(self) -> Iterator[None]:
        """For episodes that are no part of the tuning."""
        before = self.state.snapshot()
        try:
            yield
        finally:
            self.state.restore(before)

    def _judge(self, failure: Failure, occasion: str, seed: int, batch: Batch, has_survivors: bool) -> None:
        variant = f" of the variant {self.goal.variants[batch.variant]!r}" if self.goal.has_variants else ""
        self.last_failure = f"In {occasion}, the episode with seed {seed}{variant} failed:\n{failure.text}"
        on_error, defaults = self._settings.on_error, self.dispatcher.runner.parameterisation.defaults
        is_a_result = on_error == "worst" or (on_error is None and failure.diverged and defaults.divergence_is_a_result)
        if failure.fatal or not is_a_result:
            error = EpisodeError(self.last_failure)
            error.skippable = not failure.fatal and (has_survivors or self.state.episodes > self.state.failures)
            raise error
