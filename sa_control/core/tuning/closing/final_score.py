"""A policy's score on seeds that have not served to tune, on no more episodes than it needs."""

from __future__ import annotations

from sa_control.core.common.arrays import standard_error
from sa_control.core.common.paired import Scores
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode
from sa_control.core.rollout.fingerprint import Fingerprint
from sa_control.core.tuning.checks.best import MOST_CHECK_SEEDS
from sa_control.core.tuning.score import FinalScore
from sa_control.core.tuning.whole_episodes import whole_episodes
from sa_control.core.tuning.workbench import Workbench

_OCCASION = "the final score"
_PRECISION = 0.01  # the standard error that is enough, as a share of the mean
FIRST_SEEDS = 2  # which show whether the seed matters
_USUAL_SCORE_SEEDS = 10  # since a rare fall shows only after several
_SHARE_FOR_SCORE = 0.2  # of the episodes that tuning took, at most, so that scoring never dominates
_MOST_SCORE_STEPS = 20_000  # beyond the usual seeds, so that long episodes do not make it slow


def most_seeds(bench: Workbench, tuning_episodes: float) -> int:
    """Return the most seeds of a final score that follows so many episodes of tuning."""
    affordable = _SHARE_FOR_SCORE * tuning_episodes / len(bench.task.goal.variants)
    return bench.task.settings.score_episodes or int(max(FIRST_SEEDS, min(MOST_CHECK_SEEDS, affordable)))


def _outlasts_the_fingerprint(bench: Workbench) -> bool:
    """Return whether the tuned policy's episodes last longer than the one in the run's fingerprint."""
    known = bench.calibration.state.fingerprints
    if not (known and bench.budget.dispatcher.runner.makes_new_copies):
        return False
    return bench.progress.state.episode_length > len(known[0].actions)


class Scorer:
    """Gives every policy that it scores the same seeds."""

    def __init__(self, bench: Workbench) -> None:
        self._bench = bench
        self._goal = bench.task.goal
        self._seeds = Stream(bench.task.seed, Purpose.SCORE)
        by_length = max(_USUAL_SCORE_SEEDS, _MOST_SCORE_STEPS / bench.progress.state.episode_length)
        self._most = int(min(most_seeds(bench, bench.budget.state.episodes), by_length))
        # Only a new copy's episode can be replayed, since an environment may change with use.
        self._for_a_fingerprint = {"fresh_copies": True} if _outlasts_the_fingerprint(bench) else {}

    def score(self, candidate: Candidate, seeds: int | None = None) -> FinalScore:
        """Score a policy on that many seeds, or on as many as the user has asked for, or as the precision needs."""
        wanted = seeds or self._bench.task.settings.score_episodes
        first_seeds = self._seeds.seeds(0, min(FIRST_SEEDS, wanted or FIRST_SEEDS))
        by_variant = self._play(candidate, first_seeds, trace=True, **self._for_a_fingerprint)
        scores = self._goal.scores(by_variant)
        is_exact = all(len(own) > 1 and own[0].repeats(own[1]) for own in by_variant)
        while more := (wanted or self._enough(scores, is_exact)) - scores.seeds:
            scores = scores.joined(self._goal.scores(self._play(candidate, self._seeds.seeds(scores.seeds, more))))
        score = FinalScore(candidate, scores, [own[0] for own in by_variant], is_exact)
        if not self._for_a_fingerprint:
            return score
        fingerprint = Fingerprint.of(first_seeds[0], by_variant[0][0], self._goal.info_specs, is_certain=False)
        return score._replace(fingerprint=fingerprint)

    def _play(self, candidate: Candidate, seeds: list[int], **more: bool) -> list[list[Episode]]:
        return whole_episodes(self._bench.budget, self._bench.task.capped, _OCCASION, candidate, seeds, **more)

    def _enough(self, scores: Scores, is_exact: bool) -> int:
        returns = self._goal.returns(scores)
        is_precise = scores.seeds >= _USUAL_SCORE_SEEDS and not standard_error(returns) > _PRECISION * abs(
            returns.mean()
        )
        if is_exact or is_precise:
            return scores.seeds
        return min(self._most, max(_USUAL_SCORE_SEEDS, 2 * scores.seeds, self._bench.task.description.width))
