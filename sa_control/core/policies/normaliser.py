"""Observation statistics that merge, and the frozen normaliser that a policy takes from them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, Indices, Mask
from sa_control.core.policies.codec import NO_BOUND, leaves, limits

_BLOWN_UP_VARIANCE = 1e3  # times the usual; an unstable episode would swamp the statistics
_ROUNDING_OF_MEAN = 1e-12  # of a mean; a smaller spread is no variation
_ROUNDING_OF_DOUBLES = 1e-13  # of the numbers that a feature is computed from; some hundred operations leave as much
_BUFFER_STEPS = 256  # of one episode's features, whose statistics are taken at once since that is quicker
_BUFFER_VALUES = 2**16  # which bounds that buffer for wide observations
_SAMPLED_STEPS = 16  # of each such buffer, that are kept for the Jacobians
MOST_SAMPLED_FEATURES = 1024  # more would not be worth their memory


class Normaliser(NamedTuple):
    """A normaliser maps features to (features − centre) · gain."""

    centre: Array
    gain: Array


class Precision(NamedTuple):
    """What a space says of each feature's rounding."""

    epsilon: Array  # of its type of number
    bounds: Array  # its largest size, or infinity

    @classmethod
    def of(cls, space: dict[str, Any], numeric: Mask) -> Precision:
        """Return that of the features of an observation space, of which some are `numeric`."""
        epsilons = []
        sizes = []
        for _, leaf in leaves(space):
            if "Discrete" not in leaf["type"]:
                low, high = limits(leaf)
                dtype = np.dtype(leaf["dtype"])
                sizes += np.maximum(-low, high)[low < high].tolist()
                epsilons += [float(np.finfo(dtype).eps) if dtype.kind == "f" else 0.0] * int(np.sum(low < high))
        precision = cls(np.zeros(len(numeric)), np.ones(len(numeric)))
        precision.epsilon[numeric] = epsilons
        precision.bounds[numeric] = [size if size < NO_BOUND else np.inf for size in sizes]
        return precision


