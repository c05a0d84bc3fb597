"""What a model of the next observation provides, and a general one: a regression on the latest steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.models import features
from sa_control.models.features import Inputs
from sa_control.models.recordings import Recording


class Dynamics(Protocol):
    """Predicts how the observation changes. Its state sums up the steps before."""

    is_linear: bool

    def first_state(self, observations: Array) -> Array:
        """Return the state at a reset, for each row of observations."""

    def step(self, state: Array, observations: Array, actions: Array) -> tuple[Array, Array]:
        """Return the change of each row of observations, and the next state. `actions` holds every step's so far."""

    def residuals(self, recording: Recording, steps: int) -> Array:
        """Return its errors in that many steps. Beyond the recording's end, they are what would go on."""


class RegressionDynamics:
    """The change is linear in the latest observations and actions."""

    is_linear = True

    def __init__(self, inputs: Inputs, weights: Array, actions: int) -> None:
        """The weights have a row for each input of each lag, the newest first, and then one for a constant."""
        self._inputs = inputs
        self._weights = weights
        self._lags = (len(weights) - 1) // inputs.size
        self._actions = actions

    def first_state(self, observations: Array) -> Array:
        return np.tile(self._inputs.before(observations, self._actions), self._lags)

    def step(self, state: Array, observations: Array, actions: Array) -> tuple[Array, Array]:
        window = self._inputs(observations, actions[-1])
        if self._lags > 1:
            window = np.concatenate([window, state[..., : -self._inputs.size]], axis=-1)
        return self._change(window), window

    def residuals(self, recording: Recording, steps: int) -> Array:
        observations = recording.observations[: steps + 1]
        actions = recording.actions[:steps]
        errors = np.zeros((steps, observations.shape[1]))
        if len(actions):
            before = self._inputs.before(observations[0], self._actions)
            window = features.windows(self._inputs(observations[:-1], actions), before, self._lags)
            errors[: len(actions)] = np.diff(observations, axis=0) - self._change(window)
        return errors

    def _change(self, window: Array) -> Array:
        return window @ self._weights[:-1] + self._weights[-1]


def predicted_observations(dynamics: Dynamics, recording: Recording, ahead: int) -> Array:
    """Predict the observations under the recorded actions, starting again from the real one every `ahead` steps."""
    observations = recording.observations[:, None]
    actions = recording.actions[:, None]
    offset = np.median(dynamics.residuals(recording, len(actions)), axis=0)
    predicted = observations.copy()
    real_state = dynamics.first_state(observations[0])
    for step in range(len(actions)):
        if not step % ahead:
            now = observations[step]
            state = real_state
        change, state = dynamics.step(state, now, actions[: step + 1])
        now = predicted[step + 1] = now + change + offset
        _, real_state = dynamics.step(real_state, observations[step], actions[: step + 1])
    return predicted[:, 0]


def paired_episodes(recordings: Sequence[Recording]) -> list[int]:
    """Return the numbers of the recordings that share their noise with the one before."""
    return [
        later
        for later in range(1, len(recordings))
        if recordings[later].noise_key() == recordings[later - 1].noise_key()
    ]
