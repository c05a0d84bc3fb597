"""The array that the layers pass around."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sa_control.core.common.errors import UsageError

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
LARGEST = 1e100  # values are clipped to this, so that squares of their differences stay finite


def detached(value: Any) -> Any:
    """Return a torch tensor's numbers, wherever it is and whatever its gradient. Anything else stays as it is."""
    return value.tolist() if hasattr(value, "detach") else value


def finite_array(name: str, value: Any, or_failed: bool = False) -> Array:
    """Return a private float copy of what the caller gave. With `or_failed`, +inf is allowed."""
    try:
        array = np.array(detached(value), dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise UsageError(f"{name} must be numbers: {error}") from error
    usable = array > -np.inf if or_failed else np.isfinite(array)
    if not usable.all():
        place = int(np.flatnonzero(~usable)[0])
        wanted = "finite, or inf for a measurement that failed" if or_failed else "finite"
        raise UsageError(f"{name} must be {wanted}, but entry {place} is {array.flat[place]}.")
    return array


def set_row(rows: Array, index: int, values: Any) -> None:
    """Write values of any shape into a row. The usual shape skips the flattening, which takes longer than a law."""
    try:
        rows[index] = values
    except ValueError:
        rows[index] = np.ravel(values)


def ceiling_division(total: int, size: int) -> int:
    """Return how many groups of `size` it takes to hold `total`."""
    return (total + size - 1) // size


def length(vector: Array) -> float:
    """Return the Euclidean norm."""
    return math.sqrt(np.vdot(vector, vector))


def standard_error(samples: Any) -> float:
    """Return the standard error of the mean, or NaN for a single sample."""
    if len(samples) < 2:
        return math.nan
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.std(samples, ddof=1)) / math.sqrt(len(samples))


def usual_sizes(rows: Array) -> Array:
    """Return the mean size of each column, or 1 for one that is always 0."""
    sizes = np.abs(rows).mean(axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def white_noise(signals: Array) -> Array:
    """Return the standard deviation of the white noise on some signals, whose first axis counts steps.

    A second difference leaves little but that noise, with six times its variance. The median ignores steps.
    """
    return np.median(np.abs(np.diff(signals, 2, axis=0)), axis=0) / (0.6745 * math.sqrt(6))
