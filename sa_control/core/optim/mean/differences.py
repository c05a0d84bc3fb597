"""A search by raw differences, which are right on average whatever the noise looks like.

Its steps are AdaGrad's, and its answer is a mean of its iterates, which a model of the risk may correct.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array, Mask, length
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.optim.auto.axis_scaling import MOST_SCALED_AXES
from sa_control.core.optim.auto.steps import pairs_for
from sa_control.core.optim.mean.risk import MOST_MODELLED, Risk, RiskState
from sa_control.core.optim.mean.skew import Skew
from sa_control.core.optim.options import Options
from sa_control.core.optim.papers.directions import RotatingFrame
from sa_control.core.optim.safeguards.saturation import overshoots_of_ties
from sa_control.core.optim.search import Plan, Problem, Search, SearchState, UpdateContext

_FIRST_STEP = 1.1  # in probe widths; the k-th rare loss moves x by this over √k
_WIDEST_IN_BOX = 0.25  # of a coordinate's range, so that a pair spans about half of it
_MOST_EVENING = 5.0  # of a weight's width, which suits a bias; a hidden layer is far from linear beyond that
_KEPT_OF_WEIGHTS = 0.3  # of their way; ranks leave the actions saturated, from where few probes would see a slope
_WEIGHT_DECAY = 1.2  # times the variance that a step adds, in widths; each rare loss kicks every weight at random
_REFIT_EVERY = 0.1  # of its age, so that fitting takes little time
_TIGHTEST = 0.7  # of their width, to which probes shrink at a bound; narrower ones would see no slope
_TOO_STEEP = 3.0  # times the noise: the probes along an axis whose both sides rise by more are too wide
_NARROWING = 3.0  # of such probes in one round
_NARROWEST = 1e-6  # of the first probes, which ends those rounds where rounding to whole numbers undoes them
# In standard errors of the slope, for each coordinate. The probes' rise above x bounds their bias, so the two errors
# are then alike.
_WANTED_RISE = 1.5
_WIDTH_RATE = 0.25  # of the widths' logarithm; slow, since the rise is as noisy as the slope
_CEILING = 100.0  # times the losses that chance has brought; a larger difference is a cliff, and would halt the steps
_WAY_BACK = 0.2  # to the start, that x goes when all the probes are saturated
_HEAD_START = 10  # updates that the sums count as holding at first, so that their first terms do not rule
_AVERAGING = 2.0  # over the age: the weight of the newest iterate in the answer, where 1 would weigh all alike


class Pairs(NamedTuple):
    """One update's probes, at centre ± offsets."""

    rows: Array
    centre: Array
    offsets: Array


@dataclass(kw_only=True)
class DifferencesState(SearchState):
    """The probes' widths, and the sums of squares that scale the changes."""

    mean: Array  # of the iterates
    widths: Array
    widest: Array
    risk: RiskState
    modelled: Array | None = None  # that mean, as the latest model has corrected it
    next_fit: float = 0.0  # the age at which that is made anew
    skew: Skew | None = None  # that it was begun for
    unscaled: list[int] = field(default_factory=list)  # axes whose width is still to be tested
    age: int = 0  # steps since it began
    row: int = 0  # of the cycle of directions
    slope_squares: float = 0.0
    rise_squares: float = 0.0
    batch: int = 0  # probes that cost no more than one
    noise_is_shared: bool = False


