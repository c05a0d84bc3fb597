"""The interface of a model of the environment, with the plainest answer to all that a model may leave out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from sa_control.core.common.arrays import Array, usual_sizes
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.spaces import Spaces
from sa_control.models.dynamics import Dynamics
from sa_control.models.recordings import Recording
from sa_control.models.scrutiny import Cause
from sa_control.models.spec_model import SpecModel

# Of the dynamics. "either" is a transfer function, unless the plant is clearly curved.
DynamicsForm = Literal["regression", "linear", "either"]
_PULSE = 0.01  # of the usual action; small, so that a curved model answers as at its operating point


class Model:
    """Predicts observations, rewards, endings and the values of specs, over arrays of policies and starts.

    It is fitted to one variant's recordings when it is made, and is never stored: a resumed run fits it again.
    """

    dynamics: Dynamics

    def __init__(
        self, spaces: Spaces, recordings: Sequence[Recording], rng: np.random.Generator, form: DynamicsForm
    ) -> None:
        self.rest = np.clip(0.0, *Flat(spaces.action).limits())  # the action that is taken to precede each reset
        self._latest = recordings[-1]
        specs = 0 if self._latest.reported is None else self._latest.reported.shape[1]
        self.spec_models = [SpecModel(number, recordings, self.rest) for number in range(specs)]
        self.spec_forms = [each.best for each in self.spec_models]

    def rewards(self, observations: Array, actions: Array) -> Array:
        """Predict the reward at each step of some episodes.

        The first axis counts steps, and `observations` has one more.
        """
        raise NotImplementedError

    def unexplained_rewards(self, recording: Recording) -> Array:
        """Return the part of a real episode's rewards that does not follow from its signals in this model."""
        return recording.rewards - self.rewards(recording.observations, recording.actions)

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
