"""What training sees of an episode: how much of it, and whether its survival bonus counts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.state import Stateful
from sa_control.rollout.episodes import Episode

SHORTEST = 130
FS = 0.25
FIRST = 150
FIRST_CREDIT = 4.0
AGREE = 0.5
GAP = 8.0
MEMORY = 0.5
BONUS_BACK = 1e9
SURV = 0.5


class Shaping(Stateful):
    saved = ("length", "agreement", "credit", "falls")

    def __init__(self, horizon: int, length: int | str, bonus: str) -> None:
        self._horizon, self._adapts, self._bonus = horizon, length == "auto", bonus
        self.length = (
            length
            if isinstance(length, int)
            else min(horizon, max(FIRST, round(horizon * FS)))
            if self._adapts
            else horizon
        )
        self._marks = [m for m in (round(horizon / 1.5**k) for k in range(8, 0, -1)) if m >= SHORTEST]
        self.agreement: Array | None = None
        self.credit = FIRST_CREDIT
        self.falls = False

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
        episodes = [episode for episode in episodes if not episode.failure]
        if not self._adapts or len(episodes) < 2 or not self._marks:
            return
        steps = sum(len(episode.rewards) for episode in episodes)
        totals = np.array([episode.total for episode in episodes])
        cut = np.array([episode.ended != "terminated" for episode in episodes])
        if cut.any() and not cut.all():
            self.falls = totals[cut].mean() > totals[~cut].mean()
        if length < self._horizon:
            self.credit -= steps / (len(episodes) * self._horizon)
            tied = (cut & (totals == totals.max())).mean() > SURV
            if tied or (self.falls and np.median([len(e.rewards) for e in episodes]) > 0.7 * length):
                self.length = min(self._horizon, 2 * self.length)
            return
        early = np.array([[episode.rewards[:mark].sum() for episode in episodes] for mark in self._marks])
        seen = np.array([_rank_agreement(each, totals) for each in early])
        self.agreement = seen if self.agreement is None else MEMORY * self.agreement + (1 - MEMORY) * seen
        fitting = [mark for mark, agreed in zip(self._marks, self.agreement) if agreed >= AGREE]
        best = min(fitting, default=self._horizon)
        if not (self.length in fitting and best * 1.6 > self.length):
            self.length = min(best, round(1.5 * self.length) + 1)
            self.length = min([*self._marks, self._horizon], key=lambda m: abs(m - self.length))
        self.credit = GAP * steps / (len(episodes) * self._horizon) if self.length < self._horizon else 0.0


def _rank_agreement(first: Array, second: Array) -> float:
    signs = [np.maximum(0, np.sign(values[:, None] - values).sum(axis=1)) for values in (first, second)]
    signs = [s - s.mean() for s in signs]
    scale = np.linalg.norm(signs[0]) * np.linalg.norm(signs[1])
    return float(signs[0] @ signs[1] / scale) if scale else 0.0
