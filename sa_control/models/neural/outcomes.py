"""What comes of a step besides the next observation: its reward, and its chance of ending the episode."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, Indices, Mask
from sa_control.models.costs import has_final_cost
from sa_control.models.neural.endings import Endings
from sa_control.models.neural.ensemble import Ensemble, Floats, Loss, huber_slopes
from sa_control.models.neural.readout import LEAST_ERROR, Rows
from sa_control.models.neural.steps import Steps
from sa_control.models.neural.values import Value, as_rows, plain_features, standardised

_MOST_SHARPNESS = 30.0  # the factor that brings a step's change of the inputs to about unit size
_SHARE_OF_ENDINGS = 0.05  # of the rows that the network is trained on, since they are few and decide much
_MOST_REPEATS = 20.0  # times as often as another step, that an ending is drawn for it
_FOLDS_OF_LAST_STEPS = 3  # one in so many is held out


class Outcome(NamedTuple):
    """Of each of some steps."""

    rewards: Array
    last_rewards: Array  # if it is the episode's last
    hazards: Array | None  # the chance that it ends the episode, or None if none has ended by itself
    distances: Floats  # the next observation's mean square, in standard deviations of the recorded ones


class Outcomes:
    """They are often a formula of the observations and the actions on both sides of a step, so those are the inputs."""

    def __init__(self, steps: Steps, ensemble: Ensemble, updates: int, rng: np.random.Generator) -> None:
        self._steps = steps
        self.pays_at_the_limit = has_final_cost(steps.recordings)
        is_last = steps.has_ended.copy()
        if self.pays_at_the_limit:
            is_last[steps.lasts] |= [each.truncated for each in steps.recordings]
        rewards = np.where(is_last & ~is_last.all(), np.nan, steps.rewards)
        last_rewards = np.where(is_last, steps.rewards, np.nan)
        inputs = steps.both_sides()
        rows = _with_last_steps_held_out(steps, is_last)

        repeats = np.clip(_SHARE_OF_ENDINGS * len(is_last) / max(1, is_last.sum()), 1, _MOST_REPEATS)
        chances = rows.weights * ~rows.is_held_out * np.where(is_last, repeats, 1)
        targets = np.column_stack([standardised(rewards), standardised(last_rewards), steps.has_ended])
        self._sharpness = min(_MOST_SHARPNESS, 1 / (float(np.std(inputs[1] - inputs[0])) or 1.0))
        loss = potential_loss(targets.astype(np.float32), self._sharpness)
        ensemble.train(inputs.swapaxes(0, 1).copy(), loss, chances, updates, rng)
        self._features = ensemble.features(0)

        plain, learnt = plain_features(inputs), self._learnt(inputs)
        reward = Value.fitted(plain, learnt, rewards, rows)
        assert reward is not None
        self.reward = reward
        self._extra = Value.fitted(plain, learnt, last_rewards - reward(plain, learnt), rows)
        self._endings = Endings(*self._after(plain, learnt), steps.has_ended) if steps.has_ended.any() else None
        values = filter(None, [reward, self._extra])
        self._is_plain = not self._endings and all(each.readout.of_learnt is None for each in values)
        self.is_blind = not is_last.any() and _follows_from_the_actions(steps)

    def __call__(self, observations: Array, actions: Array) -> Outcome:
        """Predict each step of some episodes, as one row after another.

        The first axis counts the observations, and the actions that have led to them.
        """
        inputs = self._steps.inputs(observations, actions)
        plain = plain_features(inputs)
        learnt = None if self._is_plain else self._learnt(inputs)
        rewards = self.reward(plain, learnt)
        seen = observations.shape[-1]
        return Outcome(
            rewards,
            rewards + self._extra(plain, learnt) if self._extra else rewards,
            self._endings(*self._after(plain, learnt)) if self._endings and learnt is not None else None,
            np.square(plain[:, :seen]) @ np.full(seen, 1 / seen, np.float32),
        )

    def rewards(self, observations: Array, actions: Array) -> Array:
        """Predict the reward at each step of some episodes, from their resets on."""
        return self(observations, np.concatenate([0 * actions[:1], actions])).rewards.reshape(actions.shape[:-1])

    def _learnt(self, inputs: Floats) -> Floats:
        """Return the network's features after each step, and then how the step has changed them."""
        features = self._features(inputs)
        return as_rows([features[1:], self._sharpness * (features[1:] - features[:-1])])

    def _after(self, plain: Floats, learnt: Floats) -> tuple[Floats, Floats]:
        """Return the features of where a step has led."""
        return plain[:, : 2 * len(self._features.first)], learnt[:, : learnt.shape[1] // 2]


def _with_last_steps_held_out(steps: Steps, is_last: Mask) -> Rows:
    """There are few of them, so a larger share is."""
    is_held_out = steps.rows.is_held_out.copy()
    of_recordings = np.array([(each.seed or 0) % _FOLDS_OF_LAST_STEPS == 0 for each in steps.recordings])
    is_held_out[is_last] = of_recordings[is_last[steps.lasts]]
    return Rows(steps.rows.weights, is_held_out & ~is_held_out.all())


def potential_loss(targets: Floats, sharpness: float) -> Loss:
    """Return the loss of outputs after a step, the last of which is a potential whose change adds to the first.

    Many rewards are shaped so (Ng et al., 1999). The errors of a potential cancel over an episode, whereas a search
    would find and milk those of a free function of the change.
    """
    is_known = np.isfinite(targets)
    targets = np.nan_to_num(targets)

    def slopes(rows: Indices, outputs: Floats) -> Floats:
        before, after = outputs[:, ::2], outputs[:, 1::2]
        errors = after[..., :-1] - targets[rows]
        errors[..., 0] += sharpness * (after[..., -1] - before[..., -1])
        found = np.zeros_like(outputs)
        found[:, 1::2, :-1] = huber_slopes(errors) * is_known[rows]
        found[:, 1::2, -1] = sharpness * found[:, 1::2, 0]
        found[:, ::2, -1] = -found[:, 1::2, -1]
        return found

    return slopes


def _follows_from_the_actions(steps: Steps) -> bool:
    """Return whether the rewards are constant, or only the price of the actions."""
    actions = steps.actions
    table = np.column_stack([np.ones(len(actions)), actions, np.abs(actions), actions**2])
    errors = steps.rewards - table @ np.linalg.lstsq(table, steps.rewards)[0]
    return bool(np.abs(errors).max() <= LEAST_ERROR * np.abs(steps.rewards).max())
