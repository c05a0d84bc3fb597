"""Ordinary Python values through JSON or TOML and back, with their types.

A value that JSON lacks becomes a mapping with one marker key, such as {"$tuple": [2, 3]}. Nothing is ever run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Any

import numpy as np

_COLLECTIONS = {tuple: "$tuple", set: "$set", frozenset: "$frozenset"}
_NUMPY_KINDS = "biufcU"  # booleans, numbers and text
_RESTORERS: dict[str, Callable[[Any], Any]] = {
    **{marker: kind for kind, marker in _COLLECTIONS.items()},
    "$dict": dict,
    "$number": float,
    "$complex": lambda parts: complex(*parts),
    "$bytes": bytes.fromhex,
    "$range": lambda parts: range(*parts),
    "$path": Path,
    "$numpy": lambda parts: np.dtype(parts[0]).type(parts[1]),
    "$ndarray": lambda parts: np.array(parts[2], dtype=parts[0]).reshape(parts[1]),
}


class NotStorable(Exception):
    """The value holds an object that only code can make."""


def to_plain(value: Any) -> Any:
    """Return data that strict JSON can hold. Subclasses, such as enums and named tuples, are not storable."""
    kind: Any = type(value)
    if value is None or kind in (bool, int, str):
        return value
    if kind is float:
        return value if math.isfinite(value) else {"$number": repr(value)}
    if kind is list:
        return [to_plain(each) for each in value]
    if kind in _COLLECTIONS:
        items = [to_plain(each) for each in value]
        return {_COLLECTIONS[kind]: items if kind is tuple else sorted(items, key=repr)}
    if kind is dict:
        if all(type(key) is str and not key.startswith("$") for key in value):
            return {key: to_plain(each) for key, each in value.items()}
        return {"$dict": [[to_plain(key), to_plain(each)] for key, each in value.items()]}
    return _rarer_to_plain(value)


def _rarer_to_plain(value: Any) -> Any:
    kind: Any = type(value)
    if kind is np.ndarray and value.dtype.kind in _NUMPY_KINDS:
        return {"$ndarray": [value.dtype.str, list(value.shape), to_plain(value.ravel().tolist())]}
    if isinstance(value, np.generic) and value.dtype.kind in _NUMPY_KINDS and type(value.item()) is not kind:
        return {"$numpy": [value.dtype.str, to_plain(value.item())]}
    if kind is complex:
        return {"$complex": to_plain([value.real, value.imag])}
    if kind is bytes:
        return {"$bytes": value.hex()}
    if kind is range:
        return {"$range": [value.start, value.stop, value.step]}
    if isinstance(value, PurePath) and kind is type(Path()):
        return {"$path": str(value)}
    raise NotStorable(kind.__name__)


def from_plain(plain: Any) -> Any:
    """Return the value that `to_plain` stored."""
    if isinstance(plain, list):
        return [from_plain(each) for each in plain]
    if not isinstance(plain, dict):
        return plain
    restored = {key: from_plain(each) for key, each in plain.items()}
    if len(restored) == 1 and (marker := next(iter(restored))) in _RESTORERS:
        return _RESTORERS[marker](restored[marker])
    return restored


def is_storable(value: Any) -> bool:
    """Return whether a file can hold the value."""
    try:
        to_plain(value)
    except (NotStorable, RecursionError):
        return False
    return True


def own_copy(value: Any) -> Any:
    """Return a copy that the receiver may change, or the value itself if it holds live objects."""
    return from_plain(to_plain(value)) if is_storable(value) else value
