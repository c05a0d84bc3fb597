"""Which of a signal's values were really measured. A historian or a logger fills in the others."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sa_control.control.logs.notes import Notes, in_words
from sa_control.control.logs.series import Signal
from sa_control.core.common.arrays import Array, Indices, Mask
from sa_control.core.common.errors import counted

_FEWEST_POINTS = 40  # that a fit gets of a compressed signal, which between its points is still within a dead band
_FEWEST_CHANGES = 8  # to tell how a signal was stored
_SHARP = 4.0  # roundings, by which a stored point stands off its neighbours' line; a smooth curve's stay within that
_ROUGH = 0.3  # the share of a noisy signal's bends that turn the other way than the one before
_TURNS_BACK = 0.1  # the share of moves by several counts that are at once reversed; noise of one count gives 0.2
_LEAST_ROUNDING = 1e-9  # of a signal's size, where it has not been rounded at all
_LARGE_JUMP = 2.5  # times the resolution; a coarse sensor that is read in every row moves by one count at a time
_IN_RHYTHM = 0.9  # of the gaps between changes, that must be multiples of a period
_NEIGHBOURS = 16  # readings beside a standstill, that tell whether the sensor is noisy there
_MOST_REPEATS = 0.6  # among those; a signal that rests more often may rest for long
_FEW_STANDSTILLS = 4  # with so many of one length, they are the plant's own
_BY_CHANCE = 1e-6  # that noise makes so long a standstill anywhere in the log
_SHORTEST_STANDSTILL = 5  # rows


class _Standstill(NamedTuple):
    """Some rows."""

    first: int
    end: int
    ends_in_a_jump: bool  # as a frozen reading does, and one that comes back into the sensor's range does not


class Measured(NamedTuple):
    """The output as it was measured."""

    signal: Signal
    was_filled_in: bool  # between its measurements, so the input may have been too
    frozen: list[tuple[float, float]]  # the times between which it stood still
    limits: tuple[float, float]  # of the sensor's range, where it has shown them


def measured(output: Signal, input_steps: int, notes: Notes) -> Measured:
    """Return the output without what is interpolated, held, frozen or at the end of the sensor's range."""
    rows = len(output.values)
    corners = _corners(output)
    if corners is not None and len(corners) <= input_steps + 2 <= _FEWEST_POINTS:  # an integrator without noise
        corners = None
    standstills = _standstills(output) if corners is None else []
    stood_at = {float(output.values[each.first]) for each in standstills if not each.ends_in_a_jump}
    low, high = float(output.values.min()), float(output.values.max())
    limits = low if low in stood_at else -math.inf, high if high in stood_at else math.inf
    if corners is not None:
        output = _only_corners(output, corners, notes)
    elif (is_new := _updates(output)) is not None:
        output = output.only(is_new, "held")
        notes.suspect(f"{output.name!r} holds its reading between measurements.")
        notes.say(f"Only its {len(output.values):,} new readings are fitted{_spacing(output)}.")
    was_filled_in = len(output.values) < rows
    for limit in filter(math.isfinite, limits):
        output = output.only(output.values != limit, "at the sensor's limit")
        notes.warn(
            f"{output.name!r} stands at exactly {limit:g} for long, as a sensor does at the end of its range. Those "
            "readings are left out. A test with smaller steps would avoid that."
        )
    stretches = [each[:2] for each in _standstills(output)] if corners is None else []
    frozen = [(float(output.times[first]), float(output.times[end - 1])) for first, end in stretches]
    is_kept = np.ones(len(output.values), dtype=bool)
    for first, end in stretches:
        is_kept[first + 1 : end] = False
    if frozen:
        notes.suspect(
            f"{output.name!r} is frozen in {counted(int((~is_kept).sum()), 'row')}, first from "
            f"{in_words(frozen[0][0])} into the log. They are left out."
        )
    return Measured(output.only(is_kept, "frozen"), was_filled_in, frozen, limits)


def _spacing(signal: Signal) -> str:
    return f", which are {in_words(signal.period)} apart" if signal.period else ""


def _only_corners(output: Signal, corners: Indices, notes: Notes) -> Signal:
    is_kept = np.zeros(len(output.values), dtype=bool)
    is_kept[corners] = True
    stored = output.only(is_kept)
    notes.suspect(f"{output.name!r} is interpolated between {len(corners):,} stored points{_spacing(stored)}.")
    if len(corners) < _FEWEST_POINTS:
        is_kept[np.linspace(0, len(is_kept) - 1, _FEWEST_POINTS - len(corners) + 2).astype(int)] = True
        notes.warn(
            f"{output.name!r} has so few stored points that some interpolated values must be fitted too. Export it "
            "with less compression."
        )
    return output.only(is_kept, "interpolated")


def _corners(signal: Signal) -> Indices | None:
    """Return the stored points, if a signal consists of straight lines with sharp corners."""
    times, values = signal[1:3]
    rounding = _rounding(values)
    off_the_line = np.abs(_off_the_line(times, values))
    is_sloped = np.diff(values)[1:] != 0
    if not is_sloped.any() or (off_the_line[is_sloped] <= 1.01 * rounding).mean() < 0.5:
        return None
    corners = _simplified(times, values, 1.01 * rounding)
    # A point that was stored between two rows makes a corner in each.
    corners = corners[np.append(True, np.diff(corners) > 1)]
    turns = _off_the_line(times[corners], values[corners])
    if not len(turns) or len(corners) > len(values) / 2:
        return None
    return corners if np.median(np.abs(turns)) > _SHARP * rounding else None


