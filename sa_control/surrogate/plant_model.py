"""The next observation, the reward and the chance of ending, each in the form that predicts held-out steps best."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import special

from sa_control.common.arrays import Array, Indices
from sa_control.policies.flat import Flat
from sa_control.policies.parameterisation import Parameterisation
from sa_control.policies.spaces import Spaces
from sa_control.surrogate import features, regression
from sa_control.surrogate.features import Basis, Inputs
from sa_control.surrogate.recordings import Recording

_LAGS = (1, 2, 4, 8, 14, 22, 36, 56)  # tried for a linear model, which must remember a dead time
_STEPS_PER_WEIGHT, _MOST_WEIGHTS = 2, 300  # for a number of lags to be tried
_WIDTHS = (0.4, 1.0, 2.0)  # of the cosines, in standard deviations
_PLAINER = 0.02  # a form must cut the held-out error by this share to beat a plainer one
_SAFER = 0.2  # likewise, to beat a sum of costs
_TWIN_WEIGHT = 5.0  # of the difference of two steps, beside a step itself
_FAR = 3.0  # standard deviations, beyond which a step counts for less
_BEYOND = 0.3  # of the range seen, by which a curved model's imagined values may exceed it
_LARGEST = 1e12  # times that range, for a linear model, whose instability is real
_MOST_ENTRIES = 1_000  # of an observation and an action; a fit's cost grows with their cube
_MOST_CHARGED = 100  # signals; a larger plant is no control loop, and its fit would be slow


def obstacle(parameterisation: Parameterisation) -> str | None:
    """Return why no model can be fitted for such policies, if none can."""
    seen, done = Flat(parameterisation.spaces.observation), Flat(parameterisation.spaces.action)
    if not seen.complete:
        return "its observation is not numbers of a fixed size"
    if parameterisation.uses_masks:
        return "a model cannot predict action masks"
    if seen.size + done.size > _MOST_ENTRIES:
        return f"its observation and action have more than {_MOST_ENTRIES:,} entries"
    return None if seen.size else "it has no observation"


class PlantModel:
    """Predicts observations, rewards and endings. It is fitted when it is made."""

    def __init__(self, spaces: Spaces, recordings: Sequence[Recording], rng: np.random.Generator) -> None:
        self.inputs = Inputs(spaces, recordings)
        self._rows = [self.inputs(each.observations[:-1], each.actions) for each in recordings]
        self._befores = [self.before(each.observations[0], each.actions.shape[1]) for each in recordings]
        weights = 1 / np.hypot(1, np.abs(np.concatenate(self._rows)).max(axis=1, initial=0.0) / _FAR)
        self._counted = regression.Rows.of(weights, [len(rows) for rows in self._rows])
        self._twins = first, second = _twins(recordings)
        twin_weights, held_out = _TWIN_WEIGHT * np.minimum(weights[first], weights[second]), self._counted.is_held_out
        self._counted_with_twins = regression.Rows(
            np.concatenate([self._counted.weights, twin_weights]), np.concatenate([held_out, held_out[first]])
        )
        curved = [Basis(self.inputs.size, 1, width, rng) for width in _WIDTHS]
        changes = np.concatenate([np.diff(each.observations, axis=0) for each in recordings])
        most = min(_MOST_WEIGHTS, len(changes) / _STEPS_PER_WEIGHT)
        linear = [
            Basis(self.inputs.size, lags, None, rng) for lags in _LAGS if lags == 1 or lags * self.inputs.size <= most
        ]
        self.basis, self._dynamics = self._best([*linear, *curved], changes)

        rewards = np.concatenate([each.rewards for each in recordings])
        self._reward_basis: Basis | None
        self._reward_basis, self._reward = self._best([linear[0], *curved], rewards[:, None])
        self._reward_range = _range_of(rewards, _BEYOND / 3)
        signals = np.concatenate([features.chargeable(each.observations, each.actions) for each in recordings])
        if signals.shape[1] <= _MOST_CHARGED:
            summed = regression.sum_of_costs(np.hstack([np.abs(signals), signals**2]), rewards, self._counted)
            if summed.error < self._reward.error + _SAFER:
                self._reward_basis, self._reward = None, summed

        seen = np.concatenate([each.observations for each in recordings])
        low, high = _range_of(seen, _LARGEST if self.basis.is_linear and self._reward_basis is None else _BEYOND)
        declared_low, declared_high = Flat(spaces.observation).limits()
        self._low = np.minimum(np.maximum(low, declared_low), seen.min(axis=0))
        self._high = np.maximum(np.minimum(high, declared_high), seen.max(axis=0))
        self._ending: Array | None = None
        if any(each.terminated for each in recordings):
            after = np.concatenate([each.observations[1:] for each in recordings])
            ended = np.concatenate(
                [(np.arange(len(each.rewards)) == len(each.rewards) - 1) & each.terminated for each in recordings]
            )
            self._ending_scale = features.scale_of(after)
            self._ending = regression.logistic(self._ending_features(after), ended)

    def _best(self, bases: Sequence[Basis], targets: Array) -> tuple[Basis, regression.Fitted]:
        """Fit each basis, and return the one that predicts best. The bases come plainest first."""
        best: tuple[Basis, regression.Fitted] | None = None
        for basis in bases:
            pairs = zip(self._rows, self._befores, strict=True)
            table = basis(np.concatenate([features.windows(rows, before, basis.lags) for rows, before in pairs]))
            fitted = regression.ridge(
                self._with_twins(table), self._with_twins(targets), self._counted_with_twins, robust=basis.is_linear
            )
            if best is None or fitted.error < best[1].error - _PLAINER:
                best = basis, fitted
        assert best is not None
        return best

    def _with_twins(self, rows: Array) -> Array:
        """Append the differences of episodes on one seed.

        They share their noise, so these show the plant without it.
        """
        first, second = self._twins
        return np.concatenate([rows, rows[first] - rows[second]])

    def before(self, first: Array, actions: int) -> Array:
        """Return the inputs that stand for the time before a reset: the first observation, and no action."""
        return self.inputs(first, np.zeros((*first.shape[:-1], actions)))

    def change(self, window: Array) -> Array:
        """Predict how the observation changes in one step."""
        return self.basis.predict(window, self._dynamics.weights)

    def within_reason(self, observations: Array) -> Array:
        """Clip observations to the range in which the model can be believed."""
        return np.minimum(np.maximum(observations, self._low), self._high)

    def rewards(self, observations: Array, actions: Array) -> Array:
        """Predict the reward at each step of some episodes.

        The first axis counts steps, and `observations` has one more.
        """
        weights = self._reward.weights
        if self._reward_basis is None:
            signals, (linear, square) = features.chargeable(observations, actions), weights[:-1].reshape(2, -1)
            summed = np.abs(signals, out=signals) @ linear + np.square(signals, out=signals) @ square + weights[-1]
            return np.minimum(summed, self._reward_range[1])
        predicted = self._reward_basis.predict(self.inputs(observations[:-1], actions), weights)[..., 0]
        return np.clip(predicted, *self._reward_range)

    def survival(self, observations: Array) -> Array | None:
        """Return the chance that an episode goes on from each observation, or None if none has ever ended by itself."""
        return None if self._ending is None else special.expit(-self._ending_features(observations) @ self._ending)

    def residuals(self, recording: Recording) -> tuple[Array, Array]:
        """Return the model's errors in each step's change of observation, and in each reward."""
        observations, actions, rewards, _ = recording
        before = self.before(observations[0], actions.shape[1])
        window = features.windows(self.inputs(observations[:-1], actions), before, self.basis.lags)
        return np.diff(observations, axis=0) - self.change(window), rewards - self.rewards(observations, actions)

    def _ending_features(self, observations: Array) -> Array:
        centre, size = self._ending_scale
        return features.quadratic(np.clip((observations - centre) / size, -(_FAR**2), _FAR**2))


def _twins(recordings: Sequence[Recording]) -> tuple[Indices, Indices]:
    """Return the rows of the steps that have a twin in the episode before, which began alike, and the twins' rows."""
    own: list[int] = []
    twins: list[int] = []
    row = 0
    for earlier, later in pairwise(recordings):
        if np.array_equal(earlier.observations[0], later.observations[0]):
            steps = range(row, row + min(len(earlier.rewards), len(later.rewards)))
            own += [step + len(earlier.rewards) for step in steps]
            twins += steps
        row += len(earlier.rewards)
    return np.array(own, dtype=int), np.array(twins, dtype=int)


def _range_of(values: Array, beyond: float) -> tuple[Array, Array]:
    low, high = values.min(axis=0), values.max(axis=0)
    return low - beyond * (high - low), high + beyond * (high - low)