class Differences(Search):
    """Its probes are wide, and each pair has a seed of its own, so that it meets as many rare losses as it can."""

    state: DifferencesState
    form = "the axes of a rotating frame, with wide probes and raw differences"

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._size = len(problem.start)
        self._cycle = RotatingFrame(self._size, Stream(problem.seed, Purpose.WARMUP_DIRECTIONS))
        self._first_widths = np.full(self._size, options.first_probe_size or problem.scale)
        self._risk = Risk(self._size)
        self.state = DifferencesState(
            problem.start,
            mean=problem.start,
            widths=self._first_widths,
            widest=self._first_widths,
            risk=self._risk.state,
        )

    def begin(self, x: Array, skew: Skew, jacobian: Array | None) -> None:
        """Begin near the point at which another search has met this skew."""
        state = self.state
        problem = self.problem
        if self.options.adapt_probe is not False:
            state.widths = state.widest = self._widest(x, jacobian)
            has_unknown_scales = problem.most_stretch is not None and self._size <= MOST_SCALED_AXES
            state.unscaled = list(range(self._size)) if has_unknown_scales else []
        self.move_to(x)
        if problem.is_network:
            self.move_to(self._within_reach(problem.start + _KEPT_OF_WEIGHTS * (x - problem.start)))
        state.skew = skew
        state.age = 0
        state.next_fit = 0.0
        self._risk.begin()
        state.slope_squares = state.rise_squares = (skew.size / 2) ** 2  # as after one loss

    def _widest(self, x: Array, jacobian: Array | None) -> Array:
        """Return widths that span much of the way so far or of a box, or that move a network's outputs alike."""
        problem = self.problem
        if not problem.is_network:
            wanted = np.maximum(problem.widest * self._first_widths, np.abs(x - problem.start) / 2)
            return np.minimum(wanted, _WIDEST_IN_BOX * (problem.box.high - problem.box.low))
        effects = np.ones(self._size) if jacobian is None else np.square(jacobian).mean(axis=0)
        evening = np.sqrt(effects.mean() / np.maximum(effects, effects.mean() / _MOST_EVENING**2))
        return self._first_widths * evening

    def plan(self) -> Plan:
        """Return the probes on one side, then those on the other, and then their centre."""
        _, centre, offsets = self._pairs()
        points = self.problem.box.clip(np.concatenate([centre + offsets, centre - offsets, [centre]]))
        if self.options.paired is False or self.state.unscaled:
            return Plan(points, self._seeds_for(1, len(points)))
        seeds = self._seeds_for(len(offsets), 1)
        return Plan(points, [*seeds, *seeds, seeds[0]])

    def update(self, values: Array, context: UpdateContext) -> None:
        state = self.state
        assert state.skew is not None
        rows = self._pairs().rows
        state.measurements += len(values)
        state.probe_size = length(state.widths) / math.sqrt(self._size)
        if self._is_modelled() and not state.unscaled:
            self._risk.see(self.plan().points, values, state.skew)
        has_failed = (values[:-1].reshape(2, -1) == np.inf).any(axis=0)
        values = self._without_failures(values)
        plus, minus = values[:-1].reshape(2, -1) - values[-1]
        if state.unscaled:
            highest_rise = abs(state.skew.excess) + _TOO_STEEP * state.skew.noise
            self._scale_axes(has_failed | (np.minimum(plus, minus) > highest_rise))
            self._finish(state.x)
            return
        if not (plus.any() or minus.any()) and overshoots_of_ties(values, context).any():
            state.row += len(rows)
            self._finish(self._within_reach(state.x + _WAY_BACK * (self.problem.start - state.x)))
            self.move_to(state.x)
            return
        ceiling = _CEILING * state.skew.size
        slopes = np.clip((plus - minus) / 2, -ceiling, ceiling)
        rises = np.clip((plus + minus) / 2, -ceiling, ceiling)
        state.age += 1
        state.row += len(rows)
        state.gradient = slopes @ rows / len(rows) / state.widths
        state.slope_squares = self._faded(state.slope_squares) + length(slopes) ** 2
        step = -_FIRST_STEP * state.widths * (slopes @ rows) / math.sqrt(state.slope_squares)
        if self.problem.is_network:
            step = step - self._decay(length(slopes) ** 2 / state.slope_squares)
        if self.options.adapt_probe is not False:
            self._resize(float(rises[0] if state.noise_is_shared else rises.mean()), len(rows))
        self._finish(self._within_reach(state.x + step))
        state.mean = state.mean + (state.x - state.mean) * _AVERAGING / (state.age + _AVERAGING)
        if self._is_modelled() and state.age >= state.next_fit:
            state.next_fit = (1 + _REFIT_EVERY) * state.age
            state.modelled = self._risk.improved(self.problem.box.clip(state.mean), self.problem.box, state.skew)

    def _is_modelled(self) -> bool:
        """Return whether the model suits. A network's clipped actions are no quadratic, and a mild skew has no gap."""
        assert self.state.skew is not None
        may_jump = self.options.max_move is None
        return may_jump and self._size <= MOST_MODELLED and not (self.problem.is_network or self.state.skew.is_mild())

    def _decay(self, variance: float) -> Array:
        """Return a share of the way from the start. A bias, whose probes are the wider ones, is all but spared."""
        state = self.state
        return _WEIGHT_DECAY * variance * (state.x - self.problem.start) * (state.widths.min() / state.widths) ** 2

    def _pairs(self) -> Pairs:
        state = self.state
        if state.unscaled:
            rows = np.eye(self._size)[state.unscaled]
        else:
            count = self.options.directions_per_update or max(pairs_for(self._size), (state.batch - 1) // 2)
            rows = self._cycle.rows(state.row, count)
        least = self.problem.least_probe(state.x) if self.problem.least_probe else None
        offsets = rows * (state.widths if least is None else np.maximum(state.widths, least))
        centre, factors = self.problem.box.fit(state.x, offsets, _TIGHTEST)
        return Pairs(rows, centre, offsets * factors)

    def _without_failures(self, values: Array) -> Array:
        """Count a failure as worse than the worst other value, by the usual difference."""
        state = self.state
        usual = math.sqrt(state.slope_squares / (state.age + _HEAD_START))
        worst = values[values < np.inf].max(initial=-LARGEST) + usual
        return np.clip(np.minimum(values, worst), -LARGEST, LARGEST)

    def _scale_axes(self, is_too_steep: Mask) -> None:
        state = self.state
        may_narrow = (state.widths > _NARROWEST * self._first_widths)[state.unscaled]
        state.unscaled = np.array(state.unscaled)[is_too_steep & may_narrow].tolist()
        factors = np.ones(self._size)
        factors[state.unscaled] = 1 / _NARROWING
        state.widths = state.widest = state.widths * factors
        if not state.unscaled:  # from a bound, where probes are narrow, it would take long to see the slope
            self.move_to(self._within_reach(self.problem.box.centre_for(state.x, state.widths)))

    def _resize(self, rise: float, pairs: int) -> None:
        """Widen the probes if they rise less above their centre than is wanted, and else narrow them."""
        state = self.state
        state.rise_squares = self._faded(state.rise_squares) + rise**2
        standard_error = math.sqrt(2 * state.slope_squares) / (pairs * (state.age + _HEAD_START))  # half have faded
        shortfall = _WANTED_RISE * self._size * standard_error - rise
        factor = math.exp(_WIDTH_RATE * min(1.0, shortfall / math.sqrt(state.rise_squares)))
        state.widths = np.minimum(state.widest, state.widths * factor)

    def _faded(self, squares: float) -> float:
        """Let the early terms of a sum fade, since the noise may be far smaller where x has gone."""
        return squares * (1 - 1 / (self.state.age + _HEAD_START))

    @property
    def answer(self) -> Array:
        state = self.state
        return self.problem.box.clip(state.mean if state.modelled is None else state.modelled)

    def expect_shared_noise(self) -> None:
        self.state.noise_is_shared = True

    def expect_batch(self, points: int) -> None:
        self.state.batch = points

    def move_to(self, x: Array) -> None:
        super().move_to(x)
        self.state.mean = x
        self.state.modelled = None
