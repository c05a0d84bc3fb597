"""Recorded steps as one table, in the units that the networks see."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.spaces import Spaces
from sa_control.models.features import Inputs
from sa_control.models.neural.ensemble import Floats
from sa_control.models.neural.readout import Rows
from sa_control.models.recordings import Recording

_FAR = 30.0  # standard deviations, at which an input is clipped, so that a runaway episode overflows nothing
_HELD_OUT_RUN = 4  # steps in a row; single steps would be too like their neighbours
_FOLDS = 7  # one such run in so many is held out
_WEIGHT_OF_THE_NEWEST = 3.0  # step, beside the oldest, since the newest are where the policy now goes


class Steps:
    """A row for each step of some recordings, oldest first."""

    def __init__(self, spaces: Spaces, recordings: Sequence[Recording]) -> None:
        self.recordings = recordings
        self._inputs = Inputs(spaces, recordings)
        self.size = self._inputs.size
        lengths = np.array([len(each.rewards) for each in recordings])
        self.firsts = lengths.cumsum() - lengths  # the row with which each recording begins
        self.lasts = lengths.cumsum() - 1
        self.times = np.arange(lengths.sum()) - np.repeat(self.firsts, lengths)
        self.observations = np.concatenate([each.observations[:-1] for each in recordings])
        self.actions = np.concatenate([each.actions for each in recordings])
        self.earlier_actions = np.roll(self.actions, 1, axis=0) * (self.times > 0)[:, None]  # none before a reset
        self.after = np.concatenate([each.observations[1:] for each in recordings])
        self.rewards = np.concatenate([each.rewards for each in recordings])
        self.has_ended = np.zeros(len(self.rewards), dtype=bool)
        self.has_ended[self.lasts] = [each.terminated for each in recordings]
        self.change_sizes = np.sqrt(np.mean(np.square(self.after - self.observations), axis=0))
        self._change_gains = 1 / np.where(self.change_sizes > 0, self.change_sizes, np.inf)
        # The seed decides, so a step stays held out from fit to fit, and so does its twin in an episode on that seed.
        shifts = np.repeat([(each.seed or 0) % (_HELD_OUT_RUN * _FOLDS) for each in recordings], lengths)
        age = np.linspace(0, 1, len(self.rewards))
        weights = 1 + (_WEIGHT_OF_THE_NEWEST - 1) * age**4
        is_held_out = (self.times + shifts) // _HELD_OUT_RUN % _FOLDS == 0
        self.rows = Rows(weights, is_held_out & ~is_held_out.all())

    def inputs(self, observations: Array, actions: Array) -> Floats:
        """Return observations and actions side by side, each of about unit size."""
        inputs = self._inputs(observations, actions)
        return np.minimum(np.maximum(inputs, -_FAR, out=inputs), _FAR, out=inputs).astype(np.float32)

    def both_sides(self) -> Floats:
        """Return the inputs before each step and after it. Each observation has the action that has led to it."""
        return self.inputs(np.stack([self.observations, self.after]), np.stack([self.earlier_actions, self.actions]))

    def changes(self, observations: Array, after: Array) -> Floats:
        """Return how observations have changed, likewise."""
        return ((after - observations) * self._change_gains).astype(np.float32)
