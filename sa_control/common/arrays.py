"""The float array that the layers pass around."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sa_control.common.errors import UsageError

Array = NDArray[np.float64]


def finite_array(name: str, value: Any) -> Array:
    """A private float copy of what the caller gave."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise UsageError(f"{name} must be numbers: {error}") from error
    if not np.isfinite(array).all():
        place = int(np.flatnonzero(~np.isfinite(array))[0])
        raise UsageError(f"{name} must be finite, but entry {place} is {array.flat[place]}.")
    return array


def length(vector: Array) -> float:
    return math.sqrt(np.vdot(vector, vector))


def standard_error(samples: Any) -> float:
    """Of the mean; NaN for a single sample."""
    if len(samples) < 2:
        return math.nan
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.std(samples, ddof=1)) / math.sqrt(len(samples))
