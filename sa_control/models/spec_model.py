"""How a value that a spec reads from `info` would change, were an episode's observations and actions different.

The value is either a familiar statistic of one signal, such as its peak or its overshoot, or a hidden state that the
actions drive, such as a core temperature. The recordings decide which.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.models.identification import Identification, TransferFunction, filtered, without_jumps
from sa_control.models.linear_dynamics import most_telling, series_of
from sa_control.models.recordings import Recording

# Of the time until the next step, for which a response may count.
_RESPONSE_SPANS = (1.0, 0.75, 2 / 3, 0.5, 1 / 3, 0.25)
_SETTLING_BAND = 0.02  # of the step, as in python-control and MATLAB
_PLAINER_FACTOR = 0.9  # a later statistic must cut the unexplained variance by this factor
_EXACT, _WHITE = (
    1e-5,
    0.25,
)  # an unexplained share of the variance, or a correlation of successive errors, that is noise
_STATE_CHANGES = 0.5  # the share of steps in which a state changes, as a statistic seldom does
_SIGN_MEMORIES = (2, 6)  # a quick and a slow chain of filters on the actions
_SIGN_ROUNDS = 5  # turns of the fit that recovers a lost sign
_UNFOLDED_ERROR = 0.5  # of the plain squared error, below which a value is believed to be a signal's size
_FEATURE_RANK_TOLERANCE = 1e-6  # for features that are equal but for rounding

# From a signal in some episodes, and the same in the recording that they replay. The first axis counts steps.
Statistic = Callable[[Array, Array], Array]


def _signals(observations: Array, actions: Array) -> list[Array]:
    """Return each entry of the observation, of the action, and of their changes.

    Each has an extra first step, for the reset.
    """
    columns = np.moveaxis(np.concatenate([observations, np.concatenate([0 * actions[:1], actions])], axis=-1), -1, 0)
    return [*columns, *np.diff(columns, axis=1, prepend=columns[:, :1])]


@lru_cache(maxsize=256)
def _jumps(signal: bytes) -> Array:
    """Return the sum of a recorded signal's jumps so far. Every probe asks for the same."""
    values = np.frombuffer(signal)
    return values - without_jumps(values[:, None])[:, 0]


def _level(signal: Array, recorded: Array) -> Array:
    return (signal.T - _jumps(recorded.tobytes())).T[1:]


def _size(signal: Array, recorded: Array) -> Array:
    return np.abs(signal[1:])


def _peak(turn: Callable[[Array], Array], signal: Array, recorded: Array) -> Array:
    return np.maximum.accumulate(turn(signal[1:]), axis=0)


def _responses(signal: Array, recorded: Array, span: float) -> tuple[Array, Array]:
    """Return the error as a share of the set point's latest step, or 0 where it does not count, and the step's age."""
    steps = np.diff(_jumps(recorded.tobytes()), prepend=-recorded[0])
    starts = np.flatnonzero(np.abs(steps) > _SETTLING_BAND * np.abs(recorded).max()).tolist()
    gains = np.zeros(len(recorded))
    ages = np.zeros(len(recorded))
    for start, end in itertools.pairwise([*starts, len(recorded)]):
        counted = slice(start + 1, min(end, start + 1 + round(span * (end - start - 1))))
        gains[counted] = 1 / steps[start]
        ages[start:end] = np.arange(end - start)
    return (signal.T * gains).T[1:], ages[1:]


def _overshoot(span: float, signal: Array, recorded: Array) -> Array:
    return np.maximum.accumulate(np.maximum(0.0, -_responses(signal, recorded, span)[0]), axis=0)


def _settling_time(span: float, signal: Array, recorded: Array) -> Array:
    shares, ages = _responses(signal, recorded, span)
    return np.maximum.accumulate(((np.abs(shares) > _SETTLING_BAND).T * ages).T, axis=0)


_OF_ANY_SIGNAL: list[Statistic] = [
    _level,
    _size,
    *(partial(_peak, each) for each in (np.abs, np.positive, np.negative)),
]
_OF_AN_ERROR: list[Statistic] = [
    partial(each, span) for each in (_overshoot, _settling_time) for span in _RESPONSE_SPANS
]


class _Proportional(NamedTuple):
    """The value moves in proportion to a statistic of one signal."""

    statistic: Statistic
    signal: int
    slope: float

    def change(self, observations: Array, actions: Array, recording: Recording) -> Array:
        recorded = _signals(recording.observations, recording.actions)[self.signal]
        imagined = self.statistic(_signals(observations, actions)[self.signal], recorded)
        return self.slope * (imagined.T - self.statistic(recorded, recorded)).T


