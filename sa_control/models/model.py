"""The interface of a model of the environment, with the plainest answer to all that a model may leave out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, usual_sizes
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.spaces import Spaces
from sa_control.models.dynamics import Dynamics
from sa_control.models.recordings import Recording
from sa_control.models.scrutiny import Cause
from sa_control.models.spec_model import SpecForm, SpecModel

# Of the dynamics. "either" is a transfer function, unless the plant is clearly curved.
DynamicsForm = Literal["regression", "linear", "either"]
_PULSE = 0.01  # of the usual action; small, so that a curved model answers as at its operating point


class Accuracy(NamedTuple):
    """How well one number is predicted."""

    missed: float  # on held-out steps, as a share of its usual size
    is_neural: bool


class Model:
    """Predicts observations, rewards, endings and the values of specs, over arrays of policies and starts.

    It is fitted to one variant's recordings when it is made. Only what it has `learnt` is stored, for the next fit to
    go on from, so a resumed run fits it again.
    """

    dynamics: Dynamics
    learnt: Array | None = None

    def __init__(
        self,
        spaces: Spaces,
        recordings: Sequence[Recording],
        rng: np.random.Generator,
        form: DynamicsForm,
        learnt: Array | None = None,
    ) -> None:
        self.rest = np.clip(0.0, *Flat(spaces.action).limits())  # the action that is taken to precede each reset
        self._recordings = recordings
        self._latest = recordings[-1]

    @cached_property
    def spec_models(self) -> list[SpecModel]:
        """Return how each spec's value would change in a replay of a recording."""
        specs = 0 if self._latest.reported is None else self._latest.reported.shape[1]
        return [SpecModel(number, self._recordings, self.rest) for number in range(specs)]

    @cached_property
    def spec_forms(self) -> list[SpecForm | None]:
        """Return the form of each that is in use."""
        return [each.best for each in self.spec_models]

    def rewards(self, observations: Array, actions: Array) -> Array:
        """Predict the reward at each step of some episodes.

        The first axis counts steps, and `observations` has one more.
        """
        raise NotImplementedError

    def unexplained_rewards(self, recording: Recording) -> Array:
        """Return the part of a real episode's rewards that does not follow from its signals in this model."""
        return recording.rewards - self.rewards(recording.observations, recording.actions)

    def accuracy(self) -> list[Accuracy]:
        """Return that of each entry's change and then of the reward, if it knows them."""
        return []

    def bonus(self, steps: int) -> float:
        """Return the part of an episode's return that is paid whatever happens, as far as the model can tell it."""
        return 0.0

    def within_reason(self, observations: Array) -> Array:
        """Clip observations to the range in which the model can be believed."""
        return observations

    def survival(self, observations: Array) -> Array | None:
        """Return the chance that an episode goes on from each observation, or None if none ends by itself."""
        return None

    def without_endings(self) -> Model:
        """Return this model, in which no episode ends early."""
        return self

    def alternative(self, rank: int, rng: np.random.Generator) -> Model | None:
        """Return another model that the recordings allow, or None if it knows of none."""
        return None

    def at_rest(self) -> Model:
        """Return the model to take margins from, which need hold only where the loop rests."""
        return self

    def alternative_at_rest(self, rank: int, rng: np.random.Generator) -> Model | None:
        """Return another such model that the recordings allow, or None if it knows of none."""
        return self.alternative(rank, rng)

    def causes(self) -> list[Cause]:
        """Return the reasons that the recordings give to doubt those margins."""
        return []

    def pulse_response(self, steps: int) -> Array:
        """Return how the observations change after a pulse of size 1, from where the latest recording ended.

        The axes are the step, the entry, and the pulsed action.
        """
        last_action = self._latest.actions[-1]
        sizes = _PULSE * usual_sizes(self._latest.actions)
        actions = np.tile(last_action, (steps, 1 + len(sizes), 1))  # the first row has no pulse
        actions[0, 1:] += np.diag(sizes)
        observations = [np.tile(self._latest.observations[-1], (1 + len(sizes), 1))]
        state = self.dynamics.first_state(observations[0])
        for step in range(steps - 1):
            change, state = self.dynamics.step(state, observations[-1], actions[: step + 1])
            observations.append(observations[-1] + change)
        by_row = np.array(observations).swapaxes(1, 2)
        return (by_row[..., 1:] - by_row[..., :1]) / sizes


def believable_range(spaces: Spaces, recordings: Sequence[Recording], beyond: float) -> tuple[Array, Array]:
    """Return the range of the observations, widened by a share of itself as far as their space allows."""
    seen = np.concatenate([each.observations for each in recordings])
    low, high = range_of(seen, beyond)
    declared_low, declared_high = Flat(spaces.observation).limits()
    low = np.minimum(np.maximum(low, declared_low), seen.min(axis=0))
    high = np.maximum(np.minimum(high, declared_high), seen.max(axis=0))
    return low, high


def range_of(values: Array, beyond: float) -> tuple[Array, Array]:
    """Return the range of each column, widened by a share of itself."""
    low, high = values.min(axis=0), values.max(axis=0)
    return low - beyond * (high - low), high + beyond * (high - low)
