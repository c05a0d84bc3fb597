"""One row of numbers per update."""

from __future__ import annotations

import csv
import io
import math
from array import array
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sa_control.core.common.arrays import Array

if TYPE_CHECKING:
    import pandas as pd

COUNTS = ("update", "steps", "episodes", "probes", "episode_length", "whole", "failures")
MEASURES = ("mean_return", "lower_quartile", "median_return", "upper_quartile", "training_return")
COLUMNS = (*COUNTS, *MEASURES, "probe_size", "step_length")
POLICY_RETURN = "policy_return"
NMSE = "nmse"
MOST_GAIN_COLUMNS = 64  # more are of no use to a reader
Checks = list[list[float]]  # each holds an update's number, and then a value for each column of the checks


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Write rows as CSV. Text that a spreadsheet would take for a formula is marked as text."""
    out = io.StringIO()
    for row in rows:
        marked = [f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell for cell in row]
        csv.writer(out, lineterminator="\n").writerow(marked)
    return out.getvalue()


def _typed(row: Sequence[float]) -> list[float]:
    return [*map(int, row[: len(COUNTS)]), *row[len(COUNTS) :]]


def of_policy(metric: str) -> str:
    """Return the column for a metric in the checks of the policy."""
    return f"policy_{metric}"


class History:
    """The fixed columns, those of the checks, the metrics, any NMSE, and then one for each named gain.

    The few checks are kept apart from the rows, since each comes before its update, and a run may be saved in between.
    """

    def __init__(self, labels: Sequence[str], metrics: Sequence[str] = (), has_nmse: bool = False) -> None:
        self.labels = list(labels) if len(labels) <= MOST_GAIN_COLUMNS else []
        self.check_columns = [POLICY_RETURN, *map(of_policy, metrics)]
        measures = [*COLUMNS, *metrics, *([NMSE] if has_nmse else [])]
        taken = {*measures, *self.check_columns}
        gains = [f"parameter {label}" if label in taken else label for label in self.labels]
        self.stored_columns = [*measures, *gains]
        self.checks: Checks = []
        self._values = array("d")

    def __len__(self) -> int:
        return len(self._values) // len(self.stored_columns)

    @property
    def columns(self) -> list[str]:
        """Return all the columns, in order."""
        return [*COLUMNS, *self.check_columns, *self.stored_columns[len(COLUMNS) :]]

    def append(self, row: Mapping[str, float], theta: Array) -> None:
        """Add an update's row, and its gains."""
        measures = self.stored_columns[: len(self.stored_columns) - len(self.labels)]
        self._values.extend([*(row[name] for name in measures), *theta[: len(self.labels)].tolist()])

    def add_check(self, mean_return: float, metrics: Iterable[float]) -> None:
        """Note what the policy has scored, for the next update's row, in place of any earlier score of it."""
        update = len(self) + 1
        self.checks = [*(each for each in self.checks if each[0] < update), [update, mean_return, *metrics]]

    def truncate(self, rows: int) -> None:
        """Keep only the first rows."""
        del self._values[rows * len(self.stored_columns) :]

    def load(self, stored_columns: Sequence[str], data: bytes, checks: Sequence[list[float]]) -> None:
        """Take the rows from their stored bytes. A run keeps the columns that it began with."""
        self.stored_columns = list(stored_columns)
        self._values = array("d", np.frombuffer(data, "<f8").astype(float).tobytes())
        self.checks = list(checks)

    def stored_rows(self, start: int = 0) -> Array:
        """Return the rows from `start` on, without the checks."""
        width = len(self.stored_columns)
        return np.array(self._values[start * width :], dtype="<f8").reshape(-1, width)

    def rows(self, start: int = 0) -> Array:
        """Return the rows from `start` on."""
        stored = self.stored_rows(start)
        checks = np.full((len(stored), len(self.check_columns)), math.nan)
        for update, *values in self.checks:
            if start < update <= len(self):
                checks[int(update) - 1 - start] = values
        return np.hstack([stored[:, : len(COLUMNS)], checks, stored[:, len(COLUMNS) :]])

    def last(self) -> dict[str, float]:
        """Return the latest row, by column."""
        return dict(zip(self.columns, _typed(self.rows(max(0, len(self) - 1)).ravel().tolist()), strict=False))

    def csv(self, start: int, header: bool) -> str:
        """Return the rows from `start` on, as text."""
        rows = csv_text(map(_typed, self.rows(start).tolist()))
        return csv_text([self.columns]) + rows if header else rows

    def begins_with(self, content: bytes) -> bool:
        """Return whether that is how its CSV begins, or how it began in version 1, which had no checks."""
        if self.csv(0, header=True).encode().startswith(content):
            return True
        return csv_text([self.stored_columns, *map(_typed, self.stored_rows().tolist())]).encode().startswith(content)

    def frame(self) -> pd.DataFrame:
        """Return all the rows, as a DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.rows(), columns=self.columns).astype(dict.fromkeys(COUNTS, "int64"))
