"""A log's time cells, as seconds."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sa_control.control.logs import cells, columns
from sa_control.control.logs.notes import Notes, rounded
from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label

_DAY = 86_400.0  # seconds
_YEARS_2001_TO_2096 = 1e9, 4e9  # in seconds since 1970, as computers count
_SPREADSHEET_DAYS = 36_000, 60_000  # 1998 to 2064, as spreadsheets count


class Clock(NamedTuple):
    """The time of each row, with NaN where it has none."""

    seconds: Array
    has_unit: bool  # or else seconds are only assumed


def holds_moments(column: pd.Series) -> bool:
    """Return whether a column holds dates or times of day, and not numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    return column.dtype.kind in "mM" or column.dropna().astype(str).map(cells.is_moment).mean() > 0.5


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
    step = np.nanmedian(np.abs(np.diff(values)))  # in days, a usual period is small and no round number
    if _SPREADSHEET_DAYS[0] < usual < _SPREADSHEET_DAYS[1] and step < 0.1 and rounded(step, 1) != rounded(step, 3):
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
    if re.fullmatch(cells.CLOCK, example):  # a time of two parts; with a fraction, the second part can only be seconds
        unit = 1 if "." in example else 60
        if unit > 1:
            notes.warn(f"Times such as {example} are read as hours and minutes. If they are not, give {label('dt')}.")
        seconds = _elapsed(pd.to_timedelta("0:" + texts, errors="coerce"))
        return Clock(unit * _past_midnight(seconds, 3600 if np.nanmax(seconds) > 1440 else 1440, notes), unit == 1)
    has_date = bool(re.match(cells.DATE, example))
    if not has_date:
        texts = "2000-01-01 " + texts
        example = f"2000-01-01 {example}"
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
    with warnings.catch_warnings(action="ignore"):  # pandas warns that the order which was asked for does not fit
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
    seconds = seconds.copy()
    is_known = np.isfinite(seconds)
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
