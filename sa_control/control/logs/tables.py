"""A log's table, from a text file in any usual encoding or from a DataFrame."""

from __future__ import annotations

import csv
import itertools
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Protocol

import pandas as pd

from sa_control.control.logs import cells, serial
from sa_control.control.logs.layout import Layout, layout_of
from sa_control.control.logs.notes import Notes
from sa_control.core.common.errors import UsageError, counted
from sa_control.core.common.files import PathLike, encoding_of
from sa_control.core.common.limits import MAX_LOG_BYTES, MAX_LOG_ROWS

_FIRST_ROWS = 600  # from which the layout and the kind of each column are told
_FIRST_BYTES = 2**20  # that are read to tell the layout, so that a huge file is not read twice
_LONGEST_LINE = 2**16  # bytes; a file with longer lines is no table
_CELLS_AT_ONCE = 10**6  # so that a wide file's other columns never fill the memory
_SPARE_COLUMNS = 4  # which show a row that has too many cells
_MOST_RAGGED = 0.1  # the share of rows that may have another number of cells; with more, the separator is wrong
_LOST_POWER = bytes(16)  # a logger that loses power may leave zeros at the end
_NO_CONTENT = b" \t\r\n\xef\xbb\xbf\xfe\xff"  # blanks, and the bytes of a byte-order mark
_TOO_LARGE = (
    f"too large: the limit is {MAX_LOG_ROWS:,} rows and {MAX_LOG_BYTES // 2**30} GiB. Export a shorter stretch, or "
    "fewer columns."
)


class Table(Protocol):
    """The columns of the frames that it gives are numbered from 0."""

    names: list[str]  # empty where a column has none
    decimal: str
    first_rows: pd.DataFrame

    def chunks(self) -> Iterator[pd.DataFrame]:
        """Yield all the rows, some at a time."""


class FrameTable:
    """A DataFrame. An index that holds times or has a name is one more column, after the others."""

    def __init__(self, frame: pd.DataFrame) -> None:
        if len(frame) > MAX_LOG_ROWS:
            raise UsageError(_TOO_LARGE)
        index = frame.index
        self.names = ["" if name == place else str(name).strip() for place, name in enumerate(frame.columns)]
        self._frame = frame.set_axis(range(len(self.names)), axis=1).reset_index(drop=True)
        is_time = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
        if is_time or index.name is not None:
            self._frame[len(self.names)] = index
            self.names.append(str(index.name or "time"))
        self.first_rows = self._frame.head(_FIRST_ROWS)
        texts = (cell for row in self.first_rows.itertuples(index=False) for cell in row if isinstance(cell, str))
        self.decimal = cells.decimal_mark(texts, None)

    def chunks(self) -> Iterator[pd.DataFrame]:
        yield self._frame


def table_of(source: PathLike | pd.DataFrame, wanted: Sequence[str], notes: Notes) -> Table:
    """Return the table of a DataFrame or a text file. Its header is the line that holds the `wanted` names."""
    if isinstance(source, pd.DataFrame):
        return FrameTable(source)
    encoding = _checked_encoding(source)
    with open(source, encoding=encoding, errors="replace") as file:
        lines = list(itertools.islice(iter(lambda: file.readline(_LONGEST_LINE), ""), _FIRST_ROWS))
        if serial.is_serial(lines):
            return FrameTable(serial.table_of(itertools.chain(lines, file)))
    lines[0] = lines[0].lstrip("\ufeff")
    return FileTable(source, encoding, layout_of(lines, wanted), notes)


class FileTable:
    """A text file with columns."""

    def __init__(self, path: PathLike, encoding: str, layout: Layout, notes: Notes) -> None:
        self._path = path
        self._notes = notes
        self._encoding = encoding
        self._layout = layout
        self.names = layout.names
        self.decimal = layout.decimal
        if layout.title_lines:
            notes.say(f"Skipped {counted(layout.title_lines, 'line')} above the table.")
        self.first_rows, _ = next(self._read(_FIRST_ROWS))

    def chunks(self) -> Iterator[pd.DataFrame]:
        """Yield all the rows. One with the wrong number of cells is emptied, since its columns may have shifted."""
        width = len(self.names)
        rows = 0
        ragged = 0
        for chunk, too_long in self._read(1 + _CELLS_AT_ONCE // width):
            is_ragged = chunk.iloc[:, width:].notna().any(axis=1)
            if self._layout.separator is None:  # between blanks, an empty cell leaves no trace
                is_ragged |= chunk[width - 1].isna()
            rows = rows + len(chunk) + too_long
            ragged = ragged + int(is_ragged.sum()) + too_long
            if rows > MAX_LOG_ROWS:
                raise UsageError(_TOO_LARGE)
            yield chunk.mask(is_ragged, axis=0) if is_ragged.any() else chunk
        if ragged > _MOST_RAGGED * rows:
            raise UsageError(
                f"{ragged:,} of its {rows:,} rows do not have {width} cells, as the others do. If a comma or a blank "
                "is also part of some cells, save it with semicolons between the columns."
            )
        if ragged:
            self._notes.say(f"Skipped {counted(ragged, 'row')} with the wrong number of cells.")

    def _read(self, rows_at_once: int) -> Iterator[tuple[pd.DataFrame, int]]:
        """Yield some rows at a time, with the number of lines that were too long even for the spare columns."""
        layout = self._layout
        with open(self._path, encoding=self._encoding, errors="replace") as file:
            for _ in range(layout.first_line):
                file.readline(_LONGEST_LINE)
            try:
                reader = pd.read_csv(
                    file,
                    sep=layout.separator or r"\s+",
                    decimal=layout.decimal,
                    names=range(len(self.names) + _SPARE_COLUMNS),
                    keep_default_na=False,
                    na_values=[""],
                    skipinitialspace=True,
                    low_memory=False,
                    chunksize=rows_at_once,
                    on_bad_lines="warn",
                )
                while True:
                    with warnings.catch_warnings(
                        record=True, action="always", category=pd.errors.ParserWarning
                    ) as said:
                        chunk = next(reader, None)
                    if chunk is None:
                        return
                    yield chunk, sum(str(each.message).count("Skipping line") for each in said or ())
            except (pd.errors.ParserError, csv.Error) as error:
                cause = str(error).strip().rpartition("error: ")[2]
                raise UsageError(f"a row does not fit the table ({cause}). Correct or remove it.") from None


def _checked_encoding(path: PathLike) -> str:
    """Return a file's encoding. Refuse one that is empty, too large or not text."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        first = file.read(_FIRST_BYTES)
        if size > MAX_LOG_BYTES:
            raise UsageError(_TOO_LARGE)
        # pandas takes several seconds to reach the limit, and counting lines takes a fraction of one.
        if size > MAX_LOG_ROWS:
            lines = sum(block.count(b"\n") for block in iter(lambda: file.read(_FIRST_BYTES), b""))
            if lines + first.count(b"\n") > MAX_LOG_ROWS + _FIRST_ROWS:
                raise UsageError(_TOO_LARGE)
    if not first.strip(_NO_CONTENT):
        raise UsageError("it is empty. Export the log again.")
    if not size:
        raise UsageError("a pipe cannot be read twice. Save the log to a file.")
    if (encoding := encoding_of(first.partition(_LOST_POWER)[0] or first)) is None:
        raise UsageError("binary data, such as a spreadsheet. Save it as CSV, or pass a DataFrame to sa.fit_plant.")
    return encoding
