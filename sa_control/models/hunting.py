"""A steady oscillation in an episode, which is there whatever a model says."""

from __future__ import annotations

import itertools

import numpy as np

from sa_control.core.common.arrays import Array, white_noise

_SWINGS = 5  # half cycles in a row, more than a damped loop or a drift makes alike
_ALIKE = 1.4  # the factor within which the cycles' sizes lie, and their lengths
_CLEAR = 4.0  # standard deviations of the smoothed noise, that a swing must reach
_SMALLEST = 0.005  # of the signal's range; a smaller swing troubles nobody
_SMOOTHING = 100  # running means in an episode


def hunting_period(signal: Array) -> float | None:
    """Return the period, in steps, with which a signal keeps swinging about its usual value, if it does."""
    width = max(1, len(signal) // _SMOOTHING)
    smooth = np.convolve(signal, np.full(width, 1 / width), "valid")
    smooth = smooth - np.median(smooth[len(smooth) // 4 :])
    least = max(_CLEAR * float(white_noise(signal)) / width**0.5, _SMALLEST * float(np.ptp(signal)))
    outside = np.flatnonzero(np.abs(smooth) > least)
    turns = outside[1:][np.diff(np.sign(smooth[outside])) != 0]
    sizes = np.array([np.abs(smooth[first:end]).max() for first, end in itertools.pairwise(turns.tolist())])
    lengths = np.diff(turns)
    for first in range(len(sizes) - _SWINGS + 1):
        # Each pair is a whole cycle, since a valve may stick for longer one way than the other.
        cycles = [own[first:][: _SWINGS - 1] + own[first + 1 :][: _SWINGS - 1] for own in (sizes, lengths)]
        if all(own.max() <= _ALIKE * own.min() for own in cycles):
            return float(cycles[1].mean())
    return None
