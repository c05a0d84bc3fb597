"""What a caller asked for: keywords over a config file, with live objects set apart from what can be stored."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label, parsed, text
from sa_control.core.common.files import PathLike
from sa_control.core.common.values import from_plain, to_plain
from sa_control.core.common.withholding import without_secrets
from sa_control.core.settings.config import Config, read_config, storable
from sa_control.core.settings.inheritance import StoredRun
from sa_control.core.settings.named_code import announce_imports
from sa_control.core.settings.settings import Settings

_MAY_BE_OBJECTS = ("env", "policy", "init")


class Request(NamedTuple):
    """The arguments of `tune` or `compare`, sorted out."""

    given: dict[str, Any]
    objects: dict[str, Any]  # env, policy and init, where they are not names
    folder: Path | None
    resumes: bool
    fingerprints: dict[str, str]  # from the config file

    @classmethod
    def of(cls, keywords: Mapping[str, Any], config: Config | PathLike | None, resume: PathLike | None) -> Request:
        """Sort out a caller's arguments. A keyword that is None counts as not given."""
        if isinstance(config, Mapping) or isinstance(keywords.get("env"), Mapping):
            raise UsageError("Give a mapping of settings as keywords: **settings. config is the name of a TOML file.")
        file = config if isinstance(config, Config) else Config({}, [], {})
        if not isinstance(config, Config | None):
            file = read_config(parsed("config", config, text))
        given = {name: value for name, value in keywords.items() if value is not None}
        if file.is_stored:
            given = StoredRun(file.settings, file.not_stored, file.path).continued(_with_parsed_kwargs(given))
        elif file.path is not None:
            announce_imports(file.path, {name: value for name, value in file.settings.items() if name not in given})
            given = file.settings | given
        given, objects = split_objects(given)
        folder = Path(parsed("out", given.pop("out"), text)) if "out" in given else None
        if resume is not None:
            out = folder
            folder = Path(parsed("resume", resume, text))
            if out is not None and out.resolve() != folder.resolve():
                raise UsageError("What is resumed stays in its folder. Drop out (--out), or copy the folder first.")
        return cls(given, objects, folder, resume is not None, file.fingerprints)

    def continuing(
        self, file: Path, old: Mapping[str, Any], given_in_code: Sequence[str], changeable: Sequence[str]
    ) -> Settings:
        """Return the settings that `file` stores as `old`, with those of this request that may change.

        `given_in_code` names the settings that no file can hold, which must be given again. The same values as a
        tuple or an array in place of a list are no change.
        """
        given = self.given
        folder = self.folder
        for name in self.objects.keys() - set(given_in_code):
            raise UsageError(
                f"{label(name)} contradicts the run in {folder}, which has {old.get(name)!r}. Leave it out."
            )
        for name in given_in_code:
            if name not in given and name not in self.objects:
                how = f"--policy {old[name]}" if name == "policy" and name in old else f"{name}=..."
                raise UsageError(f"{folder}: a run folder never holds or imports your code. Give {name} again: {how}")
        stored = Settings.of(from_plain(dict(old)))
        if isinstance(given.get("env"), str) and stored.env and stored.env.rpartition("-v")[0] == given["env"].strip():
            given["env"] = stored.env  # an id without a version means the run's own
        new = Settings.of(StoredRun(stored.given(), (), file).continued(_with_parsed_kwargs(given)))
        if _has_moved_files(stored.env_kwargs or {}, new.env_kwargs or {}):
            changeable = [*changeable, "env_kwargs"]
        before, after = storable(stored)[0], storable(new)[0]
        for name in given.keys() - {*changeable, *given_in_code}:
            if not _have_same_values(after.get(name), before.get(name)):
                was = (
                    f"has {name} = {without_secrets(getattr(stored, name))!r}"
                    if name in old
                    else f"was started without {name}"
                )
                raise UsageError(f"{label(name)} contradicts the run in {folder}, which {was}. Leave it out to resume.")
        return new


def split_objects(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings without an environment, policy or `init` that is a live object, and then those."""
    live = [name for name in _MAY_BE_OBJECTS if not isinstance(values.get(name, ""), str | os.PathLike)]
    return {name: value for name, value in values.items() if name not in live}, {name: values[name] for name in live}


def _with_parsed_kwargs(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings with `env_kwargs` and `rig` parsed, since inheritance needs their values."""
    read = {name: given[name] for name in ("env_kwargs", "rig") if name in given}
    return {**given, **{name: getattr(Settings.of(read), name) for name in read}}


def _has_moved_files(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Return whether arguments differ only in the paths to files of the same name. A replay then compares those."""

    def plain(kwargs: Mapping[str, Any]) -> Any:
        return storable(Settings(env_kwargs={**kwargs, **{key: Path(kwargs[key]).name for key in files}}))

    is_path = [key for key in new if all(isinstance(each.get(key), str | os.PathLike) for each in (old, new))]
    files = [key for key in is_path if os.path.isfile(new[key])]
    return bool(files) and plain(old) == plain(new)


def _have_same_values(first: Any, second: Any) -> bool:
    """Return whether two stored settings are equal, once their tuples and arrays are lists."""
    return to_plain(_as_lists(from_plain(first))) == to_plain(_as_lists(from_plain(second)))


def _as_lists(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_as_lists(each) for each in value]
    if isinstance(value, dict):
        return {key: _as_lists(each) for key, each in value.items()}
    return value
