"""Whether the response to a pulse dies away. Ms alone cannot tell: a loop that diverges can have a small one."""

from __future__ import annotations

import numpy as np

from sa_control.control.margins.margins import peak, spectrum
from sa_control.core.common.arrays import Array

_UNSEEN_TAIL = 0.015  # the share of Ms that the response after the episode's end may still add
_LARGEST_TAIL = 0.05  # of Ms, that the last quarter may hold if its decay is to be extrapolated
_SLOW_TAIL = 0.02  # likewise for a tail that does not swing, which moves S only at the lowest frequencies
_ROUNDING_OF_PEAK = 1e-6  # the share of Ms below which a tail is only rounding
# Times the pulse, in a last quarter that is still growing; a stable loop gives it back only about once.
_DIVERGED_SIZE = 1.5
_RAMP = 1.45  # growth from one quarter to the next, just above a ramp's 1.4
_EXPONENTIAL = 2.0  # likewise, just above a parabola's 1.9


def _quarters(response: Array) -> list[Array]:
    """Return the last three quarters."""
    length = len(response) // 4
    return [response[len(response) - (count + 1) * length :][:length] for count in (2, 1, 0)]


def diverges(response: Array) -> bool:
    """Return whether an action's response grows beyond doubt."""
    second, third, last = map(peak, _quarters(response))
    return last > max(_DIVERGED_SIZE, third) and third > second


def grows(response: Array) -> bool:
    """Return whether the end of an action's response is growing, however slowly, and is large enough to matter."""
    _, third, last = map(peak, _quarters(response))
    return last > max(third, _SLOW_TAIL * peak(response))


def has_died_away(response: Array, error: Array | None = None) -> bool:
    """Return whether what is left of an action's response is too little to matter, or no more than its `error`."""
    _, third, last = _quarters(response)
    size = peak(response)
    before = peak(third)
    tail = peak(last)
    is_within_error = error is not None and tail <= min(3 * peak(_quarters(error)[-1]), _UNSEEN_TAIL * size)
    if tail <= _ROUNDING_OF_PEAK * size or is_within_error:
        return True
    if tail >= before:
        return False
    is_slow = not np.abs(spectrum(last)).argmax()
    unseen = tail * tail / (before - tail)  # the rest of a geometric series
    return (is_slow and tail <= _SLOW_TAIL * size) or (tail <= _LARGEST_TAIL * size and unseen <= _UNSEEN_TAIL * size)


def growing_entry(responses: Array) -> tuple[int, bool] | None:
    """Return the first column that grows faster than a ramp, if any does, and whether it grows exponentially."""
    second, third, last = (np.abs(quarter).mean(axis=0) for quarter in _quarters(responses))
    is_growing = (last > _RAMP * third) & (last > np.abs(responses[: len(responses) // 2]).max(axis=0))
    for entry in np.flatnonzero(is_growing).tolist():
        return entry, bool(last[entry] > _EXPONENTIAL * third[entry] > _EXPONENTIAL**2 * second[entry] > 0)
    return None
