"""A log's time column: which one it is, and its cells as seconds."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sa_control.common.arrays import Array
from sa_control.common.errors import UsageError
from sa_control.common.fields import label
from sa_control.logs import cells, columns
from sa_control.logs.notes import Notes
from sa_control.logs.tables import Table

_DAY = 86_400.0
_YEARS_2001_TO_2096 = 1e9, 4e9  # in seconds since 1970, as computers count
_SPREADSHEET_DAYS = 36_000, 60_000  # 1998 to 2064, as spreadsheets count
_ROW_NUMBER = re.compile(
    r"|unnamed.*|#|n|no\.?|nr\.?|i|k|id|idx|index|rows?|samples?|scan|step|record|count(er)?", re.I
)
_MOSTLY = 0.9  # of a column's cells


class Clock(NamedTuple):
    """The time of each row, with NaN where it has none."""

    seconds: Array
    has_unit: bool  # or else seconds are only assumed


def holds_moments(column: pd.Series) -> bool:
    """Return whether a column holds dates or times of day, and not numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    return column.dtype.kind in "mM" or column.dropna().astype(str).map(cells.is_moment).mean() > 0.5


def with_its_partner(table: Table, place: int) -> list[int]:
    """Return the time's columns, which are two where a date stands beside its time of day, and three with AM or PM."""

    def holds(place: int, pattern: str) -> bool:
        column = table.first_rows.get(place, pd.Series([""])).dropna().astype(str).str.strip()
        return bool(len(column) and column.str.fullmatch(pattern).mean() > 0.5)

    for first in (place, place - 1):
        if holds(first, cells.DATE) and holds(first + 1, rf"{cells.CLOCK}(?: ?[AaPp][Mm])?"):
            return [first, first + 1, first + 2] if holds(first + 2, "[AaPp][Mm]") else [first, first + 1]
    return [place]


def time_columns(table: Table, signals: Sequence[int], has_dt: bool) -> list[int]:
    """Return the columns that hold the time, or none if the log has no time."""
    rows, others = table.first_rows, [place for place in range(len(table.names)) if place not in signals]
    found = [place for place in others if holds_moments(rows[place]) or columns.is_time_name(table.names[place])]
    clocks = [list(each) for each in dict.fromkeys(tuple(with_its_partner(table, place)) for place in found)]
    if len(clocks) > 1:
        clocks = _agreeing(table, clocks)
    if clocks or not others:
        return clocks[0] if clocks else []
    # A first column that always rises is the time, unless it only numbers the rows.
    first, name = others[0], table.names[others[0]]
    steps = np.diff(cells.numbers(rows[first], table.decimal))
    is_monotonic = _runs_one_way(steps) and np.count_nonzero(np.nan_to_num(steps)) > _MOSTLY * len(steps)
    counts_rows = (np.abs(steps) == 1).all() and any(table.names) and _ROW_NUMBER.fullmatch(name)
    if first == 0 and is_monotonic and not counts_rows and (not has_dt or not any(table.names)):
        return [first]
    return []


def _runs_one_way(steps: Array) -> bool:
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    return max(rises, falls) > _MOSTLY * (rises + falls)


def _agreeing(table: Table, clocks: list[list[int]]) -> list[list[int]]:
    """Return those of several time columns that run, with any of a known unit first. Refuse any that disagree."""
    moving = []
    for places in clocks:
        try:
            clock = clock_of(
                [table.first_rows[each] for each in places], table.names[places[0]], table.decimal, Notes()
            )
        except UsageError:
            continue
        if _runs_one_way(np.diff(clock.seconds)):
            moving.append((places, clock))
    moving.sort(key=lambda each: not each[1].has_unit)
    elapsed = [
        each.seconds - np.nanmedian(each.seconds) for _, each in moving if each.has_unit == moving[0][1].has_unit
    ]
    if any(np.nanmedian(np.abs(each - elapsed[0])) > (1 - _MOSTLY) * np.nanstd(elapsed[0]) for each in elapsed[1:]):
        names = " and ".join(repr(table.names[places[0]] or places[0]) for places, _ in moving)
        raise UsageError(f"the time could be {names}, which disagree. Say which with {label('time')}.")
    return [places for places, _ in moving] or clocks


def clock_of(parts: Sequence[pd.Series], name: str, decimal: str, notes: Notes) -> Clock:
    """Return the times in these columns, of which the first has that name."""
    column = parts[0]
    if column.dtype.kind in "mM":
        return Clock(_elapsed(column), True)
    if len(parts) > 1 or holds_moments(column.head(1000)):
        texts = [each.astype(object).where(each.notna(), "").astype(str).str.strip() for each in parts]
        return _from_moments(texts[0].str.cat(texts[1:], sep=" ") if texts[1:] else texts[0], name, notes)
    values = cells.numbers(column, decimal)
    if np.isnan(values).all():
        raise _unreadable(column, name)
    if unit := columns.seconds_in_unit(name):
        return Clock(values * unit, True)
    usual = np.nanmedian(values)
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if _YEARS_2001_TO_2096[0] < usual * unit < _YEARS_2001_TO_2096[1]:
            notes.say(f"The time is read as Unix time, in units of {unit:g} s.")
            return Clock((values - usual) * unit, False)
    if _SPREADSHEET_DAYS[0] < usual < _SPREADSHEET_DAYS[1] and np.nanmedian(np.abs(np.diff(values))) < 60 / _DAY * 1.1:
        notes.warn(f"The time is read as a spreadsheet's dates, in days. If it is not, give {label('dt')}.")
        return Clock((values - usual) * _DAY, False)
    return Clock(values, False)


