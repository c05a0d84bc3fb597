"""How much of each step is taken, and over how many iterates the answer is averaged."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sa_control.core.common.arrays import Array, length
from sa_control.core.common.state import State

_BRAKING = 0.4  # slows a random walk to a halt, in proportion to the squared share of probes that beat the centre
_AVERAGE_FORGETTING = 0.8  # of the averaged iterates, at a full step that goes on in the same direction
_MEMORY_PER_REVERSAL = 0.3  # updates that the answer averages over, for each reversal of the steps


@dataclass
class StepSizeState(State):
    """The recent steps."""

    path: Array  # the steps' directions in the frame, summed with decay; a random walk gives it a length of about 1
    mean: Array  # of the latest iterates: the answer
    share: float = 1.0  # of a step, that is taken
    reversals: float = 0.0


class StepSizeAdaptation:
    """Steps that add up are taken in full. Steps that cancel are noise: they shrink, and the answer averages them."""

    def __init__(self, start: Array, pairs: int) -> None:
        self._rate = (pairs / 2 + 2) / (len(start) + pairs / 2 + 5)  # of the path, as in CMA-ES
        self.state = StepSizeState(0 * start, start)

    def follow(self, heading: Array, wins: float) -> None:
        """Take a step's direction, in the frame."""
        state = self.state
        rate = self._rate * self.state.share
        agrees = heading @ state.path > 0
        state.reversals = state.reversals * _AVERAGE_FORGETTING**state.share if agrees else state.reversals + 1
        if heading.any():
            weight = math.sqrt(rate * (2 - rate)) if state.path.any() else 1
            state.path = (1 - rate) * state.path + weight * heading / length(heading)
        drive = length(state.path) ** 2 - 1 - _BRAKING * wins**2
        state.share = min(1.0, state.share * math.exp(rate * drive))

    def average(self, x: Array, is_far: bool) -> None:
        """Take the new iterate. If it `is_far` from the answer, the older ones count for less."""
        state = self.state
        if is_far:
            state.reversals /= 2
        state.mean = state.mean + (x - state.mean) / (1 + _MEMORY_PER_REVERSAL * max(0.0, state.reversals - 1))

    def start_at(self, x: Array) -> None:
        """Forget the iterates before x."""
        self.state.mean = x
        self.state.reversals = 0.0
        self.state.share = 1.0
