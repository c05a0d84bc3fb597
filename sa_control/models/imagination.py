"""Episodes of many networks in a neural model. They start where real ones have been, with its errors as noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array, Indices
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.network import Network
from sa_control.core.policies.normaliser import Normaliser
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.specs import Spec
from sa_control.models.neural.dynamics import NeuralDynamics
from sa_control.models.neural.ensemble import Floats
from sa_control.models.neural.model import NeuralModel

_STRETCH = 10  # steps whose outcomes are predicted at once, which is quicker than one by one
_NO_SURVIVAL = 0.02  # a chance at which an episode adds too little to be worth its time
_ALIVE = 0.5  # the chance of survival down to which a step counts for the specs
_SHARE_OF_RESETS = 0.5  # of the starts; the others are later steps, so that a short episode covers all of a long one
_FEW_RESETS = 20  # recorded ones, beyond which a policy cannot just learn them by heart
_MOST_RESETS = 0.9  # their share then


class Dreamt(NamedTuple):
    """Some imagined episodes, with an axis for θ and one for the start."""

    returns: Array
    violations: Array  # the worst, with a third axis for the specs
    distances: Array  # the mean square of the observations, in standard deviations of the recorded ones
    length: int  # of the longest


class Imagination:
    """Plays networks in one variant's model."""

    def __init__(self, model: NeuralModel, network: Network, specs: Sequence[Spec], horizon: int) -> None:
        self.model = model
        self.network = network
        self._specs = specs
        self.horizon = horizon
        self._integer_columns = Flat(network.spaces.observation).integer_columns()

    def starts(self, count: int, rng: np.random.Generator) -> Indices:
        """Draw recorded steps to start from."""
        steps = self.model.steps
        rows = len(steps.rewards)
        share = _SHARE_OF_RESETS
        if np.median(steps.times[steps.lasts[-_FEW_RESETS:]]) < self.horizon:  # then later starts only add variety
            share = float(np.clip(len(steps.firsts) / (len(steps.firsts) + _FEW_RESETS), share, _MOST_RESETS))
        is_reset = (np.arange(count) + rng.random()) / count < share
        return np.where(is_reset, rng.choice(steps.firsts, count), rng.integers(rows // 2, rows, count))

    def play(self, thetas: Array, normaliser: Normaliser | None, starts: Indices, member: int) -> Dreamt:
        """Play each θ from each start, in one member of the ensemble."""
        model = self.model
        dynamics = model.members[member % len(model.members)]
        # The errors that followed the start, in their order, since a load or a bend in the road lasts.
        noise = model.noise.take(np.arange(self.horizon)[:, None] + starts, axis=0, mode="wrap")
        first = model.steps.observations[starts], model.steps.earlier_actions[starts], dynamics.states_at(starts)
        return self._played(dynamics, thetas, normaliser, *first, noise)

    def expected_return(self, policy: Candidate, reset: Array) -> float:
        """Return a policy's from that first observation, without any noise."""
        dynamics = self.model.members[0]
        first = reset[None], 0 * self.model.steps.actions[:1], dynamics.first_state(reset[None])
        played = self._played(dynamics, policy.theta[None], policy.normaliser, *first, np.zeros((self.horizon, 1, 1)))
        return float(played.returns[0, 0])

    def _played(
        self,
        dynamics: NeuralDynamics,
        thetas: Array,
        normaliser: Normaliser | None,
        starts: Array,
        earlier_actions: Array,
        states: Floats,
        noise: Array,
    ) -> Dreamt:
        model = self.model
        policy = self.network.grouped_policy(thetas, normaliser)
        shape = len(thetas), len(starts)
        rows = shape[0] * shape[1]
        observations = np.empty((_STRETCH + 1, rows, model.steps.observations.shape[1]))
        actions = np.empty((_STRETCH + 1, rows, model.steps.actions.shape[1]))
        observations[0] = np.tile(starts, (shape[0], 1))
        actions[0] = np.tile(earlier_actions, (shape[0], 1))
        state = np.tile(states, (shape[0], 1))
        tally = _Tally(model, self._specs, rows)
        for first in range(0, self.horizon, _STRETCH):
            count = min(_STRETCH, self.horizon - first)
            for step in range(count):
                now = observations[step]
                actions[step + 1] = policy(now)
                change, state = dynamics.step(state, now, actions[: step + 2])
                change += now
                change.reshape(*shape, -1)[:] += noise[first + step]
                observations[step + 1] = model.within_reason(change)
                if columns := self._integer_columns:
                    observations[step + 1][:, columns] = np.rint(observations[step + 1][:, columns])
            tally.add(observations[: count + 1], actions[: count + 1], is_the_end=first + count == self.horizon)
            if tally.alive.max() < _NO_SURVIVAL:
                break
            observations[0] = observations[count]
            actions[0] = actions[count]
        distances = tally.distances.reshape(shape) / (first + count)
        return Dreamt(tally.returns.reshape(shape), tally.violations.reshape(*shape, -1), distances, first + count)


class _Tally:
    """Sums the outcomes of episodes, each weighed by the chance that it still goes on."""

    def __init__(self, model: NeuralModel, specs: Sequence[Spec], rows: int) -> None:
        self._model = model
        self._specs = specs
        self.alive = np.ones(rows)
        self.returns = np.zeros(rows)
        self.distances = np.zeros(rows)
        self.violations = np.full((rows, len(specs)), -LARGEST)

    def add(self, observations: Array, actions: Array, is_the_end: bool) -> None:
        outcomes = self._model.outcomes
        shape = actions[1:].shape[:2]
        outcome = outcomes(observations, actions)
        hazards = np.zeros(shape) if outcome.hazards is None else outcome.hazards.reshape(shape)
        if is_the_end and outcomes.pays_at_the_limit:
            hazards[-1] = 1.0
        after = self.alive * np.cumprod(1 - hazards, axis=0)
        before = np.vstack([self.alive, after[:-1]])
        rewards = after * outcome.rewards.reshape(shape) + (before - after) * outcome.last_rewards.reshape(shape)
        self.returns += rewards.sum(axis=0)
        self.alive = after[-1]
        predicted = self._model.spec_values(observations, actions) if self._model.spec_values else []
        for worst, spec, values in zip(self.violations.T, self._specs, predicted, strict=True):
            if values is not None:
                beyond = np.where(before > _ALIVE, spec.violations(values).reshape(shape), -LARGEST)
                np.maximum(worst, beyond.max(axis=0), out=worst)
        self.distances += outcome.distances.reshape(shape).sum(axis=0)
