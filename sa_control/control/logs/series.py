"""One signal of a log, as its own series of times and values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, Mask

_NEAR_USUAL = 0.25  # of the usual step, within which a logger's own jitter stays
_MOSTLY = 0.7  # of the steps, that must be near it for a signal to have a period


class LeftOut(NamedTuple):
    """Readings of the output that are not fitted."""

    reason: str
    times: Array
    values: Array


class Signal(NamedTuple):
    """Its times rise, and are in seconds."""

    name: str
    times: Array
    values: Array
    left_out: tuple[LeftOut, ...] = ()

    def only(self, is_kept: Mask, reason: str = "") -> Signal:
        """Return some of its readings. With a `reason`, the plot shows the others."""
        others = [LeftOut(reason, self.times[~is_kept], self.values[~is_kept])] if reason and not is_kept.all() else []
        return Signal(self.name, self.times[is_kept], self.values[is_kept], (*self.left_out, *others))

    @property
    def period(self) -> float | None:
        """Return its sampling period, or None if it is stored at uneven times."""
        if len(self.times) < 3:
            return None
        steps = np.diff(self.times)
        off = np.abs(steps / np.quantile(steps, 0.5, method="lower") - 1)
        return float(steps[off <= _NEAR_USUAL / 2].mean()) if (off <= _NEAR_USUAL).mean() >= _MOSTLY else None

    @property
    def resolution(self) -> float:
        """Return the least difference between two of its values."""
        gaps = np.diff(np.unique(self.values))
        return float(gaps.min()) if gaps.size else 0.0


def usual_step(times: Array) -> float:
    """Return the sampling period: the mean of the steps that are near the median."""
    steps = np.diff(times)
    median = np.quantile(steps, 0.5, method="lower")
    return float(steps[np.abs(steps - median) <= median / 2].mean())
