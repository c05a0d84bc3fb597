"""`auto` for a network's weights: 1RDSA-Perm-DP in blocks of a rotating frame, with a step from ranks."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.common.seeds import Purpose, Stream
from sa_control.optim.auto.stalls import Progress, Stalls, StallsState
from sa_control.optim.options import Options
from sa_control.optim.papers.directions import RotatingFrame
from sa_control.optim.safeguards.trust_radius import WIDENING
from sa_control.optim.search import Plan, Problem, Search, SearchState

_SELECTED = 0.45  # the share of probes that pull the step
_RAMP, _SMALL = 10, 20  # a small policy's pairs grow from half over the first updates, in which easy tasks end
_FIRST_CENTRE = 3  # the update from which θ itself is measured too
_PATH_RATE = 0.3  # of the usual rate of cumulative step-size adaptation
_FADING = 0.1  # of the variance that a step adds
# The share of what θ has gained that a typical probe should lose. Hidden layers need more shaking, and a probe that
# falls over loses much however near it is.
_WANTED_LOSS, _WANTED_LOSS_IF_GENTLE = 0.33, 0.2
_POLISH = 0.25  # of that share, once the search has surely converged
_LOSS_RATE, _LOSS_MEMORY = 0.1, 7
_AVERAGING = 0.07  # of the updates so far, for the answer
_WIDE = 0.7  # δ after a stall, relative to the size of x
_PATIENCE = (2, 4)  # stalls that a life may survive, in turn
_GROWTH, _MOST_GROWTH = 1.2, 2.0  # of the pairs, at a stall


def _rank_weights(values: Array) -> Array:
    """They sum to 1, and equal values share theirs."""
    by_rank = np.maximum(0, np.log((_SELECTED * len(values) + 0.5) / np.arange(1, len(values) + 1)))
    running, ordered = np.append(0, by_rank.cumsum() / by_rank.sum()), np.sort(values)
    first, last = np.searchsorted(ordered, values, "left"), np.searchsorted(ordered, values, "right")
    return (running[last] - running[first]) / (last - first)


@dataclass(kw_only=True)
class RankingState(SearchState):
    stalls: StallsState
    delta: float = 0.0
    path: Array | None = None
    mean: Array | None = None
    age: int = 0
    losses: list[list[float]] = field(default_factory=list)
    row: int = 0
    growth: float = 1.0
    polishing: bool = False


class FrameRanking(Search):
    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        size = len(problem.start)
        self._frame = RotatingFrame(size, Stream(problem.seed, Purpose.DIRECTIONS))
        self.form = "axes of a rotating orthogonal frame"
        self._usual_pairs = 2 + 1.5 * math.log(size)
        self._first_delta = options.probe_size or problem.scale
        self._adapts = options.adapt_probe is not False
        self.stalls = Stalls(8 + min(100, size / self._usual_pairs))
        self.state = RankingState(problem.start, stalls=self.stalls.state)
        self._start()

    def _start(self) -> None:
        self.state.x = self.state.mean = self.problem.start
        self.state.recent_iterates = []
        self.state.delta, self.state.path, self.state.age = self._first_delta, np.zeros(len(self.state.x)), 0
        self.state.polishing = False
        self.state.losses = []
        self.stalls.state.restore(StallsState())

    @property
    def answer(self) -> Array:
        return super().answer if self.options.average_iterates else self.state.mean

    def plan(self) -> Plan:
        offsets = self.state.delta * self._rows()
        centre = [np.zeros_like(offsets[:1])] * (self._adapts and self.state.age >= _FIRST_CENTRE)
        points = self.problem.box.clip(self.state.x + np.concatenate([offsets, -offsets, *centre]))
        return Plan(points, self._seeds_for(1, len(points)))

    def update(self, values: Array) -> None:
        rows = self._rows()
        pairs, probes = len(rows), values[: 2 * len(rows)]
        self.state.row += pairs
        self.state.measurements += len(values)
        self.state.probe_size, self.state.step_length = self.state.delta, 0.0
        if probes.min() == probes.max():
            self._resize(WIDENING if probes[0] < np.inf else 1.0)
            self._finish(self.state.x)
            return
        weights = _rank_weights(probes)
        step = (weights[:pairs] - weights[pairs:]) @ rows
        squares = float(weights @ weights)
        variance = max(1e-9, squares - (1 - squares) / (2 * pairs - 1))  # of a step's coordinate, under random ranks
        # Weights that nothing selects for would wander until every action saturates, so they fade.
        fading = self.problem.fading * variance * min(2.0, self.state.delta / self._first_delta) ** 2
        x = self.problem.box.clip(self.state.x + self.state.delta * step - fading * (self.state.x - self.problem.start))
        self.state.age += 1
        self.state.step_length = length(x - self.state.x)
        self.state.mean = self.state.mean + (x - self.state.mean) / (1 + _AVERAGING * self.state.age)
        self._finish(x)

        values = np.clip(values, -1e100, min(1e100, values[values < np.inf].max()))
        quartiles = np.sort(values[: 2 * pairs])[[pairs // 2, pairs, -1 - pairs // 2]]
        self._resize(self._by_path(step, variance) * (self._by_loss(quartiles, values[-1]) if len(values) % 2 else 1))
        if self.options.restarts is not False:
            self._remedy(self.stalls.record(self.state.age, self.objective, quartiles[0]))

    def _rows(self) -> Array:
        ramp = min(1, (1 + self.state.age / _RAMP) / 2) if len(self.state.x) <= _SMALL else 1
        adapted = max(2, int(self._usual_pairs * self.state.growth * ramp))
        rows = range(self.state.row, self.state.row + (self.options.directions_per_update or adapted))
        return np.concatenate([self._frame.draw(row).vectors for row in rows])

    def _resize(self, factor: float) -> None:
        if self._adapts:
            self.state.delta = min(1e4 * self._first_delta, max(1e-6 * self._first_delta, self.state.delta * factor))

    def _by_path(self, step: Array, variance: float) -> float:
        """Above 1 if recent steps add up to more than random ones would."""
        size = len(step)
        rate = (1 / variance + 2) / (size + 1 / variance + 5)
        self.state.path = (1 - rate) * self.state.path + math.sqrt(rate * (2 - rate) / variance) * step
        return math.exp(_PATH_RATE * rate / (1 + rate) * (length(self.state.path) ** 2 / size - 1) / 2)

    def _by_loss(self, quartiles: Array, centre: float) -> float:
        """Probes that wreck what θ has learnt rank by luck, and probes that risk nothing stay in a local optimum."""
        latest = [quartiles[1] - centre, self.objective.start - centre, quartiles[2] - quartiles[0]]
        self.state.losses = [*self.state.losses[1 - _LOSS_MEMORY :], [float(each) for each in latest]]
        excess = self._excess_loss()
        if self.state.delta > self._first_delta:  # saturated policies all lose alike, which is no reason to grow
            excess = max(0.0, excess)
        return math.exp(-_LOSS_RATE * min(1.5, max(-1.0, excess)))

    def _excess_loss(self) -> float:
        """Above 0 if probes lose more than is wanted."""
        loss, gained, spread = np.median(self.state.losses or [[0.0] * 3], axis=0)
        # Where probes fall over, a wide spread is itself the damage, and no excuse for it.
        at_stake = max(gained, spread) if self.objective.fragile else max(0.0, gained) + spread
        gentle = self.problem.fading and not self.objective.fragile
        wanted = (_WANTED_LOSS_IF_GENTLE if gentle else _WANTED_LOSS) * (_POLISH if self.state.polishing else 1)
        return loss / at_stake / wanted - 1 if at_stake > 0 else 0.0

    def _remedy(self, progress: Progress) -> None:
        if progress is Progress.GOING:
            return
        if self.state.polishing or self.stalls.state.count > _PATIENCE[self.state.restarts % len(_PATIENCE)]:
            self.state.growth, self.state.restarts = math.sqrt(self.state.growth), self.state.restarts + 1
            self._start()
        elif progress is Progress.CONVERGED:
            self.state.polishing = True
            self._resize(0.5)
        else:
            self.state.growth = min(_MOST_GROWTH, _GROWTH * self.state.growth)
            if not self.objective.fragile:  # wide probes would all fall over, and undo what has been learnt
                self._resize(max(1.0, _WIDE * length(self.state.x) / math.sqrt(len(self.state.x)) / self.state.delta))
            elif self._excess_loss() > 0:
                self._resize(0.6)
