"""Choosing a probe length and a first step from a function's measured noise, slope and departure from a parabola."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.optim.box import Box

_REPEATS, _RUNGS, _RECHECKS = 6, 7, 2
LARGEST_COST = _REPEATS + 1 + 2 * (_RUNGS + 2) + 4 * _RECHECKS


class Calibration(NamedTuple):
    noise: float
    slope: float
    reach: float  # the longest probe over which f is a parabola, within its noise
    first_step: float


def calibrate(
    measure: Callable[[Array, bool], Array], x: Array, box: Box, signs: Array, reach: float, longest: float
) -> Calibration | None:
    """`measure(points, shared)` gives f at the points, with shared or independent noise. None if f is not finite."""
    repeats = measure(np.tile(x, (_REPEATS, 1)), False)
    if not np.isfinite(repeats).all():
        return None
    noise = noise_here = float(np.std(repeats - repeats[0], ddof=1))
    rounding = 4 * float(np.spacing(abs(repeats[0])))
    direction = signs / length(signs)
    longest = min(longest, float(((box.high - box.low) / np.abs(direction)).min()) / 8)
    reach = min(reach, longest)
    centre, _ = box.fit(x, direction[None] * min(4 * reach, 2 * longest), 1.0)
    longest = min(longest, float((np.minimum(centre - box.low, box.high - centre) / np.abs(direction)).min()) / 2)
    middle = float(measure(centre[None], True)[0])
    pairs: dict[float, tuple[float, float]] = {}

    def odd_and_even(distance: float) -> tuple[float, float]:
        if distance not in pairs:
            plus, minus = measure(box.clip(centre + np.outer([distance, -distance], direction)), True).tolist()
            pairs[distance] = plus - minus, (plus - middle) + (minus - middle)
        return pairs[distance]

    def misfit(distance: float) -> float:
        """Third and fourth differences, scaled to one measurement's noise."""
        (odd, even), (far_odd, far_even) = odd_and_even(distance), odd_and_even(2 * distance)
        size = math.hypot((far_odd - 2 * odd) / math.sqrt(10), (far_even - 4 * even) / math.sqrt(70))
        return size if math.isfinite(size) else math.inf

    def fits(distance: float) -> bool:
        return misfit(distance) < math.inf and misfit(distance) <= 5 * noise + rounding + 1e-6 * abs(pairs[distance][1])

    def noise_at(distance: float) -> float:
        again = measure(box.clip(centre + np.outer([distance, -distance] * 2, direction)), False)
        return math.hypot(*(again[:2] - again[2:])) / 2 if np.isfinite(again).all() else 0.0

    grow, rechecks = fits(reach), _RECHECKS * (noise > 0)
    for _ in range(_RUNGS):
        if grow and 2 * reach <= longest and rechecks and not fits(2 * reach):  # noise may grow with distance
            noise, rechecks = max(noise, noise_at(4 * reach)), rechecks - 1
        if grow and 2 * reach <= longest and fits(2 * reach):
            reach *= 2
        elif not grow and not fits(reach) and misfit(reach / 2) <= misfit(reach) / 2:  # else it is rough, not curved
            reach /= 2
        else:
            break
    odd, even = pairs[reach]
    if not math.isfinite(odd + even):
        return None
    slope, curvature = abs(odd) / (2 * reach), (abs(even) + 2 * noise + rounding) / reach**2
    return Calibration(noise_here, slope, reach, slope * math.sqrt(len(x)) / curvature if curvature else 0.0)
