"""The search for a network's weights: fresh directions in each update, all played on one seed.

A network's return is smooth only on average, so no update's values are carried into the next.
docs/auto.md explains it step by step.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sa_control.core.common.arrays import Array, length
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.optim.auto.steps import WANTED_WINS, pairs_for, probe_growth, share_of_wins
from sa_control.core.optim.options import Options
from sa_control.core.optim.papers.directions import RotatingFrame
from sa_control.core.optim.safeguards.saturation import overshoots_of_ties
from sa_control.core.optim.safeguards.ties import MOST_WIDENING, WIDENING, Ties, TiesState
from sa_control.core.optim.search import Plan, Problem, Search, SearchState, UpdateContext
from sa_control.core.optim.weights.metric import Metric, MetricState
from sa_control.core.optim.weights.patterns import Pattern
from sa_control.core.optim.weights.stalls import Stalls, StallsState

_SHORTENING = 0.7  # of the steps, at each stall but the first
_COST_OF_SATURATION = 0.3  # of a win, for each probe that it wastes, so that the probes shrink to the useful range
_RECOVERY = 1.05  # of the limit on δ in each update after that, so that it doubles in about fifteen
_SHORTENING_AFTER_HARM = 0.3  # of the steps from then on; they must have been far too long for the signal
_LENGTHENING = 1.5  # of such steps at each gain, since the harm may have been chance
_CHANCE_STALLS = 1  # the first may be chance, since a comparison has few seeds
_SETTLING_ROUNDS = 3  # of comparisons, by which δ has come down to what the task bears
_LONGEST_COURSE = 200  # updates; tiny gains that are certain can keep it from stalling for ever
_STALLS_BEFORE_RESTART = 6  # by then the steps are a sixth of their first length, and little more can be gained


@dataclass(kw_only=True)
class WeightSearchState(SearchState):
    """The size of the next probes, and the parts' states."""

    delta: float
    widest: float  # δ
    safe_x: Array  # the latest iterate around which some episode did not fail
    metric: MetricState
    stalls: StallsState
    ties: TiesState
    first_share: float = 1.0  # of each step, that is taken after a start
    harms: int = 0  # restarts that came from falling behind the start
    row: int = 0  # of the cycle of directions
    batch: int = 0  # probes that cost no more than one


