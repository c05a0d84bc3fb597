"""The owner of the best policy so far. Another takes its place only through a paired comparison."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sa_control.core.common.paired import PairedComparison, Scores
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.common.state import State, stored_as
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.tuning.budget import Budget, BudgetSpent
from sa_control.core.tuning.part import Part

FEWEST_CHECK_SEEDS = 3  # for a standard error to exist beside a mean
MOST_CHECK_SEEDS = 100  # more would hardly change a decision
_SHARE_FOR_CHECKS = 0.05  # of the training steps; checks teach the search nothing, so they must stay cheap
_CHECK_SPACING = 1.2  # the training steps grow by this factor between checks
_WORTHWHILE_GAIN = 0.005  # of the return: a smaller gain is no reason to go on
_IDLE_CHECKS = 3  # in a row without a gain, for a plateau; one or two may be chance
_IDLE_SHARE = 0.5  # of the run, that they must span, since a long search gains slowly
_OCCASION = "a check of the policy"


@stored_as(
    policy="best", scores="best_scores", leads_clearly="behind", next_check="next_contest", idle_checks="idle_contests"
)
@dataclass
class BestState(State):
    """The best policy so far, and its scores on the checks' seeds."""

    policy: Candidate | None
    scores: Scores
    leads_clearly: bool = False  # in its latest check
    was_close: bool = False  # that check, so more seeds might have decided otherwise
    spent: int = 0  # steps
    next_check: float = 0.0  # training steps
    gain: float = 0.0  # of the best policy, since the latest that mattered
    gained_at: int = 0  # the episodes so far, at that time
    idle_checks: int = 0  # since then
    early_checks: int = 0  # checks that are due without waiting for their share of the steps


