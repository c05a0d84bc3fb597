"""Keeps one catastrophic measurement, such as an unstable loop's, from deciding everything after it."""

from __future__ import annotations

from statistics import median_low

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.state import Stateful

_MEMORY = 9
_LARGEST = 1e100  # so that squares of differences stay finite


class Outliers(Stateful):
    saved = ("spreads",)

    def __init__(self, ratio: float) -> None:
        self._ratio = ratio
        self.spreads: list[float] = []

    @property
    def level(self) -> float:
        """How much the values of one update usually differ."""
        return median_low(self.spreads) if self.spreads else 0.0

    def tame(self, values: Array) -> Array:
        """Values far above the rest are drawn in, in their order. A failure, +inf, becomes the worst of all."""
        failed = values == np.inf
        if failed.all():
            return np.zeros_like(values)
        values = np.clip(values, -_LARGEST, _LARGEST)
        best = values[~failed].min()
        gaps = values - best
        distinct = np.unique(gaps[~failed])[1:]
        if distinct.size:
            self.spreads = [*self.spreads[1 - _MEMORY :], float(distinct[(len(distinct) - 1) // 2])]
        spread = self.level if len(distinct) < 3 else self.spreads[-1]
        limit = self._ratio * spread
        if limit > 0 and (far := gaps > limit).any():
            gaps[far] = limit * (2 - 1 / (1 + np.log(gaps[far]) - np.log(limit)))
        gaps[failed] = gaps[~failed].max() + (spread or 1.0)
        return gaps
