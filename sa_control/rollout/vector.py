"""Playing a batched simulator: each episode has its own sub-environment, and a step costs no Python per episode."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from sa_control.common.arrays import Array
from sa_control.policies.flat import Flat, as_numpy
from sa_control.policies.normaliser import BatchMoments, Moments
from sa_control.policies.parameterisation import BatchedPolicy, Parameterisation, Trace
from sa_control.rollout.contract import ContractError
from sa_control.rollout.environments import EnvSource
from sa_control.rollout.episodes import Batch, Ending, Episode, Failure, checked_total
from sa_control.rollout.watcher import NO_MASK, violation_of


class VectorPlayer:
    """The `Player` of a vector environment. It plays in waves, each of which begins with a reset of them all."""

    def __init__(self, source: EnvSource, parameterisation: Parameterisation, env: Any) -> None:
        self._source, self.parameterisation, self._env = source, parameterisation, env
        self._width: int = env.num_envs
        self._takes_seed_list = True

    def play(self, batch: Batch) -> list[Episode]:
        episodes: list[Episode] = []
        for first in range(0, len(batch.seeds), self._width):
            part = batch.part(list(range(first, min(first + self._width, len(batch.seeds)))))
            self._env = self._source.make_copy() if self._env is None else self._env
            wave = _Wave(self._env, self.parameterisation, part)
            try:
                with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is reported with its seed
                    wave.play(*self._reset(part.seeds), self._source.reset_arguments)
                    episodes += wave.episodes()
            except Exception as error:  # one call serves them all, so they all fail
                episodes += [Episode.failed(Failure.of(error), wave.steps)] * len(part.seeds)
                self.close()
        return episodes

    def close(self) -> None:
        if self._env is not None and not self._source.is_instance:
            env, self._env = self._env, None
            with contextlib.suppress(Exception):
                env.close()

    def _reset(self, seeds: list[int]) -> tuple[Any, Any]:
        if self._takes_seed_list:
            try:
                spare = [seeds[0]] * (self._width - len(seeds))
                return self._env.reset(seed=seeds + spare, **self._source.reset_arguments())
            except Exception:  # many batched simulators have one generator; any other error comes again below
                self._takes_seed_list = False
        return self._env.reset(seed=seeds[0], **self._source.reset_arguments())


class _Wave:
    """The first episode of each sub-environment. What a sub-environment does after that is ignored."""

    def __init__(self, env: Any, parameterisation: Parameterisation, batch: Batch) -> None:
        self._env, self._parameterisation, self._batch = env, parameterisation, batch
        self._count, self._width = len(batch.seeds), env.num_envs
        self._seen, self._done = Flat(parameterisation.spaces.observation), Flat(parameterisation.spaces.action)
        mode = getattr(env, "metadata", {}).get("autoreset_mode")
        self._needs_resets = getattr(mode, "value", mode) == "Disabled"
        self.steps = 0
        self._running = np.arange(self._width) < self._count
        self._lengths = np.full(self._width, batch.horizon)
        self._terminated = np.zeros(self._width, dtype=bool)
        self._rewards: list[Array] = []
        self._survival = np.zeros(self._width)
        self._violations = np.full((len(batch.specs), self._width), np.nan)
        self._info_keys: set[Any] = set()
        self._moments = BatchMoments(self._width, self._seen.size, parameterisation.features)
        self._broken = np.zeros(self._width, dtype=bool)  # a controller's action was NaN
        self._observations: list[Array] = []
        self._actions: list[Array] = []

    def play(self, observations: Any, info: Any, reset_arguments: Any) -> None:
        """From what `reset` returned, until every episode has ended."""
        env, batch, parameterisation, running = self._env, self._batch, self._parameterisation, self._running
        batched_policy, unpack, pack = self._batched_policy(), self._done.unpack_batch, self._seen.pack_batch
        seen, left = pack(observations, self._width), self._count
        self._record(seen, None)
        while left and self.steps < batch.horizon:
            actions = batched_policy(seen, self._masks(info) if parameterisation.uses_masks else None)
            if parameterisation.needs_code:
                self._broken |= running & np.isnan(actions).any(axis=1)
                actions = np.nan_to_num(actions)
            self.steps += 1
            observations, rewards, terminated, truncated, info = env.step(unpack(actions))
            self._rewards.append(as_numpy(rewards).astype(float).reshape(self._width))
            over = np.logical_or(as_numpy(terminated), as_numpy(truncated)).reshape(self._width)
            seen, ending = pack(observations, self._width), over & running
            if info:
                self._read_info(info, over)
            if ending.any():
                left -= self._end(ending, as_numpy(terminated).reshape(self._width), seen, info)
            self._record(seen, actions)
            if self._needs_resets and left and over.any():
                options = {**reset_arguments().get("options", {}), "reset_mask": over}
                _, fresh_info = env.reset(options=options)
                info = info or fresh_info

    def _batched_policy(self) -> BatchedPolicy:
        batch, parameterisation = self._batch, self._parameterisation
        if batch.script is not None:
            rows = iter(batch.script)
            return lambda *_: np.tile(next(rows), (self._width, 1))
        own = np.where(self._running, np.arange(self._width), 0)  # spare sub-environments follow the first
        thetas, seeds = batch.thetas[own], [batch.seeds[index] for index in own]
        if batch.explore:
            return parameterisation.exploring_batched_policy(np.zeros_like(thetas), None, seeds, 1.0)
        if batch.action_noise:
            return parameterisation.exploring_batched_policy(thetas, batch.normaliser, seeds, batch.action_noise)
        return parameterisation.batched_policy(thetas, batch.normaliser)

    def _record(self, seen: Array, actions: Array | None) -> None:
        self._moments.add(seen, self._lengths)
        if self._batch.trace:
            self._observations.append(seen[: self._count])
            self._actions += [] if actions is None else [actions[: self._count]]

    def _end(self, ending: Any, terminated: Any, seen: Array, info: Any) -> int:
        """Note the episodes that have just ended, and count them."""
        self._lengths[ending], self._terminated[ending], self._running[ending] = self.steps, terminated[ending], False
        if info and "final_obs" in info:  # in same-step mode, `seen` is already of the next episode
            for index in np.flatnonzero(ending):
                seen[index] = self._seen.pack(info["final_obs"][index])
        return int(np.count_nonzero(ending))

    def _read_info(self, info: Mapping[str, Any], over: Any) -> None:
        sources = [(info, self._running)]
        if isinstance(info.get("final_info"), Mapping):  # in same-step mode, the rest of `info` is the reset's
            sources = [(info, self._running & ~over), (info["final_info"], self._running & over)]
        for source, wanted in sources:
            if "reward_survive" in source:
                reported = wanted & source.get("_reward_survive", True)
                self._survival += np.where(reported, as_numpy(source["reward_survive"]), 0.0)
            for worst, spec in zip(self._violations, self._batch.specs, strict=True):
                self._info_keys.update(source)
                if spec.name in source:
                    reported = np.flatnonzero(wanted & source.get(f"_{spec.name}", True))
                    violations = violation_of(spec, as_numpy(source[spec.name])[reported])
                    worst[reported] = np.fmax(worst[reported], violations.max(axis=tuple(range(1, violations.ndim))))

    def _masks(self, info: Any) -> Any:
        inner = getattr(self._env, "unwrapped", self._env)
        try:
            if info and "action_mask" in info:
                masks = info["action_mask"]
            else:
                masks = inner.action_masks() if hasattr(inner, "action_masks") else inner.call("action_masks")
        except AttributeError:
            raise ContractError(NO_MASK) from None
        if isinstance(masks, tuple) or as_numpy(masks).dtype.kind == "O":  # a tuple of masks for each
            known = next(np.hstack(mask) for mask in masks if mask is not None)
            masks = [known if mask is None else np.hstack(mask) for mask in masks]
        return as_numpy(masks).reshape(self._width, -1).astype(bool)

    def episodes(self) -> list[Episode]:
        """One for each θ of the batch."""
        rewards = np.ascontiguousarray(np.array(self._rewards).T)
        observations, actions = np.array(self._observations), np.array(self._actions)
        keys = tuple(sorted(str(key) for key in self._info_keys if not str(key).startswith(("_", "final_"))))
        lengths, all_moments = self._lengths.tolist(), self._moments.finish(self._lengths)
        is_finite = np.isfinite(all_moments.squares).all(axis=1) & ~self._broken
        episodes = []
        for index, steps in enumerate(lengths[: self._count]):
            own = rewards[index, :steps]
            try:
                total = checked_total(own)
                if not is_finite[index]:
                    raise FloatingPointError("An observation or a controller's action is not finite.")
            except FloatingPointError as error:
                episodes.append(Episode.failed(Failure.of(error), steps))
                continue
            ending: Ending = "cut" if self._running[index] else "terminated" if self._terminated[index] else "truncated"
            moments = Moments(steps + 1, all_moments.mean[index], all_moments.squares[index])
            trace = Trace(observations[: steps + 1, index], actions[:steps, index]) if self._batch.trace else None
            violations = self._violations[:, index] if self._batch.specs else None
            survival = float(self._survival[index])
            used = moments if self._parameterisation.defaults.side_by_side else None
            episodes.append(Episode(own, total, survival, ending, used, None, trace, violations, keys))
        return episodes
