"""Typed records to plain JSON data and back, exactly. Each record declares its own keys and types."""

from __future__ import annotations

import base64
import math
import types
from collections.abc import Mapping
from functools import cache
from typing import Any, NewType, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from sa_control.core.common.state import State, declared_keys

Record = TypeVar("Record")
Stored = NewType("Stored", dict[str, Any])  # an encoded `State`, which waits for `load_into`


@cache
def _attributes(kind: type) -> dict[str, str]:
    """Return a record's attribute for each stored key, in the order of its fields."""
    keys = declared_keys(kind)
    return {keys.get(name, name): name for name in _types(kind)}


@cache
def _types(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def _is_named_tuple(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields")


def encode(value: Any) -> Any:
    """Return `value` as data that strict JSON can hold."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray):
        return {"$array": base64.b64encode(value.astype("<f8").tobytes()).decode(), "shape": value.shape}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if isinstance(value, State) or _is_named_tuple(type(value)):
        kind: type = type(value)
        return {key: encode(getattr(value, name)) for key, name in _attributes(kind).items()}
    if isinstance(value, Mapping):
        return {str(key): encode(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [encode(each) for each in value]
    return value


def decode(kind: type[Record], stored: Any) -> Record:
    """Return the value of type `kind` that `encode` stored."""
    return _decode(kind, stored)


def load_into(state: State, stored: Mapping[str, Any]) -> None:
    """Fill a new run's state from a stored one. What an earlier release did not store keeps its first value."""
    kind: type = type(state)
    attributes = _attributes(kind)
    for key, value in stored.items():
        name = attributes[key]
        if isinstance(inner := getattr(state, name), State):
            load_into(inner, value)
        else:
            setattr(state, name, _decode(_types(kind)[name], value))


def _decode(kind: Any, stored: Any) -> Any:
    if stored is None:
        return None
    if get_origin(kind) in (Union, types.UnionType):
        kind = get_args(kind)[0]  # the other member is None, or decodes alike
    if kind is Stored:
        return stored
    if _is_named_tuple(kind):
        attributes = _attributes(kind)
        if isinstance(stored, list):  # version 1 stored the values alone, in the order of the fields
            stored = dict(zip(attributes, stored, strict=False))
        return kind(**{attributes[key]: _decode(_types(kind)[attributes[key]], each) for key, each in stored.items()})
    inner = get_args(kind)
    if isinstance(stored, list):
        return [_decode(inner[0] if inner else Any, each) for each in stored]
    if not isinstance(stored, dict):
        return stored
    if "$array" in stored:
        return np.frombuffer(base64.b64decode(stored["$array"]), "<f8").reshape(stored["shape"]).copy()
    if "$float" in stored:
        return float(stored["$float"])
    key_type, value_type = inner or (str, Any)
    return {key_type(key): _decode(value_type, each) for key, each in stored.items()}
