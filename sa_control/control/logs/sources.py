"""Where a table keeps each signal: in a column of its own, or in the rows that carry its tag."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from sa_control.control.logs import cells, columns, time_column
from sa_control.control.logs.clock import holds_moments
from sa_control.control.logs.tables import Table

_TAG_NAMES = re.compile(r"tag|entity|sensor|channel|signal|metric|variable|field|topic|item|point|\bname|\bid\b", re.I)
_VALUE_NAMES = re.compile(r"value|\bval\b|state|wert|valeur|reading|payload", re.I)
_NO_VALUES = re.compile(r"quality|status|flag|index|unnamed|^$", re.I)
_MOST_TAGS = 0.5  # of the first rows, that may each have a tag of their own; more is free text


class Cells(NamedTuple):
    """One signal as the table has it."""

    name: str
    values: list[pd.Series]  # in pieces, each of which holds numbers or text
    time_places: list[int]
    times: list[pd.Series]  # one for each of those columns


class Tagged(NamedTuple):
    """The columns of a table with a row for each reading."""

    tags: list[int]  # any of which may hold a signal's name
    value: int


def tagged_layout(table: Table) -> Tagged | None:
    """Return the columns of the tags and of the values, if the table may be one of (tag, time, value)."""
    rows = table.first_rows
    places = [place for place in range(len(table.names)) if rows[place].notna().any()]
    places = [each for each in places if not (holds_moments(rows[each]) or columns.is_time_name(table.names[each]))]
    is_numeric = {place: np.isfinite(cells.numbers(rows[place], table.decimal)).mean() > 0.5 for place in places}
    named = [place for place in places if _VALUE_NAMES.search(table.names[place])]
    tags = [
        place
        for place in places
        if place not in named
        and (not is_numeric[place] or _TAG_NAMES.search(table.names[place]))
        and rows[place].nunique() <= max(2, _MOST_TAGS * len(rows))
    ]
    numbers = [place for place in places if is_numeric[place] and place not in tags]
    if any(table.names):
        numbers = [place for place in numbers if not _NO_VALUES.search(table.names[place])]
    else:  # of a time in seconds and a value, the value comes last
        numbers = numbers[-1:]
    values = named if len(named) == 1 else numbers
    return Tagged(tags, values[0]) if tags and len(values) == 1 else None


def by_tags(table: Table, layout: Tagged, time_places: list[int], wanted: Sequence[str] | None) -> list[Cells]:
    """Return each tag that one of the `wanted` names may mean, or else every tag of the likeliest column."""
    likeliest = min(layout.tags, key=lambda place: not _TAG_NAMES.search(table.names[place]))
    pieces: dict[str, list[pd.DataFrame]] = {}
    for chunk in table.chunks():
        for place in [likeliest] if wanted is None else layout.tags:
            codes, distinct = pd.factorize(chunk[place])
            names = [str(each).strip().removesuffix(".0") for each in distinct]
            found = (
                range(len(names))
                if wanted is None
                else {at for each in wanted for at in columns.places_of(each, names)}
            )
            for code in sorted(found):
                pieces.setdefault(names[code], []).append(chunk[codes == code])
    return [_cells(name, own, layout.value, time_places) for name, own in pieces.items()]


def by_columns(table: Table, places: Sequence[int], time_places: Sequence[list[int]]) -> list[Cells]:
    """Return the signals of these columns, each with the columns of its time."""
    wanted = {*places, *(place + 1 for place in places), *(place for own in time_places for place in own)}
    pieces = [chunk[sorted(wanted & set(chunk.columns))] for chunk in table.chunks()]
    return [
        _cells(table.names[place] or f"column {place}", pieces, place, own)
        for place, own in zip(places, time_places, strict=True)
    ]


def own_times(table: Table, places: Sequence[int]) -> list[list[int]] | None:
    """Return each signal's own time columns, if the table has one for each tag."""
    clocks = time_column.all_clocks(table, places)
    if len(clocks) < 2:
        return None
    comes_first = clocks[0][0] < min(places) or clocks[-1][0] < len(table.names) - 1
    found = []
    for place in places:
        stem = _stem(table.names[place])
        alike = [own for own in clocks if stem and _stem(table.names[own[0]]) == stem]
        beside = (
            [own for own in clocks if own[0] < place][-1:] if comes_first else [own for own in clocks if own[0] > place]
        )
        if not (chosen := alike if len(alike) == 1 else beside):
            return None
        found.append(chosen[0])
    return found if any(each != found[0] for each in found) else None


def _stem(name: str) -> str:
    """Return "pv" for "PV Time" and for "PV Value (°C)"."""
    words = columns.words_of(columns.without_unit(name))
    return " ".join(
        each for each in words if not (columns.is_time_name(each) or _VALUE_NAMES.search(each) or each == "t")
    )


def _cells(name: str, pieces: Sequence[pd.DataFrame], place: int, time_places: list[int]) -> Cells:
    times = [_joined([each[own] for each in pieces]) for own in time_places]
    return Cells(name, [_without_bad(each, place) for each in pieces], time_places, times)


def _joined(pieces: Sequence[pd.Series]) -> pd.Series:
    return pd.concat(pieces, ignore_index=True)


def _without_bad(piece: pd.DataFrame, place: int) -> pd.Series:
    """Return a column, but for the cells that a status in the next column calls bad."""
    status = piece.get(place + 1)
    if status is None or status.dtype.kind != "O":
        return piece[place]
    words = {each: str(each).strip().lower() for each in status.dropna().unique()}
    is_bad = status.isin([each for each, word in words.items() if word.startswith("bad")])
    return piece[place].mask(is_bad) if "good" in words.values() else piece[place]
