"""Gains and step rules for a gradient or Newton direction: the papers' fixed gains, and the default trust radius."""

from __future__ import annotations

import math
from statistics import median_high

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

    def move(self, update: int, direction: Array, axes: slice, has_length: bool) -> Array:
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

    def move(self, update: int, direction: Array, axes: slice, has_length: bool) -> Array:
        return direction * (-self._size / (update + self.offset) ** self._decay)


class TrustRadius(StepRule):
    """Steps lengthen while they agree and shorten when they turn back, so the objective's scale never enters."""

    saved = ("reach", "radius", "damping", "widening", "path", "norms", "reversals", "follows_radius")

    def __init__(self, options: Options, reach: float, size: int, span: float, blocks: int, rugged: bool) -> None:
        super().__init__(options, reach)
        self._span, self._blocks, self._rugged = span, blocks, rugged
        self.radius = options.trust_radius or reach / math.sqrt(span)
        self._longest = 1e9 * max(self.radius, reach)
        self.damping = 1 / span  # one direction's estimate is `span` times too long along itself
        self.widening = 1.0
        self.path = np.zeros(size)
        self.norms: list[float] = []
        self.reversals = 0.0
        self.follows_radius = False  # shared noise cancels, so probes may then shrink with the steps

    def probe_length(self, index: Array) -> Array:
        shrink = min(1.0, max(0.1, 2 * self.radius * self._span / self.reach)) if self.follows_radius else 1.0
        return super().probe_length(index) * (self.widening * shrink)

    def tie(self) -> None:
        self.widening = min(MOST_WIDENING, self.widening * WIDENING)

    def move(self, update: int, direction: Array, axes: slice, has_length: bool) -> Array:
        largest = float(np.abs(direction).max())
        if largest == 0:
            return direction
        norm = largest * length(direction / largest)
        self.norms = [*self.norms[-2 - min(20, 2 * int(self._span)) :], norm]
        size = min(2.0, norm / median_high(self.norms))
        factor = self._agreement(direction / norm, size, axes)
        if has_length and self.damping * norm < self.radius * self.widening:
            self.damping = min(10 / self._span, max(self.damping * factor, 0.5 / (self._span + update)))
            self.radius = min(self.radius, max(self.radius / 1.5, 4 * self.damping * norm))
            self._limit_radius()
            step = min(self.damping * norm, self.radius * self.widening)
        else:
            self.radius *= factor
            self._limit_radius()
            step = (
                min(self.damping * norm, self.radius * self.widening)
                if has_length
                else self.radius * self.widening * size
            )
        self.widening = max(1.0, self.widening * 0.8)
        return direction * (-step / norm)

    def _agreement(self, heading: Array, size: float, axes: slice) -> float:
        """Above 1 if this step goes on the way that recent ones went."""
        recent = self.path[axes]
        cosine = float(heading @ recent) / length(recent) if recent.any() else 0.0
        self.path = self.path.copy()
        self.path[axes] = recent * (1 - 1 / self._span) + heading * size
        # Frequent reversals mean noise, and then each one should count for less.
        self.reversals = self.reversals + 1 if cosine < 0 else self.reversals * (1 - 0.02 / self._span)
        rate = 0.8 / math.sqrt(self._span * self._blocks + self.reversals / 4)
        return math.exp(rate * cosine * size)

    def _limit_radius(self) -> None:
        if self._rugged:  # a return says little about what lies beyond the probes
            natural = self.reach / math.sqrt(self._span)
            self.radius = min(2 * natural, max(natural / 8, self.radius))
        self.radius = min(self._longest, max(self.reach * 1e-12, self.radius))
