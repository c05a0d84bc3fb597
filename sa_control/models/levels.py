"""The levels at which an episode holds a loop. A curved plant has other margins at each."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, white_noise
from sa_control.core.policies.parameterisation import Trace
from sa_control.models.identification import without_jumps

MOST_LEVELS = 6  # that are pulsed; of more, those that lie furthest apart span the others
_BLOCKS = 64  # into which an episode is cut; their means have little noise, and still show when it comes to rest
_SHORTEST_REST = 4  # blocks; a signal on its way is never so long within the band
_BAND = 0.05  # of a signal's range, within which it is at rest, and two rests are at one level
_NOISE_BAND = 4.0  # standard errors of a block's mean, that noise adds to the band


class Level(NamedTuple):
    """Some steps of an episode."""

    since: int  # when the loop left the level before
    first: int
    end: int
    is_at_rest: bool  # or else the loop has not settled when the set point moves on, or the episode ends


def levels_of(trace: Trace, fewest_steps: int) -> list[Level]:
    """Return the distinct levels in the order of time. Of two at one level, the first has more time after it."""
    observations = trace.observations[:-1]
    signals = np.hstack([observations, trace.actions])
    block = max(1, len(signals) // _BLOCKS)
    shortest = max(fewest_steps, _SHORTEST_REST * block)
    if len(signals) < 2 * shortest:
        return []
    noise = white_noise(signals)
    band = _BAND * np.ptp(_block_means(signals, block), axis=0) + _NOISE_BAND * noise / np.sqrt(block)
    is_jump = ~np.isclose(np.diff(without_jumps(observations), axis=0), np.diff(observations, axis=0)).all(axis=1)
    edges = [0, *(np.flatnonzero(is_jump) + 1).tolist(), len(signals)]  # as where a set point steps
    levels = []
    for since, end in itertools.pairwise(edges):
        for first, last in _rests(signals[:end], since, block, band, shortest):
            levels.append(Level(since, first, last, is_at_rest=True))
            since = last
        if end - since >= shortest:
            levels.append(Level(since, since + (end - since) // 4, end, is_at_rest=False))
    if not levels:
        return []
    points = np.array([np.median(signals[(each.first + each.end) // 2 : each.end], axis=0) for each in levels])
    return [levels[index] for index in _furthest_apart(points / np.where(band > 0, band, np.inf))]


def _block_means(signals: Array, block: int) -> Array:
    """The blocks end with the signals, so any steps that are left over are the first."""
    count = len(signals) // block
    return signals[len(signals) - count * block :].reshape(count, block, signals.shape[1]).mean(axis=1)


def _rests(signals: Array, first: int, block: int, band: Array, shortest: int) -> list[tuple[int, int]]:
    """Return the stretches from `first` on, in which every signal stays within its band of where it ends."""
    end = len(signals)
    means = _block_means(signals[first:], block)
    rests: list[tuple[int, int]] = []
    last = len(means) - 1
    while last >= 0:
        outside = np.flatnonzero((np.abs(means[:last] - means[last]) > band).any(axis=1))
        begins = int(outside.max(initial=-1)) + 1
        if (last + 1 - begins) * block >= shortest:
            rests.insert(0, (end - (len(means) - begins) * block, end - (len(means) - 1 - last) * block))
            # The way into a rest may be slow enough to pass for another one.
            last = int(np.flatnonzero((np.abs(means[:last] - means[last]) > 2 * band).any(axis=1)).max(initial=-1))
        else:
            last -= 1
    return rests


def _furthest_apart(points: Array) -> list[int]:
    """Return the first row, and then in turn the furthest from all that are chosen, while that is further than 1."""
    chosen = [0]
    while len(chosen) < MOST_LEVELS:
        distances = np.abs(points[:, None] - points[chosen]).max(axis=2).min(axis=1)
        if distances.max() <= 1:
            break
        is_like_the_furthest = np.abs(points - points[distances.argmax()]).max(axis=1) <= 1
        chosen.append(int(np.argmax(is_like_the_furthest & (distances > 1))))
    return sorted(chosen)
