"""An environment in all its variants, made once and checked."""

from __future__ import annotations

import contextlib
import math
import re
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import EzPickle

from sa_control.core.common.errors import UsageError
from sa_control.core.common.values import is_storable
from sa_control.core.policies.parameterisation import Parameterisation
from sa_control.core.policies.spaces import check_fit
from sa_control.core.rollout.environments import (
    EnvSource,
    is_batched,
    maker_name,
    named_make_safe,
    normalising_wrapper,
    one_of,
    safety_of,
    sampling_period,
    spaces_in,
    time_limit,
)
from sa_control.core.rollout.plain_reward import has_reward_wrapper
from sa_control.core.settings.settings import Settings

DEFAULT_VARIANT = "default"  # the name of the only one, where the user has given none


class EnvDescription:
    """What the environment says of itself. It keeps one copy open, for a `RolloutRunner` to take over."""

    def __init__(self, env: Any, settings: Settings) -> None:
        self._env = env
        self._settings = settings
        variants = settings.variants or {DEFAULT_VARIANT: {}}
        self.variant_names = list(variants)
        self._kwargs = dict(settings.env_kwargs or {})
        first, *others = variants.values()
        self.sources = [self._source(first)]
        self.first_env = self.sources[0].make()
        with self.closed_on_error():
            self._describe()
            # What the environment has chosen for itself, such as a sampling period, must hold for every variant.
            self._kwargs = {**self.metadata.get("chosen_kwargs", {}), **self._kwargs}
            self._limits = [time_limit(self.first_env)]
            self._periods = {self.dt}
            if settings.rig and others:  # a device can be opened only once at a time
                self.first_env.close()
            for name, kwargs in zip(self.variant_names[1:], others, strict=True):
                self._add_variant(name, kwargs)
            if settings.rig and others:
                self.first_env = self.sources[0].make()
                self._describe()

    def _source(self, variant: dict[str, Any]) -> EnvSource:
        settings = self._settings
        kwargs = {**self._kwargs, **variant}
        return EnvSource(self._env, kwargs, settings.max_episode_steps, settings.reset_options, settings.vector)

    def _describe(self) -> None:
        env = self.first_env
        self.spaces = spaces_in(env)
        self.width: int = env.num_envs if is_batched(env) else self._settings.vector or 1  # episodes played at once
        self.is_batched = is_batched(env) or bool(self._settings.vector)
        self.single = one_of(env)
        self.inner = getattr(self.single, "unwrapped", self.single)
        self.metadata = dict(getattr(self.single, "metadata", None) or {})
        self.dt = sampling_period(env)
        self._spec = getattr(self.single, "spec", None) or getattr(env, "spec", None)
        self.name: str = self.sources[0].id or getattr(self._spec, "id", None) or type(self.inner).__name__
        self.copies_lose_changes = self.sources[0].is_instance and isinstance(self.inner, EzPickle)
        self.normalising_wrapper = normalising_wrapper(env)
        self.has_reward_wrapper = has_reward_wrapper(env)
        self.can_be_made_safe = safety_of(env) is not None
        self.has_unfit_make_safe = bool(named_make_safe(env)) and not self.can_be_made_safe

    def _add_variant(self, name: str, kwargs: dict[str, Any]) -> None:
        self.sources.append(self._source(kwargs))
        with contextlib.closing(self.sources[-1].make_copy()) as env:
            check_fit(self.spaces, spaces_in(env), f"The variant {name!r}")
            self._limits.append(time_limit(env))
            self._periods.add(sampling_period(env))
            self.normalising_wrapper = self.normalising_wrapper or normalising_wrapper(env)

    @property
    def warnings(self) -> list[str]:
        """Return what is wrong with the environment, as far as can be told without playing it."""
        message = (
            f"The environment has a {self.normalising_wrapper} wrapper. It is not needed here, and its statistics are "
            "not saved with the policy, which may then act differently without it: remove it."
        )
        return [message] if self.normalising_wrapper else []

    @contextlib.contextmanager
    def closed_on_error(self) -> Any:
        """Close the first copy on an error, so that a refusal leaves nothing open."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Close the first copy, unless it is the user's own."""
        if not self.sources[0].is_instance:
            self.first_env.close()

    def full_episode(self, parameterisation: Parameterisation) -> tuple[int, bool]:
        """Return its length, and whether that is our own cap. Refuse a policy that cannot serve every variant."""
        if parameterisation.period and len(self._periods) > 1:
            raise UsageError(f"The variants differ in dt, but {parameterisation.name} has one. Give them the same.")
        wanted = self._settings.max_episode_steps
        own = None if None in self._limits else max(filter(None, self._limits))
        if wanted and own and wanted > own:
            raise UsageError(f"max_episode_steps is {wanted}, but the environment ends at {own}. Change its TimeLimit.")
        return wanted or own or parameterisation.defaults.episode_cap, not (wanted or own)

    @property
    def threshold(self) -> float:
        """Return the environment's `reward_threshold`, which is infinite if it has none."""
        threshold = getattr(self._spec, "reward_threshold", None)
        return math.inf if threshold is None else float(threshold)

    def threshold_misfit(self, horizon: int, capped: bool, is_reward_changed: bool) -> str | None:
        """Return what the threshold was set for, if that is not this task."""
        registered = gym.registry.get(getattr(self._spec, "id", ""))
        usual = self._limits[0] if registered is None else registered.max_episode_steps
        if usual is None:
            has_usual_length = not self._settings.max_episode_steps
        else:
            has_usual_length = horizon == usual or (capped and horizon >= usual)
        if not has_usual_length:
            return "episodes of another length"
        if (is_reward_changed or self.has_reward_wrapper) and not self._is_wrapped_as(registered):
            return "the reward without its wrappers"
        usual_kwargs = registered.kwargs if registered else {}
        for name, value in (getattr(self._spec, "kwargs", None) or {}).items():
            if re.search("reward|cost", name) and repr(value) != repr(usual_kwargs.get(name)):
                return f"the usual {name}"
        return None

    def _is_wrapped_as(self, registered: EnvSpec | None) -> bool:
        """Return whether it has no wrappers but those that its threshold was registered with."""
        if self.sources[0].id is not None:
            return True
        if registered is None or is_batched(self.first_env):
            return False
        return len(getattr(self._spec, "additional_wrappers", ())) == len(registered.additional_wrappers)

    def origin(self, horizon: int, capped: bool) -> dict[str, Any]:
        """Return the settings that would make this environment again and its limits, as far as a file can say."""
        settings = self._settings
        source = self.sources[0]
        origin = (self._source({}) if settings.variants or source.id else source).origin(self.first_env)
        if settings.variants and source.id is None:
            origin = {}
        if not origin and source.id is not None:
            origin = {"env": source.id, "env_kwargs": {}, "not_stored": ["env_kwargs"]}
        if settings.max_episode_steps or (origin and source.id is None and not capped):
            origin["max_episode_steps"] = horizon
        if labels := [str(name) for name in self.metadata.get("observation_names", ())]:
            origin["observation_names"] = labels
        if settings.max_sensitivity == math.inf:
            origin["max_sensitivity"] = "none"
        if settings.rig and settings.episode_timeout:
            origin["episode_timeout"] = settings.episode_timeout
        if source.is_only_batched:
            origin["vector"] = settings.vector
        names = ["reset_options", "variants", "aggregate", "specs", "rig", "interlocks"]
        if "env" not in origin and maker_name(self._env):
            origin["env_maker"] = maker_name(self._env)
            names.append("env_kwargs")
        for name in names:
            value = getattr(settings, name)
            if value and is_storable(value):
                origin[name] = value
            elif value:
                origin["not_stored"] = [*origin.get("not_stored", []), name]
        return origin
