"""What the model misses of a rig's measured returns, as a smooth function of the gains.

Where the reward does not follow from the signals in a form that the model knows, this keeps it from overruling the
device. It is the idea of modifier adaptation (Marchetti, Chachuat and Bonvin, Ind. Eng. Chem. Res. 48, 2009).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.control.rig.trials import COMPLETED, Trial
from sa_control.core.common.arrays import Array
from sa_control.models.model_rollout import ModelRollout
from sa_control.models.recordings import Recording

_LENGTH_SCALE = 1.0  # in coordinates; as long as the longest step of a round
_NOISE_SHARE = 0.01  # of its variance, so that two episodes with nearly the same gains imply no steep slope


class Correction:
    """A Gaussian process through the unexplained return of each completed episode of one variant."""

    def __init__(self, rollout: ModelRollout, trials: Sequence[Trial], recordings: Sequence[Recording]) -> None:
        unexplained = rollout.plant.unexplained_rewards
        variant = rollout.starts[0].variant
        played = {each.seed: each.x for each in trials if each.ended == COMPLETED and each.variant == variant}
        known = [each for each in recordings if each.seed in played]
        self._points = np.array([played[each.seed or 0] for each in known])
        self._weights = np.zeros(0)
        self._level = 0.0
        if replayed := [unexplained(each).sum() for each in rollout.starts if each.truncated]:
            values = np.array([unexplained(each).sum() for each in known])
            covariance = self._correlations(self._points) + _NOISE_SHARE * np.eye(len(known))
            self._weights = np.linalg.solve(covariance, values - values.mean())
            self._level = float(values.mean() - np.mean(replayed))  # a rollout already holds that of its starts

    def __call__(self, points: Array) -> Array:
        """Return what to add to the rollout's mean return at each point."""
        if not self._weights.size:
            return np.zeros(len(points))
        return self._level + self._correlations(points) @ self._weights

    def _correlations(self, points: Array) -> Array:
        return np.exp(-np.square(points[:, None] - self._points).sum(axis=2) / (2 * _LENGTH_SCALE**2))
