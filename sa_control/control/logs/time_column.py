"""Which of a log's columns hold the time."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sa_control.control.logs import cells, columns
from sa_control.control.logs.clock import clock_of, holds_moments
from sa_control.control.logs.notes import Notes
from sa_control.control.logs.tables import Table
from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label

_ROW_NUMBER = re.compile(
    r"|unnamed.*|#|n|no\.?|nr\.?|i|k|id|idx|index|rows?|samples?|scan|step|record|count(er)?", re.I
)
_LEAST_READABLE = 0.9  # the share of a column's cells that must be times, since a log may have a few broken rows


def with_its_partner(table: Table, place: int) -> list[int]:
    """Return the time's columns, which are two where a date stands beside its time of day, and three with AM or PM."""

    def holds(place: int, pattern: str) -> bool:
        column = table.first_rows.get(place, pd.Series([""])).dropna().astype(str).str.strip()
        return bool(len(column) and column.str.fullmatch(pattern).mean() > 0.5)

    for first in (place, place - 1):
        if holds(first, cells.DATE) and holds(first + 1, rf"{cells.CLOCK}(?: ?[AaPp][Mm])?"):
            return [first, first + 1, first + 2] if holds(first + 2, "[AaPp][Mm]") else [first, first + 1]
    return [place]


def all_clocks(table: Table, signals: Sequence[int]) -> list[list[int]]:
    """Return the columns of each time that the table has by its name or its cells."""
    others = [place for place in range(len(table.names)) if place not in signals]
    found = [
        each for each in others if holds_moments(table.first_rows[each]) or columns.is_time_name(table.names[each])
    ]
    return [list(each) for each in dict.fromkeys(tuple(with_its_partner(table, place)) for place in found)]


def time_columns(table: Table, signals: Sequence[int], has_dt: bool) -> list[int]:
    """Return the columns that hold the time, or none if the log has no time."""
    rows = table.first_rows
    others = [place for place in range(len(table.names)) if place not in signals]
    clocks = all_clocks(table, signals)
    if len(clocks) > 1:
        clocks = _agreeing(table, clocks)
    if clocks:
        return clocks[0]
    # A first column that always rises is the time, unless it only numbers the rows.
    steps = {place: np.nan_to_num(np.diff(cells.numbers(rows[place], table.decimal))) for place in others}
    running = [place for place, own in steps.items() if _runs_one_way(own) and (own != 0).mean() > _LEAST_READABLE]
    has_header = any(table.names)
    if 0 not in running or (has_dt and has_header):
        return []
    may_count_rows = len(running) > 1 or (has_header and _ROW_NUMBER.fullmatch(table.names[0]))
    return [] if may_count_rows and (np.abs(steps[0]) == 1).all() else [0]


def _runs_one_way(steps: Array) -> bool:
    rises = int((steps > 0).sum())
    falls = int((steps < 0).sum())
    return max(rises, falls) > _LEAST_READABLE * (rises + falls)


def _agreeing(table: Table, clocks: list[list[int]]) -> list[list[int]]:
    """Return the time columns that advance, those with a known unit first. Refuse them if they disagree."""
    moving = []
    for places in clocks:
        parts = [table.first_rows[each] for each in places]
        try:
            clock = clock_of(parts, table.names[places[0]], table.decimal, Notes())
        except UsageError:
            continue
        if _runs_one_way(np.diff(clock.seconds)):
            moving.append((places, clock))
    moving.sort(key=lambda each: not each[1].has_unit)
    elapsed = [
        each.seconds - np.nanmedian(each.seconds) for _, each in moving if each.has_unit == moving[0][1].has_unit
    ]
    if any(
        np.nanmedian(np.abs(each - elapsed[0])) > (1 - _LEAST_READABLE) * np.nanstd(elapsed[0]) for each in elapsed[1:]
    ):
        names = " and ".join(repr(table.names[places[0]] or places[0]) for places, _ in moving)
        raise UsageError(f"the time could be {names}, which disagree. Say which with {label('time')}.")
    return [places for places, _ in moving] or clocks