class BestSoFar(Part):
    """In a check, now and then, the search's latest policy challenges the best so far on the same seeds."""

    key = "selection"
    state: BestState

    def __init__(self, budget: Budget, seed: int, start: Candidate | None, rare_loss: Callable[[], float]) -> None:
        self._rare_loss = rare_loss
        self._budget = budget
        self._goal = budget.goal
        self._seeds = Stream(seed, Purpose.SELECTION)
        self.state = BestState(start, self._goal.scores())

    def choose(self, challenger: Candidate) -> Candidate:
        """Return the policy to hand over without another check: the latest, unless it clearly lost the last check."""
        return self.state.policy if self.state.leads_clearly and self.state.policy else challenger

    def prefer(self, policy: Candidate) -> None:
        """Hand this policy over, until a challenger holds its own against it."""
        self.keep(policy)
        self.state.leads_clearly = True

    def keep(self, policy: Candidate) -> None:
        """Keep this policy for the next check, without handing it over until then."""
        if policy is not self.state.policy:
            self.state.scores = self._goal.scores()
            self.state.policy = policy
        self.state.leads_clearly = False

    def begin_with(self, policy: Candidate, training_steps: int) -> None:
        """Take a policy that may already be near the optimum.

        The checks that can show a plateau begin at these steps.
        """
        self.prefer(policy)
        self.state.leads_clearly = bool(self._goal.specs)  # which an iterate may break
        self.state.next_check = training_steps
        self.state.early_checks = _IDLE_CHECKS

    def forget_scores(self) -> None:
        """Drop the best policy's scores, since a constraint now judges differently.

        It is played anew when next challenged.
        """
        self.state.scores = self._goal.scores()

    def scores(self, seeds: int) -> Scores:
        """Return the best policy's scores on that many seeds, playing those that it has not seen."""
        state = self.state
        if state.policy is not None and (more := seeds - state.scores.seeds) > 0:
            state.scores = state.scores.joined(self._play(state.policy, state.scores.seeds, more))
        return state.scores.first(seeds)

    def episodes_for(self, seeds: int) -> int:
        """Return how many episodes a check on that many seeds would take."""
        unseen = 0 if self.state.policy is None else max(0, seeds - self.state.scores.seeds)
        return (seeds + unseen) * len(self._goal.variants)

    def episode_length(self, of_challenger: float) -> float:
        """Return the length to plan with, which is the longer of the two policies'."""
        lengths = self.state.scores.lengths
        return max(of_challenger, float(lengths.mean())) if lengths.size else of_challenger

    def due(self, training_steps: int, episode_length: float) -> int:
        """Return on how many seeds a check is due, or 0."""
        state = self.state
        steps_per_seed = self.episode_length(episode_length) * len(self._goal.variants)
        earned = (_SHARE_FOR_CHECKS * training_steps - state.spent) / steps_per_seed
        if state.policy is not None:  # which must play the seeds that it has not seen
            earned = min(earned, (earned + state.scores.seeds) / 2)
        seeds = FEWEST_CHECK_SEEDS if state.early_checks else min(MOST_CHECK_SEEDS, int(earned))
        is_earned = state.early_checks or earned >= max(FEWEST_CHECK_SEEDS, self._budget.dispatcher.runner.wave_size)
        return seeds if training_steps >= state.next_check and is_earned else 0

    def check(self, challenger: Candidate, seeds: int, training_steps: int) -> Scores:
        """Let a challenger meet the best policy, and return the challenger's scores."""
        before = self._budget.state.steps
        played = self._budget.state.episodes
        scores = self._play(challenger, 0, seeds)
        self._decide(challenger, scores)
        if self.state.early_checks:
            self.state.early_checks -= 1
        else:
            used = self._budget.state
            width = self._budget.dispatcher.runner.wave_size
            # In a batched simulator a few episodes take as long as a whole wave, so they are charged as one.
            self.state.spent += round((used.steps - before) * max(1, width / (used.episodes - played)))
        self.state.next_check = _CHECK_SPACING * training_steps
        return scores

    def last_check(self, challenger: Candidate, training_steps: int, episode_length: float) -> Candidate:
        """Return the policy to hand over, after a check on as many seeds as the rest of the budget holds."""
        budget = self._budget
        left = self._budget.left()
        scores = self._goal.scores()
        usual = max(
            FEWEST_CHECK_SEEDS, int(_SHARE_FOR_CHECKS * training_steps / self.episode_length(episode_length) / 2)
        )
        seeds = MOST_CHECK_SEEDS if left.steps < left.episodes * budget.horizon else min(MOST_CHECK_SEEDS, usual)
        while seeds and self.episodes_for(seeds) > left.episodes:
            seeds -= 1
        with contextlib.suppress(BudgetSpent):  # the seeds that both have finished then decide
            while scores.seeds < seeds:
                sure_to_fit = budget.left().steps / (2 * len(self._goal.variants) * budget.horizon)
                more = max(1, int(min(seeds - scores.seeds, sure_to_fit)))
                latest = self._play(challenger, scores.seeds, more)
                self.scores(scores.seeds + more)
                scores = scores.joined(latest)
        if not scores.seeds:
            return self.choose(challenger)
        return self._decide(challenger, scores)

    def ranked(self, policies: Sequence[Candidate]) -> list[Candidate]:
        """Return the policies with the best first, after a few episodes of each."""
        scores = [self._play(policy, 0, FEWEST_CHECK_SEEDS) for policy in policies]
        wins = [sum(self._goal.compare(own, other).gain > 0 for other in scores) for own in scores]
        return [policies[index] for index in sorted(range(len(policies)), key=lambda index: -wins[index])]

    def has_plateaued(self) -> bool:
        """Return whether the checks have long found no gain that matters."""
        episodes = self._budget.state.episodes
        state = self.state
        return state.idle_checks >= _IDLE_CHECKS and episodes - state.gained_at >= _IDLE_SHARE * episodes

    def _play(self, policy: Candidate, first: int, count: int) -> Scores:
        return self._budget.scores(_OCCASION, policy, self._seeds.seeds(first, count))

    def _decide(self, challenger: Candidate, scores: Scores) -> Candidate:
        """Return the winner, which is from now on the best so far. A tie goes to the challenger."""
        state = self.state
        rare_loss = self._rare_loss()
        comparison = PairedComparison(math.inf)
        if state.policy is not None:
            comparison = self._goal.compare(scores, self.scores(scores.seeds), rare_loss)
        gain = comparison.gain
        state.leads_clearly = gain < 0 and self._goal.compare(state.scores, scores, rare_loss).is_clear_win()
        state.was_close = gain != 0 and not (state.leads_clearly or comparison.is_clear_win())
        state.gain = state.gain + max(0.0, gain)
        state.idle_checks += 1
        if state.gain > _WORTHWHILE_GAIN * abs(self._goal.mean_return(scores)):
            state.gain = 0.0
            state.gained_at = self._budget.state.episodes
            state.idle_checks = 0
        # A few seeds favour the policy that is usually better, so rare losses leave the choice to the search.
        if state.policy is None or gain >= 0 or (rare_loss and not state.leads_clearly):
            state.policy = challenger
            state.scores = scores
        return state.policy
