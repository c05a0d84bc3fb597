"""The papers' recursion. Read `Recursion._next_iterate` with a paper open; docs/papers.md explains the keys."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array, length
from sa_control.core.common.errors import UsageError
from sa_control.core.common.state import State
from sa_control.core.optim.options import Options
from sa_control.core.optim.papers import hessian
from sa_control.core.optim.papers.gains import StepRule
from sa_control.core.optim.papers.hessian import Average
from sa_control.core.optim.papers.probes import Block, Blocks, Perturbations
from sa_control.core.optim.search import Plan, ProbeShape, Problem, Search, SearchState, UpdateContext

_DIVERGED_LENGTH = 1e150  # beyond this length, x cannot be squared
# A centre that a bound has moved inwards biases the slope, so probes at a bound shrink as the run goes on.
_SQUEEZE_DECAY = 0.75  # the exponent of that shrinking
_TIGHTEST_SQUEEZE = 0.02  # below this share of their length, noise would outweigh the bias


@dataclass(kw_only=True)
class RecursionState(SearchState):
    """The iterate, the average Hessian of each block, and the step rule's own state."""

    rule: State
    averages: dict[int, Average] = field(default_factory=dict)
    proposal: Array | None = None  # with `max_worsening`, a step that waits to be compared with x
    # Set by a migration, for probes that version 1 has asked for: a bound shrank them all alike.
    squeezes_alike: bool = False


