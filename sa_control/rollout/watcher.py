"""What only some episodes need at each step: a trace, the specs' values, and action masks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sa_control.common.arrays import Array
from sa_control.policies.flat import Flat, as_numpy
from sa_control.policies.parameterisation import LockstepPolicy, Parameterisation, Trace
from sa_control.rollout.contract import ContractError, Copy
from sa_control.rollout.episodes import Batch, Episode
from sa_control.rollout.specs import Spec

NO_MASK = "action_mask is on, but the environment has neither info['action_mask'] nor a method action_masks()."


def violation_of(spec: Spec, reported: Any) -> Array:
    """How far each reported number lies beyond the limit. NaN holds no limit, so it counts as infinitely far."""
    try:
        violations = spec.sign * (as_numpy(reported).astype(float) - spec.threshold)
    except (TypeError, ValueError):
        raise ContractError(f"info[{spec.name!r}] is {reported!r}, but a spec needs numbers.") from None
    return np.where(np.isnan(violations), np.inf, violations)


def mask_of(env: Any, info: Any) -> Any:
    """The actions that a single environment allows next."""
    if info and "action_mask" in info:
        return info["action_mask"]
    try:
        method = env.get_wrapper_attr("action_masks")
    except AttributeError:
        method = getattr(env, "action_masks", None)
    if method is None:
        raise ContractError(NO_MASK)
    return method()


class Watcher:
    """Follows one episode of a single environment."""

    def __init__(self, parameterisation: Parameterisation, batch: Batch, env: Any, index: int) -> None:
        self._env, self._index = env, index
        self._specs, self._traces, self._uses_masks = batch.specs, batch.trace, parameterisation.uses_masks
        self._seen, self._done = Flat(parameterisation.spaces.observation), Flat(parameterisation.spaces.action)
        self._observations: list[Array] = []
        self._actions: list[Array] = []
        self._violations = [math.nan] * len(batch.specs)
        self._info_keys: set[Any] = set()
        self._reported: list[dict[int, float]] = [{} for _ in batch.specs]  # by step

    def after_reset(self, lockstep_policy: LockstepPolicy, observation: Any, info: Any) -> None:
        """Take what `reset` returned."""
        if self._traces:
            self._observations.append(self._seen.pack(observation))
        if self._uses_masks:
            lockstep_policy.allow(self._index, mask_of(self._env, info))

    def step(self, copy: Copy, lockstep_policy: LockstepPolicy, actions: Sequence[Any]) -> Any:
        """Step the environment, and return what it does."""
        if self._traces:
            self._actions.append(self._done.pack(actions[self._index]))  # before the environment can change it
        result = observation, _, terminated, truncated, info = copy.step(actions[self._index])
        if self._traces:
            self._observations.append(self._seen.pack(observation))
        if self._uses_masks and not (terminated or truncated):
            lockstep_policy.allow(self._index, mask_of(self._env, info))
        if self._specs and info:
            self._check_specs(info)
        return result

    def added_to(self, episode: Episode) -> Episode:
        """The episode with what was watched."""
        if self._traces:
            steps = range(len(self._actions))
            reported = tuple(np.array([values.get(step, math.nan) for step in steps]) for values in self._reported)
            trace = Trace(np.array(self._observations), np.array(self._actions))
            episode = episode._replace(trace=trace, reported=reported)
        if self._specs:
            keys = tuple(sorted(map(str, self._info_keys))) if np.isnan(self._violations).any() else ()
            episode = episode._replace(violations=np.array(self._violations), info_keys=keys)
        return episode

    def _check_specs(self, info: Any) -> None:
        self._info_keys.update(info)
        for number, spec in enumerate(self._specs):
            if (reported := info.get(spec.name)) is not None:
                violations = float(violation_of(spec, reported).max(initial=-math.inf))
                if self._traces:
                    self._reported[number][len(self._actions) - 1] = spec.value(violations)
                if not violations <= self._violations[number]:  # which is also so for the first one
                    self._violations[number] = violations
