"""From a user's file or DataFrame to a log: the columns that were asked for, in the order of time."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sa_control.control.logs import cells, clock, columns, outliers, time_column
from sa_control.control.logs.columns import Column
from sa_control.control.logs.log import FEWEST_ROWS, Log, on_a_grid
from sa_control.control.logs.notes import Notes
from sa_control.control.logs.ordering import in_order
from sa_control.control.logs.tables import FileTable, FrameTable, Table
from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError, counted
from sa_control.core.common.fields import label
from sa_control.core.common.files import reading


class ColumnChoice(NamedTuple):
    """What the user has said about a log's columns."""

    input: Column
    output: Column
    time: Column | None = None
    dt: float | None = None
    input_before: float | None = None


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
        return _log_of(FrameTable(source) if is_frame else FileTable(source, names, notes), request, notes)


def _log_of(table: Table, request: ColumnChoice, notes: Notes) -> Log:
    places = [columns.find(role, getattr(request, role), table.names) for role in ("input", "output")]
    names = [table.names[place] or f"column {place}" for place in places]
    if request.time is not None:
        time_places = time_column.with_its_partner(table, columns.find("time", request.time, table.names))
    else:
        time_places = time_column.time_columns(table, places, request.dt is not None)
    if len({*places, *time_places}) < len(places) + len(time_places):
        raise UsageError(
            f"the input, the output and the time must be different columns. {columns.listing(table.names)}"
        )
    if not time_places and request.dt is None:
        raise UsageError(
            f"no column is known to hold the time. Name it with {label('time')}, or give the seconds between two rows "
            f"as {label('dt')}. {columns.listing(table.names)}"
        )
    signals, time_parts = _read_columns(table, places, time_places)
    for name, place, values in zip(names, places, signals.T, strict=True):
        _mark_bad_cells(name, values, table.first_rows[place], notes)
    if table.decimal == ",":
        notes.say("Commas are read as decimal marks.")
    if time_places:
        time_name = table.names[time_places[0]]
        if request.time is None and not columns.is_time_name(time_name):
            notes.say(f"The time is taken from column {time_places[0]}. For another, give {label('time')}.")
        rows = in_order(clock.clock_of(time_parts, time_name, table.decimal, notes), signals, request.dt, notes)
    else:
        rows = np.column_stack([np.arange(len(signals)) * float(request.dt or 1), signals])
    return on_a_grid(rows, request.input_before, names, notes)


def _read_columns(table: Table, places: list[int], time_places: list[int]) -> tuple[Array, list[pd.Series]]:
    """Return rows of the input and the output, and the time's columns. Only dates stay text."""
    is_text = any(clock.holds_moments(table.first_rows[place]) for place in time_places)
    signals = []
    times = []
    for chunk in table.chunks():
        signals.append(np.column_stack([_signal(chunk, place, table.decimal) for place in places]))
        times.append(chunk[time_places].copy())
        for place in [] if is_text else time_places:
            numbers = cells.numbers(chunk[place], table.decimal)
            if np.isfinite(numbers).any():  # or else the cells are kept, for the message
                times[-1][place] = numbers
    joined = pd.concat(times, ignore_index=True)
    return np.concatenate(signals), [joined[place] for place in time_places]


def _signal(chunk: pd.DataFrame, place: int, decimal: str) -> Array:
    """Return a column's numbers, but for those that a status in the next column calls bad."""
    values = cells.numbers(chunk[place], decimal)
    status = chunk.get(place + 1)
    if status is not None and status.dtype.kind == "O":
        words = {each: str(each).strip().lower() for each in status.dropna().unique()}
        if "good" in words.values():
            values[status.isin([each for each, word in words.items() if word.startswith("bad")])] = np.nan
    return values


def _mark_bad_cells(name: str, values: Array, first_cells: pd.Series, notes: Notes) -> None:
    """Put NaN in place of a logger's fault codes, and say how many cells have no value."""
    values[outliers.fault_codes(values)] = np.nan
    if len(values) < FEWEST_ROWS:
        raise UsageError(f"it has only {counted(len(values), 'row')}, and a fit needs {FEWEST_ROWS}. Log for longer.")
    if (missing := int(np.isnan(values).sum())) == len(values):
        example = next(iter(first_cells.dropna().astype(str)), "")
        raise UsageError(f"the column {name!r} holds no numbers, but cells such as {example[:40]!r}. Name another.")
    if missing:
        notes.say(f"Skipped {counted(missing, 'cell')} of {name!r}: empty, bad, or a logger's code for a fault.")