def _elapsed(moments: pd.Series) -> Array:
    return (moments - moments.min()).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)


def _from_moments(texts: pd.Series, name: str, notes: Notes) -> Clock:
    example = next((each for each in texts if cells.is_moment(each)), "")
    if "," in example:
        texts = texts.str.replace(r"(?<=:\d\d),", ".", regex=True)
        example = re.sub(r"(?<=:\d\d),", ".", example)
    if re.fullmatch(rf"{cells.DAYS_AND_CLOCK}|\d+:\d\d:\d\d(\.\d+)?", example):
        return Clock(_past_midnight(_elapsed(pd.to_timedelta(texts, errors="coerce")), _DAY, notes), True)
    if re.fullmatch(cells.CLOCK, example):  # of two parts; with a fraction, the second can only be seconds
        unit = 1 if "." in example else 60
        if unit > 1:
            notes.warn(f"Times such as {example} are read as hours and minutes. If they are not, give {label('dt')}.")
        seconds = _elapsed(pd.to_timedelta("0:" + texts, errors="coerce"))
        return Clock(unit * _past_midnight(seconds, 3600 if np.nanmax(seconds) > 1440 else 1440, notes), unit == 1)
    has_date = bool(re.match(cells.DATE, example))
    if not has_date:
        texts, example = "2000-01-01 " + texts, f"2000-01-01 {example}"
    readings = {form: _dates(texts, form) for form in _formats(example)}
    if not readings or all(np.isnan(each).all() for each in readings.values()):
        raise _unreadable(texts, name)
    # The wrong order of day and month fails on some dates, or puts a month between two days.
    form = min(readings, key=lambda form: (np.isnan(readings[form]).sum(), np.fmax.reduce(readings[form])))
    if not all(np.array_equal(each, readings[form], equal_nan=True) for each in readings.values()):
        notes.say(f"The dates are read as {form}.")
    return Clock(readings[form] if has_date else _past_midnight(readings[form], _DAY, notes), True)


def _formats(example: str) -> list[str]:
    """Return the formats that a date may be in."""
    if re.match(r"\d{4}-\d\d-\d\d([ T][\d:.]+ ?(Z|[-+][\d:]+)?)?$", example):
        return ["ISO8601"]
    short_year = re.match(r"\d{1,2}[-/. ]\w+[-/. ](?=\d\d\b)", example)  # which pandas does not guess
    example = f"{short_year[0]}20{example[short_year.end() :]}" if short_year else example
    half_day = re.search(r"\d+(:[\d:.]+)( ?)[AaPp][Mm]", example)  # likewise, for some hours
    example = example.replace(half_day[0], f"11{half_day[1]}{half_day[2]}AM") if half_day else example
    with warnings.catch_warnings(action="ignore"):  # that the order which was asked for does not fit
        forms = [pd.tseries.api.guess_datetime_format(example, dayfirst=each) for each in (False, True)]
    return [each.replace("%Y", "%y") if short_year else each for each in dict.fromkeys(forms) if each]


def _dates(texts: pd.Series, form: str) -> Array:
    moments = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    if "%S" in form and moments.isna().any():  # some programs leave out a fraction that is zero
        other = form.replace(".%f", "") if "%f" in form else form.replace("%S", "%S.%f")
        more = pd.to_datetime(texts, format=other, errors="coerce", utc=True)
        moments = moments.dt.as_unit("us").fillna(more.dt.as_unit("us"))
    return _elapsed(moments)


def _past_midnight(seconds: Array, period: float, notes: Notes) -> Array:
    """Return times of day that go on counting where the clock starts again."""
    seconds, is_known = seconds.copy(), np.isfinite(seconds)
    unwrapped = np.unwrap(seconds[is_known], period=period)
    if not np.allclose(unwrapped, seconds[is_known]):
        notes.say("The clock starts again within the log, as at midnight, and is read as going on.")
    seconds[is_known] = unwrapped
    return seconds


def _unreadable(column: pd.Series, name: str) -> UsageError:
    example = next(iter(column.dropna().astype(str)), "")
    return UsageError(
        f"the time column {name!r} holds cells such as {example[:40]!r}, which are not understood as times. Name "
        f"another with {label('time')}, or remove it and give the seconds between two rows as {label('dt')}."
    )
