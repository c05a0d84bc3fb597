"""Where environments come from: an id, a function or an instance."""

from __future__ import annotations

import contextlib
import json
import os
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

import sa_envs  # noqa: F401  (registers the SA/ ids)
from sa_control.common.errors import UsageError, missing_extra, unknown
from sa_control.common.imports import import_user_module

_EXTRAS = {"box2d": "box2d", "mujoco": "mujoco"}


class EnvSource:
    def __init__(self, env: Any, kwargs: Mapping[str, Any] | None, max_episode_steps: int | None) -> None:
        self._kwargs, self._max_episode_steps = dict(kwargs or {}), max_episode_steps
        self.id = env if isinstance(env, str) else None
        self.is_instance = not isinstance(env, type) and hasattr(env, "step") and hasattr(env, "reset")
        if isinstance(env, gym.vector.VectorEnv) or (self.is_instance and hasattr(env, "num_envs")):
            raise UsageError("env is a vector environment. Give a single one, and set workers for parallel episodes.")
        if self.is_instance and self._kwargs:
            raise UsageError("env_kwargs cannot change an environment that is already made. Give its id or a function.")
        if not (self.id is not None or self.is_instance or callable(env)):
            raise UsageError(f"env must be an id such as 'CartPole-v1', a function or an environment, not {env!r}.")
        self._env: Any = env if self.id is None else _find(env)

    def make(self, **more: Any) -> Any:
        if self.is_instance:
            return self._env
        kwargs = {**self._kwargs, **more}
        try:
            if self.id is None:
                env = self._env(**kwargs)
            else:
                env = gym.make(self._env, **{"disable_env_checker": True, **self._limit(), **kwargs})
        except (gym.error.DependencyNotInstalled, ImportError) as error:
            for word, extra in _EXTRAS.items():
                if word in f"{error} {getattr(self._env, 'entry_point', '')}".lower() and "deprecated" not in str(
                    error
                ):
                    raise missing_extra(self.id or "This environment", extra) from error
            raise UsageError(f"Cannot make {self.id or 'the environment'}: {error}") from error
        except (TypeError, ValueError, LookupError, AssertionError, OSError) as error:
            if not self._kwargs:
                raise
            cause = str(error).partition(" was raised from the environment creator")[0]
            raise UsageError(f"The environment refused env_kwargs {self._kwargs}: {cause}") from error
        if not all(hasattr(env, name) for name in ("step", "reset", "observation_space", "action_space")):
            raise UsageError(f"The env function must return a Gymnasium environment, not {env!r}.")
        return env

    def make_copy(self) -> Any:
        """MuJoCo would print a model's warnings again for every copy."""
        mujoco = sys.modules.get("mujoco")
        if mujoco is None or mujoco.get_mju_user_warning() is not None:
            return self.make()
        mujoco.set_mju_user_warning(lambda _: None)
        try:
            return self.make()
        finally:
            mujoco.set_mju_user_warning(None)

    def origin(self, env: Any) -> dict[str, Any]:
        """The id and kwargs that would make `env` again, or nothing if a file cannot say them."""
        name, kwargs = self.id, self._kwargs
        if name is None:
            spec = getattr(env, "spec", None)
            if spec is None or spec.additional_wrappers or spec.id not in gym.registry:
                return {}
            registered = gym.registry[spec.id].kwargs
            name, kwargs = (
                spec.id,
                {key: value for key, value in spec.kwargs.items() if registered.get(key) is not value},
            )
        try:
            plain = json.loads(json.dumps(kwargs, default=lambda value: value.tolist(), allow_nan=False))
        except (TypeError, ValueError, AttributeError):
            return {}
        return {"env": name, "env_kwargs": plain}

    def _limit(self) -> dict[str, int]:
        return {"max_episode_steps": self._max_episode_steps} if self._max_episode_steps else {}


def _find(name: str) -> EnvSpec:
    module, _, env_id = name.strip().rpartition(":")
    if module:
        import_user_module(module)
    if env_id in gym.registry:
        return _portable(gym.registry[env_id])
    versions = [spec for spec in gym.registry.values() if spec.id.rpartition("-v")[0] == env_id]
    if versions:
        return _portable(max(versions, key=lambda spec: spec.version or 0))
    error = unknown("environment", env_id, gym.registry)
    if "Did you mean" not in str(error):
        error = UsageError(f"Unknown environment {env_id!r}. For your own, write module:{env_id} to import it first.")
    raise error


def _portable(spec: EnvSpec) -> EnvSpec:
    """Another process cannot look a class up in this one's `__main__`, but it can be sent one."""
    if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
        creator: Any = load_env_creator(spec.entry_point)
        return replace(spec, entry_point=creator)
    return spec


def time_limit(env: Any) -> int | None:
    limits = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env
    return min(limits, default=None)


def pack(value: Any) -> bytes:
    """`value` for another process, with the ids and the folder that only this one knows."""
    registered = []
    for spec in gym.registry.values():
        with contextlib.suppress(Exception):  # an id that cannot be sent may well not be needed
            registered.append((spec.id, cloudpickle.dumps(_portable(spec))))
    try:
        return cloudpickle.dumps((os.getpid(), os.getcwd(), registered, cloudpickle.dumps(value)))
    except Exception as error:
        raise UsageError(
            f"The environment or controller cannot be sent to workers ({error}). Give a function that makes it "
            "from scratch, or set workers=1."
        ) from error


def unpack(payload: bytes) -> Any:
    sender, folder, registered, value = cloudpickle.loads(payload)
    if sender != os.getpid():
        if folder not in sys.path:
            sys.path.append(folder)
        for env_id, stored in registered:
            if env_id not in gym.registry:
                with contextlib.suppress(Exception):
                    spec = cloudpickle.loads(stored)  # which may import a module that registers it
                    gym.registry.setdefault(env_id, spec)
    return cloudpickle.loads(value)
