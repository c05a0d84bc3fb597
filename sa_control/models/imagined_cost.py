"""One cost for each network in the neural models of all the variants."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.paired import Criterion
from sa_control.core.policies.normaliser import Normaliser
from sa_control.models.imagination import Dreamt, Imagination
from sa_control.models.model_cost import INSIDE_SHARE, PRICE_OF_BREAKING

# Of the return, for observations that are one standard deviation out. Of networks that the model cannot tell apart, it
# picks one that stays where the model has been tested.
_PRICE_OF_STRAYING = 0.005
_JACOBIAN_STEPS = 800  # recorded ones; a few for each weight of a usual network, so that no direction passes for idle
# Of those observations, in standard deviations over √steps. Along one or two episodes many entries move together by
# chance, and whitening would give their differences huge weights.
_JITTER = 3.0


class ImaginedCost:
    """Each call draws new starts, which all its points share, and takes the ensemble's next member."""

    def __init__(
        self, variants: Sequence[Imagination], criterion: Criterion, normaliser: Normaliser | None, seed: int
    ) -> None:
        self._variants = variants
        self._network = variants[0].network
        self._units = criterion.spec_units
        self._worst_case = criterion.worst_case
        self._normaliser = normaliser
        self._rng = np.random.default_rng(seed)
        self._calls = 0
        self.episodes = self.steps = 0  # that it has imagined

    def __call__(self, points: Array, starts: int) -> Array:
        """Return the negative return, with a price for each spec that is broken."""
        played = self._played(points, starts)
        by_variant = np.array([each.returns.mean(axis=1) for each in played])
        returns = by_variant.min(axis=0) if self._worst_case else by_variant.mean(axis=0)
        violations = np.array([each.violations for each in played])
        excess = violations / self._units[: violations.shape[3]] + INSIDE_SHARE
        shares = PRICE_OF_BREAKING * np.log1p(np.maximum(0.0, excess)).mean(axis=2).sum(axis=(0, 2))
        shares += _PRICE_OF_STRAYING * np.mean([each.distances for each in played], axis=(0, 2))
        return (np.abs(returns).mean() or 1.0) * shares - returns

    def of_staying(self, points: Array, starts: int) -> Array:
        """Return a cost that is lower for a network which goes further from the recorded observations."""
        return -np.mean([each.distances for each in self._played(points, starts)], axis=(0, 2))

    def jacobian(self, x: Array) -> Array:
        """Return how the outputs change with each coordinate, on some of the recorded observations."""
        network = self._network
        features = network.features(np.concatenate([each.model.steps.observations for each in self._variants]))
        jitter = _JITTER / math.sqrt(len(features)) * features.std(axis=0)
        sample = self._rng.normal(features[self._rng.integers(len(features), size=_JACOBIAN_STEPS)], jitter)
        return network.jacobian(network.theta(x), self._normaliser, sample).reshape(-1, len(x))

    def _played(self, points: Array, starts: int) -> list[Dreamt]:
        self._calls += 1
        thetas = self._network.theta(points)
        played = [
            each.play(thetas, self._normaliser, each.starts(starts, self._rng), self._calls) for each in self._variants
        ]
        self.episodes += sum(each.returns.size for each in played)
        self.steps += sum(each.returns.size * each.length for each in played)
        return played
