"""A step length that needs no gain: it grows while steps fall short, and shrinks when they overshoot."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from statistics import median_high
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, length
from sa_control.core.common.state import State, stored_as
from sa_control.core.optim.papers.probes import Block
from sa_control.core.optim.safeguards.ties import MOST_WIDENING, WIDENING

_NARROWING = 0.8  # of what ties have widened, at each step that has a signal again
_LONGEST_MEMORY = 20  # gradient norms, against which the newest is judged
_LARGEST_NORM = 2.0  # times the usual one; a larger gradient is probably noise, and steps no further
_RADIUS_RATE = 0.8  # the logarithm of the radius changes by up to this in a step
_WORST_OVERSHOOT = -1.5  # a slope that has reversed by more is probably noise, and is clipped to this
_REVERSALS_TO_SLOW = 4  # that many reversals weigh as much as one more update in the span
_REVERSAL_FORGETTING = 0.02  # of the reversals, for each span of steps that agree
_BRAKING = 0.2  # of a step of noise as long as a probe, so that the radius shrinks where it would wander
_REVERSALS_TO_BRAKE = 40  # in spans; with that many the braking has half its strength
_ALIGNED_COSINE = 0.8  # the cosine above which steps towards a root count as falling short
_LARGEST_DAMPING = 10  # over the span, when each estimate sees only one direction
_RADIUS_LEAD = 4  # the radius is kept to that many times the usual Newton step
_FASTEST_SHRINKING = 2 / 3  # but falls by no more than this factor in one update


class Geometry(NamedTuple):
    """What a method's estimates are worth, and the limits of its steps."""

    size: int
    blocks: int
    span: float  # updates until every slope of a block has been seen
    full_gradient: bool  # each update measures the gradient of an objective
    root: bool  # each update measures a system's residual
    longest: float  # step, in probe lengths
    shortest: float


@stored_as(probes_follow_radius="follows_radius")
@dataclass
class TrustState(State):
    """The current lengths, and the recent steps that they adapt to."""

    reach: float  # the length of a probe's offset, before its decay
    radius: float  # the longest step
    damping: float  # the share of a Newton step that is taken
    path: Array  # the recent steps' directions
    widening: float = 1.0
    norms: list[float] = field(default_factory=list)
    reversals: float = 0.0
    probes_follow_radius: bool = False  # shared noise cancels, so probes may then shrink with the steps


class TrustRadius:
    """Only directions and ratios enter it, so the objective's scale never does."""

    def __init__(self, first_radius: float | None, reach: float, geometry: Geometry) -> None:
        self.geometry = geometry
        self._first_radius = first_radius or 0.0
        radius = first_radius or reach * min(geometry.longest, 1 / math.sqrt(geometry.span))
        damping = 1 / geometry.span  # one direction's estimate is `span` times too long along itself
        self.state = TrustState(reach, radius, damping, np.zeros(geometry.size))

    def widen(self) -> None:
        """Widen the probes, since the values have tied."""
        self.state.widening = min(MOST_WIDENING, self.state.widening * WIDENING)

    def retreat(self, distance: float) -> None:
        """Shorten the steps, since those that led that far have been undone."""
        state = self.state
        state.radius = max(state.reach * self.geometry.shortest, min(state.radius, distance) / 2)
        state.path = np.zeros_like(state.path)
        state.widening = 1.0

    def step(self, block: Block, gradient: Array, direction: Array, is_newton: bool, blindness: float) -> Array:
        """Return a step against `direction`, no longer than the radius allows. With `blindness`, noise shrinks it."""
        state = self.state
        geometry = self.geometry
        span = self.geometry.span
        largest = float(np.abs(direction).max())
        if largest == 0:
            return direction
        norm = largest * length(direction / largest)
        heading = direction / norm
        memory = 2 + min(_LONGEST_MEMORY, 2 * int(span))
        state.norms = [*state.norms[-memory:], norm]
        size = min(_LARGEST_NORM, norm / median_high(state.norms))
        factor = self._adaptation(gradient, heading, size, block.axes, blindness)
        if is_newton and state.damping * norm < state.radius * state.widening:
            most = 1.0 if geometry.full_gradient else _LARGEST_DAMPING / span
            state.damping = min(most, max(state.damping * factor, 1 / (span * (2 + block.sweep))))
            # One direction may happen to see no slope, which says nothing of how far there is to go.
            usual = norm if geometry.full_gradient else max(state.norms)
            factor = min(1.0, max(_FASTEST_SHRINKING, _RADIUS_LEAD * state.damping * usual / state.radius))
        if block.sweep > 0:
            longest = max(self._first_radius, state.reach * geometry.longest)
            state.radius = min(longest, max(state.reach * geometry.shortest, state.radius * factor))
        allowed = state.radius * state.widening
        state.widening = max(1.0, state.widening * _NARROWING)
        return heading * -(min(state.damping * norm, allowed) if is_newton else allowed * size)

    def _adaptation(self, gradient: Array, heading: Array, size: float, axes: slice, blindness: float) -> float:
        """Return a factor for the radius, which is above 1 if the recent steps stopped short."""
        state = self.state
        geometry = self.geometry
        span = self.geometry.span
        recent = state.path[axes]
        path = state.path.copy()
        if geometry.full_gradient:  # the slope along the last step, as a share of what it was before it
            signal = min(1.0, max(_WORST_OVERSHOOT, float(gradient @ recent)))
            path[axes] = heading / (float(gradient @ heading) or math.inf)
        else:
            signal = size * float(heading @ recent) / length(recent) if recent.any() else 0.0
            path[axes] = recent * (1 - 1 / span) + heading * size
        state.path = path
        # Frequent reversals mean noise, and then each one should count for less.
        state.reversals = state.reversals + 1 if signal < 0 else state.reversals * (1 - _REVERSAL_FORGETTING / span)
        if geometry.root:  # steps that merely agree may be circling the root
            signal -= _ALIGNED_COSINE * size / (1 + state.reversals)
        wandering = blindness * state.reversals / (state.reversals + _REVERSALS_TO_BRAKE * span)
        signal -= _BRAKING * wandering * state.radius / state.reach
        return math.exp(
            _RADIUS_RATE * signal / math.sqrt(span + state.reversals / (_REVERSALS_TO_SLOW * geometry.blocks))
        )
