"""From a user's file or DataFrame to a log: each signal as its own series, and then both on one grid."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sa_control.control.logs import cells, clock, columns, outliers, sources, time_column
from sa_control.control.logs.clock import Clock
from sa_control.control.logs.clock_changes import without_changes
from sa_control.control.logs.columns import Column
from sa_control.control.logs.log import FEWEST_ROWS, Log, on_a_grid, within
from sa_control.control.logs.notes import Notes, in_words
from sa_control.control.logs.ordering import in_order, unit_of_time
from sa_control.control.logs.series import Signal, usual_step
from sa_control.control.logs.sources import Cells
from sa_control.control.logs.stretch import Moment, seconds_at
from sa_control.control.logs.tables import Table, table_of
from sa_control.core.common.arrays import Array, Mask
from sa_control.core.common.errors import UsageError, counted, nearest
from sa_control.core.common.fields import label
from sa_control.core.common.files import reading

_MANY_LOST = 0.05  # of a column's filled cells; with more unread, the file is the likeliest cause of a poor fit
_MOST_LISTED = 60  # signals; a historian's export may have thousands
_ROLES = "input", "output"


class ColumnChoice(NamedTuple):
    """What the user has said about a log's signals."""

    input: Column | None
    output: Column | None
    time: Column | None = None
    dt: float | None = None
    input_before: float | None = None
    start: Moment | None = None
    end: Moment | None = None


def name_of(source: Any) -> str:
    """Return what a log is called."""
    return "a DataFrame" if isinstance(source, pd.DataFrame) else Path(source).name


def read_log(source: Any, request: ColumnChoice, notes: Notes) -> Log:
    """Read a file or a DataFrame, and note what was assumed or skipped."""
    is_frame = isinstance(source, pd.DataFrame)
    if not (is_frame or isinstance(source, str | os.PathLike)):
        raise UsageError(f"A log must be a file's path or a pandas DataFrame, not {type(source).__name__}.")
    with reading("The DataFrame" if is_frame else source):
        names = [each for each in request[:2] if isinstance(each, str) and not each.strip().isdigit()]
        table = table_of(source, names, notes)
        if None in request[:2]:
            advice = "Give --input and --output, or in Python input and output."
            raise UsageError(f"its signals are:\n{_listing(table, request)}\n{advice}")
        return _log_of(table, _both(table, request, notes), request, notes)


def _both(table: Table, request: ColumnChoice, notes: Notes) -> list[Cells]:
    """Return the input's cells and the output's."""
    layout = sources.tagged_layout(table)
    are_columns = all(columns.is_in(each, table.names) for each in request[:2])
    if layout and not are_columns:
        wanted = [str(each) for each in request[:2]]
        found = sources.by_tags(
            table, layout, _time_places(table, [layout.value, *layout.tags], request, notes), wanted
        )
        if found or not any(columns.is_in(each, table.names) for each in request[:2]):
            chosen = [_tagged(role, name, found, table, request) for role, name in zip(_ROLES, wanted, strict=True)]
            if chosen[0] is chosen[1]:
                raise UsageError("the input and the output must be different tags.")
            return chosen
    places = [columns.find(role, getattr(request, role), table.names) for role in _ROLES]
    if own := sources.own_times(table, places):
        if request.time is not None:
            raise UsageError(
                f"the input and the output each have a time column of their own. Leave {label('time')} out."
            )
        notes.say("Each signal is read against its own time column.")
    times = own or [_time_places(table, places, request, notes)] * 2
    if len(set(places)) < 2 or set(places) & {*times[0], *times[1]}:
        raise UsageError(
            f"the input, the output and the time must be different columns. {columns.listing(table.names)}"
        )
    return sources.by_columns(table, places, times)


