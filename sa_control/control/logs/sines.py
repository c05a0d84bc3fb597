"""Whether a signal is one sine. Without its start, such an input shows a plant at only one frequency."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import minimize_scalar

from sa_control.core.common.arrays import Array

_IMPURITY = 0.05  # of a sine's spread, that rounding or a dead band may add; a triangle wave has 0.12
_PADDING = 8  # times the signal's length, so that the spectrum's highest line is well within its peak
_FEWEST_VALUES = 20  # a sine passes through any few


def sine_frequency(values: Array) -> float | None:
    """Return the radians from one value to the next, if evenly spaced values are one sine."""
    if len(values) < _FEWEST_VALUES or not np.ptp(values):
        return None
    rows, spacing = np.arange(len(values), dtype=float), math.tau / (_PADDING * len(values))
    peak = spacing * np.abs(np.fft.rfft(values - values.mean(), _PADDING * len(values))).argmax()
    found = minimize_scalar(
        lambda shift: beside_a_sine(rows, values, peak + spacing * shift).std(), bounds=(-2, 2), method="bounded"
    )
    return float(peak + spacing * found.x) if found.fun < _IMPURITY * values.std() else None


def beside_a_sine(times: Array, values: Array, frequency: float) -> Array:
    """Return what is left of the values without a sine of that frequency, an offset and a drift."""
    columns = np.column_stack([np.ones(len(times)), times, np.sin(frequency * times), np.cos(frequency * times)])
    return values - columns @ np.linalg.lstsq(columns, values)[0]
