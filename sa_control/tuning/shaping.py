"""What training sees of an episode: how much of it, and whether its survival bonus counts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.state import Stateful
from sa_control.rollout.episodes import Episode

SHARES = (1 / 8, 1 / 4, 1 / 2)
SHORTEST = 50
AGREE = 0.5
GAP = 4.0
MEMORY = 0.5
BONUS_BACK = 1.0


class Shaping(Stateful):
    saved = ("length", "agreement", "credit")

    def __init__(self, horizon: int, length: int | str, bonus: str) -> None:
        self._horizon, self._adapts, self._bonus = horizon, length == "auto", bonus
        self.length = length if isinstance(length, int) else horizon
        self.agreement: Array | None = None
        self.credit = 0.0

    def next_length(self) -> int:
        return self._horizon if self._adapts and self.credit <= 0 else self.length

    def returns(self, episodes: Sequence[Episode]) -> Array:
        totals = np.array([episode.total for episode in episodes])
        if self._bonus == "keep":
            return totals
        bonus = np.array([episode.survival for episode in episodes])
        earned = totals - bonus
        if self._bonus == "remove":
            return earned
        if not (earned > 1e-9 * np.abs(bonus)).any() or np.nansum(earned) > BONUS_BACK * bonus.sum():
            return totals
        return earned

    def learn(self, episodes: Sequence[Episode], length: int) -> None:
        if not self._adapts:
            return
        episodes = [episode for episode in episodes if not episode.failure]
        steps = sum(len(episode.rewards) for episode in episodes)
        totals = np.array([episode.total for episode in episodes])
        if len(episodes) < 2:
            return
        if length < self._horizon:
            self.credit -= steps
            if any(episode.ended == "terminated" for episode in episodes) or np.ptp(totals) == 0:
                self.credit = 0.0
            return
        marks = [round(self._horizon * share) for share in SHARES]
        if any(episode.ended == "terminated" for episode in episodes) or np.ptp(totals) == 0:
            seen = np.zeros(len(marks))
        else:
            early = np.array([[episode.rewards[:mark].sum() for episode in episodes] for mark in marks])
            seen = np.array([_rank_agreement(each, totals) for each in early])
        self.agreement = seen if self.agreement is None else MEMORY * self.agreement + (1 - MEMORY) * seen
        fitting = [mark for mark, agreed in zip(marks, self.agreement) if agreed >= AGREE and mark >= SHORTEST]
        self.length = min(fitting, default=self._horizon) if seen.any() else self._horizon
        self.credit = GAP * steps if fitting else 0.0


def _rank_agreement(first: Array, second: Array) -> float:
    signs = [np.sign(values[:, None] - values).sum(axis=1) for values in (first, second)]
    scale = np.linalg.norm(signs[0]) * np.linalg.norm(signs[1])
    return float(signs[0] @ signs[1] / scale) if scale else 0.0
