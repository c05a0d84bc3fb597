"""A policy's score on seeds that served neither to tune nor to choose, on no more episodes than it needs."""

from __future__ import annotations

from typing import NamedTuple

from sa_control.common.arrays import standard_error
from sa_control.common.seeds import Purpose, Stream
from sa_control.policies.parameterisation import Candidate
from sa_control.rollout.episodes import Episode
from sa_control.tuning.loop.goal import Scores
from sa_control.tuning.run import Run

OCCASION = "the final score"
_PRECISION = 0.01  # the standard error that is enough, as a share of the mean
_FEWEST, _USUAL, _MOST = 2, 10, 100  # seeds; a rare fall shows only after several
_SHARE = 0.2  # of the episodes that tuning took, at most
_MOST_STEPS = 20_000  # beyond the usual seeds


class FinalScore(NamedTuple):
    """A policy with its scores, and with its first episode in each variant, traced."""

    candidate: Candidate
    scores: Scores
    first_episodes: list[Episode]
    is_exact: bool = False  # the seed makes no difference


class Scorer:
    """Every policy that it scores gets the same seeds."""

    def __init__(self, run: Run) -> None:
        self._run, self._goal, self._seeds = run, run.task.goal, Stream(run.task.seed, Purpose.SCORE)
        affordable = _SHARE * run.meter.state.episodes / len(self._goal.variants)
        by_length = max(_USUAL, _MOST_STEPS / run.training.state.progress.episode_length)
        self._most = int(max(_FEWEST, min(_MOST, affordable, by_length)))
        self._given = run.settings.score_episodes

    def score(self, candidate: Candidate, seeds: int | None = None) -> FinalScore:
        """On that many seeds, or on as many as the user has asked for, or as the precision needs."""
        wanted = seeds or self._given
        by_variant = self._run.meter.episodes_of(
            OCCASION, candidate, self._seeds.seeds(0, min(2, wanted or 2)), trace=True
        )
        scores = Scores.of(by_variant, len(self._goal.specs))
        is_exact = all(len(own) == 2 and own[0].repeats(own[1]) for own in by_variant)
        while more := (wanted or self._enough(scores, is_exact)) - scores.seeds:
            scores = scores.joined(self._run.meter.scores(OCCASION, candidate, self._seeds.seeds(scores.seeds, more)))
        return FinalScore(candidate, scores, [own[0] for own in by_variant], is_exact)

    def scores(self, candidate: Candidate, seeds: int) -> Scores:
        """On the first seeds, untraced."""
        return self._run.meter.scores(OCCASION, candidate, self._seeds.seeds(0, seeds))

    def _enough(self, scores: Scores, is_exact: bool) -> int:
        if is_exact:
            return scores.seeds
        returns = self._goal.returns(scores)
        if scores.seeds >= _USUAL and not standard_error(returns) > _PRECISION * abs(returns.mean()):
            return scores.seeds
        return min(self._most, max(_USUAL, 2 * scores.seeds, self._run.task.description.width))
