"""Model rollouts: episodes played in the fitted model, where a search can probe at no real cost."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.common.arrays import Array
from sa_control.policies.flat import Flat
from sa_control.policies.normaliser import Normaliser
from sa_control.policies.parameterisation import ActionNoise, BatchedPolicy, Parameterisation
from sa_control.rollout.episodes import Failure
from sa_control.rollout.recorder import EpisodeRecorder
from sa_control.surrogate import features
from sa_control.surrogate.plant_model import PlantModel
from sa_control.surrogate.recordings import Recording

_OVER = 1e-4  # a chance of survival at which an episode adds nothing more
_LOOK = 20  # steps between two looks at that chance
_STEPS_AHEAD = 10  # in the prediction that the user is shown


class ModelRollout:
    """Plays episodes in the model. Each starts as a recorded one did, and gets that one's residuals, step by step.

    Under the θ that was played, that repeats the real episode with its set points, loads and noise. So the model has
    only to get differences right, and every probe sees the same luck.
    """

    def __init__(
        self, plant: PlantModel, parameterisation: Parameterisation, starts: Sequence[Recording], horizon: int
    ) -> None:
        self._plant, self.parameterisation, self.horizon = plant, parameterisation, horizon
        self._first = np.array([each.observations[0] for each in starts])
        self._actions = starts[0].actions.shape[1]
        self._residuals = np.zeros((horizon, *self._first.shape))
        self._reward_residuals = np.zeros((horizon, len(starts)))
        for index, each in enumerate(starts):
            if not len(each.rewards):
                continue
            changes, rewards = (residuals[:horizon] for residuals in plant.residuals(each))
            self._residuals[: len(rewards), index], self._reward_residuals[: len(rewards), index] = changes, rewards
        leaves = Flat(parameterisation.spaces.observation).leaves
        places = [leaf.place for leaf in leaves if np.dtype(leaf.space["dtype"]).kind != "f"]
        self._integer_columns = [column for place in places for column in range(place.start, place.stop)]
        self.episodes = self.steps = 0
        self.law_error: Failure | None = None  # the latest that the user's own law has raised

    def returns(self, thetas: Array, normaliser: Normaliser | None, noise: ActionNoise | None = None) -> Array:
        """Return a row for each θ and a column for each start, with −inf where a controller has failed."""
        rows = np.repeat(thetas, len(self._first), axis=0)
        recorder = EpisodeRecorder(self.parameterisation, len(rows))
        policy = self.parameterisation.batched_policy(rows, normaliser, recorder.fail, noise)
        with np.errstate(over="ignore", invalid="ignore"):
            observations, actions = self._roll(policy, len(thetas))
            rewards = self._plant.rewards(observations, actions) + self._reward_residuals[: len(actions), None]
            if (survival := self._plant.survival(observations[1:-1])) is not None:
                rewards[1:] *= np.cumprod(survival, axis=0)
            recorder.rewards += list(rewards.reshape(len(rewards), -1))
            returns = recorder.returns()
        self.episodes, self.steps = self.episodes + len(rows), self.steps + rewards.size
        self.law_error = next((each for each in recorder.failures.values() if not each.diverged), self.law_error)
        return returns.reshape(len(thetas), -1)

    def _roll(self, batched_policy: BatchedPolicy, count: int) -> tuple[Array, Array]:
        plant, shape = self._plant, (count, len(self._first))
        observations = np.empty((self.horizon + 1, *shape, self._first.shape[1]))
        actions = np.empty((self.horizon, *shape, self._actions))
        observations[0] = self._first
        window, alive = np.tile(plant.before(observations[0], self._actions), plant.basis.lags), np.ones(shape)
        for step in range(self.horizon):
            now = observations[step]
            actions[step] = batched_policy(now.reshape(count * shape[1], -1), None).reshape(*shape, -1)
            window = _shifted(window, plant.inputs(now, actions[step]))
            observations[step + 1] = plant.within_reason(now + plant.change(window) + self._residuals[step])
            if columns := self._integer_columns:
                observations[step + 1][..., columns] = np.rint(observations[step + 1][..., columns])
            if (step + 1) % _LOOK:
                continue
            if (survival := plant.survival(observations[step + 2 - _LOOK : step + 2])) is not None:
                alive *= survival.prod(axis=0)
                if not alive.max() > _OVER:
                    return observations[: step + 2], actions[: step + 1]
        return observations, actions


def _shifted(window: Array, newest: Array) -> Array:
    size = newest.shape[-1]
    return newest if window.shape[-1] == size else np.concatenate([newest, window[..., :-size]], axis=-1)


def predicted_observations(plant: PlantModel, recording: Recording) -> Array:
    """Predict the observations under the recorded actions, starting again from the real one every few steps."""
    observations, actions = recording.observations, recording.actions
    before = plant.before(observations[0], actions.shape[1])
    real_windows = features.windows(plant.inputs(observations[:-1], actions), before, plant.basis.lags)
    predicted, steps = observations.copy(), np.arange(0, len(actions), _STEPS_AHEAD)
    now, window = observations[steps], real_windows[steps]
    for _ in range(_STEPS_AHEAD):
        now = predicted[steps + 1] = plant.within_reason(now + plant.change(window))
        goes_on = steps + 1 < len(actions)
        steps, now = steps[goes_on] + 1, now[goes_on]
        window = _shifted(window[goes_on], plant.inputs(now, actions[steps]))
    return predicted
