"""Exact snapshots of running objects, in memory and on disk."""

from __future__ import annotations

import base64
import hashlib
import json
import math
from typing import Any, ClassVar

import numpy as np

from sa_control.common.errors import UsageError
from sa_control.common.files import PathLike, read_document, write_document


class Stateful:
    """The attributes named in `saved` are replaced and never changed in place, so a snapshot copies nothing.

    Their names are part of the stored formats: renaming one needs a new format version and a migration.
    """

    saved: ClassVar[tuple[str, ...]] = ()

    def snapshot(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self.saved}
        return {name: value.snapshot() if isinstance(value, Stateful) else value for name, value in values.items()}

    def restore(self, state: dict[str, Any]) -> None:
        for name in self.saved:
            part = getattr(self, name)
            if isinstance(part, Stateful):
                part.restore(state[name])
            else:
                setattr(self, name, state[name])


def write_state(path: PathLike, kind: str, version: int, state: dict[str, Any]) -> None:
    encoded = _encode(state)
    write_document(path, kind, version, {"sha256": _digest(encoded), "state": encoded})


def read_state(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """Call it inside `reading`."""
    document = read_document(path, kind, newest)
    if document["sha256"] != _digest(document["state"]):
        raise UsageError("damaged or edited (its checksum does not match). Restore it from a copy.")
    return _decode(document["state"])


def _digest(encoded: Any) -> str:
    return hashlib.sha256(json.dumps(encoded, sort_keys=True).encode()).hexdigest()


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        return {"$array": base64.b64encode(value.astype("<f8").tobytes()).decode(), "shape": value.shape}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if isinstance(value, dict):
        return {key: _encode(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(each) for each in value]
    return value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(each) for each in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return np.frombuffer(base64.b64decode(value["$array"]), "<f8").reshape(value["shape"]).copy()
    if "$float" in value:
        return float(value["$float"])
    return {key: _decode(each) for key, each in value.items()}
