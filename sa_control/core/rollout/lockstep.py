"""Playing single environments in this process, several side by side where the policy gains from it."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array, Mask, ceiling_division
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.normaliser import Observed
from sa_control.core.policies.parameterisation import LockstepPolicy, Parameterisation
from sa_control.core.rollout import device, plain_reward
from sa_control.core.rollout.contract import Copy, one_number
from sa_control.core.rollout.environments import EnvSource
from sa_control.core.rollout.episodes import Batch, Episode, Failure, Tally
from sa_control.core.rollout.recorder import EpisodeRecorder
from sa_control.core.rollout.timeout import within_timeout

# Lockstep saves about a tenth of the time, so further copies may cost that, and a little more to begin with.
_COPYING_SHARE = 0.1  # of the time spent playing
_COPYING_SECONDS = 0.5  # to begin with


class LockstepPlayer:
    """Plays copies of an ordinary environment."""

    def __init__(
        self, source: EnvSource, parameterisation: Parameterisation, tally: Tally, first: Any, expendable: bool
    ) -> None:
        """`first` is a copy that is already made. An `expendable` process may be killed to end a hang."""
        self._source = source
        self.parameterisation = parameterisation
        self._tally = tally
        self._expendable = expendable
        self._copies = [Copy(first, parameterisation, source.reset_arguments)]
        self._most_copies = 1 if source.is_instance or not parameterisation.defaults.side_by_side else math.inf
        self._may_change_reward = bool(plain_reward.to_tap(first))
        # A function may hand out one and the same environment, which must then not be closed for a new one.
        self.makes_new_copies = source.id is not None or isinstance(source.maker, type)
        self._seconds_per_copy: float | None = None
        self._seconds_playing = 0.0

    def play(self, batch: Batch) -> list[Episode]:
        episodes: list[Episode] = []
        batch = replace(batch, horizon=int(min(batch.horizon, batch.step_limit / len(batch.seeds))))
        while (done := len(episodes)) < len(batch.seeds):
            left = len(batch.seeds) - done
            if batch.fresh_copies:
                self._discard([index for index, copy in enumerate(self._copies) if copy.has_played])
            rounds = left if batch.timeout else ceiling_division(left, batch.lockstep)
            width = self._open(ceiling_division(left, rounds), batch.side_by_side)
            played = self._play_round(batch.part(slice(done, done + width)))
            episodes += played
            self._discard([index for index, each in enumerate(played) if each.failure and not batch.is_exclusive])
            stoppers = [each.failure for each in played if each.failure and not each.failure.diverged]
            if batch.stop_on_error and stoppers:
                episodes += [Episode.failed(stoppers[0])] * (left - width)
        return episodes

    def close(self) -> None:
        self._discard(list(range(len(self._copies))))

    def _open(self, wanted: int, at_any_cost: bool) -> int:
        """Make the copies that pay, and return how many there are to use."""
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
                self.makes_new_copies |= bool(self._copies)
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
        """Close some copies. One that has failed may be in any state, so the next episode gets a new one."""
        with contextlib.ExitStack() as each_of_them:
            for index in reversed(indices):
                copy = self._copies.pop(index)
                if copy.make_safe is None:
                    each_of_them.callback(self._close, copy)
                else:
                    each_of_them.callback(device.release, copy, partial(self._close, copy))

    def _close(self, copy: Copy) -> None:
        if not self._source.is_instance:
            with contextlib.suppress(Exception):
                copy.env.close()

    def _play_round(self, batch: Batch) -> list[Episode]:
        copies = self._copies[: len(batch.seeds)]
        started = time.perf_counter()
        recorder = EpisodeRecorder(
            self.parameterisation, len(copies), batch.specs, batch.trace, batch.trips_before, batch.metrics
        )
        guard = device.guarded(copies) if copies[0].make_safe else contextlib.nullcontext(copies)
        inner = [copy.env.unwrapped for copy in copies if self._may_change_reward]
        try:
            with plain_reward.tapped(inner) as taps, guard as envs:
                self._tally.resets += len(copies)
                play = partial(_side_by_side, self.parameterisation, envs, batch, recorder)
                played = within_timeout(play, batch.timeout, self._expendable) if batch.timeout else play()
        except BaseException:
            self._tally.steps += recorder.steps  # which no episode will report
            raise
        self._seconds_playing += time.perf_counter() - started
        # The first copy may have paid for imports, or have been made before it could be timed.
        self._seconds_per_copy = min(copy.seconds_to_start for copy in self._copies[1:] or copies)
        if isinstance(played, Failure):
            return [Episode(np.zeros(recorder.steps), failure=played)]
        for row, tap in enumerate(taps):
            if not played[row].failure and plain_reward.is_changed(played[row].rewards, [tap]):
                played[row] = plain_reward.as_changed(played[row], [tap])
        return played


class _Script(LockstepPolicy):
    """Plays the same recorded actions, whatever is seen."""

    def __init__(self, parameterisation: Parameterisation, actions: Array) -> None:
        self._actions = map(Flat(parameterisation.spaces.action).unpack, actions)

    def see(self, index: int, observation: Any) -> None:
        pass

    def act(self, masks: Mask | None) -> Sequence[Any]:
        return [next(self._actions)]


def _side_by_side(
    parameterisation: Parameterisation, copies: Sequence[Copy | device.Gate], batch: Batch, recorder: EpisodeRecorder
) -> list[Episode]:
    observed: list[Observed | None] = [None] * len(copies)
    with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is reported with its seed
        try:
            _step_until_done(parameterisation, copies, batch, recorder, observed)
        except Exception as error:  # the policy's, which serves them all
            recorder.fail_all(error)
        return recorder.episodes(observed)


def _step_until_done(
    parameterisation: Parameterisation,
    copies: Sequence[Copy | device.Gate],
    batch: Batch,
    recorder: EpisodeRecorder,
    observed: list[Observed | None],
) -> None:
    """This is the hot loop: every line in it costs a share of a cheap simulator's step."""
    if batch.script is None:
        policy = parameterisation.lockstep_policy(batch.thetas, batch.normaliser, batch.noise())
    else:
        policy = _Script(parameterisation, batch.script)
    see = policy.see
    masks = recorder.masks
    traces = batch.trace
    pulse = batch.pulse
    interlocks = recorder.interlocks
    seen_flat, done_flat = map(Flat, parameterisation.spaces)
    recorder.observations.append({})
    for row, (copy, seed) in enumerate(zip(copies, batch.seeds, strict=True)):
        try:
            observation, info = copy.reset(seed)
            see(row, observation)
            if traces:
                recorder.observations[-1][row] = seen_flat.pack(observation)
            if masks is not None:
                recorder.add_mask(row, info, copy.env)
        except Exception as error:
            recorder.fail(row, error)
    running = np.flatnonzero(recorder.running).tolist()
    for steps_left in reversed(range(batch.horizon)):
        if not running:
            break
        actions = policy.act(masks)
        rewards = [0.0] * len(copies)
        has_ended = False
        if pulse is not None and pulse.is_on(step := len(recorder.rewards)):
            actions = [done_flat.unpack(pulse.added_to(done_flat.pack(each), step)) for each in actions]
        recorder.rewards.append(rewards)  # a step that raises is still a step
        if traces:
            recorder.actions.append({row: done_flat.pack(actions[row]) for row in running})
            recorder.observations.append({})
        for row in running:
            try:
                observation, reward, terminated, truncated, info = copies[row].step(actions[row])
                rewards[row] = reward if isinstance(reward, float) else one_number(reward, "The reward")
                if info:  # first, so that an observation that is not finite cannot hide a broken interlock
                    recorder.add_info(row, info)
                see(row, observation)
                if traces:
                    recorder.observations[-1][row] = seen_flat.pack(observation)
                if (interlocks and recorder.breaks_interlock(row, info)) or terminated or truncated:
                    recorder.end(row, bool(terminated), bool(truncated))
                    observed[row] = policy.finish(row)
                    has_ended = True
                elif not steps_left:
                    observed[row] = policy.finish(row)
                elif masks is not None:
                    recorder.add_mask(row, info, copies[row].env)
            except Exception as error:
                recorder.fail(row, error)
                has_ended = True
        if has_ended:
            running = np.flatnonzero(recorder.running).tolist()
