"""Tells a stall from noise, by the paired comparison of the iterate with an earlier one."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from sa_control.core.common.arrays import Array
from sa_control.core.common.paired import Criterion, Scores
from sa_control.core.common.state import State, stored_as

_COMPARED_SEEDS = 6  # updates in which both iterates are played; each costs one more episode
_SHORTEST_WAIT = 8  # updates between two comparisons, besides those of a cycle
_WAIT_SHARE = 0.25  # of the search's age, since an older search gains more slowly


@stored_as(earlier="rival")
@dataclass
class StallsState(State):
    """The iterate that ended the last comparison, and the stalls so far."""

    earlier: Array
    due: float  # the age at which the next comparison begins
    age: int = 0  # updates since the start or restart
    count: int = 0
    gain: float = 0.0  # since the start, summed over the comparisons
    variance: float = 0.0  # of that sum
    costs: list[Array] = field(default_factory=list)  # of the iterate and of the earlier one, on each seed so far


class Stalls:
    """A search has stalled if it is not ahead of its earlier iterate by a standard error."""

    def __init__(self, start: Array, updates_per_cycle: float) -> None:
        self._start = start
        self._shortest_wait = _SHORTEST_WAIT + updates_per_cycle
        self.shortest_round = self._shortest_wait + _COMPARED_SEEDS  # updates from one verdict to the next
        self.state = StallsState(start, self._shortest_wait)

    def start_again(self) -> None:
        """Forget everything."""
        self.state.restore(StallsState(self._start, self._shortest_wait))

    def points_to_compare(self) -> list[Array]:
        """Return the earlier iterate if it is to be played on the next update's seed, and else nothing."""
        return [self.state.earlier] if self.state.age >= self.state.due else []

    def is_behind_the_start(self) -> bool:
        """Return whether the comparisons add up to a loss, of more than its standard error."""
        return self.state.gain < -math.sqrt(self.state.variance)

    def follow(self, x: Array, costs: Array) -> bool:
        """Take an update that has led to x, and return whether a comparison has just shown a gain.

        `costs` holds its centre's, and then the earlier iterate's if that was played.
        """
        state = self.state
        state.age += 1
        if len(costs) > 1:
            state.costs = [*state.costs, costs]
        if len(state.costs) < _COMPARED_SEEDS:
            return False
        own, earlier = (Scores.of_returns([-cost for cost in side]) for side in zip(*state.costs, strict=True))
        comparison = Criterion().compare(own, earlier)
        has_stalled = not comparison.is_clear_win(standard_errors=1)
        if math.isfinite(comparison.gain):
            state.gain += comparison.gain
            state.variance += comparison.standard_error**2
        state.earlier = x
        state.costs = []
        state.count = state.count + has_stalled
        state.due = state.age + max(self._shortest_wait, _WAIT_SHARE * state.age)
        return not has_stalled