class Recursion(Search):
    """A named method: its estimator, in `blocks`, under fixed gains or the default rule."""

    state: RecursionState

    def __init__(self, problem: Problem, options: Options, blocks: Blocks, rule: StepRule) -> None:
        super().__init__(problem, options)
        self.blocks = blocks
        self.rule = rule
        self.state = RecursionState(problem.start, rule=rule.state)
        self.takes_gradients = blocks.widest.takes_gradients
        self.compares_updates = blocks.widest.one_sided
        self.form = blocks.widest.directions.form
        if blocks.count > 1:
            self.form += f", in {blocks.count:,} blocks of up to {blocks.widest.directions.size}"
        self._planned: tuple[int, Perturbations] | None = None  # after that many updates

    def _next_iterate(self, values: Array, context: UpdateContext) -> Array:
        """Make one update. A first-order method has no Hessian, and steps along the gradient: DP (2), RDSA (4)."""
        state = self.state
        rule = self.rule
        x = self.state.x.copy()
        probes = self._probes()  # probe: x ± δ·d, RDSA (18)
        block = probes.block
        values = rule.screen(values, probes, context)
        gradient, estimate = probes.estimate(values)  # estimate: RDSA (5), (7), (19), (24); ASP (2.2)
        gradient = rule.refine_gradient(gradient, x, probes, values)
        average = self._average(probes, values, estimate)  # average: ASP (2.1b), RDSA (17)
        gradient = hessian.gradient_at(x[block.axes], gradient, probes, average)
        direction, is_newton = self._direction(block, gradient, average)  # positive definite map: Υ in RDSA (16)
        x[block.axes] += rule.step(block, x, gradient, direction, is_newton)  # step: ASP (2.1a), RDSA (16), DP (3)
        state.gradient = np.zeros(len(x))
        state.gradient[block.axes] = gradient
        state.probe_size = float(probes.delta[0])
        return self.problem.box.clip(x)

    def plan(self) -> Plan:
        state = self.state
        if state.proposal is not None:
            return Plan(np.array([state.x, state.proposal]), self._seeds_for(1, 2))
        probes = self._probes()
        points = probes.centre + probes.offsets
        if self.blocks.count > 1:
            all_axes = np.tile(state.x, (len(points), 1))
            all_axes[:, probes.block.axes] = points
            points = all_axes
        if self.options.preset is None:
            points = self.problem.box.clip(points)  # only rounding is left to clip
        return Plan(points, self._seeds_for(self.blocks.repeats, probes.block.estimator.count))

    def update(self, values: Array, context: UpdateContext) -> None:
        state = self.state
        state.measurements += len(values)
        if state.proposal is not None:  # blocking: ASP section II-D
            worse = values[1] > values[0] + (self.options.max_worsening or 0.0)
            self._accept(state.x if worse else state.proposal)
            return
        if (rollback_point := self.rule.rollback_point(state.x, values, context.objective)) is not None:
            self._accept(rollback_point)
            return
        with np.errstate(over="ignore", invalid="ignore"):
            x = self._next_iterate(values, context)
            if not length(x) < _DIVERGED_LENGTH:
                raise UsageError("The iterate diverged. Lower step_size, give bounds, or leave the gains unset.")
        if self._too_long(x - state.x):
            self._accept(state.x)
        elif self.options.max_worsening is not None:
            state.proposal = x
        else:
            self._accept(x)

    @property
    def answer(self) -> Array:
        safer = self.rule.safer_answer()
        return super().answer if safer is None else safer

    def most_trials(self) -> int:
        return 0 if self.options.max_worsening is None else 2

    def hessian(self) -> Array | None:
        if not self.state.averages:
            return None
        dense = np.zeros((self.blocks.size, self.blocks.size))
        for number, average in self.state.averages.items():
            axes = self.blocks.axes(number)
            dense[axes, axes] = average.matrix if average.matrix.ndim == 2 else np.diag(average.matrix)
        return dense

    def expect_shared_noise(self) -> None:
        self.rule.expect_shared_noise()
        self._planned = None

    def gains(self) -> dict[str, float]:
        return super().gains() | self.rule.gains()

    def probing(self) -> ProbeShape | None:
        return self.rule.probing()

    def adopt_lengths(self, probe: float, step_factor: float) -> None:
        self.rule.adopt_lengths(probe, step_factor)
        self._planned = None

    def move_to(self, x: Array) -> None:
        super().move_to(x)
        self.rule.forget_levels()
        self.state.proposal = self._planned = None

    def _accept(self, x: Array) -> None:
        if self.state.averages:
            self.rule.stepped(self.blocks.at(self.state.updates), length(x - self.state.x))
        self.state.proposal = None
        self.state.squeezes_alike = False
        self._planned = None
        self._finish(x)

    def _probes(self) -> Perturbations:
        if self._planned is None or self._planned[0] != self.state.updates:
            self._planned = self.state.updates, self._draw_probes()
        return self._planned[1]

    def _draw_probes(self) -> Perturbations:
        block = self.blocks.at(self.state.updates)
        repeats = self.blocks.repeats
        directions = block.estimator.directions
        delta = self.rule.probe_length(block) / math.sqrt(directions.size * directions.m2)
        draws = [directions.draw(block.sweep * repeats + repeat) for repeat in range(repeats)]
        offsets = np.concatenate([block.estimator.offsets(rows, delta) for rows in draws])
        x = self.state.x[block.axes]
        box = self.problem.box[block.axes]
        least = self.problem.least_probe(self.state.x) if self.problem.least_probe else None
        if self.options.preset or (least is None and not box.bounded):
            return Perturbations(block, draws, delta, x, offsets)
        tightest = max(_TIGHTEST_SQUEEZE, (1 + block.sweep / block.estimator.span) ** -_SQUEEZE_DECAY)
        factors = box.fit(x, offsets, tightest)[1]
        reach = np.maximum(np.abs(offsets).max(axis=0), 1 / LARGEST)
        if least is None and (self.options.has_fixed_gains or self.state.squeezes_alike):  # fixed gains have one δ
            factor = float(factors.min())
            return Perturbations(block, draws, delta * factor, box.centre_for(x, factor * reach), offsets * factor)
        if least is not None:
            factors = np.maximum(factors, np.minimum(least[block.axes], (box.high - box.low) / 2) / reach)
        return Perturbations(block, draws, delta, box.centre_for(x, factors * reach), offsets * factors, factors)

    def _average(self, probes: Perturbations, values: Array, estimate: Array | None) -> Average | None:
        if not self.rule.keeps_averages():
            self.state.averages = {}
        if estimate is None:
            return None
        block = probes.block
        average = self.state.averages.get(block.number) or hessian.prior(self.options, block.axes, estimate)
        average = hessian.include(average, estimate, probes, values, self.options, self.rule.least_weight(probes))
        self.state.averages = {**self.state.averages, block.number: average}
        return average

    def _direction(self, block: Block, gradient: Array, average: Average | None) -> tuple[Array, bool]:
        """Return Υ(H̄)⁻¹·g over the free coordinates and True, or the gradient and False."""
        free = self.rule.free_axes(block, self.state.x, gradient)
        direction = np.zeros_like(gradient)
        direction[free] = gradient[free]
        if average is None or not direction.any():
            return direction, False
        floor = self.rule.eigenvalue_floor(average, block)
        if floor is None:
            return direction, False
        matrix = average.matrix[free][:, free] if average.matrix.ndim == 2 else average.matrix[free]
        if not np.isfinite(matrix).all():
            return direction * np.nan, True
        kind = self.options.hessian_map or "sqrt"
        direction[free] = hessian.newton_direction(matrix, gradient[free], kind, floor, not self.problem.root)
        return direction, True
