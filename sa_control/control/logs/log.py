"""A log as a fit needs it: the input on an even grid, and the output where it was measured."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sa_control.control.logs import outliers
from sa_control.control.logs.notes import Notes, in_words
from sa_control.control.logs.ordering import usual_step
from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError, counted
from sa_control.core.common.spikes import spikes

FEWEST_ROWS = 20  # a few for each unknown of a model
_GAP = 1.9  # periods from one row to the next, that mean a missing row and not jitter
_LONG_GAP = 5.0  # periods, in which a step of the input could hide
_UNEVEN = 0.1  # of the period, by which a tenth of the steps may differ from it without a remark
_HIDDEN_MOVE = 0.2  # of the input's range; a larger change within a gap matters to the fit
_MOST_PERIODS_IN_A_ROW = 10  # times as many periods as rows; an emptier grid means a wrong time column
_ALWAYS_FEW_PERIODS = 10**6  # a grid this short is allowed however empty it is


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


def on_a_grid(rows: Array, input_before: float | None, names: list[str], notes: Notes) -> Log:
    """Return the log of rows of the time, the input and the output. An input holds until the next."""
    dt = usual_step(rows[:, 0])
    moves, inputs = rows[np.isfinite(rows[:, 1]), :2].T
    if input_before is not None and moves[0] > rows[0, 0]:  # as where the input is logged only when it changes
        moves = np.append(rows[0, 0], moves)
        inputs = np.append(input_before, inputs)
    first = moves[0]
    times, outputs = rows[np.isfinite(rows[:, 2]) & (rows[:, 0] >= first)][:, [0, 2]].T
    if len(outputs) < FEWEST_ROWS:
        raise UsageError(f"only {len(outputs)} of its rows can be used, and a fit needs {FEWEST_ROWS}. Log for longer.")
    if (is_spike := spikes(outputs)).any():
        notes.say(f"Skipped {counted(int(is_spike.sum()), 'lone spike')} of {names[1]!r}.")
    if (limit := outliers.clipped_at(outputs)) is not None:
        notes.warn(
            f"{names[1]!r} stands at exactly {limit:g} for long, as a sensor does at the end of its range. The gain is "
            "then too small. Repeat the test with a smaller step."
        )
    _look_at_the_gaps(rows, dt, names[0], notes)
    times = np.round((times[~is_spike] - first) / dt, 6)
    moves = np.round((moves - first) / dt, 6)
    edges = np.arange(math.ceil(times[-1]) + 2)
    # The mean over each period, from the integral of the held input. Differences from the first keep a constant exact.
    knots = np.append(moves, max(edges[-1], moves[-1] + 1))
    changes = inputs - inputs[0]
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