class _Driven(NamedTuple):
    """The value is the output of a transfer function from the actions, or with `unfolding` the size of that."""

    function: TransferFunction
    number: int  # of the spec
    unfolding: Array | None  # weights that tell the output's sign

    def change(self, observations: Array, actions: Array, recording: Recording) -> Array:
        change = self.function.response(actions - recording.actions[:, None])
        if self.unfolding is None or recording.reported is None:
            return change
        sizes = recording.reported[:, self.number, None]
        return np.abs(np.copysign(sizes, _sign_features(recording) @ self.unfolding[:, None]) + change) - sizes


def _sign_features(recording: Recording) -> Array:
    parts = [filtered(recording.actions, each, 0.0).reshape(len(recording.actions), -1) for each in _SIGN_MEMORIES]
    return np.hstack([*parts, np.ones((len(recording.actions), 1))])


def _unfolding(recordings: Sequence[Recording], values: Array) -> Array | None:
    """Return weights that tell the lost sign of a size, such as a current's, or None if the values seem to have theirs.

    From each of several guesses, it fits the signed values and takes the fit's signs in turn.
    """
    if values.min() < 0:
        return None
    features = np.concatenate([_sign_features(each) for each in recordings])
    inverse = np.linalg.pinv(features, _FEATURE_RANK_TOLERANCE)
    fits = []
    for guess in [np.ones(len(values)), *features.T[::2], *(features[:, 0] - features.T[1::2])]:
        for _ in range(_SIGN_ROUNDS):
            weights = inverse @ np.copysign(values, guess)
            guess = features @ weights
        fits.append((np.square(np.abs(guess) - values).sum(), weights))
    error, weights = min(fits, key=lambda fit: fit[0])
    return weights if error < _UNFOLDED_ERROR * np.square(features @ (inverse @ values) - values).sum() else None


SpecForm = _Proportional | _Driven


class SpecModel:
    """Predicts one spec's value. It is fitted when it is made. A value that has never changed is predicted to stay."""

    def __init__(self, number: int, recordings: Sequence[Recording], rest: Array) -> None:
        self._number = number
        self._recordings = most_telling(recordings)
        values = [self.recorded(each) for each in self._recordings]
        self.best: SpecForm | None = None
        self._driven: Identification | None = None
        everything = np.concatenate(values)
        if not np.isfinite(everything).any() or not np.ptp(everything[np.isfinite(everything)]):
            return
        self.best, unexplained, errors = self._best_statistic(values)
        is_noise = unexplained < _EXACT or errors[1:] @ errors[:-1] < _WHITE * errors @ errors
        if not is_noise and np.isfinite(everything).all() and np.mean(np.diff(everything) != 0) > _STATE_CHANGES:
            if (unfolding := _unfolding(self._recordings, everything)) is not None:
                pairs = zip(values, self._recordings, strict=True)
                values = [np.copysign(own, _sign_features(each) @ unfolding) for own, each in pairs]
            # Its value before the first step is not reported, so the first one stands for it.
            signals = [np.concatenate([each[:1], each])[:, None] for each in values]
            self._driven = Identification(series_of(self._recordings, signals, rest), 0, 0, first_step=1)
            self.best = _Driven(self._driven.best(), number, unfolding)

    def recorded(self, recording: Recording) -> Array:
        """Return the value at each step of a recording."""
        assert recording.reported is not None
        return recording.reported[:, self._number]

    def alternative(self, rank: int, rng: np.random.Generator) -> SpecForm | None:
        """Return another form that the recordings allow."""
        if self._driven is None or not isinstance(self.best, _Driven):
            return self.best
        return self.best._replace(function=self._driven.alternative(rank, rng))

    def _statistics(self) -> Iterator[tuple[Statistic, int]]:
        seen, done = self._recordings[0].observations.shape[1], self._recordings[0].actions.shape[1]
        yield from itertools.product(_OF_ANY_SIGNAL, range(2 * (seen + done)))
        yield from itertools.product(_OF_AN_ERROR, range(seen))

    def _best_statistic(self, values: list[Array]) -> tuple[_Proportional, float, Array]:
        """Return the statistic that explains the values best, the share of variance left, and the errors."""
        signals = [_signals(each.observations, each.actions) for each in self._recordings]
        is_known = [np.isfinite(each) for each in values]

        def centred(parts: list[Array], each_alone: bool) -> Array:
            parts = [part[known] for part, known in zip(parts, is_known, strict=True) if known.any()]
            joined = np.concatenate([part - part.mean() for part in parts] if each_alone else parts)
            return joined - joined.mean()

        best = None
        for statistic, signal in self._statistics():
            # Each episode may have a set point of its own, from which an error is measured.
            targets = centred(values, each_alone=statistic is _level)
            feature = centred([statistic(own[signal], own[signal]) for own in signals], statistic is _level)
            slope = float(feature @ targets / (feature @ feature or 1.0))
            errors = targets - slope * feature
            unexplained = float(errors @ errors / (targets @ targets)) if targets.any() else 1.0
            if best is None or max(unexplained, _EXACT) < _PLAINER_FACTOR * best[1]:
                best = _Proportional(statistic, signal, slope), unexplained, errors
        assert best is not None
        return best
