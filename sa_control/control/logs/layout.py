"""How a log's file is laid out, from its first lines: the separator, the decimal mark, the title and the header."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sa_control.control.logs import cells
from sa_control.control.logs.columns import is_time_name, is_unit, places_of
from sa_control.core.common.errors import UsageError

_SURE_SEPARATORS = ("\t", ";", "|")  # unlike a comma or a blank, these are never part of a value
_LEAST_FILLED = 0.1  # the share of its cells in which a column of data has values, however many are "Bad"
_DATA_LINES_IN_A_ROW = 3  # that show where the table begins; a title never has so many


class Layout(NamedTuple):
    """What pandas must be told to read the file."""

    separator: str | None  # None for blanks
    decimal: str
    names: list[str]  # one for each column, and empty where it has none
    title_lines: int
    first_line: int  # of the data, counted from 0


def layout_of(lines: Sequence[str], wanted: Sequence[str]) -> Layout:
    """Return the layout of a file that begins with these lines. The header is the line with a `wanted` name."""
    filled = [each for each in lines if each.strip()]
    separator = _separator(filled[len(filled) // 2 :])
    rows = [_split(each, separator) for each in lines]
    body = [row for row in rows[len(rows) // 2 :] if _count_values(row) >= 2] or rows
    width = Counter(map(len, body)).most_common(1)[0][0]
    is_value = np.array([list(map(cells.is_value, row)) for row in body if len(row) == width])
    leading = int((is_value.mean(axis=0) > _LEAST_FILLED).argmax())

    def is_data(row: list[str]) -> bool:
        return len(row) > leading and cells.is_value(row[leading]) and len(_trimmed(row)) <= width <= len(row) + 1

    numbers = [number for number, row in enumerate(rows) if any(row)]
    runs = (numbers[start : start + _DATA_LINES_IN_A_ROW] for start in range(len(numbers)))
    first = next((run[0] for run in runs if all(is_data(rows[each]) for each in run)), len(rows) // 2)
    header, names = _header(lines[:first], separator, rows[first], width, wanted)
    if header is not None:  # the first rows may be too damaged to look like data
        first = next((each for each in range(header + 1, first) if is_data(rows[each])), first)
    decimal = cells.decimal_mark((cell for row in rows[first:] for cell in row), separator)
    title = sum(any(row) for row in rows[: first if header is None else header])
    return Layout(separator, decimal, names, title, first)


def _split(line: str, separator: str | None) -> list[str]:
    line = line.rstrip("\n") if separator else line.strip().replace("\t", " ")
    return [each.strip() for each in next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True), [])]


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((place + 1 for place, cell in enumerate(row) if cell), default=0)]


def _count_values(row: Sequence[str]) -> int:
    return sum(map(cells.is_value, row))


def _separator(lines: Sequence[str]) -> str | None:
    """Return the separator that makes values of these lines, or None for blanks."""
    shares = {}
    for separator in (*_SURE_SEPARATORS, ",", None):
        rows = [_split(each, separator) for each in lines]
        counts = np.array([_count_values(row) for row in rows])
        if (counts >= 2).sum() > _LEAST_FILLED * len(rows):
            if separator in _SURE_SEPARATORS:
                return separator
            shares[separator] = counts.sum() / sum(bool(cell) for row in rows for cell in row)
    if not shares:
        raise UsageError(
            "it holds no table of numbers. A log needs a column for the input and one for the output, with commas, "
            "semicolons, tabs or blanks between them."
        )
    return max(shares, key=shares.__getitem__)


def _header(
    lines: Sequence[str], separator: str | None, data: list[str], width: int, wanted: Sequence[str]
) -> tuple[int | None, list[str]]:
    """Return the header's number among the lines above the data, if there is one, and the columns' names."""
    rows = {number: _names(line, separator, data, width) for number, line in enumerate(lines)}
    rows = {number: row for number, row in rows.items() if sum(map(bool, row)) >= 2}
    units = [number for number, row in rows.items() if all(is_unit(each) for each in row)]
    named = [number for number, row in rows.items() if wanted and all(places_of(each, row) for each in wanted)]
    plain = [number for number, row in rows.items() if number not in units and _could_be_names(row)]
    if not (named or plain):
        return None, [""] * width
    header = (named or plain)[-1]
    names = rows[header]
    if len(_trimmed(data)) > len(names) or (separator is None and len(names) != width):
        is_split = separator == "," and not any("." in each for each in data)
        if not (named or is_split):
            return None, [""] * width  # the line is a title
        cause = "its commas seem to be decimal marks too" if is_split else "the names cannot be told apart"
        raise UsageError(
            f"its header has {len(names)} names, but its rows have {width} cells, so {cause}. Save it with "
            "semicolons between the columns."
        )
    for unit_row in (rows[each] for each in units if each > header and len(rows[each]) == len(names)):
        pairs = zip(names, unit_row, strict=True)
        names = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    return header, names + [""] * (width - len(names))


def _could_be_names(row: list[str]) -> bool:
    """Return whether a row holds no data. A tag's name may be a plain number, if the time's name stands before it."""
    return not _count_values(row) or (len(row) > 2 and is_time_name(row[0]) and all(map(str.isdigit, row[1:])))


def _names(line: str, separator: str | None, data: list[str], width: int) -> list[str]:
    """Split a line that may be the header. Between blanks, a name may have blanks of its own."""
    line = re.sub(r"^\s*(#+|%|//) ?(?=\s*[^\s,;|])", "", line)  # a comment's mark
    if separator:
        return _split(line, separator)
    ways = [
        _split(line, None),
        re.split(r"\s{2,}|\t", line.strip()),
        re.findall(r"\S+(?: \d+\b)?(?: [(\[][^)\]]*[)\]])?", line),  # with a number and a unit
        _split(line, ","),
    ]
    if len(data) > 1 and cells.is_moment(" ".join(data[:2])):  # one name for a date and its time
        ways += [[way[0], "", *way[1:]] for way in ways if way]
    return next((way for way in ways if len(way) == width), ways[0])
