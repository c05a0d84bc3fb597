"""The journey of an environment and a policy to another process, with the ids and modules that they depend on."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
import uuid
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym

from sa_control.core.common.errors import UsageError
from sa_control.core.rollout.environments import portable
from sa_control.core.rollout.variables import is_users_file

_TOKEN = uuid.uuid4().hex  # of this process, since two in containers can have one process id
_stamps_seen: dict[str, Any] = {}  # of the users' modules, as earlier senders had them
_folders_added: list[str] = []  # to sys.path, for earlier senders


class _Parcel(NamedTuple):
    """What `pack` sends."""

    sender: tuple[str, int]
    folder: str
    stamps: dict[str, Any]  # of the user's modules, by name
    registered: dict[str, bytes]
    value: bytes


def _this_process() -> tuple[str, int]:
    return _TOKEN, os.getpid()  # a fork inherits the token


def pack(value: Any) -> bytes:
    """Pickle `value` for another process, with the ids and the folder that only this one knows."""
    registered = {}
    for spec in gym.registry.values():
        with contextlib.suppress(Exception):  # an id that cannot be sent may well not be needed
            registered[spec.id] = cloudpickle.dumps(portable(spec))
    try:
        parcel = _Parcel(_this_process(), os.getcwd(), _stamps(), registered, cloudpickle.dumps(value))
    except Exception as error:
        raise UsageError(
            f"The environment or controller cannot be sent to workers ({error}). Give a function that makes it "
            "from scratch, or set workers=1."
        ) from error
    return cloudpickle.dumps(parcel)


def unpack(payload: bytes) -> tuple[Any, dict[str, Any]]:
    """Return what `pack` was given, and the sender's ids, which now replace this process's own."""
    parcel: _Parcel = cloudpickle.loads(payload)
    specs = {}
    if parcel.sender != _this_process():
        _import_as(parcel)
        for env_id, stored in parcel.registered.items():
            with contextlib.suppress(Exception):
                specs[env_id] = cloudpickle.loads(stored)
    value = cloudpickle.loads(parcel.value)
    gym.registry.update(specs)  # only now, since loading may import a module that registers its own
    return value, specs


def _stamps() -> dict[str, Any]:
    """Return what tells one version of each of the user's modules from another."""
    stamps = {}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and is_users_file(file) and not name.startswith("__"):
            with contextlib.suppress(OSError):
                stamps[name] = file, os.path.getmtime(file), os.path.getsize(file)
    return stamps


def _import_as(parcel: _Parcel) -> None:
    """Search the sender's folder, and forget the modules that a long-lived worker has from an earlier version."""
    if any(_stamps_seen.get(name, stamp) != stamp for name, stamp in parcel.stamps.items()):
        for name in _stamps_seen:  # all, since they hold parts of each other
            sys.modules.pop(name, None)
        sys.path[:] = [each for each in sys.path if each not in _folders_added]
        _stamps_seen.clear()
        importlib.invalidate_caches()
    _stamps_seen.update(parcel.stamps)
    if parcel.folder not in sys.path:
        sys.path.append(parcel.folder)
        _folders_added.append(parcel.folder)
