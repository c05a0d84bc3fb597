"""Settings as TOML: a user's config file, and the one that a run saves."""

from __future__ import annotations

import hashlib
import json
import platform
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import keywords, label, parsed
from sa_control.core.common.files import (
    PathLike,
    check_nesting,
    check_version,
    plain_keys,
    read_text,
    reading,
)
from sa_control.core.common.limits import MAX_CONFIG_BYTES
from sa_control.core.common.values import NotStorable, from_plain, to_plain
from sa_control.core.common.version import __version__
from sa_control.core.common.withholding import settings_without_secrets
from sa_control.core.settings.named_code import is_runs_folder
from sa_control.core.settings.settings import DEFINE_ENVIRONMENT, Settings
from sa_control.core.storage.layout import SETTINGS, VERSIONS
from sa_control.core.storage.migrations import released_id

_LARGEST_TOML_INTEGER = 2**63 - 1
_ABOUT_THE_RUN = ("format_version", "history_version", "versions", "not_stored", "fingerprint")  # no settings
_MAPPINGS = "env_kwargs", "policy_kwargs", "reset_options", "variants"


class Config(NamedTuple):
    """What a config file says."""

    settings: dict[str, Any]  # checked, and with `out` if the file names one
    not_stored: list[str]  # settings of the run that wrote it, which only code can give
    fingerprints: dict[str, str]  # of that run's environment, by the `environment_key` of its settings
    path: Path | None = None
    is_stored: bool = False  # a run has written it, and not a person


def read_config(path: PathLike) -> Config:
    """Read the settings of a TOML file, or of a run's folder."""
    path = Path(path, SETTINGS) if Path(path).is_dir() else path
    with reading(path):
        return config_of(plain_keys(read_toml(path)), path)


def config_of(content: dict[str, Any], path: PathLike) -> Config:
    """Return what the content of that file says. Call it inside `reading`."""
    check_version(content.get("format_version", 1), VERSIONS["settings"])
    values = {key: value for key, value in content.items() if key not in _ABOUT_THE_RUN}
    if not values:
        raise UsageError("it holds no settings. Is it cut off?")
    check_out(values)
    out = values.pop("out", "")
    checked = Settings.of({key: typed(key, value) for key, value in values.items()})
    settings = {key: getattr(checked, key) for key in values} | ({"out": out} if out else {})
    not_stored = [str(name) for name in content.get("not_stored", [])]
    if "versions" in content and "policy" not in settings:  # a run leaves it out only for a Controller
        not_stored.append("policy")
    fingerprints = dict(content.get("fingerprint", {}))
    if "versions" in content and content.get("format_version", 1) < 3 and checked.env:  # a release's run wrote it
        settings["env"] = released_id(checked.env)
        fingerprint = fingerprints.get(environment_key(checked))
        if fingerprint:
            fingerprints = {environment_key(replace(checked, env=settings["env"])): fingerprint}
    is_stored = "versions" in content or (Path(path).name == SETTINGS and is_runs_folder(Path(path).parent))
    return Config(settings, not_stored, fingerprints, Path(path), is_stored)


def typed(name: str, value: Any) -> Any:
    """Return a setting with the types that `to_plain` has marked in it. A mapping may stand as JSON text."""
    return from_plain(parsed(label(name), value, keywords) if name in _MAPPINGS else value)


def check_out(values: dict[str, Any]) -> None:
    """Refuse a config file whose `out` is not text."""
    if not isinstance(values.get("out", ""), str):
        raise UsageError("out must be a folder's name, in quotes.")


def read_toml(path: PathLike) -> dict[str, Any]:
    """Read a TOML file as people save it. Call it inside `reading`."""
    try:
        content = tomllib.loads(read_text(path, MAX_CONFIG_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(
            f'cut off, or not valid TOML: {error}. Text needs quotes, as in env = "CartPole-v1" or "500k".'
        ) from None
    check_nesting(content)
    return content


def storable(settings: Settings) -> tuple[dict[str, Any], list[str]]:
    """Return the settings as plain data without secrets, and the names of those that hold Python objects."""
    plain = {}
    left_out = []
    for name, value in settings_without_secrets(settings.given()).items():
        try:
            plain[name] = value if isinstance(value, float) else to_plain(_without_parameters(value))
        except (NotStorable, RecursionError):
            left_out.append(name)
    return plain, left_out


def _without_parameters(value: Any) -> Any:
    """Replace each `Parameter` by the mapping of its arguments, which a ready controller takes alike."""
    if type(value) is not dict:
        return value
    return {key: each.arguments() if type(each).__name__ == "Parameter" else each for key, each in value.items()}


def environment_key(settings: Settings) -> str:
    """Return a key that is equal for two sets of settings that ask for the same environment."""
    plain = storable(settings)[0]
    named = json.dumps([plain.get(name) or None for name in DEFINE_ENVIRONMENT], sort_keys=True)
    return hashlib.sha256(named.encode()).hexdigest()[:16]


def config_text(settings: Settings, not_stored: Sequence[str], fingerprint: str | None) -> str:
    """Return a run's settings.toml. `not_stored` names what it was given as Python objects."""
    plain, left_out = storable(settings)
    document: dict[str, Any] = {"format_version": VERSIONS["settings"], "history_version": VERSIONS["history"]}
    for name, value in plain.items():
        if len(json.dumps(value)) > MAX_CONFIG_BYTES // len(plain):
            left_out.append(name)
        else:
            document[name] = value if _fits_toml(value) else json.dumps(value)  # a mapping may be given as JSON
    if missing := sorted({*not_stored, *left_out}):
        document["not_stored"] = missing
    document["versions"] = versions()
    if fingerprint:
        document["fingerprint"] = {environment_key(settings): fingerprint}
    return tomli_w.dumps(document)


def _fits_toml(value: Any) -> bool:
    """Return whether TOML can hold the value. It has no null, limits its integers, and reorders inner mappings."""
    if isinstance(value, Mapping):
        nested = [isinstance(each, Mapping | list) for each in value.values()]
        return sum(nested) <= 1 and nested == sorted(nested) and all(map(_fits_toml, [*value, *value.values()]))
    if isinstance(value, list):
        return all(map(_fits_toml, value))
    if isinstance(value, str):
        return value.isprintable()
    return value is not None and not (isinstance(value, int) and abs(value) > _LARGEST_TOML_INTEGER)


@cache
def versions(*more: str) -> dict[str, str]:
    """Return the versions of the libraries that decide a run's results, and of `more`."""
    found = {"sa-control": __version__, "python": platform.python_version()}
    for name in ("numpy", "gymnasium", "mujoco", "box2d", *more):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found
