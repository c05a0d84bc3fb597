"""Notices when a search has stopped gaining."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from sa_control.common.arrays import Array, standard_error
from sa_control.common.state import State
from sa_control.optim.search import Objective

_LONGEST_WINDOW = 250
_NEGLIGIBLE = 0.04  # of the gain so far


class Progress(Enum):
    GOING = auto()
    STALLED = auto()  # no gain that noise would not hide
    CONVERGED = auto()  # surely no gain


@dataclass
class StallsState(State):
    levels: dict[str, Array] = field(default_factory=dict)
    count: int = 0
    last: int = 0


class Stalls:
    """Compares the latest window of updates with the one before it. Windows lengthen as the search ages."""

    def __init__(self, shortest_window: float) -> None:
        self._shortest = shortest_window
        self.state = StallsState()

    def record(self, age: int, objective: Objective, level: float) -> Progress:
        """Lower levels are better."""
        window = max(self._shortest, min(_LONGEST_WINDOW, age / 4))
        rows = np.vstack([self.state.levels.get(objective.name, np.zeros((0, 2))), [age, level]])
        rows = rows[rows[:, 0] > age - 2 * window]
        self.state.levels = {**self.state.levels, objective.name: rows}
        if age - self.state.last < window or age < 2 * window:
            return Progress.GOING
        new, old = rows[rows[:, 0] > age - window, 1], rows[rows[:, 0] <= age - window, 1]
        if min(len(new), len(old)) < 2:
            return Progress.GOING
        noise = math.hypot(standard_error(new), standard_error(old))
        negligible = _NEGLIGIBLE * (objective.start - new.mean())
        if old.mean() - new.mean() > max(noise, negligible):
            return Progress.GOING
        self.state.count, self.state.last = self.state.count + 1, age
        return Progress.CONVERGED if noise < negligible else Progress.STALLED
