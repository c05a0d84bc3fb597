"""Notices when a search has stopped gaining."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from sa_control.common.arrays import Array, standard_error
from sa_control.common.state import State

_WINDOWS = 4  # in the search's age: its windows lengthen as it gets older
_SHORTEST_WINDOW, _LONGEST_WINDOW = 8, 250  # updates


@dataclass
class StallsState(State):
    """The recent levels, and the stalls so far."""

    levels: dict[str, Array] = field(default_factory=dict)  # rows of (age, level), by objective
    age: int = 0
    count: int = 0
    last: int = 0  # the age at the latest stall


class Stalls:
    """Compares the latest window of updates with the one before it."""

    def __init__(self, updates_per_cycle: float) -> None:
        self._shortest = _SHORTEST_WINDOW + min(_LONGEST_WINDOW / 2, updates_per_cycle)
        self.state = StallsState()

    def has_stalled(self, objective: str, level: float) -> bool:
        """Take an update's level, of which lower is better."""
        state = self.state
        state.age += 1
        window = max(self._shortest, min(_LONGEST_WINDOW, state.age / _WINDOWS))
        rows = np.vstack([state.levels.get(objective, np.zeros((0, 2))), [state.age, level]])
        rows = rows[rows[:, 0] > state.age - 2 * window]
        state.levels = {**state.levels, objective: rows}
        is_new = rows[:, 0] > state.age - window
        new, old = rows[is_new, 1], rows[~is_new, 1]
        if state.age < max(2 * window, state.last + window) or min(len(new), len(old)) < 2:
            return False
        if old.mean() - new.mean() > math.hypot(standard_error(new), standard_error(old)):
            return False
        state.count, state.last = state.count + 1, state.age
        return True
