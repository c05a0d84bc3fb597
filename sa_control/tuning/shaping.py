"""What training sees of an episode: how much of it, and whether its survival bonus counts."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import median

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.state import Stateful
from sa_control.optim.search import Objective
from sa_control.rollout.episodes import Episode

_FIRST_SHARE, _SHORTEST_FIRST, _SHORTEST = 0.3, 150, 130
_ENOUGH_AGREEMENT = 0.5
_FIRST_CREDIT, _CREDIT_PER_AUDIT = 4.0, 8.0  # in updates of whole episodes that never end early


class Shaping(Stateful):
    """Episodes are cut where the probes' ranking is already settled. Now and then whole ones audit that choice."""

    saved = ("length", "agreement", "credit", "falls", "first")

    def __init__(self, horizon: int, length: int | str, bonus: str) -> None:
        self._horizon, self._bonus = horizon, bonus
        self._marks = [mark for power in (3, 2, 1) if (mark := round(horizon / 1.5**power)) >= _SHORTEST]
        self._adapts = length == "auto" and bool(self._marks)
        first = max(_SHORTEST_FIRST, round(horizon * _FIRST_SHARE)) if self._adapts else horizon
        self.length = length if isinstance(length, int) else first
        self.agreement: Array | None = None  # with the whole episode's ranking, at each mark
        self.credit = _FIRST_CREDIT
        self.falls = False  # ending early is a failure here, not a goal
        self.first: list[float] | None = None  # the first probes' return, bonus, and length if they ran on

    def next_length(self) -> int:
        return self._horizon if self._adapts and self.credit <= 0 else self.length

    def returns(self, episodes: Sequence[Episode]) -> Array:
        """NaN for an episode that failed."""
        totals = np.array([episode.total for episode in episodes])
        return totals - [episode.survival for episode in episodes] if self._removes_bonus(episodes) else totals

    def objective(self, episodes: Sequence[Episode], length: int) -> Objective:
        """What the returns of these episodes measure, and what the first probes would have scored by it."""
        good = [episode for episode in episodes if not episode.failure]
        if self.first is None and good:
            ran_on = median(episode.ended != "terminated" for episode in good) > 0.5
            self.first = [median(each.total for each in good), median(each.survival for each in good), length * ran_on]
        total, bonus, first_length = self.first or (0.0, 0.0, 0)
        removed, cut = self._removes_bonus(episodes), any(episode.ended == "cut" for episode in good)
        start = (total - bonus * removed) * (length / first_length if first_length else 1)
        return Objective(f"{length if cut else self._horizon} steps{' without bonus' * removed}", -start, self.falls)

    def learn(self, episodes: Sequence[Episode], length: int) -> None:
        played, episodes = len(episodes), [episode for episode in episodes if not episode.failure]
        if not self._adapts or not episodes:
            return
        lengths = [len(episode.rewards) for episode in episodes]
        cost = sum(lengths) / (played * self._horizon)
        totals = np.clip([episode.total for episode in episodes], -1e100, 1e100)
        ran_on = np.array([episode.ended != "terminated" for episode in episodes])
        if ran_on.any() and not ran_on.all():
            self.falls = bool(totals[ran_on].mean() > totals[~ran_on].mean())
        if length == self._horizon:
            self._audit(episodes, totals)
            self.credit = _CREDIT_PER_AUDIT * cost if self.length < self._horizon else 0.0
            return
        self.credit -= cost
        # A policy that falls just after the cut would look as good as one that goes on.
        if (ran_on & (totals == totals.max())).mean() > 0.5 or (self.falls and median(lengths) > 0.7 * length):
            self.length = min(self._horizon, 2 * self.length)

    def _removes_bonus(self, episodes: Sequence[Episode]) -> bool:
        """Unless the rest of the reward is only penalties, which ending early would escape."""
        if self._bonus == "keep" or not any(episode.survival for episode in episodes):
            return False
        return self._bonus == "remove" or any(
            each.total - each.survival > 1e-9 * abs(each.survival) for each in episodes
        )

    def _audit(self, episodes: Sequence[Episode], totals: Array) -> None:
        early = [np.clip([episode.rewards[:mark].sum() for episode in episodes], -1e100, 1e100) for mark in self._marks]
        seen = np.array([_agreement(returns, totals) for returns in early])
        self.agreement = seen if self.agreement is None else (self.agreement + seen) / 2
        fitting = [mark for mark, each in zip(self._marks, self.agreement, strict=True) if each >= _ENOUGH_AGREEMENT]
        shortest = min(fitting, default=self._horizon)
        if self.length not in fitting or 1.6 * shortest <= self.length:  # one audit is noisy, so it lengthens slowly
            wanted = min(shortest, 1.5 * self.length)
            self.length = min([*self._marks, self._horizon], key=lambda mark: abs(mark - wanted))


def _agreement(first: Array, second: Array) -> float:
    """The correlation of two rankings, in which the worse half counts as tied."""
    ranks = [
        np.searchsorted(np.sort(each), each) + np.searchsorted(np.sort(each), each, "right") for each in (first, second)
    ]
    a, b = (top - top.mean() for top in np.maximum(ranks, len(first)))
    scale = float(np.linalg.norm(a) * np.linalg.norm(b))
    return float(a @ b) / scale if scale else 0.0
