"""Notices when a search has stopped gaining."""

from __future__ import annotations

import math
from enum import Enum, auto

import numpy as np

from sa_control.common.arrays import Array, standard_error
from sa_control.common.state import Stateful
from sa_control.optim.search import Objective

_LONGEST_WINDOW = 250
_NEGLIGIBLE = 0.04  # of the gain so far


class Progress(Enum):
    GOING = auto()
    STALLED = auto()  # no gain that noise would not hide
    CONVERGED = auto()  # surely no gain


class Stalls(Stateful):
    """Compares the latest window of updates with the one before it. Windows lengthen as the search ages."""

    saved = ("levels", "count", "last")

    def __init__(self, shortest_window: float) -> None:
        self._shortest = shortest_window
        self.levels: dict[str, Array] = {}  # rows of (age, level), by objective
        self.count = self.last = 0

    def record(self, age: int, objective: Objective, level: float) -> Progress:
        """Lower levels are better."""
        window = max(self._shortest, min(_LONGEST_WINDOW, age / 4))
        rows = np.vstack([self.levels.get(objective.name, np.zeros((0, 2))), [age, level]])
        rows = rows[rows[:, 0] > age - 2 * window]
        self.levels = {**self.levels, objective.name: rows}
        if age - self.last < window or age < 2 * window:
            return Progress.GOING
        new, old = rows[rows[:, 0] > age - window, 1], rows[rows[:, 0] <= age - window, 1]
        if min(len(new), len(old)) < 2:
            return Progress.GOING
        noise = math.hypot(standard_error(new), standard_error(old))
        negligible = _NEGLIGIBLE * (objective.start - new.mean())
        if old.mean() - new.mean() > max(noise, negligible):
            return Progress.GOING
        self.count, self.last = self.count + 1, age
        return Progress.CONVERGED if noise < negligible else Progress.STALLED
