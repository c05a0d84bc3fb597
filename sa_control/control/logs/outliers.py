"""Numbers in a log that are no measurements: a logger's codes for a fault."""

from __future__ import annotations

import numpy as np

from sa_control.core.common.arrays import Array, Mask

_FAULT_CODES = (-99999, -9999, -999.9, -999.25, -999, -127, 999.9, 9999, 99999, -32768, -32767, 32767, 65535)
_OVERFLOW = 1e30  # instruments write 9.9e37
_CODE_DISTANCE = 3.0  # times the range of the other values, beyond which such a code cannot be one of them


def fault_codes(values: Array) -> Mask:
    """Return which values are a logger's code for a missing one."""
    is_code = np.isin(values, _FAULT_CODES) | (np.abs(values) > _OVERFLOW)
    others = values[~is_code & np.isfinite(values)]
    if not (others.size and np.ptp(others)):
        return np.abs(values) > _OVERFLOW
    return is_code & (np.abs(values - others.mean()) > _CODE_DISTANCE * np.ptp(others))
