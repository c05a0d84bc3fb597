"""What a cell of a log holds: a number in any locale, a switch's state, a date or a time of day."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from sa_control.control.logs.notes import Notes
from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError

_SWITCH = {"on": 1.0, "true": 1.0, "open": 1.0, "yes": 1.0, "off": 0.0, "false": 0.0, "closed": 0.0, "no": 0.0}
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "h": 1e2, "c": 1e-2, "m": 1e-3, "µ": 1e-6, "μ": 1e-6, "u": 1e-6}
_FEW_ODD = 0.02  # of a column's cells, that may be skipped for a unit that cannot be converted
_BLANK_GROUPS = r"(?:[ '’\u00a0\u202f]\d{3})*"  # of thousands
_DIGITS = rf"[-+−]?(?:\d+{_BLANK_GROUPS}(?:[.,]\d+)*\.?|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"({_DIGITS})\s?([%°µμΩ³A-Za-z/]{{0,7}})")  # and its unit
DATE = r"(?:\d{1,4}[-/. ](?:\d{1,2}|[^\W\d]{3,9}\.?)[-/. ]\d{1,4}|\d{8}(?=[ T_]\d)|[A-Za-z]{3,9} \d{1,2},? \d{4})"
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?"
DAYS_AND_CLOCK = rf"\d+ days? {CLOCK}"  # as pandas writes a duration
_AFTER_CLOCK = r" ?(?:[A-Za-z]{1,4} ?){0,2}(?:[-+]\d\d?:?\d*)?"  # AM or PM, and the zone
_MOMENT = re.compile(rf"{DAYS_AND_CLOCK}|{DATE}|(?:{DATE},?[ T_]+)?{CLOCK}{_AFTER_CLOCK}|\d{{8}}[ T_-]\d{{6}}")


def is_moment(cell: str) -> bool:
    """Return whether a cell is a date, a time of day or both."""
    return bool(_MOMENT.fullmatch(cell.strip()))


def is_value(cell: str) -> bool:
    """Return whether a cell is data, and not a name or a word such as "Bad"."""
    return bool(_NUMBER.fullmatch(cell.strip())) or cell.strip().lower() in _SWITCH or is_moment(cell)


def decimal_mark(cells: Iterable[str], separator: str | None) -> str:
    """Return a file's decimal mark, from some of its cells. "1,250" alone could be either."""
    matches = [_NUMBER.fullmatch(cell.strip()) for cell in cells if not is_moment(cell)]
    numbers = [match[1] for match in matches if match]
    for mark in ",.":
        if any(each.rfind(mark) > each.rfind(_other(mark)) and not _is_grouped(each, mark) for each in numbers):
            return mark
    return "," if separator != "," and any("," in each for each in numbers) else "."


def numbers(cells: pd.Series, decimal: str) -> Array:
    """Return a column as numbers, whatever their units, with NaN for each cell that is none."""
    return with_units(cells, decimal)[0]


def with_units(cells: pd.Series, decimal: str) -> tuple[Array, pd.Categorical]:
    """Return that, and the unit in each cell that holds a number."""
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        units = pd.Categorical.from_codes(np.zeros(len(values), np.int8), pd.Index([""]))
    else:
        codes, distinct = pd.factorize(cells)  # a sensor repeats its values, so this saves most of the work
        parsed, their_units = _parsed([str(each).strip() for each in distinct], decimal)
        values = np.append(parsed, np.nan)[codes]
        units = pd.Categorical([*their_units, ""])[codes]
    return np.where(np.isfinite(values), values, np.nan), units


def column_of(pieces: Sequence[pd.Series], name: str, decimal: str, notes: Notes) -> Array:
    """Return a signal's numbers in one unit. Its pieces hold numbers or text, as pandas has read them."""
    is_text = np.repeat([not pd.api.types.is_numeric_dtype(each) for each in pieces], list(map(len, pieces)))
    values = np.empty(len(is_text))
    units = pd.Categorical([])
    for kind in (False, True):
        if own := [each for each in pieces if pd.api.types.is_numeric_dtype(each) != kind]:
            values[is_text == kind], found = with_units(pd.concat(own), decimal)
            units = found if kind else units
    if not is_text.any():
        return values
    all_units = np.full(len(values), "", dtype=object)
    all_units[is_text] = units
    counts = pd.Series(all_units[np.isfinite(values)]).value_counts()
    for unit, count in list(counts.items())[1:]:
        usual = str(counts.index[0])
        factor = _factor(str(unit), usual)
        if factor is None and count > _FEW_ODD * counts.sum():
            raise UsageError(
                f"{name!r} has cells in {usual or 'no unit'} and in {unit or 'none'}. Save all in one unit."
            )
        values[all_units == unit] *= factor or np.nan
        if factor not in (None, 1):
            notes.say(f"The cells of {name!r} in {unit} are converted to {usual or 'plain numbers'}.")
    return values


def _factor(unit: str, usual: str) -> float | None:
    """Return how many of the usual unit are in another, if the two differ only in their prefixes."""
    for (prefix, size), (usual_prefix, usual_size) in itertools.product(_PREFIXES.items(), repeat=2):
        base = usual.removeprefix(usual_prefix)
        if (
            unit == prefix + base
            and usual == usual_prefix + base
            and (base or {prefix, usual_prefix} <= {"", "k", "M"})
        ):
            return size / usual_size
    return None if unit else 1.0


def _parsed(texts: list[str], decimal: str) -> tuple[list[float], list[str]]:
    matches = [_NUMBER.fullmatch(each) for each in texts]
    other = _other(decimal)
    # A column may have another decimal mark than the file's other columns.
    if not all(_is_grouped(each[1], other) for each in matches if each and other in each[1]):
        decimal = other
    pairs = zip(texts, matches, strict=True)
    values = [_number(match[1], decimal) if match else _SWITCH.get(text.lower(), np.nan) for text, match in pairs]
    return values, [match[2] if match else "" for match in matches]


def _number(text: str, decimal: str) -> float:
    if _other(decimal) in text and not _is_grouped(text, _other(decimal)):
        decimal = _other(decimal)
    try:
        return float(re.sub(rf"[\s'’{_other(decimal)}]", "", text).replace(decimal, ".").replace("−", "-"))
    except ValueError:
        return np.nan


def _is_grouped(text: str, mark: str) -> bool:
    """Return whether the mark could be there to group thousands."""
    return bool(re.fullmatch(rf"[-+−]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{_other(mark)}]\d*)?", text))


def _other(mark: str) -> str:
    return "." if mark == "," else ","
