"""The lines of a serial monitor, such as "10:00:01.123 -> pwm:30, temp:20.1", as a table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import pandas as pd

from sa_control.control.logs import cells

_STAMP = re.compile(rf"\s*\[?((?:{cells.DATE}[ T])?{cells.CLOCK})\]?\s*(?:->|>|:|[,;\t ])")
_UNIT = r"(?: ?(?:°?[CF]|%|[KVAW]|m[VAsm]|s|rpm|bar|hPa|kPa)(?=[\s,;|]|$)(?!\s*[:=]))?"
_PAIR = re.compile(rf"([^\W\d][^:=,;|\t]*?)\s*[:=]\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?|nan|inf|ovf)(?![\d:]){_UNIT}")


def is_serial(lines: Sequence[str]) -> bool:
    """Return whether most of a file's first lines begin with a name and its value, after any time stamp."""
    filled = [_without_stamp(each)[1].lstrip(" >") for each in lines if each.strip()]
    filled = filled[len(filled) // 2 :]
    return sum(bool(_PAIR.match(each)) for each in filled) > len(filled) / 2


def table_of(lines: Iterable[str]) -> pd.DataFrame:
    """Return a row for each line with a time stamp. Without those, a row ends where a name comes again."""
    rows: list[dict[str, object]] = []
    for line in lines:
        stamp, rest = _without_stamp(line)
        pairs = {name.strip(): float(value.replace("ovf", "nan")) for name, value in _PAIR.findall(rest)}
        if pairs and (stamp or not rows or pairs.keys() & rows[-1].keys()):
            rows.append({"time stamp": stamp} if stamp else {})
        if pairs:
            rows[-1] |= pairs
    table = pd.DataFrame(rows)
    # The first line is often cut off, and then has a name of its own.
    return table.loc[:, table.count() > 1]


def _without_stamp(line: str) -> tuple[str, str]:
    found = _STAMP.match(line)
    return (found[1], line[found.end() :]) if found else ("", line)
