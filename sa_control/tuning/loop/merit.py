"""One cost for each probe."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.state import State
from sa_control.policies.normaliser import Normaliser
from sa_control.rollout.episodes import Episode
from sa_control.tuning.loop.goal import Goal


@dataclass
class MeritState(State):
    """Nothing yet."""


class Merit:
    """Turns episodes into what the search minimises."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self.state = MeritState()

    def variants_to_play(self) -> list[int]:
        """In the next update."""
        return list(range(len(self._goal.variants)))

    def costs(
        self,
        by_variant: Sequence[Sequence[Episode]],
        returns: Array,
        replicas: int,
        thetas: Array,
        normaliser: Normaliser | None,
    ) -> Array:
        """`returns` holds those of all the episodes in order, with NaN for a failure."""
        costs = np.where(np.isnan(returns), np.inf, -returns).reshape(len(by_variant), -1, replicas).mean(axis=2)
        return costs.max(axis=0) if self._goal.worst_case else costs.mean(axis=0)
