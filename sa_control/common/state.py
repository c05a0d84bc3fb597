"""The typed records that hold whatever changes during a run."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Self


@dataclass
class State:
    """A part's changing values. A field may hold another part's `State`, so a whole run's state is one tree.

    Arrays, lists and mappings in it are replaced and never changed in place, so a snapshot need not copy them.
    `storage/layout.py` says how each record is stored.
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
