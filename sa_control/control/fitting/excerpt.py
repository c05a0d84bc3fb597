"""The part of a long log that a model is searched on, so that the search takes no longer however long the log is."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sa_control.control.fitting.assumptions import rough_model
from sa_control.control.fitting.frequencies import crossover
from sa_control.control.logs.log import Log

_MOST_PERIODS = 3000  # in one fit, which bounds its time; a longer log is averaged or cut
# Radians in a period at the crossover, at which a mean over that period blurs nothing that matters.
_RESOLVED_RADIANS = 0.05
_FEWEST_SETTLING_TIMES = 15  # that an excerpt lasts, so that it shows the steady gain several times over
_MOST_ZOOM = 8.0  # from one excerpt to the next, since the model that guides the zoom may be coarse
_LEAST_ZOOM = 1.5  # a smaller one is not worth another fit
_SHARE_BEFORE = 0.1  # of an excerpt, before its busiest part, to show the plant at rest
_SHARE_AFTER = 0.4  # and after it, to show the response settle


class Excerpt(NamedTuple):
    """A stretch of a log, as means over some of its periods each."""

    log: Log
    first: int  # period of the whole log
    block: int  # periods in each mean


def excerpt_of(log: Log) -> Excerpt:
    """Start from averages over the whole log. While they blur the plant's response, zoom in on the busiest stretch."""
    excerpt = _busiest(log, math.ceil(len(log.inputs) / _MOST_PERIODS))
    while excerpt.block > 1:
        model = rough_model(excerpt.log)
        shares = (
            1 / _MOST_ZOOM,
            _RESOLVED_RADIANS / crossover(model),
            _FEWEST_SETTLING_TIMES * model.settling_time / _MOST_PERIODS,
        )
        if max(shares) > 1 / _LEAST_ZOOM:
            break
        finer = _busiest(log, min(excerpt.block - 1, math.ceil(excerpt.block * max(shares))))
        if not finer.log.shows_a_change:
            break
        excerpt = finer
    return excerpt


def _busiest(log: Log, block: int) -> Excerpt:
    """Return the stretch in which the input moves most."""
    if block == 1 and len(log.inputs) <= _MOST_PERIODS:
        return Excerpt(log, 0, 1)
    inputs = np.pad(log.inputs, (0, -len(log.inputs) % block), mode="edge").reshape(-1, block).mean(axis=1)
    before, after = round(_SHARE_BEFORE * _MOST_PERIODS), round(_SHARE_AFTER * _MOST_PERIODS)
    travel = np.append(0.0, np.cumsum(np.diff(inputs, prepend=log.input_before) ** 2))
    width = min(len(inputs), _MOST_PERIODS - before - after)
    busy = travel[width:] - travel[: len(travel) - width]
    latest = int(np.flatnonzero(np.isclose(busy, busy.max(), atol=0))[-1])  # so that a lone step comes early
    first = int(np.clip(latest - before, 0, max(0, len(inputs) - _MOST_PERIODS)))
    kept = inputs[first : first + _MOST_PERIODS]
    times = log.times / block - first
    is_inside = (times >= 0) & (times <= len(kept) - 1)
    _, groups, counts = np.unique(np.rint(times[is_inside]), return_inverse=True, return_counts=True)
    times, outputs = (np.bincount(groups, each[is_inside]) / counts for each in (times, log.outputs))
    input_before = float(inputs[first - 1]) if first else log.input_before
    part = log._replace(dt=block * log.dt, inputs=kept, times=times, outputs=outputs, input_before=input_before)
    return Excerpt(part, first * block, block)