class Moments(NamedTuple):
    """The count, mean and spread of some features."""

    samples: Any  # a count, or a column of them for a batch
    mean: Array
    squares: Array  # Σ (x − mean)²

    @classmethod
    def of(cls, rows: Array) -> Moments:
        """Return the moments of some rows, one for each step."""
        shifted = rows - rows[0]  # so that a constant feature has exactly no spread
        mean = shifted.sum(axis=0) / len(rows)
        shifted -= mean
        return cls(len(rows), rows[0] + mean, (shifted * shifted).sum(axis=0))

    def merged(self, other: Moments) -> Moments:
        """Return the moments that the two sets of rows would have had as one."""
        total = self.samples + other.samples
        gap = other.mean - self.mean
        share = other.samples / total
        return Moments(total, self.mean + gap * share, self.squares + other.squares + gap**2 * (self.samples * share))

    def absorbing(self, episodes: Sequence[Moments]) -> Moments:
        """Merge in the episodes, but not those that blew up, whose variance would hide every later observation."""
        varying = self.squares > 0
        if episodes and varying.any():
            spreads = np.array([each.squares / each.samples for each in episodes])[:, varying]
            growth = np.sort(spreads / (self.squares[varying] / self.samples), axis=1)[:, spreads.shape[1] // 2]
            limit = _BLOWN_UP_VARIANCE * max(1.0, growth.min())
            episodes = [each for each, grown in zip(episodes, growth, strict=True) if grown <= limit]
        return reduce(Moments.merged, episodes, self)

    def is_rounding(self, precision: Precision) -> Mask:
        """Return which features have varied by no more than rounding does, as a constraint's residual does.

        What they are computed from is taken to be of size 1, unless their bounds or all the features are smaller.
        """
        spread = np.sqrt(self.squares / max(1, self.samples))
        is_bounded = precision.bounds < np.inf
        operands = np.minimum(1.0, np.where(is_bounded, precision.bounds, np.hypot(self.mean, spread).max(initial=0.0)))
        around_zero = operands * np.maximum(_ROUNDING_OF_DOUBLES, precision.epsilon * is_bounded)
        return spread <= np.maximum(around_zero, np.maximum(_ROUNDING_OF_MEAN, precision.epsilon) * np.abs(self.mean))

    def normaliser(self, numeric: Mask, precision: Precision) -> Normaliser:
        """Make the normaliser. Indicators pass unchanged, and a feature that has never varied is ignored until it does.

        A mean that is small beside the spread is mostly left in: removing it would break a task's symmetry.
        """
        variance = self.squares / max(1, self.samples)
        varies = numeric & ~self.is_rounding(precision)
        variance = np.where(varies, variance, 1.0)
        left_in = self.mean / (1 + (self.mean**2 / variance) ** 2)
        gain = np.where(varies, 1 / np.sqrt(variance + left_in**2), ~numeric)
        return Normaliser(np.where(varies, self.mean - left_in, 0.0), gain)


class Observed(NamedTuple):
    """What is kept of an episode's features."""

    moments: Moments
    first: Array  # the row of the reset
    sample: Array  # some rows, spread over the episode

    @classmethod
    def of(cls, rows: Array) -> Observed:
        """Return what is kept of some rows, one for each step."""
        return cls(Moments.of(rows), rows[0].copy(), rows[_sampled_steps(len(rows), rows.shape[1])])

    def merged(self, later: Observed) -> Observed:
        """Return this part of an episode together with the next."""
        return Observed(self.moments.merged(later.moments), self.first, np.concatenate([self.sample, later.sample]))


def _sampled_steps(steps: Any, features: int) -> Indices:
    """Return evenly spaced steps, with a row for each episode if `steps` is a column."""
    count = _SAMPLED_STEPS if features <= MOST_SAMPLED_FEATURES else 0
    return np.asarray((2 * np.arange(count) + 1) * steps // (2 * _SAMPLED_STEPS))


def buffer_steps(features: int) -> int:
    """Return how many steps to collect at a time. Every player uses the same number, so that they all round alike."""
    return min(_BUFFER_STEPS, max(1, _BUFFER_VALUES // max(1, features)))


class BatchObserver:
    """Keeps the moments and samples of many episodes that run in step, but end at different times."""

    def __init__(self, count: int, size: int, features: Callable[[Array], Array]) -> None:
        self._features = features
        self._size = features(np.zeros((0, size))).shape[1]
        self._buffer: list[Array] = []
        self._capacity = buffer_steps(self._size)
        self._steps = 0
        self._total = Moments(np.zeros((count, 1)), np.zeros((count, self._size)), np.zeros((count, self._size)))
        self._first = np.zeros((count, self._size))
        self._samples: list[list[Array]] = [[np.zeros((0, self._size))] for _ in range(count)]

    def add(self, observations: Array, lengths: Any) -> None:
        """Take one flat observation of each episode. `lengths` holds the steps of those that have ended."""
        self._buffer.append(self._features(observations))
        if len(self._buffer) == self._capacity:
            self._flush(lengths)

    def finish(self, lengths: Any, count: int) -> list[Observed]:
        """Return what the first `count` episodes have observed."""
        self._flush(lengths)
        samples, means, squares = self._total
        moments = map(Moments, samples[:count, 0].astype(int).tolist(), means, squares)
        return list(map(Observed, moments, self._first, map(np.concatenate, self._samples)))

    def _flush(self, lengths: Any) -> None:
        if self._buffer:
            rows = np.array(self._buffer, dtype=float)
            self._buffer = []
            samples = np.clip(lengths + 1 - self._steps, 0, len(rows))[:, None]
            unused = np.arange(len(rows))[:, None] >= samples.T
            sampled = rows[_sampled_steps(samples, self._size), np.arange(len(samples))[:, None]]
            for row in np.flatnonzero(samples).tolist():
                self._samples[row].append(sampled[row])
            first = rows[0].copy()
            self._first = self._first if self._steps else first
            shifted = np.subtract(rows, first, out=rows)  # in place, since large new arrays are slow to get
            shifted[unused] = 0
            mean = shifted.sum(axis=0) / np.maximum(samples, 1)
            shifted -= mean
            shifted[unused] = 0
            squares = np.square(shifted, out=shifted).sum(axis=0)
            latest = Moments(samples, np.where(samples > 0, first + mean, 0.0), squares)
            self._total = self._total.merged(latest)
            self._steps += len(rows)
