"""The one rule for what a stored run passes on: to `evaluate`, `init`, a resume, a config and `compare`.

What the run had holds, unless the user gives something else. Its environment's arguments hold for that environment.
Its guards and limits hold for any that may be the same plant. No cluster, secret or code in its folder is passed on.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sa_control.core.common.errors import TuningWarning, UsageError
from sa_control.core.common.fields import label
from sa_control.core.common.values import is_storable
from sa_control.core.common.withholding import WITHHELD, named_values
from sa_control.core.policies.policy import Policy, parts_of
from sa_control.core.rollout.environments import EnvSource, maker_name, plain_id, safety_of
from sa_control.core.settings.config import environment_key
from sa_control.core.settings.named_code import vet_code
from sa_control.core.settings.settings import DEFINE_ENVIRONMENT, Settings

_ARGUMENTS = "env_kwargs", "max_episode_steps", "reset_options", "variants", "aggregate", "vector"
_GUARDS = "rig", "interlocks", "episode_timeout"
_LIMITS = "specs", "max_sensitivity"


class StoredRun(NamedTuple):
    """What a file or a policy says of the run that made it."""

    values: Mapping[str, Any]
    not_stored: Sequence[str]  # the settings that it was given as Python objects
    file: Path | None  # None for a policy that this process has tuned

    @classmethod
    def of(cls, policy: Policy) -> StoredRun:
        """Return what a policy says of its run."""
        origin = parts_of(policy).origin
        return cls(origin, origin.get("not_stored", ()), origin.get("read_from"))

    def continued(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the settings that its checkpoint or settings.toml stores, with those `given` in their place."""
        values = self._under(given, {*self.values, *self.not_stored} - {"cluster"})
        if "cluster" in self.values and not given.keys() & {"cluster", "workers"}:
            values.pop("workers", None)  # which counted the cluster's
            message = f"{self.file} names a cluster, which is used only if you give {label('cluster')} again."
            warnings.warn(message, TuningWarning, stacklevel=2)
        return values

    def passed_on(self, given: Mapping[str, Any], starts_a_run: bool) -> dict[str, Any]:
        """Return the settings for its policy, under those `given`, whose `env` may be an object.

        A new run that names its environment describes it anew, as the next stage of a curriculum does.
        """
        env = given.get("env")
        if env is None:
            return self._under(given, ("env", *_ARGUMENTS, *_GUARDS, *_LIMITS))
        arguments = () if starts_a_run else self._arguments_for(env)
        return self._under(given, (*arguments, *_GUARDS, *_LIMITS) if self._may_be_its_plant(given) else ())

    def fingerprint_for(self, settings: Settings) -> str | None:
        """Return its policy's fingerprint, if these settings ask for the very environment that it was taken in."""
        own = Settings.of({name: self.values[name] for name in DEFINE_ENVIRONMENT if name in self.values})
        has_new_objects = not all(
            is_storable(getattr(settings, name)) for name in DEFINE_ENVIRONMENT
        )  # no key shows them
        is_same = environment_key(settings) == environment_key(own) and not has_new_objects
        return self.values.get("fingerprint") if is_same else None

    def _under(self, given: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
        """Return the named settings, with those `given` in their place.

        An entry of `env_kwargs` replaces only that entry.
        """
        if given.get("rig") is False and self.values.get("rig"):
            names = [name for name in names if name not in _GUARDS]
        source = self.file or "The policy"
        for name in self.not_stored:
            if name in names and name not in given:
                raise UsageError(
                    f"{source}: its run was given {name} in Python, which no file holds. Give {label(name)}."
                )
        kept = {name: value for name, value in self.values.items() if name in names and name not in given}
        values = {**kept, **given}
        if "env_kwargs" in given and "env_kwargs" in names and not self._is_another_id(given.get("env")):
            stored = self.values.get("env_kwargs", {})
            kept["env_kwargs"] = {name: value for name, value in stored.items() if name not in given["env_kwargs"]}
            values["env_kwargs"] = {**stored, **given["env_kwargs"]}
        for setting, value in kept.items():
            for argument, each in named_values(setting, value):
                if isinstance(each, str) and each == WITHHELD:
                    raise UsageError(f"{source}: no file holds a secret. Give {argument} again, in {label(setting)}.")
        if self.file is not None:
            vet_code(self.file, kept)
        return values

    def _is_another_id(self, env: Any) -> bool:
        """Return whether both are ids, and differ. One without a version means the run's own."""
        own = plain_id(self.values.get("env", ""))
        return isinstance(env, str) and bool(own) and plain_id(env) not in (own, own.rpartition("-v")[0])

    def _may_be_its_plant(self, given: Mapping[str, Any]) -> bool:
        """Return whether the given environment may be the stored run's plant.

        Only another id that is no device rules that out.
        """
        if not self._is_another_id(given["env"]):
            return True
        if not self.values.get("rig") or given.get("rig") is False:
            return False
        settings = Settings.of(given)
        kwargs = {**(settings.env_kwargs or {}), **next(iter((settings.variants or {}).values()), {})}
        with contextlib.closing(EnvSource(settings.env, kwargs, vector=settings.vector).make()) as env:
            return safety_of(env) is not None

    def _arguments_for(self, env: Any) -> Sequence[str]:
        """Return the names of the stored settings that also apply to an environment which the user has given."""
        if isinstance(env, str):
            if "env" not in self.values:  # the arguments were those of a function or a class
                return [name for name in _ARGUMENTS if name != "env_kwargs"]
            return () if self._is_another_id(env) else _ARGUMENTS
        if "env" in self.values:
            return ["reset_options"]
        if maker_name(env) is not None and maker_name(env) == self.values.get("env_maker"):
            return _ARGUMENTS
        takes_kwargs = isinstance(env, type) or not hasattr(env, "step")
        return ["max_episode_steps", "reset_options", *(["variants", "aggregate"] if takes_kwargs else [])]
