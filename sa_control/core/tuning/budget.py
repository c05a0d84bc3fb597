"""The keeper of the budget. Every real episode passes through it, and it plays none that the budget cannot hold."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import EpisodeError, UsageError, counted
from sa_control.core.common.paired import Scores
from sa_control.core.common.state import State
from sa_control.core.policies.normaliser import Normaliser
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.backends.sharing import WorkersOverdue
from sa_control.core.rollout.dispatch import Dispatcher
from sa_control.core.rollout.episodes import Batch, Episode, Tally, steps_of
from sa_control.core.rollout.runner import ReproducibilityCheck
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning.goal import Goal
from sa_control.core.tuning.part import Part

_MOST_AT_ONCE = 1024  # episodes of one policy in a batch, which holds a θ for each


class Limits(NamedTuple):
    """What a run may use. A limit that was not given is infinite."""

    steps: float = math.inf
    episodes: float = math.inf
    seconds: float = math.inf

    def __str__(self) -> str:
        limits = zip(self, ("step", "episode", "second"), strict=True)
        return " or ".join(counted(limit, unit) for limit, unit in limits if limit < math.inf)


@dataclass
class BudgetState(State):
    """What tuning has used, and how the environment must be played."""

    steps: int = 0
    episodes: int = 0
    failures: int = 0
    beyond_specs: int = 0  # episodes that have broken one
    lockstep_safe: bool = True  # copies do not disturb each other
    fresh_copies: bool = False  # only a new copy repeats an episode
    is_reward_changed: bool = False  # by a wrapper, in some episode
    seeds_differ: bool = False  # one policy has had different returns
    scoring_steps: int = 0  # the longest that a score's episode may be, once one has ended by itself beyond the cap
    is_endless: bool = False  # an episode has gone on far beyond the cap


class Stopped(Exception):
    """The work under way may not go on. The caller must undo it, but its episodes and steps, in `used`, still count."""

    def __init__(self, reason: str, used: BudgetState) -> None:
        self.reason = reason
        self.used = used.snapshot()


class BudgetSpent(Stopped):
    """It does not fit the budget. The reason is the limit's name."""

    def __init__(self, limit: str, used: BudgetState, more_episodes: int = 0) -> None:
        super().__init__(limit, used)
        self.needed_episodes = used.episodes + more_episodes


