"""Playing a batched simulator: each episode has its own sub-environment, and a step costs no Python per episode."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.codec import value_at
from sa_control.core.policies.flat import Flat, as_numpy
from sa_control.core.policies.normaliser import BatchObserver
from sa_control.core.policies.parameterisation import BatchedPolicy, Parameterisation
from sa_control.core.rollout import plain_reward
from sa_control.core.rollout.contract import ContractError
from sa_control.core.rollout.environments import EnvSource
from sa_control.core.rollout.episodes import Batch, Episode, Failure, Tally
from sa_control.core.rollout.partial_steps import PARTIAL_SHARE, partial_step, takes_partial_steps
from sa_control.core.rollout.recorder import EpisodeRecorder


class VectorPlayer:
    """Plays a vector environment in waves. Only each sub-environment's first episode after a reset counts."""

    def __init__(self, source: EnvSource, parameterisation: Parameterisation, tally: Tally, env: Any) -> None:
        self._source = source
        self.parameterisation = parameterisation
        self._tally = tally
        self._env = env
        self._width: int = env.num_envs
        inner = getattr(env, "unwrapped", env)
        mode = getattr(inner, "autoreset_mode", None) or getattr(env, "metadata", {}).get("autoreset_mode")
        self._autoreset = getattr(mode, "value", mode) or "NextStep"
        self._takes_seed_list = True if hasattr(inner, "env_fns") else None  # Gymnasium's own do; others are tried
        self._steps_partially = takes_partial_steps(env)
        self._has_reward_wrapper = plain_reward.has_reward_wrapper(env)

    def play(self, batch: Batch) -> list[Episode]:
        waves = (batch.part(slice(first, first + self._width)) for first in range(0, len(batch.seeds), self._width))
        with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is reported with its seed
            return [episode for wave in waves for episode in self._play_wave(wave)]

    def close(self) -> None:
        if self._env is not None and not self._source.is_instance:
            env = self._env
            self._env = None
            with contextlib.suppress(Exception):
                env.close()

    def _play_wave(self, batch: Batch) -> list[Episode]:
        self._env = self._source.make_copy() if self._env is None else self._env
        count = len(batch.seeds)
        parameterisation = self.parameterisation
        recorder = EpisodeRecorder(parameterisation, self._width, batch.specs, batch.trace, metrics=batch.metrics)
        recorder.end(np.arange(self._width) >= count, terminated=False)
        observer = BatchObserver(self._width, Flat(parameterisation.spaces.observation).size, parameterisation.features)
        start = None
        is_changed = self._has_reward_wrapper
        taps: list[plain_reward.Tap] = []
        try:
            with (
                _exact_infos(self._env, recorder.watched_keys),
                plain_reward.tapped(plain_reward.to_tap(self._env)) as taps,
            ):
                start = self._reset(batch.seeds)
                self._step_until_done(batch, recorder, observer, *start)
            is_changed |= bool(taps) and plain_reward.is_changed(recorder.rewards, taps)
        except Exception as error:
            self.close()
            if start is None:
                return self._after_failed_reset(batch, error)
            recorder.fail_all(error)
        has_normaliser = parameterisation.defaults.side_by_side  # as only a network has
        episodes = recorder.episodes(observer.finish(recorder.lengths, count) if has_normaliser else [None] * count)
        return [plain_reward.as_changed(each, taps) for each in episodes] if is_changed else episodes

    def _reset(self, seeds: list[int]) -> tuple[Any, Any]:
        def reset(seed: int | list[int]) -> tuple[Any, Any]:
            return self._env.reset(seed=seed, **self._source.reset_arguments())

        self._tally.resets += self._width
        seed_list = seeds + seeds[:1] * (self._width - len(seeds))
        if self._takes_seed_list is None:
            with contextlib.suppress(Exception):
                start = reset(seed_list)
                self._takes_seed_list = True
                return start
            reset(seeds[0])  # many simulators have one generator, and so take one seed
            self._takes_seed_list = False
            with contextlib.suppress(Exception):  # that seed is sound, so only the list can now be at fault
                reset(seeds[:1] * self._width)
                self._takes_seed_list = True
        return reset(seed_list if self._takes_seed_list else seeds[0])

    def _after_failed_reset(self, batch: Batch, error: Exception) -> list[Episode]:
        """Play each half alone, so that only the episodes whose own seed fails are lost."""
        if len(set(batch.seeds)) == 1 or not self._takes_seed_list:
            return [Episode.failed(Failure.of(error))] * len(batch.seeds)
        half = len(batch.seeds) // 2
        first = self._play_wave(batch.part(slice(half)))
        left = batch.step_limit - sum(len(episode.rewards) for episode in first)
        return first + self._play_wave(batch.part(slice(half, None), step_limit=left))

    def _step_until_done(
        self, batch: Batch, recorder: EpisodeRecorder, observer: BatchObserver, observations: Any, info: Any
    ) -> None:
        env = self._env
        width = self._width
        running = recorder.running
        everyone = np.ones(self._width, dtype=bool)
        flats = seen_flat, done_flat = Flat(self.parameterisation.spaces[0]), Flat(self.parameterisation.spaces[1])
        policy = self._policy(batch, recorder)
        _check_rows(observations, seen_flat, width)
        seen = seen_flat.pack_batch(observations, width)
        info = _columns(info)
        over = ~everyone
        steps_left = batch.step_limit
        self._check_finite(seen, recorder)
        while True:
            observer.add(seen, recorder.lengths)
            recorder.observations += [seen] if batch.trace else []
            active = np.count_nonzero(running)
            if len(recorder.rewards) == batch.horizon or not 0 < active <= steps_left:
                return
            if recorder.masks is not None:
                recorder.add_masks(everyone, info, env)
            if self._autoreset == "Disabled" and over.any():
                options = {**self._source.reset_arguments().get("options", {}), "reset_mask": over}
                fresh_info = _columns(env.reset(options=options)[1])
                if recorder.masks is not None:
                    recorder.add_masks(over, fresh_info, env)
            actions = policy(seen, recorder.masks)
            steps_left = steps_left - active
            actions = actions if batch.pulse is None else batch.pulse.added_to(actions, len(recorder.rewards))
            recorder.actions += [actions] if batch.trace else []
            recorder.rewards.append(np.zeros(width))  # a step that raises is still a step
            if self._steps_partially and active < PARTIAL_SHARE * width:
                seen, rewards, terminated, truncated, info = partial_step(env, flats, seen, actions, running)
                over = over & running  # the others are not stepped, and so not reset
            else:
                observations, rewards, terminated, truncated, info = env.step(done_flat.unpack_batch(actions))
                seen = seen_flat.pack_batch(observations, width)
            recorder.rewards[-1][:] = as_numpy(rewards).reshape(width)
            terminated = as_numpy(terminated).reshape(width)
            was_over = over
            over = np.logical_or(terminated, as_numpy(truncated).reshape(width))
            info = _columns(info)
            self._tally.resets += int(np.count_nonzero(over if self._autoreset == "SameStep" else was_over))
            ending = over & running
            if "final_info" in info:  # in same-step mode the rest of `info`, and `seen`, are of the next episode
                recorder.add_infos(ending, _columns(info["final_info"]))
            if info:
                recorder.add_infos(running & ~ending if "final_info" in info else running, info)
            for row in np.flatnonzero(ending) if "final_obs" in info else ():
                seen[row] = seen_flat.pack(info["final_obs"][row])
            self._check_finite(seen, recorder)
            if np.count_nonzero(ending):  # which is quicker than any()
                recorder.end(ending, terminated[ending])

    def _check_finite(self, seen: Array, recorder: EpisodeRecorder) -> None:
        """End a controller's episode at an observation that is not finite. A network's moments show it later."""
        if not self.parameterisation.defaults.side_by_side:
            for row in np.flatnonzero(~np.isfinite(seen).all(axis=1)).tolist():
                recorder.fail(row, FloatingPointError(f"An observation is not finite: {seen[row]}."))

    def _policy(self, batch: Batch, recorder: EpisodeRecorder) -> BatchedPolicy:
        if batch.script is not None:
            rows = iter(batch.script)
            return lambda *_: np.tile(next(rows), (self._width, 1))
        filled = batch.part(np.where(recorder.running, np.arange(self._width), 0))  # spare rows follow the first
        return self.parameterisation.batched_policy(filled.thetas, filled.normaliser, recorder.fail, filled.noise())


