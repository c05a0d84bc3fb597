"""A policy's score on seeds that have not served to tune, on no more episodes than it needs."""

from __future__ import annotations

from sa_control.core.common.paired import error_of_mean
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
_MOST_SEEDS = 10_000  # for a close race, or for rare losses; they meet 50 that come once in 200 episodes


def most_seeds(bench: Workbench, tuning_episodes: float) -> int:
    """Return the most seeds of a final score that follows so many episodes of tuning."""
    affordable = _SHARE_FOR_SCORE * tuning_episodes / len(bench.task.goal.variants)
    return bench.task.settings.score_episodes or int(max(FIRST_SEEDS, min(_MOST_SEEDS, affordable)))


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
        self._first_seed = 0
        self._rare_loss = bench.training.search.rare_loss()
        self._bad_seed = self._rare_loss or bench.progress.cost_of_a_bad_seed()
        self._seeds_differ = bool(bench.budget.state.seeds_differ or self._bad_seed)
        self.most = most_seeds(bench, bench.budget.state.episodes)
        by_length = max(_USUAL_SCORE_SEEDS, _MOST_SCORE_STEPS / bench.progress.state.episode_length)
        self._most_for_precision = self.most if self._rare_loss else int(min(self.most, MOST_CHECK_SEEDS, by_length))
        # Only a new copy's episode can be replayed, since an environment may change with use.
        self._for_a_fingerprint = {"fresh_copies": True} if _outlasts_the_fingerprint(bench) else {}

    def score(self, candidate: Candidate, seeds: int | None = None) -> FinalScore:
        """Score a policy on that many seeds, or on as many as the user has asked for, or as the precision needs."""
        wanted = seeds or self._bench.task.settings.score_episodes
        first_seeds = self._seeds.seeds(self._first_seed, min(FIRST_SEEDS, wanted or FIRST_SEEDS))
        by_variant = self._play(candidate, first_seeds, trace=True, **self._for_a_fingerprint)
        repeats = all(len(own) > 1 and own[0].repeats(own[1]) for own in by_variant)
        is_exact = repeats and not self._seeds_differ
        first_episodes = [own[0] for own in by_variant]
        score = FinalScore(candidate, self._goal.scores(by_variant), first_episodes, is_exact, self._rare_loss)
        while (enough := wanted or self._enough(score)) > score.scores.seeds:
            score = self.extended(score, enough)
        if not self._for_a_fingerprint:
            return score
        fingerprint = Fingerprint.of(first_seeds[0], by_variant[0][0], self._goal.info_specs, is_certain=False)
        return score._replace(fingerprint=fingerprint)

    def extended(self, score: FinalScore, seeds: int) -> FinalScore:
        """Return a score on at least that many seeds."""
        scores = score.scores
        if seeds <= scores.seeds:
            return score
        more = self._play(score.candidate, self._seeds.seeds(self._first_seed + scores.seeds, seeds - scores.seeds))
        return score._replace(scores=scores.joined(self._goal.scores(more)))

    def renew_seeds(self) -> None:
        """Go on with other seeds, since those so far have decided a choice, and would flatter it."""
        self._first_seed += _MOST_SEEDS + (self._bench.task.settings.score_episodes or 0)

    def _play(self, candidate: Candidate, seeds: list[int], **more: bool) -> list[list[Episode]]:
        return whole_episodes(self._bench.budget, self._bench.task.capped, _OCCASION, candidate, seeds, **more)

    def _enough(self, score: FinalScore) -> int:
        seeds = score.scores.seeds
        returns = self._goal.returns(score.scores)
        is_rough = error_of_mean(returns, self._bad_seed) > _PRECISION * abs(returns.mean())
        if score.is_exact or (seeds >= _USUAL_SCORE_SEEDS and not is_rough):
            return seeds
        return min(self._most_for_precision, max(_USUAL_SCORE_SEEDS, 2 * seeds, self._bench.task.description.width))