def _tagged(role: str, name: str, found: Sequence[Cells], table: Table, request: ColumnChoice) -> Cells:
    places = columns.places_of(name, [each.name for each in found])
    if len(places) == 1:
        return found[places[0]]
    close = nearest(name, [each.name for each in _every_signal(table, request)])
    advice = f" Did you mean {close!r}?" if close else ""
    raise UsageError(
        f"{label(role)} is {name!r}, but the log has no such column or single tag.{advice} Its signals are:\n"
        + _listing(table, request)
    )


def _time_places(table: Table, signals: Sequence[int], request: ColumnChoice, notes: Notes) -> list[int]:
    if request.time is not None:
        return time_column.with_its_partner(table, columns.find("time", request.time, table.names))
    places = time_column.time_columns(table, signals, request.dt is not None)
    if not places and request.dt is None:
        raise UsageError(
            f"no column is known to hold the time. Name it with {label('time')}, or give the seconds between two rows "
            f"as {label('dt')}. {columns.listing(table.names)}"
        )
    if places and not columns.is_time_name(table.names[places[0]]):
        notes.say(f"The time is taken from column {places[0]}. For another, give {label('time')}.")
    return places


def _log_of(table: Table, both: list[Cells], request: ColumnChoice, notes: Notes) -> Log:
    values = [_values(each, table.decimal, notes) for each in both]
    if len(values[1]) < FEWEST_ROWS:
        raise UsageError(
            f"it has only {counted(len(values[1]), 'row')}, and a fit needs {FEWEST_ROWS}. Log for longer, or store "
            "more of the readings."
        )
    if table.decimal == ",":
        notes.say("Commas are read as decimal marks.")
    has_same_rows = both[0].time_places == both[1].time_places and both[0].values[0].name != both[1].values[0].name
    clocks = _clocks(table, both[1:] if has_same_rows else both, request.dt, notes)
    has_input = np.isfinite(values[0])
    if has_same_rows and np.isfinite(values[1][has_input]).mean() > 0.5:
        _count_skipped(both, [np.isnan(each) for each in values], notes)
        rows, stepped_from = in_order(clocks[0], np.column_stack(values), request.dt, notes)
        series = [rows[:, [0, 1]], rows[:, [0, 2]]]
    else:
        pairs = list(zip(clocks * 2, values, strict=False))
        if not has_same_rows:  # where two signals take turns in the rows, an empty cell is no loss
            _count_skipped(both, [np.isnan(each) & np.isfinite(own.seconds) for own, each in pairs], notes)
        ordered = [
            in_order(own.only(np.isfinite(each)), each[np.isfinite(each), None], request.dt, notes)
            for own, each in pairs
        ]
        series, stepped_from = [each for each, _ in ordered], ordered[0][1]
    first = min(each[0, 0] for each in series)
    unit = (
        unit_of_time(usual_step(series[1][:, 0]), clocks[-1].has_unit, request.dt, notes) if len(series[1]) > 1 else 1.0
    )
    inputs, outputs = (
        Signal(own.name, (rows[:, 0] - first) * unit, rows[:, 1]).only(np.isfinite(rows[:, 1]))
        for own, rows in zip(both, series, strict=True)
    )
    before = stepped_from if request.input_before is None else request.input_before
    if request.start is not None or request.end is not None:
        start, end = (seconds_at(name, getattr(request, name), clocks[-1], first) for name in ("start", "end"))
        start, end = start or 0.0, math.inf if end is None else end
        if not start < min(end, outputs.times[-1]):
            raise UsageError(
                f"{label('start')} must come before {label('end')}, and within the log. That lasts "
                f"{in_words(outputs.times[-1])}, counted from its first row."
            )
        if start > inputs.times[0]:
            before = (
                request.input_before if request.input_before is not None else inputs.values[inputs.times < start][-1]
            )
        inputs, outputs = within(inputs, outputs, start, end, "outside the stretch")
    return on_a_grid(inputs, outputs, None if before is None else float(before), notes)


