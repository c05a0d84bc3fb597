"""Model rollouts: a controller's episodes played in the fitted model, where a search can probe at no real cost."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.controllers.controller import ControllerParameterisation
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import BatchedPolicy, Fail, Parameterisation
from sa_control.core.rollout.episodes import Failure, Pulse
from sa_control.core.rollout.recorder import EpisodeRecorder
from sa_control.models import own_laws
from sa_control.models.model import Model
from sa_control.models.recordings import Recording

_NO_SURVIVAL = 1e-4  # a chance of survival at which an episode adds nothing more
_LOOK_EVERY = 20  # steps; looking at that chance in every step would be slow

_MakePolicy = Callable[[Array, Fail], BatchedPolicy]


class Imagined(NamedTuple):
    """Episodes in the model, with an axis for θ and one for the start.

    The signals have an axis for the step in front.
    """

    returns: Array  # −inf where a controller has failed
    observations: Array
    actions: Array


class ModelRollout:
    """Plays episodes in the model. Each starts as a recorded one did, and gets that one's residuals, step by step.

    Under the θ that was played, that repeats the real episode with its set points, loads and noise. So the model has
    only to get differences right, and every probe sees the same noise.
    """

    def __init__(
        self, plant: Model, parameterisation: Parameterisation, starts: Sequence[Recording], horizon: int
    ) -> None:
        self.plant = plant
        self.parameterisation = parameterisation
        self.starts = starts
        self.horizon = horizon
        self._first = np.array([each.observations[0] for each in starts])
        self._actions = starts[0].actions.shape[1]
        self._residuals = np.stack([plant.dynamics.residuals(each, horizon) for each in starts], axis=1)
        self._reward_residuals = np.zeros((horizon, len(starts)))
        for index, each in enumerate(starts):
            if len(each.rewards):
                errors = plant.unexplained_rewards(each)[:horizon]
                self._reward_residuals[: len(errors), index] = errors
        self._integer_columns = Flat(parameterisation.spaces.observation).integer_columns()
        self.episodes = self.steps = 0
        self.law_error: Failure | None = None  # the latest that the user's own law has raised

    def play(self, thetas: Array, pulse: Pulse | None = None, on_columns: bool = False) -> Imagined:
        """Play each θ from each start. `on_columns` is for a user's law that has passed the test."""
        own = own_laws.controller_of(self.parameterisation)
        if own and on_columns:
            with contextlib.suppress(Exception):  # from a branch of the law that the test did not reach
                return self._play(partial(own_laws.batched_policy, own_laws.by_columns, own), thetas, pulse)
        if own:
            return self._play(
                partial(own_laws.batched_policy, ControllerParameterisation.raw_policy, own), thetas, pulse
            )
        batched = self.parameterisation.batched_policy
        return self._play(lambda rows, fail: batched(rows, None, fail, None), thetas, pulse)

    def _play(self, make_policy: _MakePolicy, thetas: Array, pulse: Pulse | None) -> Imagined:
        rows = np.repeat(thetas, len(self._first), axis=0)
        recorder = EpisodeRecorder(self.parameterisation, len(rows))
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            observations, actions = self._roll(make_policy(rows, recorder.fail), len(thetas), pulse)
            rewards = self.plant.rewards(observations, actions) + self._reward_residuals[: len(actions), None]
            if (survival := self.plant.survival(observations[1:-1])) is not None:
                rewards[1:] *= np.cumprod(survival, axis=0)
            recorder.rewards += list(rewards.reshape(len(rewards), -1))
            returns = recorder.returns()
        self.episodes = self.episodes + len(rows)
        self.steps = self.steps + rewards.size
        self.law_error = next((each for each in recorder.failures.values() if not each.diverged), self.law_error)
        return Imagined(returns.reshape(len(thetas), -1), observations, actions)

    def _roll(self, batched_policy: BatchedPolicy, count: int, pulse: Pulse | None) -> tuple[Array, Array]:
        plant = self.plant
        shape = (count, len(self._first))
        residuals = np.tile(self._residuals, (1, count, 1))
        observations = np.empty((self.horizon + 1, count * shape[1], self._first.shape[1]))
        actions = np.empty((self.horizon, count * shape[1], self._actions))
        observations[0] = np.tile(self._first, (count, 1))
        state = plant.dynamics.first_state(observations[0])
        alive = np.ones(count * shape[1])
        steps = self.horizon
        for step in range(self.horizon):
            now = observations[step]
            actions[step] = batched_policy(now, None)
            if pulse is not None:
                actions[step] = pulse.added_to(actions[step], step)
            change, state = plant.dynamics.step(state, now, actions[: step + 1])
            observations[step + 1] = plant.within_reason(now + change + residuals[step])
            if columns := self._integer_columns:
                observations[step + 1][..., columns] = np.rint(observations[step + 1][..., columns])
            if (step + 1) % _LOOK_EVERY:
                continue
            if (survival := plant.survival(observations[step + 2 - _LOOK_EVERY : step + 2])) is not None:
                alive *= survival.prod(axis=0)
                if not alive.max() > _NO_SURVIVAL:
                    steps = step + 1
                    break
        return observations[: steps + 1].reshape(steps + 1, *shape, -1), actions[:steps].reshape(steps, *shape, -1)
