"""Where environments come from: an id, a function or an instance."""

from __future__ import annotations

import inspect
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

import sa_envs  # noqa: F401  (registers the SA/ ids)
from sa_control.core.common.errors import UsageError, missing_extra, nearest, unknown
from sa_control.core.common.imports import import_user_module, importable
from sa_control.core.common.values import is_storable, own_copy
from sa_control.core.common.withholding import without_secrets
from sa_control.core.policies.spaces import Spaces, spaces_of

_EXTRAS = {"Box2D": "box2d", "mujoco": "mujoco", "fmpy": "fmu"}  # by the module that is missing
_EXTRAS_OF_FAMILIES = {"gymnasium.envs.box2d": "box2d", "gymnasium.envs.mujoco": "mujoco"}
_REPEATING_WRAPPERS = {
    "RepeatAction": "num_repeats",
    "MaxAndSkipObservation": "_skip",
}  # Gymnasium's, with their counts

_making = threading.RLock()  # MuJoCo can abort the process if two threads load a model at once


class EnvSource:
    """Makes copies of one environment."""

    def __init__(
        self,
        env: Any,
        kwargs: Mapping[str, Any] | None = None,
        max_episode_steps: int | None = None,
        reset_options: Mapping[str, Any] | None = None,
        vector: int | None = None,
    ) -> None:
        self.kwargs = dict(kwargs or {})
        self._max_episode_steps = max_episode_steps
        self._vector = vector
        self._reset_options = reset_options
        self.id = env if isinstance(env, str) else None
        self.folder = os.getcwd() if self.id and ":" in self.id else None  # where its module's neighbours are
        self.is_instance = not isinstance(env, type) and hasattr(env, "step") and hasattr(env, "reset")
        if self.is_instance and (self.kwargs or vector):
            raise UsageError(
                "env_kwargs, variants and vector cannot change an environment that is already made. Give its id or a "
                "function."
            )
        if not (self.id is not None or self.is_instance or callable(env)):
            raise UsageError(f"env must be an id such as 'CartPole-v1', a function or an environment, not {env!r}.")
        self._env: Any = env if self.id is None else _find(env)
        self.is_only_batched = self.id is not None and self._env.entry_point is None
        if self.is_only_batched and not vector:
            raise UsageError(f"{self.id} exists only as a vector environment. Give its size with vector (--vector).")

    @property
    def maker(self) -> Any:
        """Return the function or class that makes a copy, or else the instance or an entry point's name."""
        return self._env if self.id is None else self._env.entry_point

    def reset_arguments(self) -> dict[str, Any]:
        """Return the keywords of every reset, but for the seed."""
        return {"options": own_copy(dict(self._reset_options))} if self._reset_options else {}

    def make(self, **more: Any) -> Any:
        """Make a new copy, with `more` added to the kwargs. An instance cannot be copied, so it is returned itself."""
        with _making:
            env = self._env if self.is_instance else self._made({**self.kwargs, **more})
        if hasattr(env, "possible_agents") and callable(getattr(env, "action_space", None)):
            raise UsageError(
                "This is a multi-agent (PettingZoo) environment. Wrap it as one Gymnasium environment, with Dict "
                "spaces over the agents and one reward."
            )
        if not all(hasattr(env, name) for name in ("step", "reset", "observation_space", "action_space")):
            raise UsageError(f"The env function must return a Gymnasium environment, not {env!r}.")
        if is_batched(env) and not hasattr(env, "single_action_space"):
            raise UsageError(
                f"{type(env).__name__} is a vector environment, but not Gymnasium's. Give a gymnasium.vector.VectorEnv "
                "or a single environment."
            )
        if is_batched(env) and self._vector and self.id is None:
            raise UsageError("The env function already makes a vector environment. Leave vector out.")
        return env

    def make_copy(self) -> Any:
        """Make a copy quietly, since MuJoCo would print a model's warnings again for every copy."""
        mujoco = sys.modules.get("mujoco")
        if mujoco is None or mujoco.get_mju_user_warning() is not None:
            return self.make()
        mujoco.set_mju_user_warning(lambda _: None)
        try:
            return self.make()
        finally:
            mujoco.set_mju_user_warning(None)

    def origin(self, env: Any) -> dict[str, Any]:
        """Return the id and kwargs that would make `env` again, as far as its spec and a file can say."""
        name = self.id
        kwargs = self.kwargs
        if name is None:
            spec = getattr(env, "spec", None)
            if is_batched(env) or not isinstance(spec, EnvSpec) or spec.additional_wrappers:
                return {}
            if spec.id not in gym.registry:
                return {}
            name = spec.id
            registered = gym.registry[spec.id].kwargs
            kwargs = {key: value for key, value in spec.kwargs.items() if registered.get(key) is not value}
        return {"env": name, "env_kwargs": own_copy(kwargs)} if is_storable(kwargs) else {}

    def _made(self, kwargs: dict[str, Any]) -> Any:
        try:
            with importable(self.folder):
                return self._call({key: own_copy(value) for key, value in kwargs.items()})
        except (gym.error.DependencyNotInstalled, ImportError) as error:
            if extra := _missing_extra(error, str(getattr(self._env, "entry_point", ""))):
                raise missing_extra(self.id or "This environment", extra) from error
            raise UsageError(f"Cannot make {self.id or 'the environment'}: {error}") from error
        except (TypeError, ValueError, LookupError, AssertionError, OSError) as error:
            cause = str(error).partition(" was raised from the environment creator")[0]
            if self.kwargs:
                raise UsageError(
                    f"The environment refused env_kwargs {without_secrets(self.kwargs)}: {cause}"
                ) from error
            if str(getattr(self._env, "entry_point", "")).startswith("sa_envs."):
                raise UsageError(f"{self.id} needs env_kwargs (--env-kwargs): {cause}") from error
            raise

    def _call(self, kwargs: dict[str, Any]) -> Any:
        """Without a batched simulator of its own, `vector` needs only single copies, which are played in lockstep."""
        if self.id is None:
            return self._env(**kwargs)
        limit: dict[str, Any] = {"max_episode_steps": self._max_episode_steps} if self._max_episode_steps else {}
        if self._vector and self._env.vector_entry_point is not None and not self._env.additional_wrappers:
            return gym.make_vec(self._env, self._vector, **limit | kwargs)
        return gym.make(self._env, **{"disable_env_checker": True, **limit, **kwargs})


