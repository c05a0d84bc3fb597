"""A log's rows in the order of time, each with a time of its own."""

from __future__ import annotations

import numpy as np

from sa_control.control.logs.clock import Clock
from sa_control.control.logs.notes import Notes, in_words, rounded
from sa_control.control.logs.series import usual_step
from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError, counted
from sa_control.core.common.fields import label

_COARSE = 0.1  # of the rows; if more share their time with another, the clock is coarser than the sampling
# Cuts that sorting may make for each place where the time runs back; with more, two logs are interleaved.
_INTERLEAVED = 4
_FEWEST_IN_A_PART = 3  # rows; fewer that are far out of order have a wrong time of their own
_SEAM = 5.0  # usual steps, within which two exports that were joined in the wrong order fit together
_DT_TOLERANCE = 0.05  # of the usual step, by which dt may differ from a time column with a unit
_ODD_STEP = 100  # seconds, from which a step without a unit is more likely milliseconds


def in_order(clock: Clock, signals: Array, dt: float | None, notes: Notes) -> tuple[Array, float | None]:
    """Return rows of the time and the signals, with times that rise.

    Also return the first signal's value before its first row, if it has stepped at that very time.
    """
    rows = np.column_stack([clock.seconds, signals])[np.isfinite(clock.seconds)]
    if len(rows) < len(signals):
        notes.say(f"Skipped {counted(len(signals) - len(rows), 'row')} without a time.")
    if not len(rows):
        raise UsageError("one of the two signals has no row with a time and a value.")
    if len(rows) == 1:
        return rows, None
    steps = np.diff(rows[:, 0])
    if (steps < 0).sum() > (steps > 0).sum():
        notes.say("The newest row comes first, so the log is read from its end.")
        rows = rows[::-1]
    ordered = _sorted(rows, notes) if steps.any() else None
    if ordered is None:
        if dt is None:
            raise UsageError(_cannot_be_ordered(rows[:, 0]))
        notes.say(f"The times cannot be put in order, so the rows are taken as they come, {in_words(dt)} apart.")
        return np.column_stack([dt * np.arange(len(rows)), rows[:, 1:]]), None
    distinct = _without_repeats(ordered, notes)
    has_stepped = np.isfinite([ordered[0, 1], distinct[0, 1]]).all() and ordered[0, 1] != distinct[0, 1]
    return distinct, float(ordered[0, 1]) if has_stepped else None


def _sorted(rows: Array, notes: Notes) -> Array | None:
    """Return the rows by their times, or None if that would shuffle two stretches, or put a later one far ahead."""
    if not (np.diff(rows[:, 0]) < 0).any():
        return rows
    _, firsts = np.unique(np.nan_to_num(rows), axis=0, return_index=True)  # two exports may overlap
    kept = rows[np.sort(firsts)]
    order = np.argsort(kept[:, 0], kind="stable")
    back = np.flatnonzero(np.diff(kept[:, 0]) < 0)
    if (np.diff(order) != 1).sum() > _INTERLEAVED * len(back):
        return None
    if len(back) == (np.diff(order) != 1).sum() == 1 and _FEWEST_IN_A_PART <= back[0] < len(kept) - _FEWEST_IN_A_PART:
        steps = np.diff(kept[order, 0])
        if steps[np.diff(order) != 1].max() > _SEAM * np.median(steps):  # as where a clock was set back
            return None
    copies = f", without {counted(len(rows) - len(kept), 'repeated row')}" if len(kept) < len(rows) else ""
    notes.suspect(f"Some rows are out of order, and have been sorted by their times{copies}.")
    return kept[order]


def _cannot_be_ordered(times: Array) -> str:
    remedy = f"give the seconds between two rows as {label('dt')}"
    if not (back := np.flatnonzero(np.diff(times) < 0)).size:
        return f"its time never changes. Name another column with {label('time')}, or {remedy}."
    return (
        f"its time runs back after row {back[0] + 1:,}, as when a clock is set back "
        f"or two logs are joined. Keep one part, or to take the rows as they come, {remedy}."
    )


def _without_repeats(rows: Array, notes: Notes) -> Array:
    """Return rows that have distinct times."""
    times = rows[:, 0]
    is_repeat = np.diff(rows[:, 0]) == 0
    if not is_repeat.any():
        return rows.copy()
    are_copies = not np.diff(np.nan_to_num(rows), axis=0)[is_repeat].any()
    stamps, firsts, counts = np.unique(times, return_index=True, return_counts=True)
    # Under a coarse clock all stamps have about as many rows each. A row that was written twice stands out from that.
    if are_copies or is_repeat.mean() < _COARSE or len(stamps) < 4:
        notes.say(f"Of rows with the same time the last is used, which leaves out {is_repeat.sum():,}.")
        return rows[np.append(~is_repeat, True)]
    notes.say("Many rows share their time, so they are spread evenly between the times that are given.")
    tick = usual_step(stamps)
    numbers = np.arange(len(rows))
    line = np.polyval(np.polyfit(firsts[1:], stamps[1:], 1), numbers)
    if np.ptp(line - times) > 1.5 * tick:  # the sampling has not been even throughout
        line = times + tick * (numbers - np.repeat(firsts, counts)) / np.repeat(counts, counts)
    return np.column_stack([np.sort(line), rows[:, 1:]])


def unit_of_time(step: float, has_unit: bool, dt: float | None, notes: Notes) -> float:
    """Return the seconds in one unit of the time column. `dt` settles that, where the column does not."""
    if dt is None:
        if not has_unit:
            tell = notes.warn if step >= _ODD_STEP else notes.say
            tell(
                f"The time is read as seconds, with rows {rounded(step):g} apart. For another unit, give {label('dt')}."
            )
        return 1.0
    if abs(dt / step - 1) <= _DT_TOLERANCE:
        return 1.0
    if has_unit:
        raise UsageError(
            f"{label('dt')} is {dt:g}, but by its times the rows are {in_words(step)} apart. Leave dt out."
        )
    notes.say(f"The time column's usual step of {rounded(step):g} is taken as {in_words(dt)}.")
    return dt / step
