"""`auto`: 2RDSA-Perm-DP in a rotating frame, with a Newton step where that proves itself and a rank step elsewhere.

docs/auto.md explains it step by step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.common.state import stored_as
from sa_control.core.optim.auto.axis_scaling import MOST_SCALED_AXES, AxisScaling
from sa_control.core.optim.auto.frame import Frame, FrameState
from sa_control.core.optim.auto.quadratic import Quadratics, QuadraticsState
from sa_control.core.optim.auto.step_size import StepSizeAdaptation, StepSizeState
from sa_control.core.optim.auto.steps import (
    WANTED_WINS,
    Parabolas,
    pairs_for,
    probe_growth,
    rank_weights,
    share_of_wins,
)
from sa_control.core.optim.options import Options
from sa_control.core.optim.papers.directions import RotatingFrame
from sa_control.core.optim.safeguards.homing import homing
from sa_control.core.optim.safeguards.rollback import Rollback, RollbackState
from sa_control.core.optim.safeguards.ties import Ties, TiesState
from sa_control.core.optim.search import Plan, Problem, Search, SearchState, UpdateContext

_MOST_SHRINKING = 0.6  # of δ in one Newton step
_MOST_GROWTH_OF_PROBE = 1.3  # likewise; slower, since too wide a probe biases the fit
_SHAPE_RATE = 0.3  # the share of the measured curvature that a rank step takes into the frame
_NEWTON_SHAPE_RATE = 0.6  # more after a Newton step, whose curvature has proved itself
_ENOUGH_TRUST = 0.4  # the share of Newton points that must beat every probe, for Newton steps to be used
_TRUST_RATE = 0.25  # of that running share, which so remembers about four points
_RETRY_EVERY = 8  # updates; without trust, a Newton point is still tried this often
_NOISE_MEMORY = 0.85  # the factor by which the estimate of the noise may fall in an update
_FULL_HOMING = 0.5  # the step share below which the pull home fades fast, or it would hold back a weak signal
_NOISE_ALONE = 4  # a fit whose error is within that many noises has no bias to speak of


class NewtonPoint(NamedTuple):
    """A Newton point that waits to be measured, on the seed of the probes that it comes from."""

    point: Array
    seed: int
    to_beat: float
    otherwise: Array  # where to go if it does not
    otherwise_value: float
    wins: float
    error: float | None = None  # of the quadratic that it comes from; None for one from this update's parabolas


@stored_as(step_size="pace", rollback="setbacks", axis_scaling="ranging")
@dataclass(kw_only=True)
class AutoState(SearchState):
    """The parts' states, and how far Newton steps have earned trust."""

    frame: FrameState
    step_size: StepSizeState
    quadratics: QuadraticsState
    rollback: RollbackState
    ties: TiesState
    axis_scaling: AxisScaling | None = None
    proposal: NewtonPoint | None = None
    row: int = 0  # of the cycle
    trust: float = 0.5
    value: float | None = None  # at x, if it has been measured already
    noise: float = 0.0  # between two measurements at one point
    noise_is_shared: bool = False
    batch: int = 0  # probes that cost no more than one


