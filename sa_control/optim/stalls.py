"""Notices when a search has stopped gaining."""

from __future__ import annotations

import math

import numpy as np

from sa_control.common.arrays import Array, standard_error
from sa_control.common.state import Stateful

_LONGEST_WINDOW = 250
_NEGLIGIBLE = 0.03  # of the gain so far


class Stalls(Stateful):
    """Compares the latest window of updates with the one before it. Windows lengthen as the search ages."""

    saved = ("levels", "firsts", "count", "last")

    def __init__(self, shortest_window: float) -> None:
        self._shortest = shortest_window
        self.levels: dict[str, Array] = {}  # rows of (age, level), by objective
        self.firsts: dict[str, list[float]] = {}
        self.count = self.last = 0

    def record(self, age: int, objective: str, level: float) -> bool:
        """Whether this update ends a window without a gain. Lower levels are better."""
        window = max(self._shortest, min(_LONGEST_WINDOW, age / 4))
        rows = np.vstack([self.levels.get(objective, np.zeros((0, 2))), [age, level]])
        rows = rows[rows[:, 0] > age - 2 * window]
        self.levels = {**self.levels, objective: rows}
        self.firsts = {**self.firsts, objective: [*self.firsts.get(objective, []), float(level)][:3]}
        if age - self.last < window or age < 2 * window:
            return False
        new, old = rows[rows[:, 0] > age - window, 1], rows[rows[:, 0] <= age - window, 1]
        if min(len(new), len(old)) < 2:
            return False
        noise = math.hypot(standard_error(new), standard_error(old))
        if old.mean() - new.mean() > max(noise, _NEGLIGIBLE * (np.mean(self.firsts[objective]) - new.mean())):
            return False
        self.count, self.last = self.count + 1, age
        return True
