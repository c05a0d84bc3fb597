"""The typed records that hold whatever changes during a run, and the keys under which they are stored."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

_Class = TypeVar("_Class", bound=type)


def stored_as(**keys: str) -> Callable[[_Class], _Class]:
    """Declare the key of each field that a file does not store under its own name.

    A released key never changes, so a field that is renamed needs an entry here. To move a key or change its meaning,
    raise the version in `storage/layout.py` and add a migration.
    """

    def declare(record: _Class) -> _Class:
        record._stored_keys = keys  # type: ignore[attr-defined]
        return record

    return declare


def declared_keys(record: type) -> dict[str, str]:
    """Return what `stored_as` has declared for a record and its base classes, as the key for each field."""
    keys: dict[str, str] = {}
    for each in reversed(record.__mro__):
        keys |= vars(each).get("_stored_keys", {})
    return keys


@dataclass
class State:
    """A part's changing values. A field may hold another part's `State`, so a whole run's state is one tree.

    Arrays, lists and mappings in it are replaced and never changed in place, so a snapshot need not copy them.
    Each field is stored under its own name, unless `stored_as` says otherwise.
    """

    def snapshot(self) -> Self:
        """Return a copy that later changes leave alone."""
        saved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, State):
                setattr(saved, name, value.snapshot())
        return saved

    def restore(self, saved: Self) -> None:
        """Go back to a snapshot. Inner records are restored in place, since their parts hold on to them."""
        for name, value in vars(saved).items():
            if isinstance(value, State):
                getattr(self, name).restore(value)
            else:
                setattr(self, name, value)