def _check_rows(observations: Any, flat: Flat, width: int) -> None:
    for leaf in flat.leaves:
        shape = as_numpy(value_at(observations, leaf.path)).shape
        if math.prod(shape) != width * math.prod(leaf.space["shape"]) and shape[:1] != (width,):
            raise ContractError(
                f"The vector environment has num_envs = {width}, but its observations have shape {shape}. Each call "
                "must answer for all the sub-environments: for an asynchronous pool, set batch_size to num_envs."
            )


def _columns(info: Any) -> Mapping[str, Any]:
    """Return a vector environment's `info` as a column for each key, also if it is a dict for each row, or None."""
    if info is None or isinstance(info, (dict, Mapping)):
        return info or {}
    columns: dict[str, Any] = {}
    for row, own in enumerate(info):
        for key, value in (own or {}).items():
            columns.setdefault(key, np.full(len(info), None))[row] = value
            columns.setdefault(f"_{key}", np.zeros(len(info), dtype=bool))[row] = value is not None
    return columns


@contextlib.contextmanager
def _exact_infos(env: Any, watched_keys: Collection[str]) -> Iterator[None]:
    """Keep Gymnasium from spoiling `info` while it gathers that of the sub-environments.

    It types each column by the first value, so an int 0 would truncate the others' 0.68, and None would become NaN.
    """
    inner = getattr(env, "unwrapped", env)
    if not hasattr(inner, "env_fns") or "_add_info" in vars(inner):
        yield
        return
    gather = inner._add_info

    def gather_exactly(columns: Any, info: Any, row: int) -> Any:
        given = {key: value for key, value in (info or {}).items() if value is not None}
        for key in given.keys() & watched_keys:
            with contextlib.suppress(TypeError, ValueError):  # the recorder names a value that is no number
                given[key] = as_numpy(given[key]).astype(float)
        return gather(columns, given, row)

    inner._add_info = gather_exactly
    try:
        yield
    finally:
        del inner._add_info