def _rounding(values: Array) -> float:
    """Return the last digit that the values were written with, or that single precision leaves them."""
    size = float(np.abs(values).max()) or 1.0
    sample = values[:: 1 + len(values) // 2000]
    # With a fixed number of significant digits, the largest values have the fewest decimals.
    largest = np.unique(sample[np.abs(sample) >= 10.0 ** math.floor(math.log10(size))])
    sample = largest if len(largest) >= _FEWEST_CHANGES else sample
    for digits in range(math.ceil(-math.log10(size)), math.ceil(-math.log10(_LEAST_ROUNDING * size))):
        if np.allclose(sample, sample.round(digits), rtol=1e-13, atol=0):
            return 10.0**-digits
    return 2e-7 * size if np.array_equal(sample, sample.astype(np.float32)) else _LEAST_ROUNDING * size


def _off_the_line(times: Array, values: Array) -> Array:
    """Return how far each inner point lies above the line between its neighbours."""
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    return values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])


def _simplified(times: Array, values: Array, tolerance: float) -> Indices:
    """Return points whose lines pass all the others within the tolerance (Douglas and Peucker, 1973)."""
    corners = np.array([0, len(values) - 1])
    while True:
        errors = np.abs(values - np.interp(times, times[corners], values[corners]))
        worst = np.repeat(np.maximum.reduceat(errors, corners[:-1]), np.diff([*corners[:-1], len(values)]))
        more = np.flatnonzero((errors == worst) & (errors > tolerance))
        if not more.size or len(corners) > len(values) / 2:
            return corners[np.r_[True, np.abs(_off_the_line(times[corners], values[corners])) > tolerance, True]]
        corners = np.union1d(corners, more[np.unique(np.searchsorted(corners, more), return_index=True)[1]])


def _updates(signal: Signal) -> Mask | None:
    """Return the rows with a new reading, if the signal is held between them and not just coarse."""
    changes = np.diff(signal.values)
    rows = np.flatnonzero(changes)
    if len(rows) < _FEWEST_CHANGES or len(rows) > 0.55 * len(changes):
        return None
    gaps = np.diff(rows)
    if (gaps == 1).mean() > 0.9:  # it is new in every row, but for some standstills
        return None
    period = int(np.quantile(gaps, 0.1, method="lower"))
    has_rhythm = period > 1 and (gaps % period == 0).mean() >= _IN_RHYTHM and len(set(gaps.tolist())) > 2
    jumps = np.median(np.abs(changes[rows])) > _LARGE_JUMP * signal.resolution
    return np.append(True, changes != 0) if has_rhythm or jumps else None


def _standstills(signal: Signal) -> list[_Standstill]:
    """Return the stretches in which a reading that is restless beside them does not change."""
    values = signal.values
    edges = np.r_[0, np.flatnonzero(np.diff(values)) + 1, len(values)]
    coarse = 1.5 * signal.resolution
    usual_rest = np.sort(np.diff(edges))[-_FEW_STANDSTILLS:][0]  # a quick plant under a relay rests and jumps too
    only_jump = _only_jump(signal)
    found = []
    # Not the first, since a plant that is off may well read exactly 0.
    for at in np.flatnonzero(np.diff(edges)[1:] >= _SHORTEST_STANDSTILL) + 1:
        first, end = edges[at : at + 2].tolist()
        if end == only_jump:
            found.append(_Standstill(first, end, True))
            continue
        sides = [np.diff(values[max(0, first - _NEIGHBOURS) : first + 1]), np.diff(values[end:][:_NEIGHBOURS])]
        moves = np.abs(np.concatenate(sides))
        repeats = ((moves == 0).sum() + 1) / (len(moves) + 2)
        if repeats > _MOST_REPEATS or len(values) * repeats ** (end - first - 1) > _BY_CHANCE:
            continue
        jumps = end < len(values) and abs(values[end] - values[first]) > _LARGE_JUMP * max(coarse, moves.max())
        if _is_noisy(sides, coarse) or (jumps and end - first > 2 * usual_rest):
            found.append(_Standstill(first, end, jumps))
    return found


def _only_jump(signal: Signal) -> int | None:
    """Return the row of the one jump in a signal that otherwise moves by small steps. No plant's response has that."""
    moves = np.abs(np.diff(signal.values))
    if len(moves) < _FEWEST_CHANGES:
        return None
    usual, largest = np.partition(moves, -2)[-2:]
    is_gradual = np.ptp(signal.values) - largest > _FEWEST_CHANGES * usual
    return int(moves.argmax()) + 1 if is_gradual and largest > _LARGE_JUMP * usual else None


def _is_noisy(sides: list[Array], coarse: float) -> bool:
    """Return whether some stretches' moves are noise of more than one count, on a slope or on a level.

    A coarse sensor that flickers between two counts also stands still, once it is well within one.
    """
    bends = np.concatenate([np.diff(np.sign(np.diff(each))) != 0 for each in sides])
    if bends.size < _NEIGHBOURS // 2:
        return False
    is_large = np.abs(np.concatenate(sides)) > coarse
    turns_back = np.concatenate([(np.abs(each[:-1]) > coarse) & (each[:-1] * each[1:] < 0) for each in sides])
    return bool(min(bends.mean(), is_large.mean()) >= _ROUGH or turns_back.mean() >= _TURNS_BACK)
