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
from sa_control.core.common.arrays import Array, Mask
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label

_DAY = 86_400.0  # seconds
_YEARS_2001_TO_2096 = 1e9, 4e9  # in seconds since 1970, as computers count
_ANY_DAY = "2000-01-01"  # for times without a date
_FEW_UNREAD = 3  # cells of the time that may be damaged, or in a long log this share of them:
_FEW_UNREAD_SHARE = 0.02
_DIGITS_ONLY = {6: ["%H%M%S"], 12: ["%Y%m%d%H%M", "%y%m%d%H%M%S"], 14: ["%Y%m%d%H%M%S"]}  # by their length
_ZONE = r" ?(?<![A-Za-z])((?!AM|PM)[A-Z]{3,4})$"
_MONTHS = {  # how they begin in English, German, French and Spanish
    **{"Jan": ("jan", "jän", "ene"), "Feb": ("feb", "fév"), "Mar": ("mar", "mär", "mrz"), "Apr": ("apr", "avr", "abr")},
    **{"May": ("may", "mai"), "Jun": ("jun", "juin"), "Jul": ("jul", "juil"), "Aug": ("aug", "aoû", "ago")},
    **{"Sep": ("sep",), "Oct": ("oct", "okt"), "Nov": ("nov",), "Dec": ("dec", "dez", "déc", "dic")},
}
_SPREADSHEET_DAYS = 36_000, 60_000  # 1998 to 2064, as spreadsheets count


class Clock(NamedTuple):
    """The time of each row, with NaN where it has none."""

    seconds: Array
    has_unit: bool  # or else seconds are only assumed
    origin: pd.Timestamp | None = None  # the date at 0 seconds, if the log has dates or times of day
    is_day_first: bool = False
    written: Array | None = None  # the seconds as the log has them, if they have been corrected

    def only(self, rows: Mask) -> Clock:
        """Return the times of some rows."""
        return self._replace(seconds=self.seconds[rows], written=None if self.written is None else self.written[rows])


