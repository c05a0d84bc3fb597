"""Numbers in a log that are no measurements: a logger's code for a fault, and a sensor's limit."""

from __future__ import annotations

import numpy as np

from sa_control.core.common.arrays import Array, Mask

_FAULT_CODES = (-99999, -9999, -999.9, -999.25, -999, -127, 999.9, 9999, 99999, -32768, -32767, 32767, 65535)
_OVERFLOW = 1e30  # instruments write 9.9e37
_CODE_DISTANCE = 3.0  # times the range of the other values, beyond which such a code cannot be one of them
# The share of rows that must stand exactly at an extreme, for it to be a sensor's limit and not chance.
_AT_THE_LIMIT = 0.05
_NOISY = 0.5  # the share of the other rows at which the curvature changes sign; under white noise it is 73%


def fault_codes(values: Array) -> Mask:
    """Return which values are a logger's code for a missing one."""
    is_code = np.isin(values, _FAULT_CODES) | (np.abs(values) > _OVERFLOW)
    others = values[~is_code & np.isfinite(values)]
    if not (others.size and np.ptp(others)):
        return np.abs(values) > _OVERFLOW
    return is_code & (np.abs(values - others.mean()) > _CODE_DISTANCE * np.ptp(others))


def clipped_at(values: Array) -> float | None:
    """Return the highest or lowest value, if a sensor that is otherwise noisy comes to stand exactly there."""
    moved = values[np.argmax(values != values[0]) :]  # a plant that is off may well read exactly 0
    for limit in (values.min(), values.max()):
        stays = (moved[1:] == limit) & (moved[:-1] == limit)
        slopes = np.diff(moved[moved != limit])
        is_noisy = (slopes == 0).sum() < _AT_THE_LIMIT * len(slopes) and _turns(np.diff(slopes)) > _NOISY
        if is_noisy and stays.sum() > _AT_THE_LIMIT * len(moved):
            return float(limit)
    return None


def _turns(values: Array) -> float:
    """Return the share of the values that have another sign than the one before."""
    return float((values[1:] * values[:-1] < 0).sum() / max(1, len(values)))
