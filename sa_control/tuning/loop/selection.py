"""Which policy to hand over. Only the margins of specs feed back from here into the iterates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from sa_control.common.arrays import Array, clearly_positive
from sa_control.common.seeds import Purpose, Stream
from sa_control.common.state import State
from sa_control.policies.parameterisation import Candidate
from sa_control.tuning.loop.budget import Room
from sa_control.tuning.loop.goal import Scores
from sa_control.tuning.loop.meter import Meter

FEWEST_SEEDS, _MOST_SEEDS = 3, 100  # in a contest
_SHARE = 0.05  # of the training steps, for contests
_SPACING = 1.2  # the training steps grow by this factor between contests
_WORTHWHILE = 0.005  # of the return: a smaller gain is no reason to go on
_IDLE_COMPARISONS, _IDLE_SHARE = 3, 0.5  # without a gain, and the share of the run that they must span, for a plateau
_OCCASION = "a check of the policy"


class OpenComparison(NamedTuple):
    """One that is under way. It is played in pieces, so that a budget can end it."""

    challenger: Candidate
    scores: Scores
    seeds: int


@dataclass
class SelectionState(State):
    """The best policy so far, and its scores on the contests' seeds."""

    best: Candidate | None
    best_scores: Scores
    behind: bool = False  # the iterate clearly lost its last contest
    spent: int = 0  # steps
    next_comparison: float = 0.0  # training steps
    comparison: OpenComparison | None = None
    challenger_scores: Scores | None = None  # the latest challenger's, until they are taken
    gain: float = 0.0  # of the best policy, since the latest that mattered
    gained_at: int = 0  # the episodes so far, at that time
    idle_comparisons: int = 0  # since then


class Selection:
    """Now and then the iterate meets the best policy so far, both on the same seeds."""

    def __init__(self, meter: Meter, seed: int, start: Candidate | None) -> None:
        self._meter, self._goal, self._seeds = meter, meter.goal, Stream(seed, Purpose.SELECTION)
        self.state = SelectionState(start, self._goal.no_scores())

    def choose(self, current: Candidate) -> Candidate:
        """The iterate, unless it has clearly lost."""
        return self.state.best if self.state.behind and self.state.best else current

    def prefer(self, candidate: Candidate) -> None:
        """Hand this one over, until the iterate wins a contest against it."""
        self.state.best, self.state.best_scores, self.state.behind = candidate, self._goal.no_scores(), True

    def fall_back(self, if_no_best: Candidate) -> None:
        """The search has restarted, so its iterate is no good for now."""
        self.state.best, self.state.behind = self.state.best or if_no_best, True

    def score_best(self, seeds: int) -> Scores:
        """Play the best policy until it has that many seeds."""
        state = self.state
        if state.best is not None and (more := seeds - state.best_scores.seeds) > 0:
            unseen = self._seeds.seeds(state.best_scores.seeds, more)
            state.best_scores = state.best_scores.joined(self._meter.scores(_OCCASION, state.best, unseen))
        return state.best_scores.first(seeds)

    def episodes_for(self, seeds: int) -> int:
        """What a contest on that many seeds would take."""
        unseen = 0 if self.state.best is None else max(0, seeds - self.state.best_scores.seeds)
        return (seeds + unseen) * len(self._goal.variants)

    def episode_length(self, of_iterate: float) -> float:
        """To plan with: the longer of the two policies'."""
        lengths = self.state.best_scores.lengths
        return max(of_iterate, float(lengths.mean())) if lengths.size else of_iterate

    def due(self, training_steps: int, episode_length: float) -> int:
        """On how many seeds the iterate has earned a contest, or 0."""
        state = self.state
        earned = (
            (_SHARE * training_steps - state.spent) / self.episode_length(episode_length) / len(self._goal.variants)
        )
        if state.best is not None:  # which must play the seeds that it has not seen
            earned = min(earned, (earned + state.best_scores.seeds) / 2)
        seeds = min(_MOST_SEEDS, int(earned))
        return seeds if training_steps >= state.next_comparison and seeds >= FEWEST_SEEDS else 0

    def begin(self, challenger: Candidate, seeds: int, training_steps: int) -> None:
        """Open a contest, for `advance` to play."""
        self.state.comparison = OpenComparison(challenger, self._goal.no_scores(), seeds)
        self.state.next_comparison = _SPACING * training_steps

    def advance(self, room: Room) -> None:
        """Play as much of the open contest as is sure to fit, and at least one seed. Decide it when it is complete."""
        state, before = self.state, self._meter.state.steps
        assert state.comparison is not None
        challenger, scores, seeds = state.comparison
        more = min(seeds - scores.seeds, room.seeds(2 * len(self._goal.variants), self._meter.horizon))
        scores = scores.joined(self._meter.scores(_OCCASION, challenger, self._seeds.seeds(scores.seeds, more)))
        self.score_best(scores.seeds)
        state.comparison = OpenComparison(challenger, scores, seeds)
        state.spent += self._meter.state.steps - before
        if scores.seeds == seeds:
            self._decide()

    def last_comparison(self, current: Candidate, training_steps: int, episode_length: float, room: Room) -> Candidate:
        """The policy to hand over, after a contest on what is left of the budget."""
        state, meter = self.state, self._meter.state
        if state.best is None:
            return current
        usual = int(_SHARE * training_steps / self.episode_length(episode_length) / 2)
        seeds = _MOST_SEEDS if room.steps < room.episodes * self._meter.horizon else max(FEWEST_SEEDS, usual)
        seeds = min(_MOST_SEEDS, seeds)
        while seeds and self.episodes_for(seeds) > room.episodes:
            seeds -= 1
        if not seeds or room.steps <= 0:
            return self.choose(current)
        self.begin(current, seeds, training_steps)
        last_step = meter.steps + room.steps
        while state.comparison is not None and meter.steps < last_step:
            self.advance(Room(last_step - meter.steps, room.episodes))
        if state.comparison is not None:
            self._decide()
        return state.best

    def take_challenger_scores(self) -> Scores | None:
        """With specs, the iterate's scores in a contest that has just ended. They show how far seeds differ."""
        challenger_scores, self.state.challenger_scores = self.state.challenger_scores, None
        return challenger_scores

    def has_plateaued(self) -> bool:
        """Whether the contests have long found no gain that matters."""
        idle = self._meter.state.episodes - self.state.gained_at
        return self.state.idle_comparisons >= _IDLE_COMPARISONS and idle >= _IDLE_SHARE * self._meter.state.episodes

    def _note_gain(self, scores: Scores, lead: Array | None) -> None:
        state = self.state
        state.gain += math.inf if lead is None else max(0.0, float(lead.mean()))
        state.idle_comparisons += 1
        is_safer = self._goal.violation(scores) < self._goal.violation(state.best_scores.first(scores.seeds))
        if is_safer or state.gain > _WORTHWHILE * abs(self._goal.returns(scores).mean()):
            state.gain, state.gained_at, state.idle_comparisons = 0.0, self._meter.state.episodes, 0

    def _decide(self) -> None:
        state = self.state
        assert state.comparison is not None
        (challenger, scores, _), state.comparison = state.comparison, None
        lead = None if state.best is None else self._goal.lead(scores, state.best_scores.first(scores.seeds))
        self._note_gain(scores, lead)
        state.challenger_scores = scores if self._goal.specs else None
        if lead is None or lead.mean() >= 0:
            state.best, state.best_scores = challenger, scores
        state.behind = lead is not None and clearly_positive(-lead)
