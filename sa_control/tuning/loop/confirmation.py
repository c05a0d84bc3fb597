"""Whether a policy has reached the target."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from sa_control.common.arrays import Array, standard_error
from sa_control.common.seeds import Purpose, Stream
from sa_control.common.state import State
from sa_control.policies.parameterisation import Candidate
from sa_control.tuning.loop.budget import Room
from sa_control.tuning.loop.goal import Scores
from sa_control.tuning.loop.meter import Meter

_CERTAINTY = 3  # standard errors above the target
_FEWEST = 8  # episodes, for a standard error to mean something
_LONGEST_ROUND = 16  # episodes between two decisions; the first rounds double up to this
_PATIENCE = 4  # times the fewest episodes, before a policy that stays borderline is refused
_LONGEST_WAIT = 8  # times the cost of a refused confirmation, before the next
_OCCASION = "the target's confirmation"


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


class Confirmation:
    """A sequential test on fresh episodes, which gives up early on a policy that is short."""

    def __init__(
        self, meter: Meter, seed: int, target: float, fewest: int, width: int, worst_probe: Callable[[], float]
    ) -> None:
        """`width` episodes take no longer than one, and `worst_probe()` is what a fall may score."""
        self._worst_probe = worst_probe
        self._meter, self._goal, self._seeds = meter, meter.goal, Stream(seed, Purpose.CONFIRMATION)
        self._target, self._fewest, self._width = target, fewest, min(width, fewest)
        self.state = ConfirmationState(self._goal.no_scores())

    @property
    def reached(self) -> bool:
        """Whether this run's target has been confirmed."""
        return self.state.confirmed >= self._target

    def consider(self, candidate: Candidate, training_steps: int) -> None:
        """Open a test of the candidate, unless one is open or the last was refused too recently."""
        state = self.state
        if state.candidate is None and training_steps >= state.not_before:
            state.candidate, state.scores, state.spent = candidate, self._goal.no_scores(), 0
            state.decides_at = max(2, self._width)

    def next_episodes(self) -> int:
        """Until the next decision, or 0 if no test is open."""
        state = self.state
        return 0 if state.candidate is None else (state.decides_at - state.scores.seeds) * len(self._goal.variants)

    def advance(self, training_steps: int, room: Room) -> Candidate | None:
        """Play the next few episodes. Returns the candidate once it is confirmed."""
        state, meter, candidate = self.state, self._meter, self.state.candidate
        assert candidate is not None
        before = meter.state.steps
        count = min(state.decides_at - state.scores.seeds, room.seeds(len(self._goal.variants), meter.horizon))
        state.scores = state.scores.joined(meter.scores(_OCCASION, candidate, self._seeds.seeds(state.drawn, count)))
        state.drawn, state.spent = state.drawn + count, state.spent + meter.state.steps - before
        if state.scores.seeds < state.decides_at:
            return None
        verdict = self._verdict(state.scores)
        if verdict is None:
            wanting = self._enough(self._goal.returns(state.scores)) - state.decides_at
            usual = min(_LONGEST_ROUND, state.decides_at)
            state.decides_at += max(self._width, min(usual, wanting) if wanting > 0 else usual)
            return None
        state.candidate = None
        if verdict:
            state.confirmed = self._target
            return candidate
        state.refusals += 1
        state.not_before = training_steps + state.spent * min(_LONGEST_WAIT, state.refusals)
        return None

    def _enough(self, returns: Array) -> int:
        """The fewest episodes. A rare fall would not show in their spread, unless the margin could pay for one."""
        spread, margin = float(returns.max() - returns.min()), float(returns.mean()) - self._target
        stake = max(spread, float(returns.mean()) - self._worst_probe())
        return (
            min(self._fewest, max(_FEWEST, math.ceil(min(stake / margin, self._fewest))))
            if margin > 0
            else self._fewest
        )

    def _verdict(self, scores: Scores) -> bool | None:
        """None while more episodes could still decide it."""
        if self._goal.violation(scores):
            return False
        returns, played, most = self._goal.returns(scores), scores.seeds, _PATIENCE * self._fewest
        margin, error = float(returns.mean()) - self._target, standard_error(returns)
        if margin >= _CERTAINTY * error and played >= self._enough(returns):
            return True
        # Go on only while the margin seen so far could be made certain within the most episodes allowed.
        slack = error if played < _LONGEST_ROUND else 0.0
        return None if played < most and margin + slack >= _CERTAINTY * error * math.sqrt(played / most) else False
