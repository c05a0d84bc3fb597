"""The variables that an environment's or a controller's code reads from modules, classes and closures.

A worker imports modules afresh, so it misses what a script has set in them. A replay shows that only if it matters in
the recorded episode. Comparing the variables shows it at once, whenever it would matter.
"""

from __future__ import annotations

import dataclasses
import enum
import functools
import inspect
import itertools
import sys
import sysconfig
import zlib
from collections.abc import Iterable, Iterator
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from sa_control.core.rollout.episodes import OUR_FOLDER

Variables = dict[str, int]  # a checksum of each value, by its qualified name

_LIBRARIES = (sysconfig.get_path("stdlib"), OUR_FOLDER, "<frozen")
_DEEPEST_CONTAINER = 4  # levels that are compared; few, since this is repeated for each batch
_MOST_ITEMS = 1_000  # of one container, likewise
_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, enum.Enum, PurePath)
_CHANGED_BY_GYMNASIUM = "metadata"


def is_users_file(path: str | None) -> bool:
    """Return whether a source file belongs to no installed library."""
    return path is not None and not path.startswith(_LIBRARIES) and "-packages" not in path


def variables_read_by(roots: Iterable[Any]) -> Variables:
    """Return the variables of these classes and functions, and of whatever they use of the user's own code."""
    walk = _Walk()
    for root in roots:
        walk.enter(root, is_root=True)
    return walk.found


def first_difference(these: Variables, those: Variables) -> str | None:
    """Return the name of a variable that both have, with different values."""
    return next((name for name, value in these.items() if those.get(name, value) != value), None)


class _Walk:
    """Follows the names in some code to their values."""

    def __init__(self) -> None:
        self.found: Variables = {}
        self._entered: dict[int, Any] = {}  # which keeps each alive, and so its id its own

    def enter(self, code: Any, is_root: bool = False) -> None:
        """Add what a class or a function reads. A library's is entered only as a root."""
        if id(code) in self._entered:
            return
        if isinstance(code, type) and (is_root or _is_users_class(code)):
            self._entered[id(code)] = code
            self._enter_class(code, is_root)
        elif isinstance(code, FunctionType) and (is_root or is_users_file(code.__code__.co_filename)):
            self._entered[id(code)] = code
            self._enter_function(code)
        elif isinstance(code, functools.partial):
            self.enter(code.func, is_root)

    def _enter_class(self, kind: type, is_root: bool) -> None:
        for name, member in list(vars(kind).items()):
            member = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
            if isinstance(member, FunctionType) or not (name.startswith("__") or name == _CHANGED_BY_GYMNASIUM):
                self._add(f"{kind.__module__}.{kind.__name__}.{name}", member, is_root)
        for base in kind.__bases__:
            self.enter(base, is_root and base.__module__ not in ("builtins", "typing", "gymnasium.core"))

    def _enter_function(self, function: FunctionType) -> None:
        names = dict.fromkeys(_names_in(function.__code__))
        for name in names:
            value = function.__globals__.get(name, sys.modules.get(name))  # the function itself may import it
            if isinstance(value, ModuleType):
                self._enter_module(value, names.keys())
            elif name in function.__globals__:
                self._add(f"{function.__globals__.get('__name__')}.{name}", value)
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            try:
                self._add(f"{name} in {function.__qualname__}", cell.cell_contents)
            except ValueError:  # it has no value yet
                continue

    def _enter_module(self, module: ModuleType, names: Iterable[str]) -> None:
        members = vars(module) if is_users_file(vars(module).get("__file__")) else {}
        for name in members.keys() & names:
            if isinstance(members[name], ModuleType):
                self._enter_module(members[name], set(names) - {name})
            else:
                self._add(f"{module.__name__}.{name}", members[name])

    def _add(self, name: str, value: Any, is_root: bool = False) -> None:
        self.found[name] = zlib.crc32(repr(_outline(value, _DEEPEST_CONTAINER)).encode())
        self.enter(value, is_root and isinstance(value, FunctionType))


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the globals and attributes that some code names, in its inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_users_class(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return kind.__module__ == "__main__" or is_users_file(file)


def _outline(value: Any, depth: int) -> Any:
    """Return data whose repr is the same in every process for equal values. A library's object gives None."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.flat[:: 1 + value.size // _MOST_ITEMS].tobytes()
    if inspect.isfunction(value) or isinstance(value, type):
        return value.__name__, getattr(getattr(value, "__code__", None), "co_firstlineno", None)
    if not depth:
        return None
    if isinstance(value, set | frozenset):
        return sorted(repr(_outline(each, depth - 1)) for each in value)
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return len(value), [
            (_outline(key, 0), _outline(each, depth - 1)) for key, each in itertools.islice(items, _MOST_ITEMS)
        ]
    is_a_record = isinstance(value, SimpleNamespace) or dataclasses.is_dataclass(value) or _is_users_class(type(value))
    return _outline(getattr(value, "__dict__", None), depth) if is_a_record else None
