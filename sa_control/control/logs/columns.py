"""Finding a column by its name or its number, and the unit in a name."""

from __future__ import annotations

import re
from collections.abc import Sequence
from numbers import Integral

from sa_control.core.common.errors import UsageError, nearest
from sa_control.core.common.fields import label

Column = str | int

SECONDS_IN = {
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
    **dict.fromkeys(("us", "µs", "μs", "usec", "micros", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "sek", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86_400.0),
}
_TIME_WORDS = {"time", "timestamp", "datetime", "date", "elapsed", "epoch", "zeit", "datum", "temps", "tiempo", "tempo"}
_OTHER_UNITS = {"", "-", "%", "c", "f", "k", "v", "a", "w", "m", "mv", "ma", "kw", "mm", "cm", "pa", "hz", "kpa"}
_OTHER_UNITS |= {"bar", "psi", "rpm", "degc", "degf", "deg c", "deg f", "pct", "percent"}
_UNIT_AT_THE_END = re.compile(r"\s*(?:[(\[]([^()\[\]]*)[)\]]| / ?(\S+)| in (\S+))$")
_MOST_LISTED = 60  # names in a message; a historian's export may have thousands


def is_unit(cell: str) -> bool:
    """Return whether a cell could belong to a row of units below the header."""
    return cell.lower() in {*SECONDS_IN, *_OTHER_UNITS} or bool(re.fullmatch(r"[(\[].*[)\]]|°.*|\w+/\w+", cell))


def without_unit(name: str) -> str:
    """Return "T1" for "T1 (°C)"."""
    return _UNIT_AT_THE_END.sub("", name)


def unit_of(name: str) -> str:
    """Return "°C" for "T1 (°C)", or nothing."""
    match = _UNIT_AT_THE_END.search(name)
    return "".join(match.groups("")).strip() if match else ""


def words_of(name: str) -> list[str]:
    """Return a name's words in lower case, also from camel case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def seconds_in_unit(name: str) -> float | None:
    """Return the seconds in the unit that a time column's name states, as "time_ms" and "Time (min)" do."""
    if re.search(r"\d", unit_of(name)):  # as in "Time (0.1 s)"
        return None
    return next((SECONDS_IN[word] for word in reversed(words_of(name)) if word in SECONDS_IN), None)


def is_time_name(name: str) -> bool:
    """Return whether a name says that its column is the time. A capital T alone is usually a temperature."""
    words = words_of(without_unit(name))
    bare = without_unit(name)
    is_t = words[:1] == ["t"] and (bare == "t" or seconds_in_unit(name) is not None) and "°" not in name
    return is_t or bool(_TIME_WORDS & set(words)) or (bare.lower() in SECONDS_IN and len(bare) > 1)


def places_of(name: str, names: Sequence[str]) -> list[int]:
    """Return the columns that a name may mean: exactly, or else without their unit, or else in another case."""
    exact = list(names)
    bare = [without_unit(each) for each in names]
    folded = [[each.casefold() for each in spellings] for spellings in (exact, bare)]
    for wanted, ways in ((name.strip(), [exact, bare]), (name.strip().casefold(), folded)):
        for spellings in ways:
            if wanted and wanted in spellings:
                return [place for place, each in enumerate(spellings) if each == wanted]
    return []


def _places(column: Column | None, names: Sequence[str]) -> list[int]:
    places = places_of(column, names) if isinstance(column, str) else []
    is_number = re.fullmatch(r"[0-9]{1,9}", str(column).strip()) and int(column or 0) < len(names)
    return places or ([int(column or 0)] if is_number else [])


def is_in(column: Column | None, names: Sequence[str]) -> bool:
    """Return whether a name or a number means a column."""
    return bool(_places(column, names))


def find(role: str, column: Column | None, names: Sequence[str]) -> int:
    """Return the number of the column that the argument `role` asks for."""
    if isinstance(column, bool) or not isinstance(column, str | Integral):
        raise UsageError(f"{label(role)} must be a column's name, or its number from 0, not {column!r}.")
    places = _places(column, names)
    if len(places) > 1:
        raise UsageError(
            f"{column!r} could be any of the columns {places}. Give {label(role)} as one of those numbers."
        )
    if not places:
        close = nearest(column, filter(None, names))
        advice = f" Did you mean {close!r}?" if close else ""
        raise UsageError(f"{label(role)} is {column!r}, but the log has no such column.{advice} {listing(names)}")
    return places[0]


def listing(names: Sequence[str]) -> str:
    """Return a sentence with a log's columns."""
    if not any(names):
        return f"It has no header, so give a column as its number, from 0 to {len(names) - 1}."
    listed = ", ".join(f"{place} {name!r}" for place, name in enumerate(names[:_MOST_LISTED]))
    return f"Its columns are: {listed}{', …' if len(names) > _MOST_LISTED else '.'}"
