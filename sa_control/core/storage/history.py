"""One row of numbers per update."""

from __future__ import annotations

import csv
import io
from array import array
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sa_control.core.common.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

COUNTS = ("update", "steps", "episodes", "probes", "episode_length", "whole", "failures")
MEASURES = ("mean_return", "lower_quartile", "median_return", "upper_quartile", "training_return")
COLUMNS = (*COUNTS, *MEASURES, "probe_size", "step_length")
MOST_GAIN_COLUMNS = 64  # more are of no use to a reader


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Write rows as CSV. Text that a spreadsheet would take for a formula is marked as text."""
    out = io.StringIO()
    for row in rows:
        marked = [f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell for cell in row]
        csv.writer(out, lineterminator="\n").writerow(marked)
    return out.getvalue()


def _typed(row: Sequence[float]) -> list[float]:
    return [*map(int, row[: len(COUNTS)]), *row[len(COUNTS) :]]


class History:
    """The fixed columns, and then one for each named gain."""

    def __init__(self, labels: Sequence[str]) -> None:
        self.labels = list(labels) if len(labels) <= MOST_GAIN_COLUMNS else []
        self.columns = [*COLUMNS, *(f"parameter {label}" if label in COLUMNS else label for label in self.labels)]
        self._values = array("d")

    def __len__(self) -> int:
        return len(self._values) // len(self.columns)

    def append(self, row: dict[str, float], theta: Array) -> None:
        """Add an update's row, and its gains."""
        self._values.extend([*(row[name] for name in COLUMNS), *theta[: len(self.labels)].tolist()])

    def truncate(self, rows: int) -> None:
        """Keep only the first rows."""
        del self._values[rows * len(self.columns) :]

    def load(self, data: bytes) -> None:
        """Take the rows from their stored bytes."""
        self._values = array("d", np.frombuffer(data, "<f8").astype(float).tobytes())

    def rows(self, start: int = 0) -> Array:
        """Return the rows from `start` on."""
        return np.array(self._values[start * len(self.columns) :], dtype="<f8").reshape(-1, len(self.columns))

    def last(self) -> dict[str, float]:
        """Return the latest row, by column."""
        return dict(zip(self.columns, _typed(self._values[-len(self.columns) :]), strict=False))

    def csv(self, start: int, header: bool) -> str:
        """Return the rows from `start` on, as text."""
        rows = csv_text(map(_typed, self.rows(start).tolist()))
        return csv_text([self.columns]) + rows if header else rows

    def frame(self) -> pd.DataFrame:
        """Return all the rows, as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.rows(), columns=self.columns).astype(dict.fromkeys(COUNTS, "int64"))
