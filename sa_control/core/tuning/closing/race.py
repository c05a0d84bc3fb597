"""The last choice between the tuned policy and its rivals, on as many seeds as it takes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sa_control.core.common.paired import Criterion
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.tuning.closing.final_score import Scorer
from sa_control.core.tuning.score import FinalScore

_FIRST_SEEDS = 3  # of a rival, for a standard error to exist; most have clearly lost by then
_DECISIVE = 3.0  # standard errors, since a race is looked at again and again
_LEAD_OF_A_RIVAL = 0.5  # standard errors; with less, the evidence of all the tuning decides


class Race(NamedTuple):
    """How a race has ended."""

    winner: FinalScore
    losers: list[FinalScore]
    was_close: bool  # so luck on these seeds may have decided it


def race(scorer: Scorer, criterion: Criterion, favourite: Candidate, rivals: list[Candidate]) -> Race:
    """Let each rival in turn meet the leader on more and more seeds, until one is clearly ahead or they run out."""
    leader = scorer.score(favourite)
    losers = []
    was_close = False
    for candidate in rivals:
        rival = scorer.score(candidate, min(_FIRST_SEEDS, leader.scores.seeds))
        while True:
            seeds = rival.scores.seeds
            comparison = criterion.compare(rival.scores, leader.scores, _loss_to_allow_for(criterion, leader, seeds))
            is_clear = abs(comparison.gain) >= _DECISIVE * comparison.standard_error
            if seeds >= scorer.most or (is_clear and (comparison.gain < 0 or seeds >= leader.scores.seeds)):
                break
            rival = scorer.extended(rival, min(2 * seeds, leader.scores.seeds if is_clear else scorer.most))
            leader = scorer.extended(leader, rival.scores.seeds)
        was_close |= not is_clear
        # A leader that breaks a spec has neighbours that may keep it, and they come before any rival.
        if not criterion.violation(leader.scores) and beats(criterion, rival, leader):
            leader, rival = rival, leader
        losers.append(rival)
    return Race(leader, losers, was_close)


def beats(criterion: Criterion, rival: FinalScore, leader: FinalScore) -> bool:
    """Return whether the rival is to lead. The search has weighed far more rare losses than a race can meet."""
    comparison = criterion.compare(rival.scores, leader.scores, leader.rare_loss)
    return comparison.is_clear_win() if leader.rare_loss else comparison.is_clear_win(_LEAD_OF_A_RIVAL)


def _loss_to_allow_for(criterion: Criterion, leader: FinalScore, seeds: int) -> float:
    """Return the largest loss that the first seeds may have missed: the search's, or one on the later seeds."""
    returns = criterion.returns(leader.scores)
    if not np.isfinite(returns).all():
        return leader.rare_loss
    return max(abs(leader.rare_loss), float(returns[:seeds].min() - returns.min()))
