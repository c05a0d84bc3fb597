"""Settings as TOML: a user's config file, and the one that a run saves."""

from __future__ import annotations

import json
import platform
import tomllib
from importlib import metadata
from pathlib import Path
from typing import Any

import tomli_w

from sa_control import __version__
from sa_control.common.errors import UsageError
from sa_control.common.files import PathLike, check_nesting, check_version, plain_keys, read_text, reading, strict_json
from sa_control.common.limits import MAX_CONFIG_BYTES
from sa_control.tuning.history import FORMAT_VERSION as HISTORY_VERSION
from sa_control.tuning.settings import Settings

FORMAT_VERSION = 1
_RECORDS = ("format_version", "history_version", "versions")  # about a run, not settings of it


def read_config(path: PathLike) -> dict[str, Any]:
    """The settings that the file gives, checked, and `out` if it names one."""
    path = Path(path, "settings.toml") if Path(path).is_dir() else path
    with reading(path):
        try:
            content = tomllib.loads(read_text(path, MAX_CONFIG_BYTES))
        except tomllib.TOMLDecodeError as error:
            raise UsageError(
                f'cut off, or not valid TOML: {error}. Text needs quotes, as in env = "CartPole-v1" or "500k".'
            ) from None
        check_nesting(content)
        values = plain_keys(content)
        check_version(values.get("format_version", 1), FORMAT_VERSION)
        values = {key: value for key, value in values.items() if key not in _RECORDS}
        if not values:
            raise UsageError("it holds no settings. Is it cut off?")
        if not isinstance(out := values.pop("out", ""), str):
            raise UsageError("out must be a folder's name, in quotes.")
        checked = Settings.of(values)
        return {key: getattr(checked, key) for key in values} | ({"out": out} if out else {})


def storable(settings: Settings) -> tuple[dict[str, Any], list[str]]:
    """The settings as plain data, and the names of those that hold Python objects."""
    plain, left_out = {}, []
    for name, value in settings.given().items():
        try:
            plain[name] = json.loads(json.dumps(value, default=_plain))
        except (TypeError, ValueError, AttributeError):
            left_out.append(name)
    return plain, left_out


def _plain(value: Any) -> Any:
    return vars(value) if type(value).__name__ == "Parameter" else value.tolist()


def config_text(settings: Settings) -> str:
    document: dict[str, Any] = {"format_version": FORMAT_VERSION, "history_version": HISTORY_VERSION}
    for name, value in storable(settings)[0].items():
        # TOML has no null, and a mapping may be given as JSON text instead.
        document[name] = json.dumps(value) if isinstance(value, dict) and "null" in json.dumps(value) else value
    return tomli_w.dumps({**document, "versions": strict_json(versions())})


def versions(*more: str) -> dict[str, str]:
    found = {"sa-control": __version__, "python": platform.python_version()}
    for name in ("numpy", "gymnasium", "mujoco", "box2d", *more):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found
