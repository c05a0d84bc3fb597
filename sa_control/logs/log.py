"""A log as a fit needs it: the input on an even grid, and the output where it was measured."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sa_control.common.arrays import Array
from sa_control.common.errors import UsageError, counted
from sa_control.common.fields import label
from sa_control.common.files import reading
from sa_control.logs import cells, clock, columns, outliers
from sa_control.logs.columns import Column
from sa_control.logs.notes import Notes, in_words
from sa_control.logs.ordering import in_order, usual_step
from sa_control.logs.tables import FileTable, FrameTable, Table

_FEWEST_ROWS = 20  # a few for each unknown of a model
_GAP, _LONG_GAP = 1.9, 5.0  # periods from one row to the next: with a row missing, and with time to hide a step
_UNEVEN = 0.1  # of the period, by which a tenth of the steps may differ from it without a remark
_HIDDEN_MOVE = 0.2  # of the input's range; a larger change within a gap matters to the fit
_MOST_PERIODS_IN_A_ROW, _ALWAYS_FEW_PERIODS = 10, 10**6  # the grid may be that much longer than the log, or this long


class Request(NamedTuple):
    """What the user has said about a log's columns."""

    input: Column
    output: Column
    time: Column | None = None
    dt: float | None = None
    input_before: float | None = None


class Log(NamedTuple):
    """One input and one output. Time is counted in periods of `dt` seconds, from the first row."""

    dt: float
    inputs: Array  # the mean over each period
    times: Array  # of the outputs; they rise, and need not be whole
    outputs: Array
    input_before: float
    input_name: str = "input"
    output_name: str = "output"

    @property
    def input_is_constant(self) -> bool:
        """Return whether the input never changes within the log."""
        return not np.ptp(self.inputs)

    @property
    def shows_a_change(self) -> bool:
        """Return whether the input changes, if only as the log begins."""
        return bool(np.ptp(self.input_range))

    @property
    def input_range(self) -> tuple[float, float]:
        """Return the lowest and the highest input, with that before the log."""
        return min(float(self.inputs.min()), self.input_before), max(float(self.inputs.max()), self.input_before)


def name_of(source: Any) -> str:
    """Return what a log is called."""
    return "a DataFrame" if isinstance(source, pd.DataFrame) else Path(source).name


def read_log(source: Any, request: Request, notes: Notes) -> Log:
    """Read a file or a DataFrame, and note what was assumed or skipped."""
    is_frame = isinstance(source, pd.DataFrame)
    if not (is_frame or isinstance(source, str | os.PathLike)):
        raise UsageError(f"A log must be a file's path or a pandas DataFrame, not {type(source).__name__}.")
    with contextlib.nullcontext() if is_frame else reading(source):
        names = [each for each in request[:2] if isinstance(each, str) and not each.strip().isdigit()]
        return _log_of(FrameTable(source) if is_frame else FileTable(source, names, notes), request, notes)


def _log_of(table: Table, request: Request, notes: Notes) -> Log:
    places = [columns.find(role, getattr(request, role), table.names) for role in ("input", "output")]
    names = [table.names[place] or f"column {place}" for place in places]
    if request.time is not None:
        time_places = clock.with_its_partner(table, columns.find("time", request.time, table.names))
    else:
        time_places = clock.time_columns(table, places, request.dt is not None)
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
    return _on_a_grid(rows, request.input_before, names, notes)


def _read_columns(table: Table, places: list[int], time_places: list[int]) -> tuple[Array, list[pd.Series]]:
    """Return rows of the input and the output, and the time's columns. Only dates stay text."""
    is_text = any(clock.holds_moments(table.first_rows[place]) for place in time_places)
    signals, times = [], []
    for chunk in table.chunks():
        signals.append(np.column_stack([_signal(chunk, place, table.decimal) for place in places]))
        if (
            time_places
            and not is_text
            and np.isfinite(numbers := cells.numbers(chunk[time_places[0]], table.decimal)).any()
        ):
            times.append(pd.DataFrame({time_places[0]: numbers}))
        else:
            times.append(chunk[time_places].copy())
    joined = pd.concat(times, ignore_index=True)
    return np.concatenate(signals), [joined[place] for place in time_places]


def _signal(chunk: pd.DataFrame, place: int, decimal: str) -> Array:
    """Return a column's numbers, but for those that a status in the next column calls bad."""
    values, status = cells.numbers(chunk[place], decimal), chunk.get(place + 1)
    if status is not None and status.dtype.kind == "O":
        words = {each: str(each).strip().lower() for each in status.dropna().unique()}
        if "good" in words.values():
            values[status.isin([each for each, word in words.items() if word.startswith("bad")])] = np.nan
    return values


