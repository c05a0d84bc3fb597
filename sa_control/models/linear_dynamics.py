"""The dynamics of a control loop's plant: one transfer function for each independent entry of the observation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.models.dynamics import paired_episodes
from sa_control.models.held_readings import sensor_period, without_stairs
from sa_control.models.identification import Identification, Series, TransferFunction, without_jumps, without_spikes
from sa_control.models.recordings import Recording
from sa_control.models.scrutiny import Cause, Scrutiny

_MOST_FITTED_EPISODES = 6  # since more add little
_NEWEST_EPISODES = 3  # which are always among them, since they are nearest to the current gains
_CANDIDATES = 20  # older episodes that are considered, which bounds the time of the choice
_DEPENDENT = 1e-4  # of an entry's changes, that others leave unexplained; rounding to float32 leaves less


def most_telling(recordings: Sequence[Recording]) -> list[Recording]:
    """Return the newest recordings, and the older ones whose actions differ most.

    Similar episodes tell little about the plant.
    """

    def distance(one: int, other: int) -> float:
        steps = min(len(recordings[one].actions), len(recordings[other].actions))
        return float(np.square(recordings[one].actions[:steps] - recordings[other].actions[:steps]).sum())

    numbers = list(range(len(recordings)))
    chosen = numbers[-_NEWEST_EPISODES:]
    left = numbers[:-_NEWEST_EPISODES][-_CANDIDATES:]
    while left and len(chosen) < _MOST_FITTED_EPISODES:
        chosen.append(max(left, key=lambda one: min(distance(one, other) for other in chosen)))
        left.remove(chosen[-1])
    return [recordings[each] for each in sorted(chosen)]


def series_of(recordings: Sequence[Recording], signals: Sequence[Array], rest: Array) -> list[Series]:
    """Return the recordings with these signals, and the differences of those that share their noise."""
    centre = np.concatenate(signals).mean(axis=0)
    found = [Series(own - centre, each.actions - rest) for each, own in zip(recordings, signals, strict=True)]
    for later in paired_episodes(recordings):
        one, other = found[later], found[later - 1]
        steps = min(len(one.actions), len(other.actions))
        if (actions := one.actions[:steps] - other.actions[:steps]).any():
            found.append(Series(one.signals[: steps + 1] - other.signals[: steps + 1], actions, is_difference=True))
    return found


def _independent_entries(recordings: Sequence[Recording]) -> tuple[list[int], Array]:
    """Return the entries to fit, and the matrix from their changes to those of all the entries.

    A set point does not move but by jumps, and an error then moves as its measurement does.
    """
    changes = np.concatenate([np.diff(each.observations, axis=0) for each in recordings])
    smooth = np.concatenate([np.diff(without_jumps(each.observations), axis=0) for each in recordings])
    is_jump = np.abs(changes - smooth) > _DEPENDENT * np.abs(changes).max(axis=0)
    changes = changes[~is_jump.any(axis=1)]
    entries: list[int] = []
    for entry in np.argsort(is_jump.sum(axis=0), kind="stable").tolist():
        own = changes[:, entry]
        others = changes[:, entries]
        if np.linalg.norm(own - others @ np.linalg.lstsq(others, own)[0]) > _DEPENDENT * np.linalg.norm(own):
            entries.append(entry)
    return entries, np.linalg.lstsq(changes[:, entries], changes)[0]


class LinearFit:
    """Identifies the plant, and gives the dynamics that fit best, or alternatives that the recordings also allow."""

    def __init__(self, recordings: Sequence[Recording], rest: Array) -> None:
        """`rest` is the action that is taken to have acted before each reset."""
        recordings = most_telling(recordings)
        self._sensor_period = period = sensor_period([each.observations for each in recordings])
        if period > 1:
            recordings = [without_stairs(each, period, rest) for each in recordings]
        self.entries, self._mixing = _independent_entries(recordings)
        self._rest = rest
        count = len(self.entries)
        signals = [each.observations[:, self.entries] for each in recordings]
        versions = [series_of(recordings, signals, rest)]
        # A spike may be a sensor's glitch or a quick plant's answer to a kick, so the better fit decides.
        mended = [without_spikes(each) for each in signals]
        if not all(map(np.array_equal, signals, mended)):
            versions.append(series_of(recordings, mended, rest))
        self._outputs = [
            min((Identification(series, output, count) for series in versions), key=Identification.score)
            for output in range(count)
        ]

    def errors(self) -> Array:
        """Return the mean size of the one-step error, for each entry that was fitted."""
        return np.array([each.error() for each in self._outputs])

    def best(self) -> LinearDynamics:
        """Return the dynamics that the recordings support best."""
        return LinearDynamics([each.best() for each in self._outputs], self.entries, self._mixing, self._rest)

    def alternative(self, rank: int, rng: np.random.Generator) -> LinearDynamics:
        """Return other dynamics that the recordings allow."""
        functions = [each.alternative(rank, rng) for each in self._outputs]
        return LinearDynamics(functions, self.entries, self._mixing, self._rest)

    def at_rest(self) -> LinearDynamics:
        """Return the dynamics where the loop rests."""
        return LinearDynamics([each.best() for each in self._scrutinised], self.entries, self._mixing, self._rest)

    def alternative_at_rest(self, rank: int, rng: np.random.Generator) -> LinearDynamics:
        """Return other such dynamics that the recordings allow."""
        functions = [each.alternative(rank, rng) for each in self._scrutinised]
        return LinearDynamics(functions, self.entries, self._mixing, self._rest)

    def causes(self) -> list[Cause]:
        """Return what the recordings show that a linear model does not describe."""
        if self._sensor_period > 1:
            return [Cause("held reading", self._sensor_period)]
        return [cause for each in self._scrutinised if isinstance(each, Scrutiny) for cause in each.causes]

    @cached_property
    def _scrutinised(self) -> Sequence[Scrutiny | Identification]:
        """Where seeds repeat, the real loops are pulsed. Held readings leave errors that would pass for anything."""
        has_pairs = any(each.is_difference for output in self._outputs for each in output.episodes)
        return self._outputs if has_pairs or self._sensor_period > 1 else [Scrutiny(each) for each in self._outputs]


class LinearDynamics:
    """Steps the transfer functions together, as one state-space system whose states are their filters."""

    is_linear = True

    def __init__(self, functions: list[TransferFunction], entries: list[int], mixing: Array, rest: Array) -> None:
        self._functions = functions
        self._entries = entries
        self._mixing = mixing
        self._rest = rest
        self._delayed = sorted({pair for each in functions for pair in enumerate(each.structure.delays)})
        seen = mixing.shape[1]
        chains = []  # of filters: the column that feeds one, its pole, and its weights on all the changes
        for function, outputs in zip(functions, mixing, strict=True):
            columns = [*entries, *(seen + self._delayed.index(pair) for pair in enumerate(function.structure.delays))]
            for column, weights in zip(columns, [*function.on_signals.T, *function.on_actions.T], strict=True):
                if weights.any():
                    chains.append((column, function.pole, np.outer(weights, outputs)))
        inputs = seen + len(self._delayed)
        rung = [
            (function, outputs) for function, outputs in zip(functions, mixing, strict=True) if function.ringing_pole
        ]
        states = sum(len(weights) - 1 for *_, weights in chains) + 2 * len(rest) * len(rung)
        self._matrix = np.zeros((inputs + states, seen + states))  # from inputs and state, to changes and next state
        self._first = np.zeros((seen, states))
        state = 0
        for column, pole, weights in chains:
            rows = [column, *range(inputs + state, inputs + state + len(weights) - 1)]
            self._matrix[rows, :seen] += weights
            for feeding, own in zip(rows, rows[1:], strict=False):
                self._matrix[[feeding, own], seen + state] = 1 - pole, pole
                self._first[:, state] = np.arange(seen) == column
                state += 1
        for function, outputs in rung:
            for pair, weights in zip(enumerate(function.structure.delays), function.on_ringing.T, strict=True):
                self._add_resonance(seen + self._delayed.index(pair), state, function.ringing_pole, weights, outputs)
                state += 2

    def _add_resonance(self, column: int, state: int, pole: complex, weights: Array, outputs: Array) -> None:
        """Its state is s ← pole·s + u, and `ringing` is then u + (pole − 1)·s."""
        seen = len(outputs)
        rows = seen + len(self._delayed) + state + np.arange(2)
        turn = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
        self._matrix[rows, seen + state : seen + state + 2] = turn
        self._matrix[column, seen + state] = 1.0
        self._matrix[column, :seen] += weights[0] * outputs
        self._matrix[rows, :seen] += np.outer((turn - np.eye(2)) @ weights, outputs)

    def first_state(self, observations: Array) -> Array:
        return observations @ self._first

    def step(self, state: Array, observations: Array, actions: Array) -> tuple[Array, Array]:
        seen = observations.shape[1]
        columns = [observations]
        for action, delay in self._delayed:
            own = actions[-1 - min(delay, len(actions) - 1), :, action, None]
            columns.append(own - self._rest[action] if delay < len(actions) else np.zeros(own.shape))
        outputs = np.concatenate([*columns, state], axis=1) @ self._matrix
        return outputs[:, :seen], outputs[:, seen:]

    def residuals(self, recording: Recording, steps: int) -> Array:
        observations = recording.observations
        actions = recording.actions - self._rest
        changes = [each.changes(observations[:-1, self._entries], actions) for each in self._functions]
        errors = np.diff(observations, axis=0) - np.reshape(changes, (-1, len(actions))).T @ self._mixing
        lasting = np.mean(errors[-1 - len(errors) // 4 :], axis=0)  # the offset, and any load
        return np.vstack([errors[:steps], np.tile(lasting, (max(0, steps - len(errors)), 1))])

    def pulse_response(self, steps: int) -> Array:
        """Return the observations after a pulse of size 1. The axes are the step, the entry, and the pulsed action."""
        count = len(self._rest)
        seen = self._mixing.shape[1]
        delayed = len(self._delayed)
        # One row holds the observations and the state. A pulse sets it, and each step multiplies it by `onward`.
        pulsed = slice(seen, seen + delayed)
        history = self._matrix[None, pulsed]
        onward = np.delete(self._matrix, pulsed, axis=0)
        onward[:seen, :seen] += np.eye(seen)
        with np.errstate(over="ignore", invalid="ignore"):
            while len(history) < steps:  # which doubles its length each time
                history = np.concatenate([history, history @ onward])
                onward = onward @ onward
            observations = np.zeros((steps, seen, count))
            for row, (action, delay) in enumerate(self._delayed):
                observations[1 + delay :, :, action] += history[: max(0, steps - 1 - delay), row, :seen]
        return observations
