"""What a cell of a log holds: a number in any locale, a switch's state, a date or a time of day."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from sa_control.core.common.arrays import Array

_SWITCH = {"on": 1.0, "true": 1.0, "open": 1.0, "yes": 1.0, "off": 0.0, "false": 0.0, "closed": 0.0, "no": 0.0}
_BLANK_GROUPS = r"(?:[ '’\u00a0\u202f]\d{3})*"  # of thousands
_DIGITS = rf"[-+−]?(?:\d+{_BLANK_GROUPS}(?:[.,]\d+)*\.?|[.,]\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(rf"({_DIGITS})\s?([%°A-Za-z/]{{0,6}})")  # and its unit
DATE = r"(?:\d{1,4}[-/. ](?:\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}|[A-Za-z]{3,9} \d{1,2},? \d{4})"
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?"
DAYS_AND_CLOCK = rf"\d+ days? {CLOCK}"  # as pandas writes a duration
_MOMENT = re.compile(rf"{DAYS_AND_CLOCK}|{DATE}|(?:{DATE},?[ T_]+)?{CLOCK} ?(?:[A-Za-z]{{1,4}})?(?:[-+]\d\d:?\d*)?")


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
    """Return a column as numbers, with NaN for each cell that is none."""
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, distinct = pd.factorize(cells)  # a sensor repeats its values, so this saves most of the work
        values = np.append(_parsed([str(each).strip() for each in distinct], decimal), np.nan)[codes]
    return np.where(np.isfinite(values), values, np.nan)


def _parsed(texts: list[str], decimal: str) -> list[float]:
    matches = [_NUMBER.fullmatch(each) for each in texts]
    other = _other(decimal)
    # A column may have another decimal mark than the file's other columns.
    if not all(_is_grouped(each[1], other) for each in matches if each and other in each[1]):
        decimal = other
    # A unit counts only if the column's numbers mostly have it: "5k" among plain numbers is not 5.
    units = pd.Series([each[2] for each in matches if each], dtype=object).mode()
    return [
        _number(match[1], decimal) if match and match[2] in ("", units[0]) else _SWITCH.get(text.lower(), np.nan)
        for text, match in zip(texts, matches, strict=True)
    ]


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
