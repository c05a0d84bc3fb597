"""Whether wrappers have changed the reward, after which a registered threshold and a survival bonus no longer fit it.

Any wrapper with a `step` of its own may do so, and only in some episodes. So the inner reward is added up beside it.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from sa_control.core.policies.flat import as_numpy
from sa_control.core.rollout.environments import layers_of, remote_wrappers
from sa_control.core.rollout.episodes import Episode
from sa_control.core.rollout.recorder import SURVIVAL_BONUS

_ROUNDING_OF_REWARDS = 1e-6  # of the rewards' sizes, since a wrapper may turn them into float32


class Tap:
    """Stands in for an inner environment's `step`. It is no closure, so a copy of the environment gets its own."""

    def __init__(self, step: Any) -> None:
        self._step = step
        self.total = 0.0
        self.has_bonus = False  # for survival

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        result = self._step(*arguments, **keywords)
        try:
            reward = result[1]
            self.total += reward if isinstance(reward, float) else float(as_numpy(reward).sum())  # which is slower
            self.has_bonus |= SURVIVAL_BONUS in (result[-1] or ())
        except (TypeError, ValueError, LookupError):  # it is a wrapper that makes one number of it
            self.total = math.nan
        return result


def has_reward_wrapper(env: Any) -> bool:
    """Return whether a wrapper is made to change the reward, or is in another process and so cannot be watched."""
    kinds = gym.RewardWrapper, gym.vector.VectorRewardWrapper
    names = remote_wrappers(env)
    return any(isinstance(layer, kinds) for layer in layers_of(env)) or not all(map(_is_harmless, names))


def _is_harmless(name: str) -> bool:
    """Return whether a wrapper of this name is Gymnasium's own, and leaves the return alone."""
    return name in gym.wrappers.__all__ and "Reward" not in name


def to_tap(env: Any) -> list[Any]:
    """Return the inner environments whose reward some wrapper may change."""
    batch = getattr(env, "unwrapped", env)
    if isinstance(batch, gym.vector.SyncVectorEnv) and any(map(to_tap, batch.envs)):
        return [each.unwrapped for each in batch.envs]
    wrappers = [layer for layer in layers_of(env) if isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper)]
    return [batch] if batch is not env and any(map(_has_own_step, wrappers)) else []


def _has_own_step(wrapper: Any) -> bool:
    name = type(wrapper).__name__
    is_gymnasiums = type(wrapper).step.__module__.startswith("gymnasium.")
    return not is_gymnasiums or "Reward" in name or isinstance(wrapper, gym.RewardWrapper)


@contextlib.contextmanager
def tapped(envs: Sequence[Any]) -> Iterator[list[Tap]]:
    """Add up the rewards of these inner environments, and then leave them as they were."""
    with contextlib.ExitStack() as undo:
        taps = [Tap(env.step) for env in envs]
        for env, tap in zip(envs, taps, strict=True):
            if "step" in vars(env):
                undo.callback(setattr, env, "step", env.step)
            else:
                undo.callback(delattr, env, "step")
            env.step = tap
        yield taps


def is_changed(rewards: Any, taps: Sequence[Tap]) -> bool:
    """Return whether the rewards add up to something else than the inner ones."""
    return not abs(np.sum(rewards) - sum(tap.total for tap in taps)) <= _ROUNDING_OF_REWARDS * np.abs(rewards).sum()


def as_changed(episode: Episode, taps: Sequence[Tap]) -> Episode:
    """Mark an episode whose reward a wrapper has changed.

    Its survival bonus is kept only if that wrapper reported it.
    """
    is_wrappers_own = bool(taps) and not any(tap.has_bonus for tap in taps)
    return episode._replace(has_plain_reward=False, survival=episode.survival if is_wrappers_own else 0.0)
