"""Which policy to hand over, and whether it has reached the target. Nothing here feeds back into the iterates."""

from __future__ import annotations

import math
from statistics import fmean
from typing import Any

import numpy as np

from sa_control.common.arrays import standard_error
from sa_control.common.seeds import Purpose, Stream
from sa_control.common.state import Stateful
from sa_control.tuning.measuring import Candidate, Meter, worst_for_failures

_SHARE = 0.05  # of the training steps, for contests
_FEWEST, _MOST = 3, 100
_LONGEST_WAIT = 8  # times the cost of a refused confirmation, before the next
_PLACE = "a check of the policy"


class Selection(Stateful):
    """Now and then the iterate meets the best policy so far, both on the same seeds."""

    saved = ("best", "best_returns", "behind", "spent", "next_contest")

    def __init__(self, meter: Meter, seed: int, start: Candidate | None) -> None:
        self._meter, self._seeds = meter, Stream(seed, Purpose.SELECTION)
        self.best: Any = start
        self.best_returns: list[float] = []
        self.behind = False  # the iterate clearly lost its last contest
        self.spent = 0
        self.next_contest = 0.0

    def choose(self, current: Candidate) -> Candidate:
        return Candidate(*self.best) if self.behind else current

    def crown(self, candidate: Candidate) -> None:
        self.best, self.best_returns, self.behind = candidate, [], True

    def fall_back(self, if_no_best: Candidate | None) -> None:
        """The search has restarted, so its iterate is no good for now."""
        self.best, self.behind = self.best or if_no_best, True

    def score_start(self) -> None:
        self.best_returns = self._meter.returns(_PLACE, Candidate(*self.best), self._seeds.seeds(0, _FEWEST))

    def cost(self, episodes: int) -> int:
        return episodes + (self.best is not None) * max(0, episodes - len(self.best_returns))

    def due(self, training_steps: int, episode_length: float) -> int:
        """How many episodes the iterate has earned, or 0."""
        earned = (_SHARE * training_steps - self.spent) / episode_length
        episodes = min(_MOST, int(min(earned, (earned + len(self.best_returns)) / 2) if self.best else earned))
        return episodes if training_steps >= self.next_contest and episodes >= _FEWEST else 0

    def contest(self, current: Candidate, episodes: int, training_steps: int) -> None:
        before, seeds = self._meter.steps, self._seeds.seeds(0, episodes)
        returns = self._meter.returns(_PLACE, current, seeds)
        lead = np.zeros(episodes)
        if self.best is not None:
            unseen = seeds[len(self.best_returns) :]
            self.best_returns = self.best_returns + self._meter.returns(_PLACE, Candidate(*self.best), unseen)
            both = np.clip(worst_for_failures(returns + self.best_returns[:episodes]), -1e150, 1e150)
            lead = both[:episodes] - both[episodes:]
            if more_failures := returns.count(-math.inf) - self.best_returns[:episodes].count(-math.inf):
                lead = np.full(episodes, -float(more_failures))
        if lead.mean() >= 0:
            self.best, self.best_returns = current, returns
        self.behind = bool(lead.mean() + 2 * standard_error(lead) < 0)
        self.spent += self._meter.steps - before
        self.next_contest = 1.2 * training_steps

    def last_contest(self, current: Candidate, training_steps: int, episode_length: float, room: float) -> Candidate:
        """The policy to hand over. `room` is how many episodes the budget has left."""
        if self.best is None:
            return current
        episodes = min(_MOST, max(_FEWEST, len(self.best_returns), int(_SHARE * training_steps / episode_length / 2)))
        while episodes and self.cost(episodes) > room:
            episodes -= 1
        if not episodes:
            return self.choose(current)
        self.contest(current, episodes, training_steps)
        return Candidate(*self.best)


class Confirmation(Stateful):
    """A sequential test on fresh episodes, which gives up early on a policy that is short."""

    saved = ("candidate", "returns", "drawn", "not_before", "spent", "refusals", "confirmed")

    def __init__(self, meter: Meter, seed: int, target: float, rugged: bool) -> None:
        self._meter, self._seeds, self._target = meter, Stream(seed, Purpose.CONFIRMATION), target
        self._fewest = 64 if rugged else 16  # a network may fall over in one episode of twenty
        self.candidate: Any = None
        self.returns: list[float] = []
        self.drawn = self.not_before = self.spent = self.refusals = 0
        self.confirmed = -math.inf  # the highest target that has been confirmed

    @property
    def reached(self) -> bool:
        return self.confirmed >= self._target

    def consider(self, candidate: Candidate, training_steps: int) -> None:
        if self.candidate is None and training_steps >= self.not_before:
            self.candidate, self.returns, self.spent = candidate, [], 0

    def next_episodes(self) -> int:
        return 0 if self.candidate is None else min(16, max(2, len(self.returns)))

    def advance(self, training_steps: int) -> Candidate | None:
        """Play the next few episodes. Returns the candidate once it is confirmed."""
        before, count, candidate = self._meter.steps, self.next_episodes(), Candidate(*self.candidate)
        seeds = self._seeds.seeds(self.drawn, count)
        self.returns = self.returns + self._meter.returns("the target's confirmation", candidate, seeds)
        self.drawn, self.spent = self.drawn + count, self.spent + self._meter.steps - before
        returns = worst_for_failures(self.returns)
        margin, error, played = fmean(returns) - self._target, standard_error(returns), len(returns)
        if played >= self._fewest and margin >= 3 * error:
            self.candidate, self.confirmed = None, self._target
            return candidate
        # Go on only while the margin seen so far could be made certain within the most episodes allowed.
        most = 4 * self._fewest
        if played >= most or not margin + error * (played < 16) >= 3 * error * math.sqrt(played / most):
            self.candidate, self.refusals = None, self.refusals + 1
            self.not_before = training_steps + self.spent * min(_LONGEST_WAIT, self.refusals)
        return None