def holds_moments(column: pd.Series) -> bool:
    """Return whether a column holds dates or times of day, and not numbers."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    return column.dtype.kind in "mM" or column.dropna().astype(str).map(cells.is_moment).mean() > 0.5


def clock_of(parts: Sequence[pd.Series], name: str, decimal: str, notes: Notes) -> Clock:
    """Return the times in these columns, of which the first has that name."""
    column = parts[0]
    if column.dtype.kind in "mM" and len(parts) == 1:
        return _of_dates(column) if column.dtype.kind == "M" else Clock(_elapsed(column), True)
    if column.dtype.kind == "M":  # as a spreadsheet's date beside its time of day
        parts = [column.dt.strftime("%Y-%m-%d"), *parts[1:]]
    if len(parts) > 1 or holds_moments(column.dropna().head(1000)):
        texts = [each.astype(object).where(each.notna(), "").astype(str).str.strip() for each in parts]
        return _from_moments(texts[0].str.cat(texts[1:], sep=" ") if texts[1:] else texts[0], name, notes)
    values, units = cells.with_units(column, decimal)
    if np.isnan(values).all():
        raise _unreadable(column, name)
    _require_nearly_all(column, values, name)
    if stated := {each for each in units.unique() if each}:
        if not {each.lower() for each in stated} <= columns.SECONDS_IN.keys():
            raise _unreadable(column[np.asarray(units != "")], name)
        sizes = {each: columns.SECONDS_IN.get(each.lower(), np.nan) for each in units.categories}
        return Clock(np.where(values == 0, 0.0, values * np.asarray(units.map(sizes), dtype=float)), True)
    if unit := columns.seconds_in_unit(name):
        return Clock(values * unit, True)
    if (stamps := _from_digits(values, notes)) is not None:
        return stamps
    usual = np.nanmedian(values)
    for unit in (1.0, 1e-3, 1e-6, 1e-9):
        if _YEARS_2001_TO_2096[0] < usual * unit < _YEARS_2001_TO_2096[1]:
            notes.say(f"The time is read as Unix time, in units of {unit:g} s.")
            return Clock((values - usual) * unit, False, pd.Timestamp(usual * unit, unit="s", tz="UTC"))
    step = np.nanmedian(np.abs(np.diff(values)))  # in days, a usual period is small and no round number
    if _SPREADSHEET_DAYS[0] < usual < _SPREADSHEET_DAYS[1] and step < 0.1 and rounded(step, 1) != rounded(step, 3):
        notes.warn(f"The time is read as a spreadsheet's dates, in days. If it is not, give {label('dt')}.")
        return Clock((values - usual) * _DAY, False)
    return Clock(values, False)


def _elapsed(moments: pd.Series) -> Array:
    return (moments - moments.min()).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)


def _of_dates(moments: pd.Series, is_day_first: bool = False) -> Clock:
    origin = None if moments.isna().all() else moments.min()
    return Clock(_elapsed(moments), True, origin, is_day_first)


def _require_nearly_all(column: pd.Series, seconds: Array, name: str) -> None:
    """Refuse a reading of the times that loses many of them. It has then been guessed from cells that differ."""
    is_filled = column.notna().to_numpy()
    if (is_filled & np.isnan(seconds)).sum() > _FEW_UNREAD:
        is_lost = is_filled & np.isnan(seconds) & column.astype(str).str.contains(r"\d").to_numpy()
        if is_lost.sum() > max(_FEW_UNREAD, _FEW_UNREAD_SHARE * is_filled.sum()):
            raise _unreadable(column[is_lost], name)


def _from_digits(values: Array, notes: Notes) -> Clock | None:
    """Return stamps such as 20240305104000 or 104000, if all are such and their steps are more even as a clock's."""
    known = values[np.isfinite(values)]
    if len(known) < 3 or (known < 0).any() or (known[:50] % 100 >= 60).any():
        return None
    whole = pd.Series(np.floor(values)).astype("Int64").astype("string")
    readings = []
    for form in _DIGITS_ONLY.get(max(6, len(f"{known.max():.0f}")), ()):
        moments = pd.to_datetime(whole.str.zfill(6), format=form, errors="coerce")
        if moments.count() == len(known):
            clock = _of_dates(moments)
            seconds = clock.seconds + values % 1
            readings.append(clock._replace(seconds=seconds if "%d" in form else _past_midnight(seconds, _DAY, Notes())))
    best = max(readings, key=lambda each: _evenness(each.seconds), default=None)
    is_dated = bool(known.max() >= 1e11)
    if best is None or not (is_dated or _evenness(best.seconds) > _evenness(values)):
        return None
    notes.say(f"Times such as {known[0]:.0f} are read as {'dates with ' * is_dated}hours, minutes and seconds.")
    return best


def _evenness(seconds: Array) -> float:
    steps = np.diff(seconds[np.isfinite(seconds)])
    return float((np.abs(steps - np.median(steps)) <= 0.5 * np.abs(np.median(steps))).mean())


def _with_offsets(texts: pd.Series, example: str) -> pd.Series:
    """Return the times without a zone's name. Where it changes, as for summer time, each gets its offset."""
    if not re.search(_ZONE, example):
        return texts
    zones = texts.str.extract(_ZONE)[0]
    plain = texts.str.replace(_ZONE, "", regex=True)
    names = set(zones.dropna())
    if len(names) == 1:
        return plain
    summer = {each for each in names if re.fullmatch(r"\w+DT|\w\wST|BST|MESZ", each)}
    if len(names) != 2 or len(summer) != 1:
        raise UsageError(f"its times are in the zones {', '.join(sorted(names))}. Export it in one zone, or in UTC.")
    return plain + np.where(zones.isin(summer), " +0100", " +0000")