class Budget(Part):
    """Plays a run's episodes, counts them, and applies its rule for failures."""

    key = "meter"
    state: BudgetState

    def __init__(
        self, dispatcher: Dispatcher, goal: Goal, horizon: int, settings: Settings, limits: Limits, **conditions: Any
    ) -> None:
        """`conditions` are fields of `Batch` that hold for every episode."""
        self.dispatcher = dispatcher
        self.goal = goal
        self.horizon = horizon
        self.limits = limits
        self.state = BudgetState()
        self.last_failure = ""
        self.cut_a_full_episode = False
        self.has_replayed = False
        self._settings = settings
        self._conditions = conditions
        self._has_had_a_return = False

    def resume(self, seen: Tally) -> None:
        """Go on from a stored state, with all that the environments had been through by then."""
        self.dispatcher.runner.tally.add(seen)
        self._has_had_a_return = self.state.episodes > self.state.failures

    def left(self) -> Limits:
        """Return the steps and episodes that are left."""
        return Limits(self.limits.steps - self.state.steps, self.limits.episodes - self.state.episodes)

    def seen(self) -> Tally:
        """Return all that the environments have been through, within the budget and apart from it."""
        self.dispatcher.collect_tallies()
        return replace(self.dispatcher.runner.tally)

    def batch(self, thetas: Array, seeds: list[int], normaliser: Normaliser | None, **more: Any) -> Batch:
        """Return a batch of full episodes under the run's settings, with `more` laid over them."""
        usual = Batch(
            thetas,
            seeds,
            normaliser,
            self.horizon,
            specs=self.goal.info_specs,
            metrics=self.goal.metrics.names,
            lockstep=(self._settings.vector or self._settings.lockstep) if self.state.lockstep_safe else 1,
            fresh_copies=self.state.fresh_copies,
            timeout=self._settings.episode_timeout,
            stop_on_error=self._settings.on_error != "worst",
            **self._conditions,
        )
        return replace(usual, **more) if more else usual

    @contextlib.contextmanager
    def counting_in_advance(self) -> Iterator[None]:
        """Count the next episode for the moment, so that a checkpoint from before it has it too."""
        self.state.episodes += 1
        yield
        self.state.episodes -= 1

    def play(self, occasion: str, batch: Batch, may_fail: bool = False) -> list[Episode]:
        """Play a batch, or raise `BudgetSpent`. A failure stops the run, unless it `may_fail` or is a result.

        `occasion` says where in the run this is, for a failure's message.
        """
        if len(batch.seeds) > self.left().episodes:
            raise BudgetSpent("max_episodes", self.state, len(batch.seeds))
        episodes: list[Episode] = []
        while len(episodes) < len(batch.seeds):
            part = self._affordable_part(batch, len(episodes))
            try:
                played = self.dispatcher.play(part)
            except EpisodeError as error:
                raise EpisodeError(f"In {occasion}: {error}") from error
            except WorkersOverdue:
                if self.limits.seconds < math.inf:
                    raise BudgetSpent("max_seconds", self.state) from None
                continue  # what is played whatever the budget says is now played in this process
            self._count(played)
            if not may_fail:
                self.count_failures(occasion, part, played)
            cut_lengths = [len(episode.rewards) for episode in played if episode.ended == "cut"]
            if min(cut_lengths, default=batch.horizon) < batch.horizon:
                raise BudgetSpent("max_steps", self.state)
            self.cut_a_full_episode |= self.horizon in cut_lengths
            if part.trace:
                pairs = zip(played, part.seeds, strict=True)
                played = [each._replace(seed=seed, variant=part.variant) for each, seed in pairs]
            episodes += self.goal.judged(part.thetas, part.variant, played)
        return episodes

    def _count(self, episodes: list[Episode]) -> None:
        self.state.episodes += len(episodes)
        self.state.steps += steps_of(episodes)
        if self.goal.info_specs:
            self.state.beyond_specs += sum(bool((each.violations > 0).any()) for each in episodes)
        self.state.is_reward_changed |= not all(each.has_plain_reward for each in episodes)
        self._has_had_a_return |= any(not each.failure for each in episodes)

    def count_failures(self, occasion: str, batch: Batch, episodes: list[Episode]) -> None:
        """Count each failure that the run may go on after, and raise EpisodeError for one that stops it."""
        on_error = self._settings.on_error
        defaults = self.dispatcher.runner.parameterisation.defaults
        variant = f" of the variant {self.goal.variants[batch.variant]!r}" if self.goal.has_variants else ""
        for episode, seed in zip(episodes, batch.seeds, strict=True):
            if (failure := episode.failure) is None:
                continue
            if failure.is_a_mistake:
                raise UsageError(failure.text)
            self.last_failure = f"In {occasion}, the episode with seed {seed}{variant} failed:\n{failure.text}"
            has_diverged = failure.diverged and len(episode.rewards) > 0  # no gains can spoil a reset
            is_an_unstable_loop = on_error is None and has_diverged and defaults.divergence_is_a_result
            if failure.fatal or not (on_error == "worst" or is_an_unstable_loop):
                error = EpisodeError(self.last_failure)
                error.skippable = self._has_had_a_return and not failure.fatal
                raise error
            self.state.failures += 1

    def episodes_of(self, occasion: str, policy: Candidate, seeds: list[int], **more: Any) -> list[list[Episode]]:
        """Play one policy's full episodes, and return those of each variant."""
        by_variant: list[list[Episode]] = [[] for _ in self.goal.variants]
        for variant, episodes in enumerate(by_variant):
            for first in range(0, len(seeds), _MOST_AT_ONCE):
                some = seeds[first : first + _MOST_AT_ONCE]
                thetas = np.broadcast_to(policy.theta, (len(some), len(policy.theta)))
                episodes += self.play(occasion, self.batch(thetas, some, policy.normaliser, variant=variant, **more))
            self.state.seeds_differ |= len({each.total for each in episodes if not each.failure}) > 1
        return by_variant

    def scores(self, occasion: str, policy: Candidate, seeds: list[int]) -> Scores:
        """Play one policy's full episodes in every variant, and return their scores."""
        return self.goal.scores(self.episodes_of(occasion, policy, seeds))

    def replay(self, check: ReproducibilityCheck) -> str | None:
        """Replay recorded episodes, apart from the budget, and return in what way they now differ, if they do."""
        self.has_replayed |= bool(check.fingerprints)
        return self.dispatcher.runner.difference(check, self._settings.episode_timeout)

    @contextlib.contextmanager
    def without_limits(self) -> Iterator[None]:
        """Count episodes as usual, but refuse none."""
        limits = self.limits
        self.limits = Limits()
        try:
            yield
        finally:
            self.limits = limits

    @contextlib.contextmanager
    def apart(self) -> Iterator[None]:
        """Play episodes that are no part of the tuning. They show only in `seen`."""
        before = self.state.snapshot()
        try:
            with self.without_limits():
                yield
        finally:
            before.scoring_steps = self.state.scoring_steps  # what they have shown of the episodes' length holds
            before.is_endless = self.state.is_endless
            self.state.restore(before)

    @contextlib.contextmanager
    def uncounted(self) -> Iterator[None]:
        """Play episodes apart from the budget, but keep what they show of how the environment must be played."""
        steps = self.state.steps
        episodes = self.state.episodes
        with self.without_limits():
            yield
        self.state.steps = steps
        self.state.episodes = episodes

    def _affordable_part(self, batch: Batch, first: int) -> Batch:
        """Return the next episodes that are sure to fit, or else the fewest, which are cut where the steps run out.

        Episodes that are played together are never parted, since a simulator with one seed would then play others.
        """
        steps = self.left().steps
        remaining = len(batch.seeds) - first
        if remaining * batch.horizon <= steps:
            return batch.part(slice(first, None)) if first else batch
        together = remaining if batch.side_by_side else min(remaining, self.dispatcher.runner.wave_size)
        if steps < together:
            raise BudgetSpent("max_steps", self.state)
        if sure_to_fit := int(steps // (batch.horizon * together)) * together:
            return batch.part(slice(first, first + sure_to_fit))
        return batch.part(slice(first, first + together), step_limit=steps)