def _missing_extra(error: BaseException, entry_point: str) -> str | None:
    """Return the extra that would mend this error, if any would."""
    cause = error.__cause__ if isinstance(error.__cause__, ImportError) else error
    if not isinstance(cause, ModuleNotFoundError):
        return None
    for family, extra in _EXTRAS_OF_FAMILIES.items():
        if entry_point.startswith(family):
            return extra
    return _EXTRAS.get(str(cause.name).partition(".")[0])


def maker_name(env: Any) -> str | None:
    """Return the name of the class or function that makes an environment. A lambda has none."""
    name = getattr(env, "__name__", "") if isinstance(env, type) or inspect.isfunction(env) else ""
    return name if name.isidentifier() else None


def plain_id(name: str) -> str:
    """Return an id without its `module:` prefix."""
    return name.strip().rpartition(":")[2]


def versioned_id(name: str, stored: str | None = None) -> str:
    """Return an id with its version. A bare id takes that of the `stored` one if it is the same, or else the latest."""
    if stored is not None and plain_id(stored).rpartition("-v")[0] == plain_id(name):
        return name.strip() + plain_id(stored).removeprefix(plain_id(name))
    return name.strip() + _find(name).id.removeprefix(plain_id(name))


def _find(name: str) -> EnvSpec:
    module, _, env_id = name.strip().rpartition(":")
    if module:
        import_user_module(module)
    if env_id in gym.registry:
        return portable(gym.registry[env_id])
    versions = [spec for spec in gym.registry.values() if spec.id.rpartition("-v")[0] == env_id]
    if versions:
        return portable(max(versions, key=lambda spec: spec.version or 0))
    own = f"For your own, write module:{env_id} to import it first."
    if nearest(env_id, gym.registry):
        raise UsageError(f"{unknown('environment', env_id, gym.registry)} {own}")
    raise UsageError(f"Unknown environment {env_id!r}. {own}")


def portable(spec: EnvSpec) -> EnvSpec:
    """Return a spec for another process, which cannot look a class up in this one's `__main__`."""
    if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
        creator: Any = load_env_creator(spec.entry_point)
        return replace(spec, entry_point=creator)
    return spec


def is_batched(env: Any) -> bool:
    """Return whether it steps many sub-environments at once."""
    return isinstance(env, gym.vector.VectorEnv) or (hasattr(env, "num_envs") and not isinstance(env, gym.Env))


