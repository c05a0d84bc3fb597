"""The papers' recursion: estimate derivatives from probes, average the Hessian, take a step."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.common.errors import UsageError
from sa_control.optim.directions import Directions, Rows
from sa_control.optim.estimators import Estimate, Estimator
from sa_control.optim.hessian import Average, include, newton_direction
from sa_control.optim.options import Options
from sa_control.optim.outliers import Outliers
from sa_control.optim.search import Plan, Problem, Search
from sa_control.optim.steps import FixedGains, Geometry, StepRule, TrustRadius


class _Layout(NamedTuple):
    """One update's probes, within its block of coordinates."""

    block: int
    axes: slice
    estimator: Estimator
    draws: list[tuple[Rows, Array]]
    centre: Array
    offsets: Array


class Approximation(Search):
    saved = (*Search.saved, "rule", "outliers", "averages", "travelled", "level", "baseline", "pressure", "proposal")

    def __init__(self, problem: Problem, options: Options, make: Callable[[int], Estimator], blocks: int) -> None:
        super().__init__(problem, options)
        size = len(problem.start)
        self._blocks, self._repeats = blocks, options.repeats or 1
        self._estimators = {width: make(width) for width in {size // blocks, -(-size // blocks)}}
        widest = self._estimators[max(self._estimators)]
        directions = widest.directions
        self.takes_gradients = widest.takes_gradients
        self.cost = widest.count * self._repeats
        self.form = directions.form + (f", in {blocks:,} blocks of up to {directions.size}" if blocks > 1 else "")
        reach = problem.scale * math.sqrt(size)
        if options.probe_size:
            reach = options.probe_size * math.sqrt(directions.size * directions.m2)
        self.rule: StepRule
        if options.step_size:
            self.rule = FixedGains(options, reach, (problem.budget or 0) // self.cost)
        else:
            span = max(1, widest.span / self._repeats)
            longest, shortest = 1e12, 1e-12
            if problem.rugged:  # a return says little about what lies beyond the probes
                longest, shortest = 2 / math.sqrt(span), 0.125 / math.sqrt(span)
            if widest.count == 1 and not self.takes_gradients:  # a long step would pass for a slope in the next
                longest, shortest = 0.1, min(shortest, 0.01)
            whole_gradient = widest.span == 1 and widest.count + self.takes_gradients > 1 and not problem.root
            self.rule = TrustRadius(
                options, reach, Geometry(size, blocks, span, whole_gradient, problem.root, longest, shortest)
            )
        self.outliers = Outliers(10.0 if problem.episodic else 1e8)
        self.averages: dict[str, Any] = {}  # by block
        self.travelled: dict[str, float] = {}  # each block's last step
        self.level = 0.0  # the spread of the values that the averages come from
        self.baseline: dict[str, Array] = {}  # the last cycle's values, by objective
        self.pressure: Array | None = None  # the gradient's running mean, where a bound is near
        self.proposal: Array | None = None  # a step that waits to be compared with x
        self._layout: _Layout | None = None

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._layout = None

    def expect_shared_noise(self) -> None:
        if isinstance(self.rule, TrustRadius) and not self.problem.rugged and self.cost > 1:
            self.rule.follows_radius = self.options.probe_size is None

    def plan(self) -> Plan:
        if self.proposal is not None:
            return Plan(np.array([self.x, self.proposal]), self._seeds_for(1, 2))
        layout = self._current_layout()
        points = layout.centre + layout.offsets
        if self._blocks > 1:
            whole = np.tile(self.x, (len(points), 1))
            whole[:, layout.axes] = points
            points = whole
        if self.options.preset is None:
            points = self.problem.box.clip(points)  # only rounding is left to clip
        return Plan(points, self._seeds_for(self._repeats, layout.estimator.count))

    def update(self, values: Array) -> None:
        if self.proposal is not None:
            worse = values[1] > values[0] + (self.options.max_worsening or 0.0)
            proposal, self.proposal = self.proposal, None
            self.measurements += 2
            self._accept(self.x if worse else proposal)
            return
        layout = self._current_layout()
        self._layout = None
        self.measurements += len(values)
        self.probe_size = float(layout.draws[0][1][0])
        x = self._next_iterate(layout, values)
        if self.options.max_move and length(x - self.x) > self.options.max_move:
            x = self.x
        if self.options.max_worsening is not None and x is not self.x:
            self.proposal = x
        else:
            self._accept(x)

    def hessian(self) -> Array | None:
        if not self.averages:
            return None
        dense = np.zeros((len(self.x), len(self.x)))
        for block, (matrix, *_) in self.averages.items():
            axes = self._axes(int(block))
            dense[axes, axes] = matrix if matrix.ndim == 2 else np.diag(matrix)
        return dense

    def _accept(self, x: Array) -> None:
        self.moved = length(x - self.x)
        if self.averages:
            self.travelled = {**self.travelled, str(self.updates % self._blocks): self.moved}
        self._finish(x)

    def _axes(self, block: int) -> slice:
        return slice(block * len(self.x) // self._blocks, (block + 1) * len(self.x) // self._blocks)

    def _current_layout(self) -> _Layout:
        if self._layout is not None:
            return self._layout
        sweep, block = divmod(self.updates, self._blocks)
        axes = self._axes(block)
        estimator = self._estimators[axes.stop - axes.start]
        directions = estimator.directions
        if not directions.probe_per_row:
            index = np.full(directions.count, sweep + 1.0)
        else:
            index = sweep * directions.count + np.arange(directions.count, dtype=float)
            index = 1 + (index if self.options.step_size else index / directions.count)
        delta = self.rule.probe_length(index) / math.sqrt(directions.size * directions.m2)
        drawn = [directions.draw(sweep * self._repeats + repeat) for repeat in range(self._repeats)]
        offsets = np.concatenate([estimator.offsets(rows, delta) for rows in drawn])
        centre = self.x[axes]
        if self.options.preset is None and self.problem.box.bounded:
            # A centre that is moved inwards biases the slope, so probes at a bound shrink as the run goes on.
            smallest = max(0.02, (1 + sweep / estimator.span) ** -0.75)
            centre, factor = self.problem.box[axes].fit(centre, offsets, smallest)
            delta, offsets = delta * factor, offsets * factor
        self._layout = _Layout(block, axes, estimator, [(rows, delta) for rows in drawn], centre, offsets)
        return self._layout

    def _next_iterate(self, layout: _Layout, values: Array) -> Array:
        informative = self._informative(values, layout.estimator.directions)
        gradient, hessian = self._estimate(layout, informative)
        axes, x = layout.axes, self.x.copy()
        if (
            self.problem.box.bounded
            and isinstance(self.rule, TrustRadius)
            and layout.estimator.span > 1 < layout.estimator.count
        ):
            gradient = self._without_pressure(layout, informative)
        average = None if hessian is None else self._average(layout, informative, hessian)
        if average is not None and average.matrix.ndim == 2 and layout.estimator.directions.whole:
            gradient = gradient + average.matrix @ (x[axes] - layout.centre)
        self.gradient = np.zeros(len(x))
        self.gradient[axes] = gradient
        with np.errstate(over="ignore", invalid="ignore"):
            direction, has_length = self._direction(gradient, average, axes)
            x[axes] += self.rule.move(self.updates // self._blocks + 1, gradient, direction, axes, has_length)
            x = self.problem.box.clip(x)
            if not length(x) < 1e150:
                raise UsageError("The iterate diverged. Lower step_size, give bounds, or leave the gains unset.")
        return x

    def _informative(self, values: Array, directions: Directions) -> Array:
        """The values as the estimator should see them. Fixed gains take them as they are."""
        if self.takes_gradients:
            return values
        if not isinstance(self.rule, TrustRadius):
            return self.outliers.tame(values) if values.max() == np.inf else values
        if self.cost == self._repeats:  # one measurement: the mean over the last cycle stands in for f(x)
            earlier = self.baseline.get(self.objective.name, np.zeros(0))
            if values.max() < np.inf:
                self.baseline = {**self.baseline, self.objective.name: np.append(earlier, values)[-directions.period :]}
            if len(earlier) < directions.period:
                return np.zeros_like(values)
            tamed = self.outliers.tame(np.append(values, earlier.mean()))
            informative = tamed[:-1] - tamed[-1]
        else:
            informative = self.outliers.tame(values)
        if not informative.any() and values.max() < np.inf:
            self.rule.tie()
        if self.outliers.level < 1e-6 * self.level:  # the averages are of a disaster that is over
            self.averages, self.level = {}, 0.0
        self.level = max(self.level, self.outliers.level)
        return informative

    def _without_pressure(self, layout: _Layout, values: Array) -> Array:
        """The slope into a bound never vanishes, so its known part is kept out of the other coordinates' estimates."""
        x, box, reach = self.x[layout.axes], self.problem.box[layout.axes], 2 * np.abs(layout.offsets).max()
        near = np.minimum(x - box.low, box.high - x) <= reach
        pressure = np.zeros(len(self.x)) if self.pressure is None else self.pressure.copy()
        known = pressure[layout.axes] * near
        gradient = known + self._estimate(layout, values - layout.offsets @ known).gradient
        pressure[layout.axes] = (known + (gradient - known) / (2 * layout.estimator.span)) * near
        self.pressure = pressure
        return gradient

    def _estimate(self, layout: _Layout, values: Array) -> Estimate:
        each = layout.estimator.count
        estimates = [
            layout.estimator.estimate(rows, delta, values[repeat * each : (repeat + 1) * each])
            for repeat, (rows, delta) in enumerate(layout.draws)
        ]
        if len(estimates) == 1:
            return estimates[0]
        gradient = np.mean([each.gradient for each in estimates], axis=0)
        if estimates[0].hessian is None:
            return Estimate(gradient)
        hessians = np.ma.masked_invalid(np.array([each.hessian for each in estimates]))
        return Estimate(gradient, hessians.mean(axis=0).filled(np.nan))

    def _average(self, layout: _Layout, values: Array, estimate: Array) -> Average:
        key, size = str(layout.block), len(estimate)
        if key in self.averages:
            average = Average(*self.averages[key])
        else:
            prior = np.array(self.options.prior_hessian or 0.0)
            prior = prior[layout.axes, layout.axes] if prior.ndim else prior
            if estimate.ndim == 2:
                average = Average(prior if prior.ndim else prior * np.eye(size), 0.0)
            else:
                average = Average(np.diag(prior) if prior.ndim else np.full(size, prior), 0.0)
        change, lowest, highest = estimate - average.matrix, 0.0, 1.0
        whole = layout.estimator.directions.whole
        if self.options.feedback:
            # Estimating what H̄ fails to predict removes the error that the directions would cause.
            slopes = layout.offsets @ average.matrix.T if estimate.ndim == 2 else layout.offsets * average.matrix
            predicted = slopes if self.takes_gradients else (slopes * layout.offsets).sum(axis=1) / 2
            change = np.asarray(self._estimate(layout, values - predicted).hessian)
            # Heavier weights overshoot along the direction just measured, and blow up.
            highest = 1.0 if whole else 1 / size if self.takes_gradients else 1 / (size + 2) ** 2
        if whole and isinstance(self.rule, TrustRadius):  # a long step leaves the old estimates behind
            travelled = self.travelled.get(key, 0.0) ** 2
            lowest = travelled / (travelled + 4 * length(layout.offsets) ** 2 / len(layout.offsets))
        average = include(average, change, self.options, self.probe_size, lowest, highest)
        self.averages = {**self.averages, key: average}
        return average

    def _direction(self, gradient: Array, average: Average | None, axes: slice) -> tuple[Array, bool]:
        trusting = isinstance(self.rule, TrustRadius)
        free: Any = slice(None)
        if trusting and self.problem.box.bounded and not self.problem.root:
            free = self.problem.box[axes].open_towards(self.x[axes], -gradient)
        direction = np.zeros_like(gradient)
        direction[free] = gradient[free]
        if average is None or not direction.any():
            return direction, False
        kind, floor = self.options.hessian_map or "sqrt", self.options.hessian_floor
        if floor is None and trusting:
            floor = average.error + 1e-8 * float(np.abs(average.matrix).max())
            if not 0 < floor < math.inf:
                return direction, False
        else:
            floor = floor or 1e-6 / (self.updates // self._blocks + 1)
            floor = math.sqrt(floor) if kind == "sqrt" else floor
        matrix = average.matrix[free][:, free] if average.matrix.ndim == 2 else average.matrix[free]
        if not np.isfinite(matrix).all():
            return direction * np.nan, True
        direction[free] = newton_direction(matrix, gradient[free], kind, floor, not self.problem.root)
        return direction, True
