"""A checksum of the user's search and gain functions, which tells the runs from before an edit from those after it."""

from __future__ import annotations

import sys
import zlib
from collections.abc import Mapping
from functools import partial
from types import CodeType, FunctionType
from typing import Any

from sa_control.core.optim.searches import own_search


def checksum(arguments: Mapping[str, Any]) -> str | None:
    """Return it for a `Tuner`'s arguments, or None if they hold no such code. What that code calls is not covered."""
    parts = own_search(arguments.get("algo")), arguments.get("step_size"), arguments.get("probe_size")
    own = [_meaning(each) for each in parts if callable(each)]
    return f"{sys.implementation.cache_tag} {zlib.crc32(repr(own).encode()):08x}" if own else None


def is_edited(then: str | None, now: str | None) -> bool:
    """Return whether two checksums show an edit. Those of different Pythons cannot."""
    return then is not None and now is not None and then != now and then.split()[0] == now.split()[0]


def _meaning(thing: Any) -> Any:
    """Return what decides its behaviour. Bytecode has no comments, and unlike source it is there in a notebook too."""
    if isinstance(thing, partial):
        return _meaning((thing.func, thing.args, tuple(thing.keywords.items())))
    if isinstance(thing, type):
        members = [each for base in thing.__mro__ for each in vars(base).values()]
        return [_meaning(each) for each in members if isinstance(each, FunctionType | property)]
    if isinstance(thing, property):
        return _meaning(thing.fget)
    if isinstance(thing, FunctionType):
        return _meaning((thing.__code__, thing.__defaults__))
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_names, _meaning(thing.co_consts)
    if isinstance(thing, tuple):
        return [_meaning(each) for each in thing]
    return thing if isinstance(thing, str | int | float) else None
