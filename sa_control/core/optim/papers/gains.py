"""What the recursion asks of a step rule, and the papers' own rule: fixed gains."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sa_control.core.common.arrays import Array, Mask
from sa_control.core.common.state import State
from sa_control.core.optim.options import Options, gain_at
from sa_control.core.optim.outliers import Outliers, OutliersState
from sa_control.core.optim.papers.hessian import Average
from sa_control.core.optim.papers.probes import Block, Perturbations
from sa_control.core.optim.search import ProbeShape, UpdateContext

# ASP section II-D: the lowest exponents for which the recursion converges, and A as a share of the updates.
STEP_DECAY = 0.602  # α
PROBE_DECAY = 0.101  # γ
UPDATES_PER_OFFSET = 10  # the planned updates over A
_FIRST_FLOOR = 1e-6  # ε of the positive definite map in RDSA's experiments, which divide it by k


class StepRule:
    """Chooses probe sizes and steps. Its other methods are where safeguards can act; here they change nothing."""

    state: State

    def __init__(self, options: Options) -> None:
        self.options = options
        self.probe_decay = PROBE_DECAY if options.probe_decay is None else options.probe_decay

    def probe_length(self, block: Block) -> Array:
        """Return the length of an offset, for each row of the block's next draw."""
        raise NotImplementedError

    def screen(self, values: Array, probes: Perturbations, context: UpdateContext) -> Array:
        """Return the values as the estimator should see them."""
        raise NotImplementedError

    def step(self, block: Block, x: Array, gradient: Array, direction: Array, is_newton: bool) -> Array:
        """Return the step against `direction`. Only a Newton direction has a length that means something."""
        raise NotImplementedError

    def gains(self) -> dict[str, float]:
        """Return the numbers in use, by the names of their options."""
        raise NotImplementedError

    def rollback_point(self, x: Array, values: Array, objective: str) -> Array | None:
        """Return an earlier point to go back to, if the values around x show that the later steps did harm."""
        return None

    def safer_answer(self) -> Array | None:
        """Return an earlier point to answer with, if x may lie where measurements fail."""
        return None

    def forget_levels(self) -> None:
        """Forget the earlier values, since x has been moved from outside."""

    def refine_gradient(self, gradient: Array, x: Array, probes: Perturbations, values: Array) -> Array:
        """Return the gradient estimate, with what the rule knows besides."""
        return gradient

    def keeps_averages(self) -> bool:
        """Return False when the Hessians so far have become useless."""
        return True

    def least_weight(self, probes: Perturbations) -> float:
        """Return the lowest weight for the newest Hessian estimate."""
        return 0.0

    def free_axes(self, block: Block, x: Array, gradient: Array) -> Mask | slice:
        """Return which of the block's coordinates may move."""
        return slice(None)

    def eigenvalue_floor(self, average: Average, block: Block) -> float | None:
        """Return the smallest eigenvalue of the positive definite map, or None if the average is of no use yet."""
        floor = self.options.hessian_floor or _FIRST_FLOOR / (block.sweep + 1)
        return math.sqrt(floor) if self.options.hessian_map in (None, "sqrt") else floor

    def stepped(self, block: Block, distance: float) -> None:
        """Hear how far a Newton step has moved the block."""

    def expect_shared_noise(self) -> None:
        """Take note that probes with one seed see the same noise."""

    def probing(self) -> ProbeShape | None:
        """Return how it probes, or None if it takes no calibration."""
        return None

    def adopt_lengths(self, probe: float, step_factor: float) -> None:
        """Take a calibrated length for the probes' offsets, and lengthen the steps by a factor."""


@dataclass
class FixedGainsState(State):
    """The offset A is stored, since its default depends on the budget that a run began with."""

    offset: float
    outliers: OutliersState


class FixedGains(StepRule):
    """The gains are a_k = a/(k+A)^α and δ_k = δ/k^γ, or else the user's functions of k."""

    state: FixedGainsState

    def __init__(self, options: Options, probe_size: float, reach: float, updates: int, outlier_ratio: float) -> None:
        """`reach` is the length of an offset of size `probe_size`, and `updates` how many the budget allows."""
        super().__init__(options)
        self._probe_size = probe_size
        self._reach = reach
        self._step_size = 1.0 if options.step_size is None else options.step_size
        self._step_decay = STEP_DECAY if options.step_decay is None else options.step_decay
        self._outliers = Outliers(outlier_ratio)
        offset = updates / UPDATES_PER_OFFSET if options.step_offset is None else options.step_offset
        self.state = FixedGainsState(offset, self._outliers.state)

    def probe_length(self, block: Block) -> Array:
        directions = block.estimator.directions
        if callable(self.options.probe_size):
            delta = gain_at(block.update, "probe_size", self.options.probe_size)
            return np.full(directions.count, delta * math.sqrt(directions.size * directions.m2))
        if directions.probe_per_row:  # DP counts k in rows
            k = 1 + (block.sweep * directions.count + np.arange(directions.count, dtype=float))
        else:
            k = np.full(directions.count, block.sweep + 1.0)
        return self._reach / k**self.probe_decay

    def screen(self, values: Array, probes: Perturbations, context: UpdateContext) -> Array:
        has_failure = values.ndim == 1 and values.max() == np.inf
        return self._outliers.tame(values) if has_failure else values

    def step(self, block: Block, x: Array, gradient: Array, direction: Array, is_newton: bool) -> Array:
        if callable(self._step_size):
            return direction * -gain_at(block.update, "step_size", self._step_size)
        return direction * (-self._step_size / (block.sweep + 1 + self.state.offset) ** self._step_decay)

    def gains(self) -> dict[str, float]:
        found: dict[str, float] = {}
        if not callable(self.options.probe_size):
            found |= {"probe_size": self._probe_size, "probe_decay": self.probe_decay}
        if not callable(self._step_size):
            found |= {"step_size": self._step_size, "step_offset": self.state.offset, "step_decay": self._step_decay}
        return found
