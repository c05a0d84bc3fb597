"""What training sees of an episode: how much of it, and whether its survival bonus counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array
from sa_control.core.common.state import State, stored_as
from sa_control.core.rollout.episodes import Episode

_FIRST_SHARE = 0.3  # of a full episode: the cut before anything is known
_SHORTEST_FIRST = 150  # steps, at least, since a policy needs some time to show itself
_SHORTEST_CUT = 130  # steps; cutting such an episode saves too little
_MARK_RATIO = 1.5  # between the lengths that an audit compares
_MARKS = 3  # such lengths, of which the shortest is about the first cut
_ENOUGH_AGREEMENT = 0.5  # the correlation between the rankings at a mark and at the end, for a cut there to be safe
_FIRST_CREDIT = 4.0  # before the first audit, in updates of full episodes that never end early
_CREDIT_PER_AUDIT = 8.0  # times its own cost, that is spent on cut episodes before the next
_NEAR_THE_CUT = 0.7  # of its length; probes that last so long need a later one
_CLEARLY_SHORTER = 1.6  # just over one mark: a length that fits is kept unless it can shrink by two
_ROUNDING_OF_BONUS = 1e-9  # a smaller share of it is no reward beside the bonus


@stored_as(falling_is_failure="falls")
@dataclass
class TruncationState(State):
    """The current cut, and the evidence for it."""

    length: int
    agreement: Array | None = None  # with the full episode's ranking, at each mark
    credit: float = _FIRST_CREDIT  # what may be spent before the next audit
    falling_is_failure: bool = False  # ending early is a failure here, not a goal
    has_seen_bonus: bool | None = None  # for survival; None until an episode has a return


class Truncation:
    """Episodes are cut where the probes' ranking is already settled. Now and then full ones audit that choice."""

    def __init__(self, horizon: int, length: int | str, bonus: str) -> None:
        self._horizon = horizon
        self._bonus = bonus
        marks = (round(horizon / _MARK_RATIO**power) for power in range(_MARKS, 0, -1))
        self._marks = [mark for mark in marks if mark >= _SHORTEST_CUT]
        self._adapts = length == "auto" and bool(self._marks)
        first = max(_SHORTEST_FIRST, round(horizon * _FIRST_SHARE)) if self._adapts else horizon
        self.state = TruncationState(length if isinstance(length, int) else first)

    def next_length(self) -> int:
        """Return the most steps in the next update's episodes."""
        return self._horizon if self._adapts and self.state.credit <= 0 else self.state.length

    def returns(self, episodes: Sequence[Episode]) -> Array:
        """Return the returns that training sees, with NaN for an episode that failed."""
        totals = np.array([episode.total for episode in episodes])
        return totals - [episode.survival for episode in episodes] if self._removes_bonus(episodes) else totals

    def objective(self, episodes: Sequence[Episode], length: int) -> str:
        """Return a name for what the returns of these episodes measure."""
        good = [episode for episode in episodes if not episode.failure]
        steps = length if any(episode.ended == "cut" for episode in good) else self._horizon
        return f"{steps} steps without bonus" if self._removes_bonus(episodes) else f"{steps} steps"

    def learn(self, episodes: Sequence[Episode], length: int) -> None:
        """Move the cut, from an update whose episodes had at most `length` steps."""
        played = len(episodes)
        episodes = [episode for episode in episodes if not episode.failure]
        if episodes:
            self.state.has_seen_bonus = self.state.has_seen_bonus or any(episode.survival for episode in episodes)
        if not self._adapts or not episodes:
            return
        lengths = [len(episode.rewards) for episode in episodes]
        cost = sum(lengths) / (played * self._horizon)
        totals = np.clip([episode.total for episode in episodes], -LARGEST, LARGEST)
        ran_on = np.array([episode.ended != "terminated" for episode in episodes])
        if ran_on.any() and not ran_on.all():
            self.state.falling_is_failure = bool(totals[ran_on].mean() > totals[~ran_on].mean())
        if length == self._horizon:
            self._audit(episodes, totals)
            self.state.credit = _CREDIT_PER_AUDIT * cost if self.state.length < self._horizon else 0.0
            return
        self.state.credit -= cost
        # A policy that falls just after the cut would look as good as one that goes on.
        if (ran_on & (totals == totals.max())).mean() > 0.5 or (
            self.state.falling_is_failure and median(lengths) > _NEAR_THE_CUT * length
        ):
            self.state.length = min(self._horizon, 2 * self.state.length)

    def _removes_bonus(self, episodes: Sequence[Episode]) -> bool:
        """Return whether to remove the survival bonus.

        It stays if all other rewards are penalties, since ending early would then pay.
        """
        if self._bonus == "keep" or not any(episode.survival for episode in episodes):
            return False
        return self._bonus == "remove" or any(
            each.total - each.survival > _ROUNDING_OF_BONUS * abs(each.survival) for each in episodes
        )

    def _audit(self, episodes: Sequence[Episode], totals: Array) -> None:
        early = [
            np.clip([episode.rewards[:mark].sum() for episode in episodes], -LARGEST, LARGEST) for mark in self._marks
        ]
        seen = np.array([_agreement(returns, totals) for returns in early])
        self.state.agreement = seen if self.state.agreement is None else (self.state.agreement + seen) / 2
        fitting = [
            mark for mark, each in zip(self._marks, self.state.agreement, strict=True) if each >= _ENOUGH_AGREEMENT
        ]
        shortest = min(fitting, default=self._horizon)
        if self.state.length not in fitting or _CLEARLY_SHORTER * shortest <= self.state.length:
            wanted = min(shortest, _MARK_RATIO * self.state.length)  # one audit is noisy, so it lengthens slowly
            self.state.length = min([*self._marks, self._horizon], key=lambda mark: abs(mark - wanted))


def _agreement(first: Array, second: Array) -> float:
    """Return the correlation of two rankings, in which the worse half counts as tied."""
    ranks = [
        np.searchsorted(np.sort(each), each) + np.searchsorted(np.sort(each), each, "right") for each in (first, second)
    ]
    a, b = (top - top.mean() for top in np.maximum(ranks, len(first)))
    scale = float(np.linalg.norm(a) * np.linalg.norm(b))
    return float(a @ b) / scale if scale else 0.0
