"""Notices that the mean of a search's values lies far from their median, and that chance is the cause."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import cycle, islice
from statistics import median, median_high
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array, length
from sa_control.core.common.state import State
from sa_control.core.optim.search import Plan

_FEWEST_UPDATES = 12  # whose two halves each have a median that means something
_MOST_UPDATES = 3000  # bounds the checkpoint, and holds some losses that come once in a thousand seeds
_LOOK_EVERY = 0.1  # of the updates that are kept, so that looking takes little time
_OF_ALL_NOISE = 1.3  # standard errors, which two losses of one size reach, and one does not
_OF_OTHER_SIDE = 4.0  # standard errors of the other side's noise, which symmetric noise seldom reaches
_OF_PROGRESS = 3.0  # times what the median has lately gained; until that slows, the skew can wait
_LASTING = 0.3  # of the skew, that the later half must show; with less it came from a phase that is over
_MILD = 30.0  # times the noise; exponential noise gives about 10, and a rare loss hundreds
TAIL_FROM = 0.35  # of the extremes' size, counted from the usual value; so a loss of that size is well inside it
_EXTREMES = 4  # that are kept on each side; the second of them gives the size of a loss
_REPLAYS = 8  # of those points in all
_RECURS = 0.25  # of its first distance from the usual value, which a replay must reach to count as the same again
_MOST_RECURRING = 0.25  # of the replays, which a loss of 1 in 10 exceeds once in twenty-five


class Extreme(NamedTuple):
    """An update's highest or lowest measurement."""

    point: Array
    value: float
    beside: Array  # all the values of its update


class Skew(NamedTuple):
    """How the values of some updates lay around their median."""

    usual: float
    excess: float  # of their mean; negative where the rare values are gains
    noise: float  # of an update's mean, as the other side shows it
    size: float  # of the extremes on the side of the excess
    measurements: int

    def is_mild(self) -> bool:
        """Return whether the extremes are the end of a spread of values, as opposed to rare events far beyond it."""
        return self.size < _MILD * self.noise


@dataclass
class SkewState(State):
    """The updates since the watch last began, and what is still to be tested."""

    objective: str = ""
    other_objective: str | None = None  # of the latest update, if that was left out
    until_look: int = _FEWEST_UPDATES
    measurements: int = 0
    means: list[float] = field(default_factory=list)
    medians: list[float] = field(default_factory=list)
    highest: list[Extreme] = field(default_factory=list)
    lowest: list[Extreme] = field(default_factory=list)
    batch: int = 1  # measurements in the search's latest update
    suspected: Skew | None = None
    replayed: list[float] = field(default_factory=list)  # the suspects' new values so far


class SkewWatch:
    """A cliff or a steep valley skews the values too. So the extreme points are measured again, on new seeds."""

    def __init__(self) -> None:
        self.state = SkewState()

    def begin(self, wait: int = 0) -> None:
        """Forget the updates so far, and see at least so many before the next look."""
        self.state.restore(SkewState(self.state.objective, until_look=max(_FEWEST_UPDATES, wait)))

    def see(self, plan: Callable[[], Plan], values: Array, objective: str) -> None:
        """Take the values of an update's probes. A failure has none, and is left out."""
        state = self.state
        if objective != state.objective:
            if objective != state.other_objective:  # a single update of another kind is only an audit
                state.other_objective = objective
                return
            state.objective = objective
            self.begin()
        state.other_objective = None
        measured = sorted((value, row) for row, value in enumerate(values.tolist()) if abs(value) < LARGEST)
        if state.suspected or not measured:
            return
        ordered = [value for value, _ in measured]
        state.until_look -= 1
        state.measurements += len(values)
        state.means = [*state.means[1 - _MOST_UPDATES :], math.fsum(ordered) / len(ordered)]
        state.medians = [*state.medians[1 - _MOST_UPDATES :], median(ordered)]
        state.batch = len(values)
        if len(state.highest) < _EXTREMES or ordered[-1] > state.highest[-1].value:
            highest = Extreme(plan().points[measured[-1][1]], ordered[-1], values)
            state.highest = sorted([highest, *state.highest], key=lambda each: -each.value)[:_EXTREMES]
        if len(state.lowest) < _EXTREMES or ordered[0] < state.lowest[-1].value:
            lowest = Extreme(plan().points[measured[0][1]], ordered[0], values)
            state.lowest = sorted([lowest, *state.lowest], key=lambda each: each.value)[:_EXTREMES]

    def look(self, least_size: float) -> None:
        """Suspect a skew that is clear and outweighs the median's progress, if it is time to look."""
        state = self.state
        if state.until_look > 0:
            return
        state.until_look = math.ceil(_LOOK_EVERY * len(state.means))
        earlier, later = (float(np.median(half)) for half in np.array_split(state.medians, 2))
        usual = float(np.median(state.medians))
        gaps = np.array(state.means) - usual
        excess = float(gaps.mean())
        other_side = math.sqrt(2) * length(gaps[gaps * excess < 0])
        by_chance = max(_OF_ALL_NOISE * length(gaps), _OF_OTHER_SIDE * other_side) / len(gaps)
        size = median_high(abs(each.value - usual) for each in (state.highest if excess > 0 else state.lowest))
        lasts = float(gaps[len(gaps) // 2 :].mean()) * excess > _LASTING * excess**2
        if abs(excess) > max(by_chance, _OF_PROGRESS * (earlier - later)) and lasts and size > least_size:
            state.suspected = Skew(usual, excess, other_side / math.sqrt(len(gaps)), size, state.measurements)

    def suspects(self) -> list[Extreme]:
        """Return the measurements to take again, if a skew is suspected."""
        state = self.state
        if state.suspected is None:
            return []
        skew = state.suspected
        far = [each for each in self._extremes() if abs(each.value - skew.usual) >= skew.size / 2]
        return list(islice(cycle(far), _REPLAYS))

    def extreme_updates(self) -> list[Array]:
        """Return the values of the suspects' own updates, with the most extreme first."""
        return [each.beside for each in self._extremes()]

    def next_replays(self) -> Array:
        """Return the next suspects' points: no more than the search asks for, since a caller may count on that."""
        state = self.state
        waiting = [] if self._have_recurred() else self.suspects()[len(state.replayed) :]
        return np.array([each.point for each in waiting[: min(_EXTREMES, state.batch)]])

    def see_replays(self, values: Array) -> None:
        """Take the new values of those points."""
        self.state.replayed = [*self.state.replayed, *values.tolist()]

    def confirmed(self) -> Skew | None:
        """Return the suspected skew if the replays show that it comes from chance."""
        return None if self._have_recurred() else self.state.suspected

    def _extremes(self) -> list[Extreme]:
        state = self.state
        assert state.suspected is not None
        return state.highest if state.suspected.excess > 0 else state.lowest

    def _have_recurred(self) -> bool:
        skew = self.state.suspected
        assert skew is not None
        suspects = self.suspects()
        pairs = zip(self.state.replayed, suspects, strict=False)
        recurred = sum(
            (again - skew.usual) / (first.value - skew.usual or skew.excess) >= _RECURS for again, first in pairs
        )
        return recurred > _MOST_RECURRING * len(suspects)