def one_of(env: Any) -> Any:
    """Return the environment to ask about its time limit, `dt` and metadata: a batch's first, if it has one."""
    return getattr(env.unwrapped, "envs", [env])[0] if is_batched(env) and hasattr(env, "unwrapped") else env


def spaces_in(env: Any) -> Spaces:
    """Return the spaces of one episode."""
    if is_batched(env):
        return spaces_of(env.single_observation_space, env.single_action_space)
    return spaces_of(env.observation_space, env.action_space)


def layers_of(env: Any) -> Iterator[Any]:
    """Yield an environment's wrappers from the outside in, and go on into a batch's first sub-environment."""
    while env is not None:
        yield env
        members = getattr(env, "__dict__", {})
        env = members["envs"][0] if is_batched(env) and members.get("envs") else members.get("env")


def safety_of(env: Any) -> Callable[[], Any] | None:
    """Return the `make_safe` of the environment's outermost layer that has one without arguments.

    One that needs them is something else, such as a filter of actions.
    """
    return next((method for method in named_make_safe(env) if not _needs_arguments(method)), None)


def named_make_safe(env: Any) -> list[Callable[..., Any]]:
    """Return each layer's method of that name, from the outside in."""
    return list(filter(callable, (getattr(layer, "make_safe", None) for layer in layers_of(env))))


def _needs_arguments(method: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(method, follow_wrapped=False)  # a decorator may supply some
    except (TypeError, ValueError):  # a compiled method has none; nor has one in Python that lacks `self`
        return inspect.isfunction(getattr(method, "__func__", None))
    try:
        signature.bind()
    except TypeError:
        return True
    return False


def remote_wrappers(env: Any) -> list[str]:
    """Return the names of the wrappers around sub-environments that are in other processes."""
    batch = getattr(env, "unwrapped", env)
    if not isinstance(batch, gym.vector.AsyncVectorEnv):
        return []
    nested = re.match(r"(<\w+)*", batch.call("__str__")[0])  # as in <TimeLimit<PendulumEnv<Pendulum-v1>>>
    names = nested[0].split("<")[1:] if nested else []
    return names[:-2] if batch.call("spec")[0] is not None else names[:-1]


def normalising_wrapper(env: Any) -> str | None:
    """Return the name of a Normalize* wrapper of observations or rewards, if the environment has one."""
    layers = [layer for layer in layers_of(env) if not isinstance(layer, gym.ActionWrapper)]
    names = [*(type(layer).__name__ for layer in layers), *remote_wrappers(env)]
    return next((name for name in names if name.startswith("Normalize")), None)


def sampling_period(env: Any) -> float | None:
    """Return the time between two of the policy's actions, if the environment or a wrapper has a `dt`."""
    repeats = 1
    for layer in layers_of(env):
        dt = getattr(layer, "dt", None)
        if dt is None and isinstance(layer, gym.vector.AsyncVectorEnv) and layer.call("has_wrapper_attr", "dt")[0]:
            dt = layer.get_attr("dt")[0]
        if dt is not None:
            try:
                return repeats * float(dt) if float(dt) > 0 else None
            except (TypeError, ValueError):
                return None
        if attribute := _REPEATING_WRAPPERS.get(type(layer).__name__):
            repeats *= getattr(layer, attribute, 1)
    return None


def time_limit(env: Any) -> int | None:
    """Return the steps after which the environment truncates an episode by itself, if it says."""
    env = one_of(env)
    limits = []
    if is_batched(env):
        return _batch_limit(env)
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env
    if declared := (getattr(env, "metadata", None) or {}).get("max_episode_steps"):
        limits.append(declared)
    return min(limits, default=None)


def _batch_limit(env: Any) -> int | None:
    """Return the time limit of a batch whose sub-environments cannot be reached. Its spec is asked last."""
    batch = getattr(env, "unwrapped", env)
    spec = getattr(env, "spec", None)
    declared = (getattr(env, "metadata", None) or {}).get("max_episode_steps")
    if isinstance(batch, gym.vector.AsyncVectorEnv):
        has_limit = batch.call("has_wrapper_attr", "_max_episode_steps")[0]
        return max(batch.get_attr("_max_episode_steps")) if has_limit else declared
    limits = (
        getattr(batch, "max_episode_steps", None),
        (getattr(spec, "kwargs", None) or {}).get("max_episode_steps"),
        getattr(spec, "max_episode_steps", None),
        getattr(getattr(spec, "config", None), "max_episode_steps", None),  # envpool's
    )
    return next(filter(None, limits), declared)
