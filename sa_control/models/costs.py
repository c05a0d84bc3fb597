"""Rewards as a control engineer writes them: a sum of costs at each step, and perhaps one for the whole episode."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.models import regression
from sa_control.models.features import chargeable, error_columns
from sa_control.models.recordings import Recording

_LEAP = 3.0  # times the largest change of the reward before; a last reward that leaps so far holds a final cost
_NEGLIGIBLE_FINAL_ERROR = 0.005  # of the final rewards' size; a smaller error is no reason for another term
_PRICE_OF_A_TERM = 2.0  # of a term, in the logarithm of the squared error; the terms are many and the episodes few


def _times(signals: Array) -> Array:
    """Return the number of each step, in a shape that multiplies the signals."""
    return np.arange(len(signals), dtype=float).reshape(-1, *[1] * (signals.ndim - 1))


class StepCosts:
    """A reward that is a constant less the size and the square of some signals.

    If `is_timed`, these may grow with time, as in the ITAE.
    """

    def __init__(
        self, recordings: Sequence[Recording], rows: regression.StepWeights, highest: Array, is_timed: bool
    ) -> None:
        """No reward is predicted above `highest`."""
        tables = []
        for each in recordings:
            signals = chargeable(each.observations, each.actions)
            costs = np.hstack([np.abs(signals), signals**2])
            tables.append(np.hstack([costs, costs * _times(costs)]) if is_timed else costs)
        rewards = np.concatenate([each.rewards for each in recordings])
        self._highest = highest
        self._weights, self.error = regression.sum_of_costs(np.concatenate(tables), rewards, rows)
        self.constant = float(self._weights[-1])

    def __call__(self, observations: Array, actions: Array) -> Array:
        """Return the reward at each step of some episodes."""
        signals = chargeable(observations, actions)
        sizes = np.abs(signals)
        squares = np.square(signals, out=signals)
        of_sizes, of_squares, *timed = self._weights[:-1].reshape(-1, signals.shape[-1])
        rewards = sizes @ of_sizes + squares @ of_squares + self.constant
        if timed:
            rewards += (sizes @ timed[0] + squares @ timed[1]) * _times(rewards)
        return np.minimum(rewards, self._highest)


# Of a whole signal: the IAE, the ISE, the ITAE, its peak, its overshoot to each side, and its last size.
_STATISTICS: list[Callable[[Array], Array]] = [
    lambda signal: np.abs(signal).sum(axis=0),
    lambda signal: np.square(signal).sum(axis=0),
    lambda signal: (np.abs(signal) * _times(signal)).sum(axis=0),
    lambda signal: np.abs(signal).max(axis=0),
    lambda signal: signal.max(axis=0, initial=0.0),
    lambda signal: -signal.min(axis=0, initial=0.0),
    lambda signal: np.abs(signal[-1]),
]


class _Terms(NamedTuple):
    """A constant, less some statistics of some signals."""

    columns: list[int]  # of the table of every statistic of every signal
    weights: Array
    constant: float
    score: float  # lower is better


def has_final_cost(recordings: Sequence[Recording]) -> bool:
    """Return whether the last reward of a whole episode stands far from those before it."""
    changes = [np.abs(np.diff(each.rewards)) for each in recordings if each.truncated and len(each.rewards) > 2]
    return any(own[-1] > _LEAP * own[:-1].max() for own in changes)


class FinalCost:
    """What the last step charges for the whole episode, as one or two statistics of its signals.

    Each episode gives only one equation. Until they tell otherwise, it is the IAE of the signal that looks most like
    an error.
    """

    def __init__(self, recordings: Sequence[Recording]) -> None:
        whole = [each for each in recordings if each.truncated and len(each.rewards) > 1]
        signals = [chargeable(each.observations, each.actions) for each in whole]
        self.steps = min(len(each.rewards) for each in whole)  # a shorter episode has ended before it was charged
        self._rewards = np.array([each.rewards[-1] - each.rewards[-2] for each in whole])
        self._table = np.array([np.concatenate([statistic(own) for statistic in _STATISTICS]) for own in signals])
        usual = _likeliest_error(whole[-1], signals[-1])
        weight = np.abs(self._rewards).mean() / (self._table[:, usual].mean() or 1.0)
        columns = [usual, *range(self._table.shape[1])]
        self._terms = self._best([[each] for each in columns], _Terms([usual], np.array([weight]), 0.0, math.inf))
        firsts = [usual, *self._terms.columns]
        self._terms = self._best([[first, each] for first in firsts for each in columns], self._terms)

    @property
    def constant(self) -> float:
        """Return the final reward of an episode without any cost."""
        return self._terms.constant

    def __call__(self, observations: Array, actions: Array) -> Array:
        """Return the final reward of some episodes."""
        signals = chargeable(observations, actions)
        terms = self._terms
        chosen = [divmod(column, signals.shape[-1]) for column in terms.columns]
        costs = np.stack([_STATISTICS[statistic](signals[..., signal]) for statistic, signal in chosen], axis=-1)
        return np.asarray(terms.constant - costs @ terms.weights)

    def _best(self, choices: list[list[int]], best: _Terms) -> _Terms:
        """Return the choice of columns that fits best, with or without a constant. A tie goes to the earlier."""
        episodes = len(self._rewards)
        floor = (_NEGLIGIBLE_FINAL_ERROR * np.abs(self._rewards).mean()) ** 2
        for columns in choices:
            for constants in (0, 1):
                if (unknowns := len(columns) + constants) >= episodes:
                    continue
                design = np.column_stack([-self._table[:, columns], np.ones((episodes, constants))])
                found = np.linalg.lstsq(design, self._rewards)[0]
                variance = np.square(self._rewards - design @ found).sum() / (episodes - unknowns)
                score = math.log(max(floor, variance)) + _PRICE_OF_A_TERM * unknowns
                weights = found[: len(columns)]
                if (weights > 0).all() and score < best.score:  # so that blowing up can never pay
                    best = _Terms(columns, weights, float(found[len(columns) :].sum()), score)
        return best


def _likeliest_error(recording: Recording, signals: Array) -> int:
    """Return the observation, or the difference of two, whose size has fallen most."""
    columns = error_columns(recording.observations.shape[1], recording.actions.shape[1])
    sizes = np.abs(signals[:, columns])
    late = sizes[len(sizes) // 2 :].mean(axis=0)
    overall = sizes.mean(axis=0)
    return columns[int(np.divide(late, overall, out=np.full(len(columns), np.inf), where=overall > 0).argmin())]
