"""A sensor's spikes, in a log or in a recorded episode."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sa_control.core.common.arrays import Array, Mask

_WINDOW = 7  # rows, whose median a spike of up to three leaves alone
# A spike exceeds both, so that neither noise nor a real step passes for one.
_USUAL_MOVES = 10.0
_SHARE_OF_RANGE = 0.3


def spikes(values: Array) -> Mask:
    """Return which values stand far from their neighbours on both sides."""
    medians = np.median(sliding_window_view(np.pad(values, _WINDOW // 2, mode="reflect"), _WINDOW), axis=1)
    usual = np.quantile(np.abs(np.diff(values)), 0.9)
    limit = max(_USUAL_MOVES * usual, _SHARE_OF_RANGE * np.ptp(medians)) or np.inf
    return np.array(np.abs(values - medians) > limit)
