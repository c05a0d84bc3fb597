"""A clock that is set forward or back while it logs, as for summer time."""

from __future__ import annotations

import numpy as np

from sa_control.control.logs.clock import Clock
from sa_control.control.logs.notes import Notes
from sa_control.control.logs.series import Signal
from sa_control.core.common.errors import UsageError

_HOUR = 3600.0
_JUMPS = {
    _HOUR: "is set forward by an hour",
    -_HOUR: "is set back by an hour",
    -12 * _HOUR: "counts twelve hours without AM or PM",
    24 * _HOUR: "counts twelve hours without AM or PM",  # from 11:59 to 12:00 of the next date
}
_SLOWEST = 900.0  # seconds between rows, up to which a jump of just an hour is no gap or step of its own
_USUAL_QUANTILE = 0.95  # of the steps; a signal that is stored on change has long ones too


def without_changes(clocks: list[Clock], notes: Notes) -> list[Clock]:
    """Return each signal's times as they really passed. The last is the output's."""
    jumps = [_jumps(each) for each in clocks]
    known = max(jumps, key=len)
    if not known:
        return clocks
    for _, size, _ in known:
        notes.suspect(f"The clock {_JUMPS[size]} within the log. The time is read as going on.")
    return [
        _corrected(clock, own) if len(own) == len(known) else _by_others(clock, known)
        for clock, own in zip(clocks, jumps, strict=True)
    ]


def _jumps(clock: Clock) -> list[tuple[int, float, float]]:
    """Return each change's first row, its size, and the last time that was written before it."""
    rows = np.flatnonzero(np.isfinite(clock.seconds))
    times = clock.seconds[rows]
    steps = np.diff(times)
    if clock.origin is None or clock.origin.tzinfo is not None or not (steps > 0).any():
        return []
    direction = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1  # the newest row may come first
    steps = direction * steps
    usual = float(np.quantile(steps[steps > 0], _USUAL_QUANTILE, method="lower"))
    is_even = Signal("", np.unique(times), times).period is not None
    hours = (clock.origin.hour + clock.origin.minute / 60 + clock.origin.second / _HOUR + times / _HOUR) % 24
    found = []
    for size in _JUMPS if usual <= _SLOWEST else ():
        if abs(size) > _HOUR and not (hours < 13).all():
            continue
        # Only in the small hours is an uneven signal's long step taken for a change of the clock.
        longest = 1.5 * usual if is_even or size > 0 else _HOUR / 2
        for at in np.flatnonzero((steps - size >= 0) & (steps - size <= longest)).tolist():
            if is_even or size < 0 or hours[at] < 4:
                found.append((int(rows[at + 1]), size, float(times[at + (direction < 0)])))
    return sorted(found)


def _corrected(clock: Clock, jumps: list[tuple[int, float, float]]) -> Clock:
    seconds = clock.seconds.copy()
    is_reversed = np.nanmedian(np.diff(seconds)) < 0
    for row, size, _ in jumps:
        seconds[slice(None, row) if is_reversed else slice(row, None)] -= size
    return clock._replace(seconds=seconds, written=clock.seconds)


def _by_others(clock: Clock, jumps: list[tuple[int, float, float]]) -> Clock:
    """Correct a signal with too few rows to show the changes itself."""
    seconds = clock.seconds.copy()
    for _, size, last in jumps:
        is_after = clock.seconds > last
        is_twice = (clock.seconds > last + size) & ~is_after
        if size < 0 and is_twice.any():
            back = np.flatnonzero(np.diff(clock.seconds) < 0)
            if len(back) != 1 or len(jumps) > 1:
                raise UsageError(
                    "its clock is set back, and a signal that is stored on change has a time that came twice. Export "
                    "it in UTC, or with the zone."
                )
            is_after = np.arange(len(seconds)) > back[0]
        seconds[is_after] -= size
    return clock._replace(seconds=seconds, written=clock.seconds)
