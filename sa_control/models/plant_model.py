"""The next observation, the reward and the chance of ending, each in the form that predicts held-out steps best."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from sa_control.core.common.arrays import Array, Indices
from sa_control.core.policies.spaces import Spaces
from sa_control.models import features, regression
from sa_control.models.costs import FinalCost, StepCosts, has_final_cost
from sa_control.models.dynamics import Dynamics, RegressionDynamics, paired_episodes
from sa_control.models.features import Inputs
from sa_control.models.linear_dynamics import LinearDynamics, LinearFit
from sa_control.models.model import DynamicsForm, Model, believable_range, range_of
from sa_control.models.neural.model import dynamics_alone, outcomes_alone
from sa_control.models.neural.steps import Steps
from sa_control.models.recordings import Recording
from sa_control.models.scrutiny import Cause

_LAGS = (1, 2, 4, 8, 14, 22, 36, 56)  # tried for a linear model, which must remember a dead time
_STEPS_PER_WEIGHT = 2  # of the data, for a number of lags to be tried, so that it cannot fit them exactly
_MOST_WEIGHTS = 300  # which bounds the time of a fit
_GAIN_OVER_PLAINER = 0.02  # a form must cut the held-out error by this share to beat a plainer one
_GAIN_OVER_SAFER = 0.2  # likewise to beat a sum of costs or a transfer function, which extrapolate better
_GAIN_OVER_COSTS = 1.0  # in the logarithm, for a network's rewards; it gains less than that just by fitting the noise
_UNBEATABLE = regression.LEAST_ERROR + _GAIN_OVER_SAFER  # the error of a sum of costs that no other form could replace
_PAIR_WEIGHT = 5.0  # of the difference of two steps on one seed, beside a step itself, since it is free of their noise
_FAR_STEP = 3.0  # standard deviations, beyond which a step counts for less
_BEYOND_RANGE = 0.3  # of the range seen, by which a curved model's imagined values may exceed it
_BEYOND_LINEAR_RANGE = 1e12  # times that range, for a linear model, whose instability is real
_MOST_CHARGED = 100  # signals; a larger plant is no control loop, and its fit would be slow


_Rewards = Callable[[Array, Array], Array]  # at each step, from the observations and the actions


class PlantModel(Model):
    """Linear dynamics and a sum of costs for the reward, unless a network is clearly better at either."""

    def __init__(
        self,
        spaces: Spaces,
        recordings: Sequence[Recording],
        rng: np.random.Generator,
        form: DynamicsForm = "regression",
        learnt: Array | None = None,
    ) -> None:
        super().__init__(spaces, recordings, rng, form)
        self.inputs = Inputs(spaces, recordings)
        self._weigh_steps(recordings)
        self._spaces = spaces
        self.linear = None if form == "regression" else LinearFit(recordings, self.rest)
        self.dynamics = self._fit_dynamics(recordings, form, rng)

        is_loop = form != "regression"
        self._final_cost = FinalCost(recordings) if is_loop and has_final_cost(recordings) else None
        stepwise = [each.without_last_reward() if self._final_cost and each.truncated else each for each in recordings]
        self._step_rewards = self._fit_step_rewards(stepwise, is_loop, rng)

        extrapolates = form == "linear" or (self.dynamics.is_linear and isinstance(self._step_rewards, StepCosts))
        beyond = _BEYOND_LINEAR_RANGE if extrapolates else _BEYOND_RANGE
        self._low, self._high = believable_range(spaces, recordings, beyond)
        self._ending = self._fit_endings(recordings)

    def _weigh_steps(self, recordings: Sequence[Recording]) -> None:
        """Make each step's inputs, and choose how much it counts, alone and as the difference from its pair."""
        actions = recordings[0].actions.shape[1]
        self._rows = [self.inputs(each.observations[:-1], each.actions) for each in recordings]
        self._befores = [self.inputs.before(each.observations[0], actions) for each in recordings]
        weights = 1 / np.hypot(1, np.abs(np.concatenate(self._rows)).max(axis=1, initial=0.0) / _FAR_STEP)
        self._counted = regression.StepWeights.of(weights, [len(rows) for rows in self._rows])
        self._pairs = _paired_rows(recordings)
        first, second = self._pairs
        pair_weights = _PAIR_WEIGHT * np.minimum(weights[first], weights[second])
        held_out = self._counted.is_held_out
        self._counted_with_pairs = regression.StepWeights(
            np.concatenate([self._counted.weights, pair_weights]), np.concatenate([held_out, held_out[first]])
        )

    def _fit_dynamics(self, recordings: Sequence[Recording], form: DynamicsForm, rng: np.random.Generator) -> Dynamics:
        if self.linear and (form == "linear" or not self.linear.entries):
            return self.linear.best()
        changes = np.concatenate([np.diff(each.observations, axis=0) for each in recordings])
        actions = recordings[0].actions.shape[1]
        steps = Steps(self._spaces, recordings)
        neural = dynamics_alone(steps, rng)
        neural_errors = self._relative(neural.readout.errors * steps.change_sizes, changes)
        if self.linear:
            entries = self.linear.entries
            errors = np.broadcast_to(self.linear.errors(), changes[:, entries].shape)
            error = regression.relative_error(errors, changes[:, entries], self._counted.weights).mean()
            _, of_one_step = self._regression(changes[:, entries], actions, _LAGS[:1])
            if min(of_one_step, neural_errors[entries].mean()) >= error - _GAIN_OVER_SAFER:
                return self.linear.best()
        regressed, error = self._regression(changes, actions, _LAGS)
        return neural if neural_errors.mean() < error - _GAIN_OVER_SAFER and not neural.is_linear else regressed

    def _relative(self, missed: Array, targets: Array) -> Array:
        """Return a network's usual errors in the measure of the other fits."""
        return regression.relative_error(np.broadcast_to(missed, targets.shape), targets, self._counted.weights)

    def _fit_endings(self, recordings: Sequence[Recording]) -> Array | None:
        """Return the weights of a logistic model of the chance of ending, or None if no episode has ended so."""
        if not any(each.terminated for each in recordings):
            return None
        after = np.concatenate([each.observations[1:] for each in recordings])
        ended = np.concatenate(
            [(np.arange(len(each.rewards)) == len(each.rewards) - 1) & each.terminated for each in recordings]
        )
        self._ending_scale = features.scale_of(after)
        return regression.logistic(self._ending_features(after), ended)

    def alternative(self, rank: int, rng: np.random.Generator) -> Model | None:
        if self.linear is None:
            return None
        other = self._with(self.linear.alternative(rank, rng))
        other.spec_forms = [each.alternative(rank, rng) for each in self.spec_models]
        return other

    def at_rest(self) -> Model:
        return self if self.linear is None else self._with(self.linear.at_rest())

    def alternative_at_rest(self, rank: int, rng: np.random.Generator) -> Model | None:
        return None if self.linear is None else self._with(self.linear.alternative_at_rest(rank, rng))

    def causes(self) -> list[Cause]:
        return [] if self.linear is None else self.linear.causes()

    def _with(self, dynamics: Dynamics) -> PlantModel:
        other = copy.copy(self)
        other.spec_forms = self.spec_forms  # which are then fitted only once
        other.dynamics = dynamics
        return other

    def pulse_response(self, steps: int) -> Array:
        """That of the transfer functions is exact, and holds at every operating point."""
        if self.linear is None:
            return super().pulse_response(steps)
        dynamics = self.dynamics if isinstance(self.dynamics, LinearDynamics) else self.linear.best()
        return dynamics.pulse_response(steps)

    def without_endings(self) -> PlantModel:
        endless = copy.copy(self)
        endless._ending = None
        return endless

    def _fit_step_rewards(self, recordings: Sequence[Recording], is_loop: bool, rng: np.random.Generator) -> _Rewards:
        """Return a sum of costs, unless a network is clearly better."""
        rewards = np.concatenate([each.rewards for each in recordings])
        _, high = range_of(rewards, _BEYOND_RANGE / 3)
        summed = None
        if features.chargeable(recordings[0].observations, recordings[0].actions).shape[1] <= _MOST_CHARGED:
            summed = StepCosts(recordings, self._counted, high, is_timed=False)
        if summed and is_loop and summed.error >= _UNBEATABLE:
            timed = StepCosts(recordings, self._counted, high, is_timed=True)
            summed = timed if timed.error < summed.error - _GAIN_OVER_SAFER else summed
        if summed and summed.error < _UNBEATABLE:
            return summed
        neural = outcomes_alone(Steps(self._spaces, recordings), rng)
        error = self._relative(neural.reward.readout.errors * rewards.std(), rewards[:, None])[0]
        return summed if summed and summed.error < error + _GAIN_OVER_COSTS else neural.rewards

    def _regression(self, changes: Array, actions: int, tried: Sequence[int]) -> tuple[RegressionDynamics, float]:
        """Return the linear model whose number of lags predicts best, and its error."""
        most_weights = min(_MOST_WEIGHTS, len(changes) / _STEPS_PER_WEIGHT)
        best: regression.Fitted | None = None
        for lags in (each for each in tried if each == 1 or each * self.inputs.size <= most_weights):
            pairs = zip(self._rows, self._befores, strict=True)
            windows = np.concatenate([features.windows(rows, before, lags) for rows, before in pairs])
            table = self._with_pairs(np.column_stack([windows, np.ones(len(windows))]))
            fitted = regression.ridge(table, self._with_pairs(changes), self._counted_with_pairs)
            if best is None or fitted.error < best.error - _GAIN_OVER_PLAINER:
                best = fitted
        assert best is not None
        return RegressionDynamics(self.inputs, best.weights, actions), best.error

    def _with_pairs(self, rows: Array) -> Array:
        """Append the differences of episodes on one seed.

        They share their noise, so these show the plant without it.
        """
        first, second = self._pairs
        return np.concatenate([rows, rows[first] - rows[second]])

    def within_reason(self, observations: Array) -> Array:
        return np.minimum(np.maximum(observations, self._low), self._high)

    def rewards(self, observations: Array, actions: Array) -> Array:
        rewards = self._step_rewards(observations, actions)
        if self._final_cost and len(actions) >= self._final_cost.steps:
            rewards[-1] += self._final_cost(observations, actions)
        return rewards

    def bonus(self, steps: int) -> float:
        if self._ending is not None:  # then it is earned by lasting
            return 0.0
        each_step = self._step_rewards.constant if isinstance(self._step_rewards, StepCosts) else 0.0
        return max(0.0, steps * each_step + (self._final_cost.constant if self._final_cost else 0.0))

    def survival(self, observations: Array) -> Array | None:
        if self._ending is None:
            return None
        return scipy.special.expit(-self._ending_features(observations) @ self._ending)

    def _ending_features(self, observations: Array) -> Array:
        centre, size = self._ending_scale
        return features.quadratic(np.clip((observations - centre) / size, -(_FAR_STEP**2), _FAR_STEP**2))


def _paired_rows(recordings: Sequence[Recording]) -> tuple[Indices, Indices]:
    """Return the rows of each episode that shares its seed with the one before, and the matching rows of that one."""
    lengths = [len(each.rewards) for each in recordings]
    firsts = np.cumsum([0, *lengths])
    pairs = [
        (firsts[later] + step, firsts[later - 1] + step)
        for later in paired_episodes(recordings)
        for step in range(min(lengths[later - 1 : later + 1]))
    ]
    own, earlier = np.reshape(pairs, (-1, 2)).astype(int).T
    return own, earlier
