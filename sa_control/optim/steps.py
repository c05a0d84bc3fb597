"""Gains and step rules for a gradient or Newton direction: the papers' fixed gains, and the default trust radius."""

from __future__ import annotations

import math
from statistics import median_high
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.common.state import Stateful
from sa_control.optim.options import Options

WIDENING, MOST_WIDENING = 1.5, 100.0


class StepRule(Stateful):
    """`reach` is the length of a probe's offset, before its decay."""

    def __init__(self, options: Options, reach: float) -> None:
        self.reach = reach
        self._probe_decay = 0.101 if options.probe_decay is None else options.probe_decay

    def probe_length(self, index: Array) -> Array:
        return self.reach / index**self._probe_decay

    def move(self, update: int, gradient: Array, direction: Array, axes: slice, has_length: bool) -> Array:
        """The step against `direction`. Only a Newton direction has a length that means something."""
        raise NotImplementedError


class FixedGains(StepRule):
    """a/(k+A)^α and δ/k^γ."""

    saved = ("offset",)

    def __init__(self, options: Options, reach: float, updates: int) -> None:
        super().__init__(options, reach)
        self._size = options.step_size or 1.0
        self.offset = updates / 10 if options.step_offset is None else options.step_offset
        self._decay = 0.602 if options.step_decay is None else options.step_decay

    def move(self, update: int, gradient: Array, direction: Array, axes: slice, has_length: bool) -> Array:
        return direction * (-self._size / (update + self.offset) ** self._decay)


class Geometry(NamedTuple):
    size: int
    blocks: int
    span: float  # updates until every slope of a block has been seen
    whole_gradient: bool  # each update measures the gradient of an objective
    root: bool  # each update measures a system's residual
    longest: float  # step, in probe lengths
    shortest: float


class TrustRadius(StepRule):
    """Steps lengthen while they fall short and shorten when they overshoot, so the objective's scale never enters."""

    saved = ("reach", "radius", "damping", "widening", "path", "norms", "reversals", "follows_radius")

    def __init__(self, options: Options, reach: float, geometry: Geometry) -> None:
        super().__init__(options, reach)
        self._geometry = geometry
        self._first_radius = options.trust_radius or 0.0
        self.radius = options.trust_radius or reach * min(geometry.longest, 1 / math.sqrt(geometry.span))
        self.damping = 1 / geometry.span  # one direction's estimate is `span` times too long along itself
        self.widening = 1.0
        self.path = np.zeros(geometry.size)
        self.norms: list[float] = []
        self.reversals = 0.0
        self.follows_radius = False  # shared noise cancels, so probes may then shrink with the steps

    def probe_length(self, index: Array) -> Array:
        shrink = min(1.0, max(0.1, 2 * self.radius * self._geometry.span / self.reach)) if self.follows_radius else 1.0
        return super().probe_length(index) * (self.widening * shrink)

    def tie(self) -> None:
        self.widening = min(MOST_WIDENING, self.widening * WIDENING)

    def move(self, update: int, gradient: Array, direction: Array, axes: slice, has_length: bool) -> Array:
        largest, span = float(np.abs(direction).max()), self._geometry.span
        if largest == 0:
            return direction
        norm = largest * length(direction / largest)
        heading = direction / norm
        self.norms = [*self.norms[-2 - min(20, 2 * int(span)) :], norm]
        size = min(2.0, norm / median_high(self.norms))
        factor = self._adaptation(gradient, heading, size, axes)
        if has_length and self.damping * norm < self.radius * self.widening:
            most = 1.0 if self._geometry.whole_gradient else 10 / span
            self.damping = min(most, max(self.damping * factor, 1 / (span * (1 + update))))
            factor = min(1.0, max(2 / 3, 4 * self.damping * norm / self.radius))  # it stays close behind
        longest = max(self._first_radius, self.reach * self._geometry.longest)
        self.radius = (
            min(longest, max(self.reach * self._geometry.shortest, self.radius * factor)) if update > 1 else self.radius
        )
        allowed, self.widening = self.radius * self.widening, max(1.0, self.widening * 0.8)
        return heading * -(min(self.damping * norm, allowed) if has_length else allowed * size)

    def _adaptation(self, gradient: Array, heading: Array, size: float, axes: slice) -> float:
        """Above 1 if the recent steps stopped short."""
        recent, span = self.path[axes].copy(), self._geometry.span
        self.path = self.path.copy()
        if self._geometry.whole_gradient:  # the slope along the last step, as a share of what it was before it
            signal = min(1.0, max(-1.5, float(gradient @ recent)))
            self.path[axes] = heading / (float(gradient @ heading) or math.inf)
        else:
            signal = size * float(heading @ recent) / length(recent) if recent.any() else 0.0
            self.path[axes] = recent * (1 - 1 / span) + heading * size
        # Frequent reversals mean noise, and then each one should count for less.
        self.reversals = self.reversals + 1 if signal < 0 else self.reversals * (1 - 0.02 / span)
        if self._geometry.root:  # steps that merely agree may be circling the root, so they must be nearly straight
            signal -= 0.8 * size / (1 + self.reversals)
        return math.exp(0.8 * signal / math.sqrt(span + self.reversals / (4 * self._geometry.blocks)))
