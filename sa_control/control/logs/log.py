"""A log as a fit needs it: the input on an even grid, and the output where it was measured."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sa_control.control.logs.measured import measured
from sa_control.control.logs.notes import Notes, in_words
from sa_control.control.logs.series import LeftOut, Signal, usual_step
from sa_control.control.logs.sines import sine_frequency
from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError, counted
from sa_control.core.common.fields import label
from sa_control.core.common.spikes import spikes

FEWEST_ROWS = 20  # a few for each unknown of a model
_GAP = 1.9  # periods from one row to the next, that mean a missing row and not jitter
_LONG_GAP = 5.0  # periods, in which a step of the input could hide
_UNEVEN = 0.1  # of the period, by which a tenth of the steps may differ from it without a remark
_HIDDEN_MOVE = 0.2  # of the input's range; a larger change within a gap matters to the fit
_MOST_PERIODS_IN_A_ROW = 10  # times as many periods as rows; an emptier grid means a wrong time column
_ALWAYS_FEW_PERIODS = 10**6  # a grid this short is allowed however empty it is
_UNSEEN_MOVE = 0.02  # of the input's range, by which it must differ after a frozen stretch to have moved within it
_UNSEEN_CHANGES = 1.0  # or so many of its usual changes would have fallen into that stretch
_REPEATS_BY_CHANCE = 6  # rows at either end of a frozen stretch, in which a coarse sensor may just have read the same
_WORTH_OF_THE_START = 4.0  # beside a later part as long, whose first state is unknown
_WORTH_OF_A_SINE = 1e-4  # a later part with one frequency is the last resort
_ON_THE_LINES = 0.1  # of that distance for true steps, within which an input counts as interpolated too
_ON_THE_SAME_ROWS = 0.9  # of the input's changes, that must come with the output's for it to have been filled in too
_FIRST_MOVES = 4  # rows; a step within them, at an uneven time, changes two
_WIDEST_BAND = 0.15  # of the input's range; a larger change is a step, which shows the dead time
_NEAR_THE_BAND = 2.0  # times the least change, within which a dead band keeps most of them
_UNEQUAL = 0.001  # the share by which changes differ, beyond the rounding of equal steps


class Log(NamedTuple):
    """One input and one output. Time is counted in periods of `dt` seconds, from the first row."""

    dt: float
    inputs: Array  # the mean over each period
    times: Array  # of the outputs; they rise, and need not be whole
    outputs: Array
    input_before: float
    input_name: str = "input"
    output_name: str = "output"
    sensor_period: float = 0.0  # in seconds, if the output was measured less often than it was logged
    unresolved: float = 0.0  # seconds by which the input may have moved sooner than it seems to
    output_limits: tuple[float, float] = (-math.inf, math.inf)  # of the sensor's range, where it has shown them
    left_out: tuple[LeftOut, ...] = ()  # with times in seconds, as `begins` has them
    begins: float = 0.0  # seconds after the file's first row

    @property
    def input_is_constant(self) -> bool:
        """Return whether the input never changes within the log."""
        return not np.ptp(self.inputs)

    @property
    def input_begins_moving(self) -> bool:
        """Return whether the input changes in each of the first rows, as it then did before the log."""
        return bool(np.diff(self.inputs[:_FIRST_MOVES]).all())

    @property
    def shows_a_change(self) -> bool:
        """Return whether the input changes, if only as the log begins."""
        return bool(np.ptp(self.input_range))

    @property
    def input_range(self) -> tuple[float, float]:
        """Return the lowest and the highest input, with that before the log."""
        return min(float(self.inputs.min()), self.input_before), max(float(self.inputs.max()), self.input_before)


def within(inputs: Signal, outputs: Signal, start: float, end: float, reason: str) -> tuple[Signal, Signal]:
    """Return both signals from `start` to `end`. The input begins with the value that it has then."""
    earlier = inputs.values[inputs.times <= start][-1:]
    inside = inputs.only((inputs.times > start) & (inputs.times <= end))
    inside = inside._replace(
        times=np.append([start] * len(earlier), inside.times), values=np.append(earlier, inside.values)
    )
    return inside, outputs.only((outputs.times >= start) & (outputs.times <= end), reason)


def on_a_grid(inputs: Signal, logged: Signal, input_before: float | None, notes: Notes) -> Log:
    """Return the log of two signals. An input holds until the next."""
    _require_enough(inputs, logged)
    dt = usual_step(logged.times)
    if input_before is not None and inputs.times[0] > logged.times[0]:  # as where it is logged only when it changes
        inputs = Signal(inputs.name, np.append(logged.times[0], inputs.times), np.append(input_before, inputs.values))
    logged = logged.only(logged.times >= inputs.times[0], "before the input is known")
    _require_enough(inputs, logged)
    _look_at_the_gaps(inputs, logged, dt, notes)
    outputs, was_filled_in, frozen, limits = measured(logged, int(np.count_nonzero(np.diff(inputs.values))), notes)
    unresolved = max(_unresolved(inputs, outputs, dt) if was_filled_in else 0.0, _delay_of_a_dead_band(inputs))
    if part := _unbroken_part(inputs, frozen, logged.times[-1], notes):
        input_before = input_before if part[0] == inputs.times[0] else None
        inputs, outputs = within(inputs, outputs, *part, "cut off by the frozen stretch")
    _require_enough(inputs, outputs)
    # Among sparse points, a real peak would pass for a spike.
    is_dense = outputs.period or np.diff(outputs.times).max() <= _LONG_GAP * dt
    if is_dense and (is_spike := spikes(outputs.values)).any():
        notes.say(f"Skipped {counted(int(is_spike.sum()), 'lone spike')} of {outputs.name!r}.")
        outputs = outputs.only(~is_spike, "spike")
    first = float(inputs.times[0])
    times = np.round((outputs.times - first) / dt, 6)
    before = float(inputs.values[0]) if input_before is None else input_before
    means = _means(np.round((inputs.times - first) / dt, 6), inputs.values, math.ceil(times[-1]) + 1)
    sensor_period = (outputs.period or 0.0) if was_filled_in else 0.0
    names = inputs.name, outputs.name
    return Log(
        dt, means, times, outputs.values, before, *names, sensor_period, unresolved, limits, outputs.left_out, first
    )


def _require_enough(inputs: Signal, outputs: Signal) -> None:
    if not len(inputs.values):
        raise UsageError(f"{inputs.name!r} has no value in the stretch that is fitted.")
    if len(outputs.values) < FEWEST_ROWS:
        reasons = " and ".join(dict.fromkeys(each.reason for each in outputs.left_out))
        cause = f" The others are {reasons}." if reasons else ""
        raise UsageError(
            f"only {len(outputs.values)} of its rows can be used, and a fit needs {FEWEST_ROWS}.{cause} Log for "
            "longer, or store more of the readings."
        )


def _means(moves: Array, inputs: Array, periods: int) -> Array:
    """Return the mean over each period, from the integral of the held input."""
    knots = np.append(moves, max(periods, moves[-1] + 1))
    changes = inputs - inputs[0]  # which keeps a constant exact
    integral = np.append(0.0, np.cumsum(changes * np.diff(knots)))
    means = inputs[0] + np.diff(np.interp(np.arange(periods + 1), knots, integral))
    return np.clip(means, inputs.min(), inputs.max())


def _unresolved(inputs: Signal, outputs: Signal, dt: float) -> float:
    """Return by how many seconds the input may have moved sooner, if it was filled in as the output was."""
    changes = np.diff(inputs.values)
    if not (changes.any() and outputs.period):
        return 0.0
    moves = inputs.times[1:][changes != 0]
    after = np.minimum(np.searchsorted(outputs.times, moves - dt / 2), len(outputs.times) - 1)
    if (np.abs(outputs.times[after] - moves) <= dt / 2).mean() >= _ON_THE_SAME_ROWS:  # it was held
        return outputs.period
    lines = np.interp(inputs.times, outputs.times, np.interp(outputs.times, inputs.times, inputs.values))
    of_steps = np.abs(changes).sum() * outputs.period / dt / 4  # how far from such lines true steps would be, at least
    return outputs.period / 2 if np.abs(lines - inputs.values).sum() < _ON_THE_LINES * of_steps else 0.0


def _delay_of_a_dead_band(inputs: Signal) -> float:
    """Return by how many seconds a stored input trails one that has crept from each stored value to the next.

    Its changes are then all small and nearly of one size. Those of a staircase are exactly of one size.
    """
    changes = np.abs(np.diff(inputs.values))
    sizes, moves = changes[changes > 0], inputs.times[1:][changes > 0]
    if len(sizes) < FEWEST_ROWS or sizes.max() > _WIDEST_BAND * np.ptp(inputs.values):
        return 0.0
    has_crept = sizes.max() / sizes.min() > 1 + _UNEQUAL and np.median(sizes) < _NEAR_THE_BAND * sizes.min()
    return float(np.median(np.diff(moves))) / 2 if has_crept else 0.0


def _unbroken_part(
    inputs: Signal, frozen: list[tuple[float, float]], last: float, notes: Notes
) -> tuple[float, float] | None:
    """Return the best part between frozen stretches, if the input has moved unseen in any."""
    edges = [float(inputs.times[0])]
    for first, end in frozen:
        edges += _unseen_move(inputs, first, end, last)
    if len(edges) == 1:
        return None

    def worth(part: tuple[float, float]) -> float:
        own = inputs.values[(inputs.times >= part[0]) & (inputs.times <= part[1])]
        factor = _WORTH_OF_THE_START if part[0] == edges[0] else _WORTH_OF_A_SINE if sine_frequency(own) else 1.0
        return float(np.std(own) * len(own)) * factor

    best = max(zip(edges[::2], [*edges[1::2], float(last)], strict=True), key=worth)
    if worth(best) <= 1e-9 * np.ptp(inputs.values) * len(inputs.values):
        raise UsageError(
            f"{inputs.name!r} changes only while the log is frozen, from {in_words(edges[1])} on, so the dead time "
            "cannot be told. Repeat the test."
        )
    notes.say(
        f"{inputs.name!r} may have changed while the log was frozen, so only the part from {in_words(best[0])} to "
        f"{in_words(best[1])} is fitted. For another, give {label('start')} and {label('end')}."
    )
    return best


def _unseen_move(inputs: Signal, first: float, end: float, last: float) -> list[float]:
    """Return the edges of the output's frozen stretch, if the input was frozen too and has probably moved in it."""
    rows = np.flatnonzero((inputs.times >= first) & (inputs.times <= end))
    edge = min(_REPEATS_BY_CHANCE, len(rows) // 4)
    inner = inputs.values[rows[edge : len(rows) - edge]]
    if len(inner) < 2 or np.ptp(inner):
        return []
    after = min(rows[-1] + 1, len(inputs.values) - 1)
    jump = np.abs(inputs.values[rows[-1 - edge] : after + 1] - inner[0]).max()
    has_jumped = jump > _UNSEEN_MOVE * np.ptp(inputs.values)
    would_have_moved = np.count_nonzero(np.diff(inputs.values)) * (end - first) > _UNSEEN_CHANGES * last
    resumes = float(inputs.times[after]) if after > rows[-1] else last
    return [first, resumes] if has_jumped or would_have_moved else []


def _look_at_the_gaps(inputs: Signal, outputs: Signal, dt: float, notes: Notes) -> None:
    times = outputs.times if inputs.period is None else np.union1d(outputs.times, inputs.times)
    steps = np.diff(times)
    longest = f"{in_words(steps.max())} after row {np.searchsorted(outputs.times, times[steps.argmax()]) + 1:,}"
    if np.ptp([*outputs.times[[0, -1]], inputs.times[0]]) / dt > max(
        _MOST_PERIODS_IN_A_ROW * len(times), _ALWAYS_FEW_PERIODS
    ):
        raise UsageError(f"it is mostly gaps, of which the longest is {longest}. Keep one part, or correct that time.")
    if outputs.period and (gaps := int((steps > _GAP * dt).sum())):
        notes.say(f"The log has {counted(gaps, 'gap')}, in which the input is held. The longest is {longest}.")
    if np.quantile(np.abs(np.diff(outputs.times) / dt - 1), 0.9) > _UNEVEN:
        notes.say(f"The rows are uneven in time, and usually {in_words(dt)} apart. Each is used at its own time.")
    changes = np.abs(np.diff(inputs.values))
    if inputs.period is None or (changes > 0).all() and len(changes) < FEWEST_ROWS:  # it is stored when it changes
        return
    is_hidden = (np.diff(inputs.times) > _LONG_GAP * inputs.period) & (changes > _HIDDEN_MOVE * np.ptp(inputs.values))
    if is_hidden.any():
        notes.warn(
            f"{inputs.name!r} changes within a gap, {in_words(inputs.times[1:][is_hidden][0])} into the log. It is "
            "taken to change at the gap's end; if it changed sooner, the dead time is too short. Use a log without "
            "that gap."
        )
