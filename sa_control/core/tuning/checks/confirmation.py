"""The test of whether a policy has reached the target."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from sa_control.core.common.paired import Scores
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.common.state import State
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.tuning.budget import Budget
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.task import Task
from sa_control.core.tuning.whole_episodes import whole_episodes

_CONFIRMING_ERRORS = 3  # standard errors above the target, since the test is tried again and again
_FEWEST_EPISODES = 8  # episodes, for a standard error to mean something
_LONGEST_ROUND = 16  # episodes between two decisions; the first rounds double up to this
_MOST_TIMES_USUAL = 4  # times the usual episodes, after which a policy that stays borderline is refused
_LONGEST_WAIT = 8  # times the cost of a refused confirmation, that tuning goes on before the next


@dataclass
class ConfirmationState(State):
    """The test that is under way, and what the earlier ones cost."""

    scores: Scores
    candidate: Candidate | None = None
    decides_at: int = 0  # seeds
    drawn: int = 0
    not_before: int = 0  # training steps
    spent: int = 0
    refusals: int = 0
    confirmed: float = -math.inf  # the highest target that has been confirmed


class Confirmation(Part):
    """Compares a policy with the target on fresh episodes, in rounds, and gives up early on one that is short."""

    key = "confirmation"
    state: ConfirmationState

    def __init__(self, task: Task, budget: Budget, usual_seeds: int, rare_loss: Callable[[], float]) -> None:
        self._rare_loss = rare_loss
        self._budget = budget
        self._goal = task.goal
        self._seeds = Stream(task.seed, Purpose.CONFIRMATION)
        self._task = task
        self._usual_seeds = usual_seeds
        self._width = min(task.description.width, usual_seeds)  # that many episodes take no longer than one
        self.state = ConfirmationState(self._goal.scores())

    def consider(self, candidate: Candidate, training_steps: int) -> None:
        """Open a test of the candidate, unless one is open or the last was refused too recently."""
        state = self.state
        if state.candidate is None and training_steps >= state.not_before:
            state.candidate = candidate
            state.scores = self._goal.scores()
            state.spent = 0
            state.decides_at = max(2, self._width)

    def next_episodes(self) -> int:
        """Return the episodes of the next round, or 0 if no test is open."""
        state = self.state
        return 0 if state.candidate is None else (state.decides_at - state.scores.seeds) * len(self._goal.variants)

    def advance(self, training_steps: int, return_of_a_fall: float) -> Candidate | None:
        """Play the next round, and return the candidate once it is confirmed."""
        state = self.state
        budget = self._budget
        candidate = self.state.candidate
        before = self._budget.state.steps
        assert candidate is not None
        seeds = self._seeds.seeds(state.drawn, state.decides_at - state.scores.seeds)
        by_variant = whole_episodes(budget, self._task.capped, "the target's confirmation", candidate, seeds)
        state.scores = state.scores.joined(self._goal.scores(by_variant))
        state.drawn = state.drawn + len(seeds)
        state.spent = state.spent + budget.state.steps - before
        target = self._task.aim(budget.state).target
        comparison = self._goal.compare_with_target(state.scores, target, max(0.0, self._rare_loss()))
        played = state.scores.seeds
        margin = comparison.gain
        error = comparison.standard_error
        missing = self._enough_seeds(margin, return_of_a_fall) - played
        if missing <= 0 and margin >= _errors_to_confirm(played) * error:
            state.candidate = None
            state.confirmed = target
            return candidate
        # Go on only if the lead seen so far could become certain within the most episodes allowed.
        most = _MOST_TIMES_USUAL * self._usual_seeds
        hopeful_margin = margin + error if played < _LONGEST_ROUND else margin
        if played < most and hopeful_margin >= _CONFIRMING_ERRORS * error * math.sqrt(played / most):
            doubling = min(_LONGEST_ROUND, played)
            state.decides_at += max(self._width, min(doubling, missing) if missing > 0 else doubling)
        else:
            state.candidate = None
            state.refusals += 1
            state.not_before = training_steps + state.spent * min(_LONGEST_WAIT, state.refusals)
        return None

    def _enough_seeds(self, margin: float, return_of_a_fall: float) -> int:
        """Return the seeds needed.

        A few seeds can miss a rare failure, so few are enough only if the lead over the target could absorb one.
        """
        if margin <= 0:
            return self._usual_seeds
        returns = self._goal.returns(self.state.scores)
        loss_in_a_fall = max(float(returns.max() - returns.min()), float(returns.mean()) - return_of_a_fall)
        seeds_to_pay_for_it = max(_FEWEST_EPISODES, loss_in_a_fall / margin)
        return math.ceil(min(self._usual_seeds, seeds_to_pay_for_it))


def _errors_to_confirm(seeds: int) -> float:
    """Return the lead that is as sure as `_CONFIRMING_ERRORS`, by Student's t: few seeds can hide the spread."""
    # Wallace's (1959) approximation, so that a plain run need not import SciPy.
    freedom = seeds - 1
    normal = _CONFIRMING_ERRORS * (8 * freedom + 3) / (8 * freedom + 1)
    return math.sqrt(freedom * math.expm1(normal**2 / freedom))