class Auto(Search):
    """The default search, for functions and gains."""

    state: AutoState
    form = "the axes of a rotating frame"

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._size = size = len(problem.start)
        self._pairs = pairs_for(size)
        self._cycle = RotatingFrame(size, Stream(problem.seed, Purpose.DIRECTIONS))
        self._frame = Frame(problem, options)
        self._step_size = StepSizeAdaptation(problem.start, self._pairs)
        self._quadratics = Quadratics(problem)
        self._rollback = Rollback()
        self._ties = Ties()
        self.state = AutoState(
            problem.start,
            frame=self._frame.state,
            step_size=self._step_size.state,
            quadratics=self._quadratics.state,
            rollback=self._rollback.state,
            ties=self._ties.state,
        )
        is_free = options.adapt_probe is not False and not (options.probe_size or options.directions_per_update)
        is_affordable = size <= MOST_SCALED_AXES and 2 * size < (problem.affordable or math.inf)
        if is_free and is_affordable and problem.most_stretch is not None:
            self.state.axis_scaling = AxisScaling.of(size)

    def plan(self) -> Plan:
        x = self.state.x
        proposal = self.state.proposal
        if proposal is not None:
            return Plan(proposal.point[None], [proposal.seed])
        offsets = self._frame.offsets(self._rows())
        points = self.problem.box.clip(np.concatenate([x + offsets, x - offsets, [x]]))
        return Plan(points, self._seeds_for(1, len(points)))

    def update(self, values: Array, context: UpdateContext) -> None:
        state = self.state
        plan = self.plan()
        x = self.state.x
        state.measurements += len(values)
        if state.proposal is not None:
            self._quadratics.remember(plan.points, values, self._group(context))
            self._settle(state.proposal, float(values[0]), context.narrowing)
            return
        rows = self._rows()
        state.row = state.row + len(rows)
        state.probe_size = self._frame.delta
        if state.value is not None and max(state.value, values[-1]) < LARGEST and not state.noise_is_shared:
            state.noise = max(abs(values[-1] - state.value), _NOISE_MEMORY * state.noise)
        state.value = None
        if state.axis_scaling is not None and self._scale_axes(state.axis_scaling, values):
            self._end(x)
            return
        self._quadratics.remember(plan.points, values, self._group(context))
        self._ties.see(values.min() == values.max())
        rollback_point = self._rollback.rollback_point(x, values, context.objective)
        if rollback_point is not None and state.rollback.since_failure and self._frame.distance(rollback_point - x) < 1:
            rollback_point = None  # a probe has been about as near to that point, so the failure comes from the seed
        if rollback_point is not None or values.min() == np.inf:
            x = x if rollback_point is None else rollback_point
            self._step_size.start_at(x)
            self._frame.resize(_MOST_SHRINKING)
            self._end(x)
        elif values.min() == values.max():
            if self._ties.call_for_wider_probes():
                self._frame.widen()
            self._end(x)
        else:
            self._step(rows, plan, values)

    def _step(self, rows: Array, plan: Plan, values: Array) -> None:
        """Propose a Newton point, from the quadratic or from this update's parabolas, or else step by ranks."""
        state = self.state
        frame = self._frame
        x = self.state.x
        probes = values[:-1]
        centre = float(values[-1])
        least = float(values.min())
        wins = share_of_wins(probes, centre)
        best = plan.points[values.argmin()]
        seed = plan.seeds[0] if self.options.paired is not False else self._seeds.seed(state.measurements)
        if fit := self._quadratics.newton_step(x, frame, state.updates, _NEWTON_SHAPE_RATE):
            state.gradient = fit.gradient
            slack = min(fit.error, state.noise)
            otherwise, value = (best, least) if least < centre - slack else (x, centre)
            share_of_noise = slack / (fit.error or 1.0)
            step = homing(fit.step, x - self.problem.start, self.problem.scale, share_of_noise)
            state.proposal = NewtonPoint(
                self._within_reach(x + step), seed, centre + slack, otherwise, value, wins, fit.error
            )
            return
        parabolas = Parabolas.through(probes, centre)
        # Only as far as the probes have gone, or a bound that clips them would draw x towards it.
        by_ranks = x + rank_weights(probes) @ (plan.points[:-1] - x)
        state.gradient = frame.gradient(rows, probes)
        if self._trusts_newton() or state.updates % _RETRY_EVERY == 0:
            cycles = max(1, len(rows) / self._size)
            point = self._within_reach(x + frame.offsets(parabolas.newton_step() @ rows / cycles))
            otherwise = best if self._trusts_newton() else by_ranks
            state.proposal = NewtonPoint(
                point, seed, to_beat=least, otherwise=otherwise, otherwise_value=least, wins=wins
            )
            frame.reshape(rows, parabolas.bends(), _NEWTON_SHAPE_RATE if self._trusts_newton() else 0.0)
            return
        frame.reshape(rows, parabolas.curvatures, _SHAPE_RATE * state.step_size.share)
        self._step_by_ranks(by_ranks, wins)

    def _settle(self, proposal: NewtonPoint, value: float, narrowing: float) -> None:
        """Go to the Newton point if its value bears it out. Either way, the outcome adapts what comes next."""
        state = self.state
        frame = self._frame
        holds = value < proposal.to_beat
        state.proposal = None
        goal = self._within_reach(proposal.point if holds else proposal.otherwise)
        distance = frame.distance(goal - state.x)
        if proposal.error is not None:
            self._quadratics.judge(frame.distance(proposal.point - state.x), holds)
        if proposal.error is not None and not state.noise_is_shared:
            state.value = value if holds else proposal.otherwise_value
            self._step_by_fit(goal, distance, proposal.error)
            return
        was_trusted = self._trusts_newton()
        state.trust += _TRUST_RATE * (holds - state.trust)
        if not was_trusted:
            self._step_by_ranks(proposal.otherwise, proposal.wins)
            return
        x = self._damped(goal, proposal.wins)
        fitting = math.sqrt(_MOST_GROWTH_OF_PROBE * distance / math.sqrt(self._pairs))
        factor = _MOST_GROWTH_OF_PROBE if proposal.wins > WANTED_WINS else _limited(fitting)
        frame.resize(max(factor, self.problem.narrowest * narrowing / frame.delta))
        self._end(x, averaged=True)

    def _step_by_fit(self, goal: Array, distance: float, fit_error: float) -> None:
        """Take the whole step, since the fit has already averaged the noise."""
        step_size = self.state.step_size
        is_noise = fit_error < _NOISE_ALONE * self.state.noise  # then longer probes can only help
        self._frame.resize(_MOST_GROWTH_OF_PROBE if is_noise else _limited(math.sqrt(distance)))
        is_wandering = is_noise and distance < _MOST_SHRINKING
        step_size.reversals = step_size.reversals + 1 if is_wandering else 0.0
        step_size.share = 1.0
        self._end(goal, averaged=True)

    def _step_by_ranks(self, goal: Array, wins: float) -> None:
        share = self.state.step_size.share
        x = self._damped(goal, wins)
        if not self._frame.reaches_a_bound(x):  # which bends the steps, and would tie the other coordinates to it
            self._frame.stretch(self.state.step_size.path, share, self._pairs)
        self._frame.resize(probe_growth(wins - WANTED_WINS, self._size, share))
        self._end(x, averaged=True)

    def _damped(self, goal: Array, wins: float) -> Array:
        """Return the share of the way to the goal that recent steps have earned."""
        x = self.state.x
        share = self.state.step_size.share
        weight = min(1.0, share / _FULL_HOMING) ** 2
        step = homing(weight * (goal - x), x - self.problem.start, self.problem.scale, 1 - share) / weight
        self._step_size.follow(self._frame.directions(step), wins)
        return self._within_reach(x + share * step)

    def _end(self, x: Array, averaged: bool = False) -> None:
        if averaged:
            self._step_size.average(x, is_far=self._frame.distance(x - self.state.step_size.mean) > 1)
        self._finish(x)
        self._frame.limit(x)

    def _rows(self) -> Array:
        """Return the next directions, each of length √N."""
        state = self.state
        if state.axis_scaling is not None:
            return math.sqrt(self._size) * np.eye(self._size)[state.axis_scaling.axes]
        pairs = self.options.directions_per_update or max(self._pairs, (state.batch - 1) // 2)
        return self._cycle.rows(state.row, pairs)

    def _scale_axes(self, before: AxisScaling, values: Array) -> bool:
        """Rescale the axes. True if these values are then of no further use."""
        after = before.after(values[:-1], values[-1], self._frame.room_to_stretch(), self.state.noise_is_shared)
        self._frame.rescale(after.factors / before.factors)
        self.state.axis_scaling = after if after.axes else None
        return bool(after.axes) or after.rounds > 1

    def _trusts_newton(self) -> bool:
        """Return whether to try Newton steps.

        Where noise cancels they are safe: the best measured point is the fallback.
        """
        return self.state.noise_is_shared or self.state.trust > _ENOUGH_TRUST

    def _group(self, context: UpdateContext) -> str:
        """Return a name that is equal for values that can be compared."""
        return f"update {self.state.updates}" if self.state.noise_is_shared else context.objective

    @property
    def answer(self) -> Array:
        safer = self._rollback.safer_answer() if self.problem.avoids_failures else None
        if safer is not None:
            return safer
        return super().answer if self.options.average_iterates else self.problem.box.clip(self.state.step_size.mean)

    def most_trials(self) -> int:
        return 1

    def hessian(self) -> Array | None:
        return self.state.quadratics.hessian

    def gains(self) -> dict[str, float]:
        return {"probe_size": self._frame.delta, "step_share": self.state.step_size.share, "noise": self.state.noise}

    def expect_shared_noise(self) -> None:
        self.state.noise_is_shared = True

    def expect_batch(self, points: int) -> None:
        self.state.batch = points

    def move_to(self, x: Array) -> None:
        super().move_to(x)
        self.state.proposal = self.state.value = None
        self._step_size.start_at(x)
        self._rollback.forget()


def _limited(factor: float) -> float:
    """Return a factor on δ, within what one Newton step may change."""
    return min(_MOST_GROWTH_OF_PROBE, max(_MOST_SHRINKING, factor))
