"""What a control engineer reads off a step response, kept up to date step by step."""

from __future__ import annotations

import math

SETTLING_BAND = 0.02  # of the step's size, as in python-control and MATLAB
_STAYS = 0.1  # of a response's time, that it must have spent within the band; less may be a swing through it


class StepMetrics:
    """Measures one output's responses to its set-point steps. Each value is the worst so far, so it never falls."""

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self.overshoot = 0.0  # as a share of the step
        self.settling_time = 0.0  # from the step until the output stays within the band
        self._size, self._samples = 0.0, 0

    def begin(self, size: float) -> None:
        """Note that the set point has just moved by `size`.

        With 0, what follows is no step response, and does not count.
        """
        self._size, self._samples = size, 0

    def record(self, error: float) -> None:
        """Take the set point less the true output, one `dt` later."""
        self._samples += 1
        if self._size:
            self.overshoot = max(self.overshoot, -error / self._size)
            if not abs(error) < SETTLING_BAND * abs(self._size):
                self.settling_time = max(self.settling_time, (self._samples + 1) * self._dt)

    def end(self) -> None:
        """Note that the response is over. Version 0 leaves the settling time at the time so far."""


class SettledStepMetrics(StepMetrics):
    """A response that has not settled by its end has no settling time, which is NaN as in python-control."""

    def end(self) -> None:
        if self._size and self.settling_time > (1 - _STAYS) * self._samples * self._dt:
            self.settling_time, self._size = math.nan, 0.0
