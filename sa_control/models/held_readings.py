"""A sensor that reports only every few steps. The readings in between are no measurements."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.models.recordings import Recording

_FEWEST_CHANGES = 6  # of a reading in each episode, to tell their rhythm; a set point has fewer
_IN_RHYTHM = 0.9  # of the gaps between changes, that must be multiples of the period, or near it
_LARGE_CHANGE = 3.0  # times the smallest; a coarse sensor that is read at every step moves by one count at a time


def sensor_period(observations: Sequence[Array]) -> int:
    """Return the steps from one measurement to the next of the slowest sensor, from some episodes' observations."""
    return max(
        (_period_of([each[:, at] for each in observations]) for at in range(observations[0].shape[1])), default=1
    )


def _period_of(readings: Sequence[Array]) -> int:
    changes = [np.diff(each) for each in readings]
    gaps = np.concatenate([np.diff(np.flatnonzero(each)) for each in changes])
    sizes = np.abs(np.concatenate(changes))
    if len(gaps) < _FEWEST_CHANGES * len(readings):
        return 1
    period = int(np.quantile(gaps, 0.25, method="lower"))
    if period > 1 and (gaps % period == 0).mean() >= _IN_RHYTHM:
        return period
    # A sensor on a clock of its own keeps no exact rhythm.
    is_large = sizes[sizes > 0] >= _LARGE_CHANGE * sizes[sizes > 0].min()
    return int(np.median(gaps)) if period > 1 and is_large.mean() > 0.5 else 1


def without_stairs(recording: Recording, period: int, rest: Array) -> Recording:
    """Return an episode's running means over one period. The same filter on both sides leaves the plant as it is."""
    observations = _running_means(recording.observations, period, recording.observations[0])
    return recording._replace(observations=observations, actions=_running_means(recording.actions, period, rest))


def _running_means(values: Array, period: int, before: Array) -> Array:
    sums = np.cumsum(np.vstack([np.zeros((period, values.shape[1])), values - before]), axis=0)
    return (sums[period:] - sums[:-period]) / period + before