def _mark_bad_cells(name: str, values: Array, first_cells: pd.Series, notes: Notes) -> None:
    """Put NaN in place of a logger's fault codes, and say how many cells have no value."""
    values[outliers.fault_codes(values)] = np.nan
    if len(values) < _FEWEST_ROWS:
        raise UsageError(f"it has only {counted(len(values), 'row')}, and a fit needs {_FEWEST_ROWS}. Log for longer.")
    if (missing := int(np.isnan(values).sum())) == len(values):
        example = next(iter(first_cells.dropna().astype(str)), "")
        raise UsageError(f"the column {name!r} holds no numbers, but cells such as {example[:40]!r}. Name another.")
    if missing:
        notes.say(f"Skipped {counted(missing, 'cell')} of {name!r}: empty, bad, or a logger's code for a fault.")


def _on_a_grid(rows: Array, input_before: float | None, names: list[str], notes: Notes) -> Log:
    """Return the log of rows of the time, the input and the output. An input holds until the next."""
    dt, (moves, inputs) = usual_step(rows[:, 0]), rows[np.isfinite(rows[:, 1]), :2].T
    if input_before is not None and moves[0] > rows[0, 0]:  # as where the input is logged only when it changes
        moves, inputs = np.append(rows[0, 0], moves), np.append(input_before, inputs)
    first = moves[0]
    times, outputs = rows[np.isfinite(rows[:, 2]) & (rows[:, 0] >= first)][:, [0, 2]].T
    if len(outputs) < _FEWEST_ROWS:
        raise UsageError(
            f"only {len(outputs)} of its rows can be used, and a fit needs {_FEWEST_ROWS}. Log for longer."
        )
    if (is_spike := outliers.spikes(outputs)).any():
        notes.say(f"Skipped {counted(int(is_spike.sum()), 'lone spike')} of {names[1]!r}.")
    if (limit := outliers.clipped_at(outputs)) is not None:
        notes.warn(
            f"{names[1]!r} stands at exactly {limit:g} for long, as a sensor does at the end of its range. The gain is "
            "then too small. Repeat the test with a smaller step."
        )
    _look_at_the_gaps(rows, dt, names[0], notes)
    times, moves = np.round((times[~is_spike] - first) / dt, 6), np.round((moves - first) / dt, 6)
    edges = np.arange(math.ceil(times[-1]) + 2)
    # The mean over each period, from the integral of the held input. Differences from the first keep a constant exact.
    knots, changes = np.append(moves, max(edges[-1], moves[-1] + 1)), inputs - inputs[0]
    integral = np.append(0.0, np.cumsum(changes * np.diff(knots)))
    means = inputs[0] + np.diff(np.interp(edges, knots, integral))
    before = float(inputs[0]) if input_before is None else input_before
    return Log(dt, np.clip(means, inputs.min(), inputs.max()), times, outputs[~is_spike], before, *names)


def _look_at_the_gaps(rows: Array, dt: float, input_name: str, notes: Notes) -> None:
    steps = np.diff(rows[:, 0])
    longest = f"{in_words(steps.max())} after row {steps.argmax() + 1:,}"
    if steps.sum() / dt > max(_MOST_PERIODS_IN_A_ROW * len(rows), _ALWAYS_FEW_PERIODS):
        raise UsageError(f"it is mostly gaps, of which the longest is {longest}. Keep one part, or correct that time.")
    if gaps := int((steps > _GAP * dt).sum()):
        notes.say(f"The log has {counted(gaps, 'gap')}, in which the input is held. The longest is {longest}.")
    if np.quantile(np.abs(steps / dt - 1), 0.9) > _UNEVEN:
        notes.say(f"The rows are uneven in time, and usually {in_words(dt)} apart. Each is used at its own time.")
    moves, inputs = rows[np.isfinite(rows[:, 1]), :2].T
    is_hidden = (np.diff(moves) > _LONG_GAP * dt) & (np.abs(np.diff(inputs)) > _HIDDEN_MOVE * np.ptp(inputs))
    if is_hidden.any():
        notes.warn(
            f"{input_name!r} changes within a gap, {in_words(moves[1:][is_hidden][0] - rows[0, 0])} into the log. It "
            "is taken to change at the gap's end; if it changed sooner, the dead time is too short. Use a log without "
            "that gap."
        )
