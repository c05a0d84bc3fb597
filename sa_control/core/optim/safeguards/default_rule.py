"""The rule of a named method that is given no gains: a trust radius, and safeguards at each stage of the recursion."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array, Mask, length
from sa_control.core.common.state import State, stored_as
from sa_control.core.optim.options import Options
from sa_control.core.optim.outliers import Outliers, OutliersState
from sa_control.core.optim.papers.gains import StepRule
from sa_control.core.optim.papers.hessian import Average
from sa_control.core.optim.papers.probes import Block, Blocks, Perturbations
from sa_control.core.optim.safeguards.homing import homing
from sa_control.core.optim.safeguards.rollback import Rollback, RollbackState
from sa_control.core.optim.safeguards.saturation import overshoots_of_ties
from sa_control.core.optim.safeguards.ties import Ties, TiesState
from sa_control.core.optim.safeguards.trust_radius import Geometry, TrustRadius, TrustState
from sa_control.core.optim.search import ProbeShape, Problem, UpdateContext

_UNLIMITED = 1e12  # probe lengths; stands for no limit, and keeps the arithmetic finite
_STEP_RANGE = 16  # the longest step over the shortest, where the problem limits steps
_ONE_SIDED_STEPS = 0.01, 0.1  # shortest and longest; a longer one would pass for a slope in the next measurement
# Of the first probe length, for probes that follow the radius; narrower ones would drown in noise.
_NARROWEST_SHARE = 0.1
_DISASTER_OVER = 1e-6  # once the spread of values has fallen by this factor, the Hessians from before are forgotten
_ROUNDING_OF_EIGENVALUES = 1e-8  # of the largest entry; smaller eigenvalues are lost in the others' rounding


@stored_as(
    rollback="setbacks",
    last_steps="travelled",
    spread_of_averages="level",
    last_cycle="baseline",
    slope_into_bounds="pressure",
)
@dataclass
class DefaultRuleState(State):
    """What the safeguards remember."""

    trust: TrustState
    outliers: OutliersState
    rollback: RollbackState
    ties: TiesState
    last_steps: dict[int, float] = field(default_factory=dict)  # their lengths, by block
    spread_of_averages: float = 0.0  # of the values that the Hessians come from
    last_cycle: dict[str, Array] = field(default_factory=dict)  # a one-measurement method's values, by objective
    slope_into_bounds: Array | None = None  # the gradient's running mean, where a bound is near


def _geometry(problem: Problem, blocks: Blocks) -> Geometry:
    estimator = blocks.widest
    span = max(1, estimator.span / blocks.repeats)
    shortest = 1 / _UNLIMITED
    longest = _UNLIMITED
    if problem.longest_step:
        longest = problem.longest_step / math.sqrt(span)
        shortest = longest / _STEP_RANGE
    if estimator.one_sided:
        shortest = min(shortest, _ONE_SIDED_STEPS[0])
        longest = _ONE_SIDED_STEPS[1]
    full_gradient = estimator.span == 1 and not estimator.one_sided and not problem.root
    return Geometry(blocks.size, blocks.count, span, full_gradient, problem.root, longest, shortest)


class DefaultRule(StepRule):
    """This rule needs no gains, and does not depend on the objective's scale or offset."""

    state: DefaultRuleState

    def __init__(self, problem: Problem, options: Options, blocks: Blocks, reach: float) -> None:
        super().__init__(options)
        self._problem = problem
        self._blocks = blocks
        self._trust = TrustRadius(options.trust_radius, reach, _geometry(problem, blocks))
        self._outliers = Outliers(problem.outlier_ratio)
        self._rollback = Rollback()
        self._ties = Ties()
        self.state = DefaultRuleState(self._trust.state, self._outliers.state, self._rollback.state, self._ties.state)

    def expect_shared_noise(self) -> None:
        if self._problem.longest_step is None and self._blocks.cost > 1:
            self.state.trust.probes_follow_radius = self.options.probe_size is None

    def gains(self) -> dict[str, float]:
        return {"probe_decay": self.probe_decay, "trust_radius": self.state.trust.radius}

    def probing(self) -> ProbeShape | None:
        estimator = self._blocks.widest
        if estimator.takes_gradients or self.options.probe_size:
            return None
        return ProbeShape(self.state.trust.reach, self._blocks.cost, estimator.one_sided)

    def adopt_lengths(self, probe: float, step_factor: float) -> None:
        self.state.trust.reach = probe
        if not self.options.trust_radius:
            self.state.trust.radius *= step_factor

    def probe_length(self, block: Block) -> Array:
        trust = self.state.trust
        directions = block.estimator.directions
        k = np.full(directions.count, block.sweep + 1.0)
        if directions.probe_per_row:
            k = 1 + (block.sweep * directions.count + np.arange(directions.count, dtype=float)) / directions.count
        narrowing = 1.0
        if trust.probes_follow_radius:
            narrowing = min(1.0, max(_NARROWEST_SHARE, 2 * trust.radius * self._trust.geometry.span / trust.reach))
        return trust.reach / k**self.probe_decay * (trust.widening * narrowing)

    def rollback_point(self, x: Array, values: Array, objective: str) -> Array | None:
        if values.ndim > 1:
            return None
        if self._blocks.widest.one_sided:  # a lone value tells of its direction, not of x, so only failures count
            values = np.where(values < np.inf, 0.0, np.inf)
        rollback_point = self._rollback.rollback_point(x, values, objective)
        if rollback_point is None:
            return None
        distance = length(x - rollback_point)
        has_failed = not self._rollback.state.since_failure
        if not (self._blocks.widest.directions.is_full_cycle or has_failed) and distance < self.state.trust.reach:
            return None  # one direction's curvature can raise the values by more than so short a step
        self._trust.retreat(distance)
        return rollback_point

    def safer_answer(self) -> Array | None:
        return self._rollback.safer_answer() if self._problem.avoids_failures else None

    def forget_levels(self) -> None:
        self._rollback.forget()

    def screen(self, values: Array, probes: Perturbations, context: UpdateContext) -> Array:
        estimator = probes.block.estimator
        if estimator.takes_gradients:
            return values
        if self._problem.avoids_failures:
            values = self._outliers.with_codes_as_failures(values)
        if estimator.one_sided:
            screened = self._against_last_cycle(values, context.objective, estimator.directions.period)
            if screened is None:
                return np.zeros_like(values)
        else:
            screened = self._outliers.tame(values)
            overshoots = overshoots_of_ties(values, context)
            if not screened.any() and np.ptp(overshoots):  # they stand in for values that differ as usual
                screened = overshoots * ((self._outliers.usual_spread or 1.0) / np.ptp(overshoots))
        self._ties.see(not screened.any() and values.max() < np.inf)
        if self._ties.call_for_wider_probes():
            self._trust.widen()
        return screened

    def _against_last_cycle(self, values: Array, objective: str, period: int) -> Array | None:
        """Return the values less the last cycle's mean, which stands in for f(x), or None until there is a cycle."""
        earlier = self.state.last_cycle.get(objective, np.zeros(0))
        if values.max() < np.inf:
            self.state.last_cycle = {**self.state.last_cycle, objective: np.append(earlier, values)[-period:]}
        if len(earlier) < period:
            return None
        tamed = self._outliers.tame(np.append(values, earlier.mean()))
        return tamed[:-1] - tamed[-1]

    def refine_gradient(self, gradient: Array, x: Array, probes: Perturbations, values: Array) -> Array:
        """The slope into a bound never vanishes.

        Its known part is subtracted, so that it adds no noise to the other coordinates.
        """
        axes = probes.block.axes
        estimator = probes.block.estimator
        if not self._problem.box.bounded or estimator.span == 1 or estimator.one_sided:
            return gradient
        box = self._problem.box[axes]
        near = np.minimum(x[axes] - box.low, box.high - x[axes]) <= 2 * np.abs(probes.offsets).max()
        slope = np.zeros(len(x)) if self.state.slope_into_bounds is None else self.state.slope_into_bounds.copy()
        known = slope[axes] * near
        gradient = known + probes.estimate(values - probes.offsets @ known).gradient
        slope[axes] = (known + (gradient - known) / (2 * estimator.span)) * near
        self.state.slope_into_bounds = slope
        return gradient

    def keeps_averages(self) -> bool:
        spread = self._outliers.usual_spread
        keeps = spread >= _DISASTER_OVER * self.state.spread_of_averages
        self.state.spread_of_averages = max(self.state.spread_of_averages, spread) if keeps else spread
        return keeps

    def least_weight(self, probes: Perturbations) -> float:
        """A step that is long beside the probes leaves the old estimates behind."""
        if not probes.block.estimator.directions.is_full_cycle:
            return 0.0
        step_squared = self.state.last_steps.get(probes.block.number, 0.0) ** 2
        pair_squared = (2 * length(probes.offsets)) ** 2 / len(probes.offsets)
        return step_squared / (step_squared + pair_squared)

    def free_axes(self, block: Block, x: Array, gradient: Array) -> Mask | slice:
        if self._problem.box.bounded and not self._problem.root:
            return self._problem.box[block.axes].open_towards(x[block.axes], -gradient)
        return slice(None)

    def eigenvalue_floor(self, average: Average, block: Block) -> float | None:
        """By default the eigenvalues are kept above their own noise."""
        if self.options.hessian_floor is not None:
            return super().eigenvalue_floor(average, block)
        floor = average.error + _ROUNDING_OF_EIGENVALUES * float(np.abs(average.matrix).max())
        return floor if 0 < floor < math.inf else None

    def step(self, block: Block, x: Array, gradient: Array, direction: Array, is_newton: bool) -> Array:
        blindness = self._blindness()
        step = self._trust.step(block, gradient, direction, is_newton, blindness)
        return homing(step, (x - self._problem.start)[block.axes], self._problem.scale, blindness)

    def _blindness(self) -> float:
        """Return 1 if the steps change the values no more than one update's probes differ, and less if by more.

        Steps that are long beside the probes and change so little are steps of noise. Gradients give 0.
        """
        change = self._rollback.usual_change()
        return 0.0 if change is None else min(1.0, self._outliers.usual_spread / (change or 1 / LARGEST)) ** 2

    def stepped(self, block: Block, distance: float) -> None:
        self.state.last_steps = {**self.state.last_steps, block.number: distance}
