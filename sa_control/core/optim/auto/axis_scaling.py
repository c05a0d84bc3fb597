"""The first probes go along the axes, and go again along any whose scale proves to be far off."""

from __future__ import annotations

from statistics import median_low
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array

MOST_SCALED_AXES = 100  # coordinates; each round of scaling takes two measurements for each
_TOO_STRAIGHT = 0.01  # a second difference below this share of the first: the probe is far too short
_STRETCH_FACTOR = 30.0  # of such a probe in one round; large, since a scale may be wrong by many powers of ten
_OVERWHELMING = 1e3  # times the typical response: the probe is far too long
_SHRINK_FACTOR = 10.0  # of such a probe in one round
_MOST_SCALING_ROUNDS = 16  # which covers any scale that a double can hold usefully


class AxisScaling(NamedTuple):
    """How far each axis has been rescaled."""

    axes: list[int]  # still to be probed
    factors: Array
    responses: Array  # the largest change that each axis's latest probes made
    rises: Array  # the lesser of its two changes
    rounds: int = 0

    @classmethod
    def of(cls, size: int) -> AxisScaling:
        """Return the state before the first round."""
        return cls(list(range(size)), np.ones(size), np.zeros(size), np.zeros(size))

    def after(self, probes: Array, centre: float, most_stretch: Array, ties_are_real: bool) -> AxisScaling:
        """Return the next round, with the axes whose scale is still in doubt.

        An axis must look straight twice, since noise can fake that once.
        """
        plus, minus = np.clip(probes, -LARGEST, LARGEST).reshape(2, -1) - min(centre, LARGEST)
        factors = self.factors.copy()
        responses = self.responses.copy()
        rises = self.rises.copy()
        rises[self.axes] = np.where(np.minimum(plus, minus) < LARGEST / 2, np.minimum(plus, minus), 0)
        responses[self.axes] = np.where(np.maximum(plus, minus) < LARGEST / 2, np.maximum(abs(plus), abs(minus)), 0)
        again = []
        for axis, bend, slope in zip(self.axes, abs(plus + minus), abs(plus - minus), strict=True):
            is_straight = bend <= _TOO_STRAIGHT * slope and (slope > 0 or ties_are_real)
            if factors[axis] > 1 and responses[axis] < self.responses[axis] * _STRETCH_FACTOR**0.5:
                factors[axis] /= _STRETCH_FACTOR
            elif is_straight and factors[axis] >= 1 and factors[axis] * _STRETCH_FACTOR <= most_stretch[axis]:
                factors[axis] *= _STRETCH_FACTOR
                again.append(axis)
            elif not responses[axis]:  # it makes no difference at any size
                factors[axis] = min(1.0, factors[axis])
        if not again and responses.any():  # one side alone may be a cliff, which says nothing of the scale
            limit = _OVERWHELMING * median_low(responses[responses > 0])
            again = np.flatnonzero(rises > limit).tolist()
            factors[again] /= _SHRINK_FACTOR
        return AxisScaling(
            again if self.rounds + 1 < _MOST_SCALING_ROUNDS else [], factors, responses, rises, self.rounds + 1
        )