def _clocks(table: Table, signals: Sequence[Cells], dt: float | None, notes: Notes) -> list[Clock]:
    """Return each signal's times. They are read together, so that they have one format and one origin."""
    counts = [sum(map(len, each.values)) for each in signals]
    if not signals[0].time_places:
        return [Clock(np.arange(count, dtype=np.float64) * float(dt or 1), True) for count in counts]
    names = [table.names[each.time_places[0]] for each in signals]
    if len({(len(each.times), columns.seconds_in_unit(name)) for each, name in zip(signals, names, strict=True)}) > 1:
        raise UsageError(f"its time columns {names[0]!r} and {names[1]!r} are of different kinds. Save both alike.")
    parts = [pd.concat(own, ignore_index=True) for own in zip(*(each.times for each in signals), strict=True)]
    whole = clock.clock_of(parts, names[-1], table.decimal, notes)
    owners = np.repeat(np.arange(len(counts)), counts)
    return without_changes([whole.only(owners == at) for at in range(len(counts))], notes)


def _values(signal: Cells, decimal: str, notes: Notes) -> Array:
    """Return a signal's numbers, with NaN for each cell that has none or holds a logger's code for a fault."""
    values = cells.column_of(signal.values, signal.name, decimal, notes)
    filled = np.concatenate([each.notna().to_numpy() for each in signal.values])
    is_unread = filled & np.isnan(values)
    example = pd.concat(signal.values)[is_unread].astype(str).str[:40].mode()[0] if is_unread.any() else ""
    values[outliers.fault_codes(values)] = np.nan
    if len(values) >= FEWEST_ROWS and np.isnan(values).all():
        raise UsageError(f"the column {signal.name!r} holds no numbers, but cells such as {example!r}. Name another.")
    if is_unread.sum() > _MANY_LOST * filled.sum():
        share = is_unread.sum() / filled.sum()
        is_odd = any(map(str.isdigit, example))  # and no word for a missing value
        notes.suspect(
            f"{share:.0%} of the cells of {signal.name!r} are not numbers, such as {example!r}.", warns=is_odd
        )
    return values


def _count_skipped(both: Sequence[Cells], are_lost: Sequence[Mask], notes: Notes) -> None:
    for signal, is_lost in zip(both, are_lost, strict=True):
        if missing := int(is_lost.sum()):
            notes.say(
                f"Skipped {counted(missing, 'cell')} of {signal.name!r}: empty, bad, or a logger's code for a fault."
            )


def _every_signal(table: Table, request: ColumnChoice) -> list[Cells]:
    layout = sources.tagged_layout(table)
    request = request._replace(dt=request.dt or 1.0) if not time_column.all_clocks(table, []) else request
    if layout:
        return sources.by_tags(table, layout, _time_places(table, [layout.value, *layout.tags], request, Notes()), None)
    clocks = time_column.all_clocks(table, [])
    places = [place for place in range(len(table.names)) if not any(place in each for each in clocks)][:_MOST_LISTED]
    return sources.by_columns(
        table, places, sources.own_times(table, places) or [clocks[0] if clocks else []] * len(places)
    )


def _listing(table: Table, request: ColumnChoice) -> str:
    """Return a line for each signal, with its period and its range."""
    signals = _every_signal(table, request)
    lines = []
    for each in signals[:_MOST_LISTED]:
        try:
            values = _values(each, table.decimal, Notes())
            (own,) = _clocks(table, [each], request.dt, Notes())
        except UsageError:  # a column of text
            continue
        if (is_known := np.isfinite(values) & np.isfinite(own.seconds)).any():
            period = Signal("", np.unique(own.seconds[is_known]), values).period
            pace = f"every {in_words(period)}" if period else "at uneven times"
            pace = pace if each.time_places or request.dt else "with no time"
            span = f"{values[is_known].min():.5g} to {values[is_known].max():.5g}"
            lines.append(f"  {each.name!r}: {counted(int(is_known.sum()), 'value')} {pace}, from {span}")
    return "\n".join([*lines, *(["  …"] if len(signals) > _MOST_LISTED else [])])
