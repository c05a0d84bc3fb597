"""What the model's predictions are made from. Every function takes any leading axes, and works on the last."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.spaces import Spaces
from sa_control.models.recordings import Recording

_MOST_CATEGORIES = 32  # that get an indicator each; a larger set is taken as a number
_MOST_PAIRED = 8  # entries of an observation, for which every pair makes a feature
_SCALE_QUANTILE = 0.9  # of the sizes, that sets a scale, so that an unstable episode does not


def scale_of(values: Array) -> tuple[Array, Array]:
    """Return a centre and a size for each column, which outliers do not move."""
    centre = np.median(values, axis=0)
    distances = np.abs(values - centre)
    size = np.quantile(distances, _SCALE_QUANTILE, axis=0) / 1.645  # the standard deviation, for a normal
    size = np.where(size > 0, size, distances.max(axis=0))
    return centre, np.where(size > 0, size, np.inf)


class Inputs:
    """An observation and an action as one standardised row, with an indicator for each category."""

    def __init__(self, spaces: Spaces, recordings: Sequence[Recording]) -> None:
        columns = []
        values = []
        first = 0
        for flat in (Flat(spaces.observation), Flat(spaces.action)):
            low, high = flat.limits()
            for leaf in (leaf for leaf in flat.leaves if "Discrete" in leaf.space["type"]):
                for column in range(leaf.place.start, leaf.place.stop):
                    if 2 < (count := int(high[column] - low[column]) + 1) <= _MOST_CATEGORIES:
                        columns += [first + column] * (count - 1)
                        values += (low[column] + np.arange(1, count)).tolist()
            first += flat.size
        self._columns = np.array(columns, dtype=int)
        self._values = np.array(values)
        rows = np.concatenate([self._joined(each.observations[:-1], each.actions) for each in recordings])
        self._centre, size = scale_of(rows)
        self._gain = 1 / size
        self.size = rows.shape[1]

    def __call__(self, observations: Array, actions: Array) -> Array:
        return (self._joined(observations, actions) - self._centre) * self._gain

    def before(self, first: Array, actions: int) -> Array:
        """Return the inputs that stand for the time before a reset: the first observation, and no action."""
        return self(first, np.zeros((*first.shape[:-1], actions)))

    def _joined(self, observations: Array, actions: Array) -> Array:
        row = np.concatenate([observations, actions], axis=-1)
        return np.concatenate([row, row[..., self._columns] == self._values], axis=-1) if self._columns.size else row


def windows(inputs: Array, before: Array, lags: int) -> Array:
    """Return the last `lags` rows of inputs at each step of an episode. `before` stands for those before the reset."""
    padded = np.concatenate([np.tile(before, (lags - 1, 1)), inputs])
    return np.concatenate([padded[lags - 1 - lag : len(padded) - lag] for lag in range(lags)], axis=1)


def chargeable(observations: Array, actions: Array) -> Array:
    """Return each signal z whose |z| or z² a control engineer might charge for, at each step of some episodes.

    The first axis counts steps, and `observations` has one more of them.
    """
    after = observations[1:]
    moves = np.diff(actions, axis=0, prepend=0.0)
    parts = [observations[:-1], after, actions, moves]
    if after.shape[-1] <= _MOST_PAIRED:
        first, second = np.triu_indices(after.shape[-1], 1)
        parts.append(after[..., first] - after[..., second])
    return np.concatenate(parts, axis=-1)


def error_columns(observations: int, actions: int) -> list[int]:
    """Return the columns of `chargeable` that may be a loop's error: each observation, and the differences of two."""
    pairs = observations * (observations - 1) // 2 if observations <= _MOST_PAIRED else 0
    first_pair = 2 * (observations + actions)
    return [*range(observations, 2 * observations), *range(first_pair, first_pair + pairs)]


def quadratic(values: Array) -> Array:
    """Return a constant, the values, and their squares."""
    return np.concatenate([np.ones((*values.shape[:-1], 1)), values, values**2], axis=-1)
