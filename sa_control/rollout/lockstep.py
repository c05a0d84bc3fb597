"""Playing single environments in this process, several side by side where the policy gains from it."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from sa_control.common.arrays import Array, ceiling_division
from sa_control.policies.flat import Flat
from sa_control.policies.parameterisation import LockstepPolicy, Parameterisation
from sa_control.rollout.contract import Copy, one_number
from sa_control.rollout.environments import EnvSource
from sa_control.rollout.episodes import Batch, Ending, Episode, Failure, checked_total
from sa_control.rollout.timeout import within_timeout
from sa_control.rollout.watcher import Watcher

# Lockstep saves about a tenth of the time, so further copies may cost that, and a little more to begin with.
_COPYING_SHARE, _COPYING_SECONDS = 0.1, 0.5


class LockstepPlayer:
    """The `Player` of an ordinary environment."""

    def __init__(
        self, source: EnvSource, parameterisation: Parameterisation, first: Any = None, expendable: bool = False
    ) -> None:
        """`first` is a copy that is already made. An `expendable` process may be killed to end a hang."""
        self._source, self.parameterisation, self._expendable = source, parameterisation, expendable
        self._copies = [] if first is None else [Copy(first, parameterisation, source.reset_arguments)]
        self._most_copies = 1 if source.is_instance or not parameterisation.defaults.side_by_side else math.inf
        self._seconds_per_copy: float | None = None
        self._seconds_playing = 0.0

    def play(self, batch: Batch) -> list[Episode]:
        episodes: list[Episode] = []
        while (done := len(episodes)) < len(batch.seeds):
            left = len(batch.seeds) - done
            if batch.fresh_copies:
                self._discard([index for index, copy in enumerate(self._copies) if copy.has_played])
            rounds = left if batch.timeout else ceiling_division(left, batch.lockstep)
            width = self._open(ceiling_division(left, rounds), batch.side_by_side)
            played = self._play_round(batch.part(list(range(done, done + width))))
            episodes += played
            self._discard([index for index, each in enumerate(played) if each.failure])
            stoppers = [each.failure for each in played if each.failure and not each.failure.diverged]
            if batch.stop_on_error and stoppers:
                episodes += [Episode.failed(stoppers[0])] * (left - width)
        return episodes

    def close(self) -> None:
        self._discard(list(range(len(self._copies))))

    def _open(self, wanted: int, at_any_cost: bool) -> int:
        """How many copies there are to use, once those that pay have been made."""
        while len(self._copies) < min(wanted, self._most_copies) and (at_any_cost or self._another_copy_pays()):
            started = time.perf_counter()
            try:
                env = self._source.make_copy()
            except Exception:
                if not self._copies:
                    raise
                self._most_copies = len(self._copies)  # a simulator that allows only so many copies
                break
            inner = getattr(env, "unwrapped", env)
            if any(inner is getattr(other.env, "unwrapped", other.env) for other in self._copies):
                self._most_copies = 1  # the function hands out one and the same environment
            else:
                seconds = time.perf_counter() - started
                self._copies.append(Copy(env, self.parameterisation, self._source.reset_arguments, seconds))
                if self._seconds_per_copy is not None:
                    self._seconds_per_copy = max(self._seconds_per_copy, seconds)
        return min(wanted, len(self._copies))

    def _another_copy_pays(self) -> bool:
        if not self._copies:
            return True
        if self._seconds_per_copy is None:  # the first has yet to show what it costs
            return False
        return self._seconds_per_copy * len(self._copies) <= _COPYING_SECONDS + _COPYING_SHARE * self._seconds_playing

    def _discard(self, indices: list[int]) -> None:
        """A failed environment may be in any state, so the next episode gets a new one."""
        for index in reversed(indices):
            copy = self._copies.pop(index)
            if not self._source.is_instance:
                with contextlib.suppress(Exception):
                    copy.env.close()

    def _play_round(self, batch: Batch) -> list[Episode]:
        copies, started = self._copies[: len(batch.seeds)], time.perf_counter()
        if batch.timeout:
            episodes = within_timeout(
                lambda: _side_by_side(self.parameterisation, copies, batch), batch.timeout, self._expendable
            )
        else:
            episodes = _side_by_side(self.parameterisation, copies, batch)
        self._seconds_playing += time.perf_counter() - started
        # The first copy may have paid for imports, or have been made before it could be timed.
        self._seconds_per_copy = min(copy.seconds_to_start for copy in self._copies[1:] or self._copies)
        return episodes


class _Running:
    """An episode under way."""

    __slots__ = ("index", "copy", "rewards", "survival", "watcher")

    def __init__(self, index: int, copy: Copy, watcher: Watcher | None) -> None:
        self.index, self.copy, self.watcher = index, copy, watcher
        self.rewards: list[float] = []
        self.survival = 0.0


class _Script(LockstepPolicy):
    """The same recorded actions, whatever is seen."""

    def __init__(self, parameterisation: Parameterisation, actions: Array, count: int) -> None:
        self._actions, self._count = map(Flat(parameterisation.spaces.action).unpack, actions), count

    def see(self, index: int, observation: Any) -> None:
        pass

    def allow(self, index: int, mask: Any) -> None:
        pass

    def act(self) -> Sequence[Any]:
        return [next(self._actions)] * self._count


def _lockstep_policy(parameterisation: Parameterisation, batch: Batch) -> LockstepPolicy:
    if batch.script is not None:
        return _Script(parameterisation, batch.script, len(batch.seeds))
    if batch.explore:
        return parameterisation.exploring_lockstep_policy(np.zeros_like(batch.thetas), None, batch.seeds, 1.0)
    if batch.action_noise:
        return parameterisation.exploring_lockstep_policy(
            batch.thetas, batch.normaliser, batch.seeds, batch.action_noise
        )
    return parameterisation.lockstep_policy(batch.thetas, batch.normaliser)


def _side_by_side(parameterisation: Parameterisation, copies: list[Copy], batch: Batch) -> list[Episode]:
    is_watched = batch.trace or batch.specs or parameterisation.uses_masks
    everyone = [
        _Running(index, copy, Watcher(parameterisation, batch, copy.env, index) if is_watched else None)
        for index, copy in enumerate(copies)
    ]
    results: dict[int, Episode] = {}
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is reported with its seed
            _play(_lockstep_policy(parameterisation, batch), everyone, batch, results)
    except Exception as error:  # the policy's, which ends every episode that it serves
        for each in everyone:
            results.setdefault(each.index, Episode.failed(Failure.of(error), len(each.rewards)))
    return [results[each.index] for each in everyone]


def _play(lockstep_policy: LockstepPolicy, everyone: list[_Running], batch: Batch, results: dict[int, Episode]) -> None:
    """The hot loop: every line in it costs a share of a cheap simulator's step."""
    see = lockstep_policy.see
    for each, seed in zip(everyone, batch.seeds, strict=True):
        try:
            observation, info = each.copy.reset(seed)
            see(each.index, observation)
            if each.watcher is not None:
                each.watcher.after_reset(lockstep_policy, observation, info)
        except Exception as error:
            results[each.index] = Episode.failed(Failure.of(error))
    running = [each for each in everyone if each.index not in results]
    for steps_left in range(batch.horizon - 1, -1, -1):
        if not running:
            break
        actions, ended = lockstep_policy.act(), len(results)
        for each in running:
            index, rewards = each.index, each.rewards
            try:
                rewards.append(0.0)  # a step that raises is still a step
                if each.watcher is None:
                    observation, reward, terminated, truncated, info = each.copy.step(actions[index])
                else:
                    observation, reward, terminated, truncated, info = each.watcher.step(
                        each.copy, lockstep_policy, actions
                    )
                rewards[-1] = reward if isinstance(reward, float) else one_number(reward, "The reward")
                see(index, observation)
                if info and (bonus := info.get("reward_survive")) is not None:
                    each.survival += bonus if isinstance(bonus, float) else one_number(bonus, "info['reward_survive']")
                if terminated or truncated or not steps_left:
                    ending: Ending = "terminated" if terminated else "truncated" if truncated else "cut"
                    results[index] = _finish(lockstep_policy, each, ending)
            except Exception as error:
                results[index] = Episode.failed(Failure.of(error), len(rewards))
        if len(results) > ended:
            running = [each for each in running if each.index not in results]


def _finish(lockstep_policy: LockstepPolicy, each: _Running, ending: Ending) -> Episode:
    rewards = np.array(each.rewards, dtype=float)
    episode = Episode(rewards, checked_total(rewards), float(each.survival), ending, lockstep_policy.finish(each.index))
    return episode if each.watcher is None else each.watcher.added_to(episode)
