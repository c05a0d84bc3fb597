"""Keeps one catastrophic measurement, such as an unstable loop's, from deciding everything after it."""

from __future__ import annotations

from dataclasses import dataclass, field
from statistics import median_low

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array
from sa_control.core.common.state import State

_REMEMBERED_SPREADS = 9  # updates; a median of these survives four disasters
_ENOUGH_GAPS = 3  # distinct values in one update, for it to show its own spread
FAILURE_CODE_RATIO = 1e5  # times the usual differences: such a value is a code for failure


@dataclass
class OutliersState(State):
    """How much the values of each recent update differed."""

    spreads: list[float] = field(default_factory=list)


class Outliers:
    """Draws in values that lie more than `ratio` usual spreads above the best."""

    def __init__(self, ratio: float) -> None:
        self._ratio = ratio
        self.state = OutliersState()

    @property
    def usual_spread(self) -> float:
        """Return how much the values of one update usually differ."""
        return median_low(self.state.spreads) if self.state.spreads else 0.0

    def with_codes_as_failures(self, values: Array) -> Array:
        """Replace by +inf any value, such as 1e9, that dwarfs both the others and their differences."""
        distinct = np.unique(values[values < LARGEST])
        if len(distinct) < 2:
            return values
        spread = max(self.usual_spread, float(median_low(distinct) - distinct[0]))
        if not spread:
            return values
        return np.where(values > distinct[0] + FAILURE_CODE_RATIO * max(spread, abs(distinct[0])), np.inf, values)

    def tame(self, values: Array) -> Array:
        """Return the values less the best, with far ones drawn in but in their order.

        A failure, +inf, is worst of all.
        """
        failed = values == np.inf
        if failed.all():
            return np.zeros_like(values)
        values = np.clip(values, -LARGEST, LARGEST)
        gaps = values - values[~failed].min()
        distinct = np.unique(gaps[~failed])[1:]
        if distinct.size:
            self.state.spreads = [*self.state.spreads[1 - _REMEMBERED_SPREADS :], float(median_low(distinct))]
        spread = self.usual_spread if len(distinct) < _ENOUGH_GAPS else self.state.spreads[-1]
        limit = self._ratio * spread
        if limit > 0 and (far := gaps > limit).any():  # they end up between the limit and twice the limit
            gaps[far] = limit * (2 - 1 / (1 + np.log(gaps[far]) - np.log(limit)))
        gaps[failed] = gaps[~failed].max() + (spread or 1.0)
        return gaps