class WeightSearch(Search):
    """Chooses the directions and the size of the probes. Its `Pattern` turns them into probes and a step."""

    state: WeightSearchState

    def __init__(self, problem: Problem, options: Options, pattern: Pattern) -> None:
        super().__init__(problem, options)
        self._pattern = pattern
        self.form = pattern.form
        self._size = len(problem.start)
        self._first_delta = options.first_probe_size or problem.scale
        self._cycle = RotatingFrame(self._size, Stream(problem.seed, Purpose.DIRECTIONS))
        self._metric = Metric(problem.layers)
        self._stalls = Stalls(problem.start, self._size / pairs_for(self._size))
        self._ties = Ties()
        self.state = WeightSearchState(
            problem.start,
            delta=self._first_delta,
            widest=problem.widest * self._first_delta,
            safe_x=problem.start,
            metric=self._metric.state,
            stalls=self._stalls.state,
            ties=self._ties.state,
        )

    def plan(self) -> Plan:
        x = self.state.x
        offsets = self._offsets()
        probes = x + self.state.delta * offsets @ self._directions(offsets.shape[1])
        points = np.vstack([probes, x, *(self._stalls.points_to_compare() if self.problem.restarts else [])])
        return Plan(self.problem.box.clip(points), self._seeds_for(1, len(points)))

    def update(self, values: Array, context: UpdateContext) -> None:
        state = self.state
        probes, width = self._offsets().shape
        directions = self._directions(width)
        around_x = values[: probes + 1]
        state.measurements += len(values)
        state.row = state.row + width
        state.probe_size = state.delta
        overshoots = overshoots_of_ties(around_x, context)
        in_order, wins = _standings(around_x, overshoots)
        self._ties.see(in_order.min() == in_order.max())
        if around_x.min() == np.inf:
            self._resize(1 / WIDENING, context.narrowing)
            self._finish(state.safe_x)
        elif in_order.min() == in_order.max():
            if self._ties.call_for_wider_probes():
                self._widen(context.narrowing)
            self._finish(state.x)
        else:
            state.safe_x = state.x
            self._limit_probes(bool(overshoots.any()) and wins < WANTED_WINS, context.narrowing)
            self._step(directions, in_order[:probes], float(in_order[probes]), wins, context)
            if self._stalls.follow(state.x, values[probes:]):
                state.first_share = min(1.0, _LENGTHENING * state.first_share)
            if self.options.restarts is not False and self._stalls.is_behind_the_start():
                state.harms += 1
                state.first_share *= _SHORTENING_AFTER_HARM
                self._restart()
            elif self.options.restarts is not False and state.stalls.count >= _STALLS_BEFORE_RESTART:
                self._restart()

    def _step(self, directions: Array, probes: Array, centre: float, wins: float, context: UpdateContext) -> None:
        state = self.state
        problem = self.problem
        weights = self._pattern.step(state.updates, probes, centre)
        step = state.delta * weights @ directions
        if context.jacobian is not None:
            latest = context.jacobian.T @ context.jacobian
            self._metric.include(latest, len(np.unique(context.jacobian.sum(axis=1))))
            step = self._metric.localised(step, latest)
        # The decay keeps pace with the variance that a step of noise would add.
        decay = problem.weight_decay * (length(weights) * min(2.0, state.delta / self._first_delta)) ** 2
        step = self._step_share() * (step - decay * (state.x - problem.start))
        self._resize(probe_growth(wins - WANTED_WINS, self._size), context.narrowing)
        self._finish(self._within_reach(state.x + step))

    def _step_share(self) -> float:
        """Return the share of each step that is taken."""
        return self.state.first_share * _SHORTENING ** max(
            0, min(_STALLS_BEFORE_RESTART, self.state.stalls.count) - _CHANCE_STALLS
        )

    def _restart(self) -> None:
        self.state.restarts += 1
        self.state.delta = self._first_delta
        self._stalls.start_again()
        self.move_to(self.problem.start)

    def _resize(self, factor: float, narrowing: float) -> None:
        """Change δ, unless the user has fixed it."""
        if self.options.adapt_probe is not False:
            self.state.delta = min(self.state.widest * narrowing, self.state.delta * factor)

    def _limit_probes(self, are_wasted: bool, narrowing: float) -> None:
        """Keep probes that saturation has wasted from growing again at once, as a poor iterate would make them."""
        state = self.state
        usual = self.problem.widest * self._first_delta
        if are_wasted:
            state.widest = min(state.widest, state.delta / narrowing)
        elif state.widest < usual:
            state.widest = min(usual, _RECOVERY * state.widest)

    def _widen(self, narrowing: float) -> None:
        """Widen the probes, beyond the usual limit too, since every value has tied."""
        state = self.state
        if self.options.restarts is not False:
            wanted = WIDENING * state.delta / narrowing
            state.widest = max(state.widest, min(MOST_WIDENING * self._first_delta, wanted))
            self._resize(WIDENING, narrowing)

    def _offsets(self) -> Array:
        state = self.state
        filling = state.batch // 2 - 1  # beside x and an earlier x
        pairs = self.options.directions_per_update or max(pairs_for(self._size), filling)
        return self._pattern.offsets(state.updates, pairs)

    def _directions(self, count: int) -> Array:
        """Return the next rows of the cycle, each of length √N. Every other one is whitened."""
        rows = self._cycle.rows(self.state.row, count)
        whitened = slice(self.state.row % 2, None, 2)
        rows[whitened] = self._metric.whitened(rows[whitened])
        return rows

    def takes_jacobian(self) -> bool:
        return bool(self.problem.layers)

    def has_stalled(self) -> bool:
        return self.state.stalls.count > 0

    def is_settling(self) -> bool:
        return self.problem.restarts and self.state.updates < _SETTLING_ROUNDS * self._stalls.shortest_round

    def has_run_its_course(self) -> bool:
        has_stalled_out = (
            self.state.restarts > self.state.harms or self.state.stalls.count >= _STALLS_BEFORE_RESTART - 1
        )
        return has_stalled_out or self.state.updates >= _LONGEST_COURSE or not self.problem.restarts

    def gains(self) -> dict[str, float]:
        return {"probe_size": self.state.delta, "step_share": self._step_share()}

    def resize_probes(self, size: float) -> None:
        if self.options.probe_size is None:
            self.state.delta = size

    def expect_batch(self, points: int) -> None:
        self.state.batch = points


def _standings(values: Array, overshoots: Array) -> tuple[Array, float]:
    """Return the probes' and the centre's values, or ranks if overshoots break ties, and the share of wins."""
    if not overshoots.any():
        return values, share_of_wins(values[:-1], values[-1])
    ranks = np.unique(np.column_stack([values, overshoots]), axis=0, return_inverse=True)[1].astype(float)
    if values.min() == values.max():  # the probes stay as wide as they are, for the way back
        return ranks, WANTED_WINS
    wins = share_of_wins(np.where(overshoots, np.inf, values)[:-1], values[-1])
    return ranks, wins - _COST_OF_SATURATION * float(np.mean(overshoots > 0))