def _from_moments(texts: pd.Series, name: str, notes: Notes) -> Clock:
    example = next((each for each in texts if cells.is_moment(each)), "")
    texts = _with_offsets(texts, example)
    if re.search(r"[^\W\d]{3}", texts.iloc[0] + example):
        texts = texts.str.replace(r"[^\W\d]{3,9}\.?", _english_month, regex=True)
    if re.fullmatch(r"\d{8}[ T_-]\d{6}", example):
        texts = texts.str.replace(r"[ T_-]", "T", regex=True)
    example = next((each for each in texts if cells.is_moment(each)), "")
    if "," in example:
        texts = texts.str.replace(r"(?<=:\d\d),", ".", regex=True)
        example = re.sub(r"(?<=:\d\d),", ".", example)
    if re.fullmatch(rf"{cells.DAYS_AND_CLOCK}|\d+:\d\d:\d\d(\.\d+)?", example):
        durations = pd.to_timedelta(texts, errors="coerce")
        return Clock(_past_midnight(_elapsed(durations), _DAY, notes), True, pd.Timestamp(_ANY_DAY) + durations.min())
    if re.fullmatch(cells.CLOCK, example):  # a time of two parts; with a fraction, the second part can only be seconds
        unit = 1 if "." in example else 60
        if unit > 1:
            notes.warn(f"Times such as {example} are read as hours and minutes. If they are not, give {label('dt')}.")
        seconds = _elapsed(pd.to_timedelta("0:" + texts, errors="coerce"))
        return Clock(unit * _past_midnight(seconds, 3600 if np.nanmax(seconds) > 1440 else 1440, notes), unit == 1)
    has_date = bool(re.match(cells.DATE, example))
    if not has_date:
        texts = f"{_ANY_DAY} " + texts
        example = f"{_ANY_DAY} {example}"
    readings = {form: _dates(texts, form) for form in _formats(example)}
    if not readings or all(np.isnan(each.seconds).all() for each in readings.values()):
        raise _unreadable(texts, name)
    # The wrong order of day and month fails on some dates, or puts a month between two days.
    form = min(
        readings, key=lambda each: (np.isnan(readings[each].seconds).sum(), np.fmax.reduce(readings[each].seconds))
    )
    found = readings[form]
    _require_nearly_all(texts, found.seconds, name)
    if not all(np.array_equal(each.seconds, found.seconds, equal_nan=True) for each in readings.values()):
        notes.say(f"The dates are read as {form}.")
    return found if has_date else found._replace(seconds=_past_midnight(found.seconds, _DAY, notes))


def _english_month(word: re.Match[str]) -> str:
    """Return a month's name as its first three letters in English, and any other word as it is."""
    lower = word[0].lower()
    return next((month for month, starts in _MONTHS.items() if lower.startswith(starts)), word[0])


def _formats(example: str) -> list[str]:
    """Return the formats that a date may be in."""
    if re.match(r"\d{4}-\d\d-\d\d([ T][\d:.]+ ?(Z|[-+][\d:]+)?)?$|\d{8}T\d{6}$", example):
        return ["ISO8601"]
    short_year = re.match(r"\d{1,2}[-/. ]\w+[-/. ](?=\d\d\b)", example)  # which pandas does not guess
    example = f"{short_year[0]}20{example[short_year.end() :]}" if short_year else example
    half_day = re.search(r"\d+(:[\d:.]+)( ?)[AaPp][Mm]", example)  # likewise, for some hours
    example = example.replace(half_day[0], f"11{half_day[1]}{half_day[2]}AM") if half_day else example
    with warnings.catch_warnings(action="ignore"):  # pandas warns that the order which was asked for does not fit
        forms = [pd.tseries.api.guess_datetime_format(example, dayfirst=each) for each in (False, True)]
    # It takes "May" for a whole name.
    return [
        each.replace("%B", "%b").replace("%Y", "%y" if short_year else "%Y") for each in dict.fromkeys(forms) if each
    ]


def _dates(texts: pd.Series, form: str) -> Clock:
    moments = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    if "%S" in form and moments.isna().any():  # some programs leave out a fraction that is zero
        other = form.replace(".%f", "") if "%f" in form else form.replace("%S", "%S.%f")
        more = pd.to_datetime(texts, format=other, errors="coerce", utc=True)
        moments = moments.dt.as_unit("us").fillna(more.dt.as_unit("us"))
    clock = _of_dates(moments, is_day_first=form.startswith("%d"))
    if clock.origin is None:
        return clock
    # In the zone of the earliest row, in which a user would name a time.
    zone = re.search(r"(Z|[-+]\d\d:?\d\d)$", texts[moments.idxmin()])
    local = (
        clock.origin.tz_convert(pd.Timestamp(f"{_ANY_DAY} 00:00{zone[0]}").tz)
        if zone
        else clock.origin.tz_localize(None)
    )
    return clock._replace(origin=local)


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
