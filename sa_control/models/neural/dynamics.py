"""The next observation: linear in the latest steps, and corrected by a network where held-out steps show a gain."""

from __future__ import annotations

from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array, Indices
from sa_control.models.neural.ensemble import Ensemble, Features, Floats, huber_slopes
from sa_control.models.neural.readout import LEAST_ERROR, Readout, readout
from sa_control.models.neural.steps import Steps
from sa_control.models.recordings import Recording

_LAGS = (2, 4, 8, 16, 32, 56)  # tried besides the newest step alone, for dead times and hidden velocities
_STEPS_PER_WEIGHT = 4  # of the data, for a number of lags to be tried, so that it cannot fit them exactly
_MOST_WEIGHTS = 128  # of those lags, which bounds the time of a fit and of an imagined step
_MOST_ROWS_FOR_LAGS = 3000  # the newest, on which they are tried
_GAIN_OVER_FEWER_LAGS = 0.6  # the factor by which more must cut the error, since their errors pile up faster


class NeuralDynamics:
    """One member's. Its state holds the inputs of the steps before, the newest first."""

    def __init__(self, steps: Steps, features: Features, fitted: Readout) -> None:
        self._steps = steps
        self._features = features
        self.readout = fitted
        self._size = len(features.first)
        self._lags = len(fitted.of_plain) // self._size
        self.is_linear = fitted.of_learnt is None

    def first_state(self, observations: Array) -> Any:
        """The time before a reset is taken to have had the first observation, and no action."""
        no_action = np.zeros((len(observations), self._steps.actions.shape[1]))
        return np.tile(self._steps.inputs(observations, no_action), self._lags - 1)

    def states_at(self, rows: Indices) -> Floats:
        """Return the states before some of the steps that it was fitted to."""
        return _windows(self._steps, rows, self._lags)[:, self._size :]

    def step(self, state: Any, observations: Array, actions: Array) -> tuple[Array, Any]:
        window = inputs = self._steps.inputs(observations, actions[-1])
        if self._lags > 1:
            window = np.concatenate([inputs, state], axis=1)
            state = window[:, : -self._size]
        change = self.readout(window, None if self.is_linear else self._features(inputs))
        return change * self._steps.change_sizes, state

    def residuals(self, recording: Recording, steps: int) -> Array:
        observations = recording.observations[: steps + 1, None]
        errors = np.zeros((steps, observations.shape[2]))
        state = self.first_state(observations[0])
        for step, action in enumerate(recording.actions[:steps, None, None]):
            change, state = self.step(state, observations[step], action)
            errors[step] = observations[step + 1, 0] - observations[step, 0] - change[0]
        return errors

    def own_residuals(self) -> Array:
        """Return its errors in all the steps that it was fitted to."""
        steps = self._steps
        states = self.states_at(np.arange(len(steps.rewards)))
        return steps.after - steps.observations - self.step(states, steps.observations, steps.actions[None])[0]


def fitted_dynamics(
    steps: Steps, ensemble: Ensemble, updates: int, rng: np.random.Generator, lags: int | None = None
) -> list[NeuralDynamics]:
    """Train the ensemble on what a linear model leaves, and return its members. Held-out steps choose the `lags`."""
    inputs = steps.inputs(steps.observations, steps.actions)
    changes = steps.changes(steps.observations, steps.after)
    left = changes - readout(inputs, None, changes, steps.rows)(inputs, None)
    left /= np.maximum(left.std(axis=0), 10 * LEAST_ERROR)
    chances = steps.rows.weights * ~steps.rows.is_held_out
    ensemble.train(inputs, lambda rows, outputs: huber_slopes(outputs - left[rows]), chances, updates, rng)
    members = [ensemble.features(each) for each in range(ensemble.members)]
    window = _windows(steps, np.arange(len(inputs)), lags or _lags(steps, members[0](inputs), changes))
    return [NeuralDynamics(steps, each, readout(window, each(inputs), changes, steps.rows)) for each in members]


def _lags(steps: Steps, learnt: Floats, changes: Floats) -> int:
    """Return how many steps the linear part must remember."""
    rows = np.arange(len(changes))[-_MOST_ROWS_FOR_LAGS:]
    size = _windows(steps, rows[:1], 1).shape[1]
    tried = [1, *(each for each in _LAGS if each * size <= min(_MOST_WEIGHTS, len(rows) / _STEPS_PER_WEIGHT))]
    window = _windows(steps, rows, tried[-1])
    best, least = 1, np.inf
    for lags in tried if len(tried) > 1 else ():
        errors = readout(window[:, : lags * size], learnt[rows], changes[rows], steps.rows.only(rows)).errors
        if (error := errors.mean() + 10 * LEAST_ERROR) < _GAIN_OVER_FEWER_LAGS * least:
            best, least = lags, error
    return best


def _windows(steps: Steps, rows: Indices, lags: int) -> Floats:
    """Return the inputs of some steps and of those before them, side by side."""
    back = np.arange(lags)
    times = steps.times[rows, None]
    earlier = rows[:, None] - np.minimum(back, times)
    actions = steps.actions[earlier] * (back <= times)[..., None]
    return steps.inputs(steps.observations[earlier], actions).reshape(len(rows), -1)
