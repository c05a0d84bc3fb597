"""Notices steps that have done harm or led to failures, from measurements that are taken anyway."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from statistics import median_low

from sa_control.core.common.arrays import LARGEST, Array
from sa_control.core.common.state import State
from sa_control.core.optim.outliers import FAILURE_CODE_RATIO

_REMEMBERED_CHANGES = 15  # of the level from one update to the next, which show its noise
_FEWEST_CHANGES = 4  # for their median to mean something
_CLEAR_SETBACK = 6  # times their median; noise alone seldom gets there
_BLATANT_SETBACK = 10  # times the spread of one update's values; it needs no knowledge of the noise


@dataclass
class RollbackState(State):
    """Two points to go back to: the latest that was about as good as any before it, and the latest without failures."""

    x: Array | None = None
    level: float = math.inf  # of the values there
    spread: float = 0.0
    objective: str = ""
    latest_level: float = math.inf
    lowest_level: float = math.inf  # so that a code for failure is known even where every probe returns it
    changes: list[float] = field(default_factory=list)
    safe_x: Array | None = None
    since_failure: float = math.inf  # updates


class Rollback:
    """Compares each update's values with those around the last good point."""

    def __init__(self) -> None:
        self.state = RollbackState()

    def forget(self) -> None:
        """Forget the earlier levels, which no longer apply."""
        self.state.restore(RollbackState())

    def safer_answer(self) -> Array | None:
        """Return the latest point whose probes all worked, while failures are near."""
        return self.state.safe_x if self.state.since_failure < _REMEMBERED_CHANGES else None

    def usual_change(self) -> float | None:
        """Return how much the level changes in an update, once that is known. Wins and losses mostly leave it alone."""
        changes = self.state.changes
        if len(changes) < _FEWEST_CHANGES:
            return None
        return median_low(changes) or min(filter(None, changes), default=0.0)

    def rollback_point(self, x: Array, values: Array, objective: str) -> Array | None:
        """Return the point to go back to, if even the best value around x is clearly worse than that point's."""
        state = self.state
        if objective != state.objective:
            state.restore(RollbackState(objective=objective))
        usual = self.usual_change()
        good = self._without_failures(x, values, (usual or 0.0) + state.spread)
        margin = _BLATANT_SETBACK * state.spread if usual is None else _CLEAR_SETBACK * usual + state.spread
        if state.x is not None and (state.x != x).any():
            is_worse = bool(good) and good[0] > state.level + margin and (margin > 0 or usual is not None)
            if is_worse or not good:
                state.level = state.latest_level = math.inf  # noise may have flattered it, so it is measured anew
                return state.x
        if good:
            self._note_level(x, good)
        return None

    def _without_failures(self, x: Array, values: Array, usual_difference: float) -> list[float]:
        """Return the values that are real measurements, in order."""
        state = self.state
        limit = min(
            LARGEST, min(state.lowest_level, values.min()) + (FAILURE_CODE_RATIO * usual_difference or math.inf)
        )
        good = sorted(value for value in values.tolist() if value < limit)
        state.since_failure = state.since_failure + 1 if len(good) == len(values) else 0
        if state.since_failure or state.safe_x is None:
            state.safe_x = x
        return good

    def _note_level(self, x: Array, good: list[float]) -> None:
        state = self.state
        level = max(-LARGEST, median_low(good))
        if state.latest_level < math.inf:
            state.changes = [*state.changes[1 - _REMEMBERED_CHANGES :], abs(level - state.latest_level)]
        state.latest_level = level
        state.lowest_level = min(state.lowest_level, level)
        if state.x is None or level <= state.level or (state.x == x).all():
            state.x = x
            state.level = level
            state.spread = good[len(good) // 2] - good[0]
        else:  # a level that noise has flattered must not stand for ever
            state.level += (level - state.level) / _REMEMBERED_CHANGES
