"""The end of a run in a simulator: choose, score, and compare with the start. It leaves the state as it was."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sa_control.core.common.errors import counted
from sa_control.core.common.paired import describe_rare_losses
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.tuning.checks.best import FEWEST_CHECK_SEEDS
from sa_control.core.tuning.closing.final_score import Scorer, most_seeds
from sa_control.core.tuning.closing.race import beats, race
from sa_control.core.tuning.closing.sensitivity import most_checking_episodes, sensitivity
from sa_control.core.tuning.part import Detail
from sa_control.core.tuning.probes.penalty import MOST_FEASIBLE
from sa_control.core.tuning.referee import Handover, Stop
from sa_control.core.tuning.score import FinalScore, Inspection
from sa_control.core.tuning.workbench import Workbench

_MUCH_SHORTER = 0.5  # of the start's episodes; so short an episode may be a trip that the reward has made worthwhile
# Of the way from the start, to fall back on where all else breaks a spec. The small ones undo saturated actions.
_CAUTIOUS_SHARES = 0.9, 0.7, 0.4, 0.2, 0.1
# Beside the chosen policy's: those of the start and another rival, and after a close race the winner's and the start's.
_MORE_SCORES = 4
_MOST_CANDIDATES = 4 + MOST_FEASIBLE + len(_CAUTIOUS_SHARES)  # with the chosen, latest, best and earlier policy


class Finish:
    """Hands a policy over. What it plays after the choice is counted apart from the budget."""

    def __init__(self, bench: Workbench, inspections: Sequence[Inspection]) -> None:
        self._bench = bench
        self._task = bench.task
        self._goal = bench.task.goal
        self._budget = bench.budget
        self._best = bench.best
        self._inspections = inspections

    def hand_over(self, stop: Stop, earlier: Candidate | None, may_check: bool) -> Handover:
        """Return the policy with its score. If it `may_check`, what is left of the budget goes to a last check."""
        budget = self._budget
        score = start = None
        findings: dict[str, Any] = {}
        with self._undone():
            budget.state.restore(stop.used)
            chosen, rivals = self._choose(stop.reason, may_check)
            stop = stop._replace(used=budget.state.snapshot())
            scorer = Scorer(self._bench)
            with budget.without_limits():
                if self._task.settings.score_episodes != 0:
                    candidates = [chosen] if stop.reason == "target" else self._with_fallbacks(chosen)
                    score, start = self._score(scorer, candidates, rivals, earlier)
                    chosen = score.candidate
                    findings = self._of_start(start, score)
                ranges = sensitivity(self._bench, scorer, chosen, score)
            other_episodes = budget.seen().resets - budget.state.episodes

        warnings: list[str] = []
        for inspection in self._inspections:
            findings |= score.findings if score else inspection.findings_without_score()
            warnings += inspection.warnings_about(findings)
        if score is not None:
            warnings += self._warnings(score, start)
        notes = _notes(score, self._task.start(), stop.used.beyond_specs, other_episodes)
        return Handover(stop, chosen, score, start, findings | {"sensitivity": ranges}, notes, warnings)

    def what_is_counted_apart(self) -> list[str]:
        """Return a note on the episodes that the budget does not pay for, if there may be any."""
        dispatcher = self._budget.dispatcher
        kinds = []
        if episodes := self._most_episodes():
            has_margins = any(each.most_episodes() for each in self._inspections)
            purpose = "the final score and the margins" if has_margins else "the final score"
            kinds.append(f"at most {counted(episodes, 'episode')} for {purpose}")
        if self._budget.has_replayed or dispatcher.uses_workers or dispatcher.may_add_workers:
            kinds.append("a replay for each resume or worker")
        if self._bench.calibration.plays_beyond_the_test():
            kinds.append("the end of an episode that is recorded for replays")
        if self._task.capped:
            kinds.append("a longer episode if one reaches the cap, to find its end")
        if dispatcher.runner.wave_size > 1:
            kinds.append("the resets of sub-environments that wait")
        return [Detail(f"Counted apart from the budget: {'; '.join(kinds)}.")] if kinds else []

    def _most_episodes(self) -> int:
        """Return an upper bound on the episodes of `_score` and of the gains' ranges, which the user is told first."""
        task = self._task
        if task.settings.score_episodes == 0:
            return 0
        tuning_episodes = max(self._budget.state.episodes, min(task.limits.steps, task.limits.episodes))
        seeds_each = most_seeds(self._bench, tuning_episodes)
        seeds = seeds_each
        if self._goal.specs:
            seeds = _MOST_CANDIDATES * (FEWEST_CHECK_SEEDS + seeds_each) + 1  # one seed tests the specs' keys
        seeds += _MORE_SCORES * seeds_each
        inspected = 1 + (_MOST_CANDIDATES + 1 if self._goal.has_predictions else 1)  # with the start
        inspecting = inspected * sum(each.most_episodes() for each in self._inspections)
        return seeds * len(self._goal.variants) + inspecting + most_checking_episodes(self._bench, tuning_episodes)

    @contextlib.contextmanager
    def _undone(self) -> Iterator[None]:
        """Put back what the finish changes, so that a run which goes on is the same as one that had not stopped."""
        used = self._budget.state.snapshot()
        best = self._best.state.snapshot()
        try:
            yield
        finally:
            self._budget.state.restore(used)
            self._best.state.restore(best)

    def _choose(self, reason: str, may_check: bool) -> tuple[Candidate, list[Candidate]]:
        """Return the best policy that can be found within the budget, and any other that has not clearly lost."""
        training = self._bench.training
        latest = training.current()
        best = self._best.state.policy
        if reason in ("max_steps", "max_episodes") and may_check:
            chosen = self._best.last_check(latest, training.state.steps, self._bench.progress.state.episode_length)
            is_open = self._best.state.was_close
        else:
            chosen = best if reason == "plateau" and best else self._best.choose(latest)
            is_open = chosen is latest and reason != "target"
        return chosen, [latest if chosen is best else best] if best and is_open else []

    def _with_fallbacks(self, chosen: Candidate) -> list[Candidate]:
        """Return the policies to score in turn, until one keeps the specs.

        At a spec's edge the search's answer is as often outside as inside, so its feasible neighbours compete with it.
        """
        training = self._bench.training
        current = training.current()
        thetas = [self._task.parameterisation.theta(share * training.search.answer) for share in _CAUTIOUS_SHARES]
        cautious = [Candidate(theta, current.normaliser) for theta in thetas]
        best = [self._best.state.policy] if self._best.state.policy else []
        policies = _distinct([chosen, current, *training.state.penalty.feasible, *cautious, *best])
        return self._best.ranked(policies) if training.penalty.is_active else policies

    def _score(
        self, scorer: Scorer, candidates: list[Candidate], rivals: list[Candidate], earlier: Candidate | None
    ) -> tuple[FinalScore, FinalScore | None]:
        """Return the score of the policy to hand over, which may be the start, and the start's if somebody chose it."""
        start = self._start()
        first, losers, was_close = race(
            scorer, self._goal, candidates[0], _distinct([candidates[0], start, *rivals])[1:]
        )
        if was_close:
            scorer.renew_seeds()
            first = scorer.score(first.candidate)
            losers = []
        seeds = first.scores.seeds
        scored = [self._as_a_choice(first)]
        for candidate in _distinct([first.candidate, *candidates])[1:]:
            if not self._goal.violation(scored[-1].scores):
                break
            scored.append(self._as_a_choice(scorer.score(candidate, seeds)))
        if earlier is not None and self._goal.violation(scored[-1].scores):  # it may well have kept the specs
            score = self._as_a_choice(scorer.score(earlier, seeds))
            if not self._goal.violation(score.scores):
                scored.append(score)
        best = scored[self._goal.best_of([each.scores for each in scored], rare_loss=first.rare_loss)]
        is_shown = self._task.defaults.start_is_chosen
        if not (is_shown or self._goal.violation(best.scores)):
            return self._verified(best), None
        known = [each for each in (*scored, *losers) if _are_alike(each.candidate, start)]
        of_start = scorer.extended(known[0], seeds) if known else scorer.score(start, seeds)
        return self._verified(of_start if beats(self._goal, of_start, best) else best), of_start if is_shown else None

    def _of_start(self, start: FinalScore | None, score: FinalScore) -> dict[str, Any]:
        if start is None:
            return {}
        start = score if _are_alike(start.candidate, score.candidate) else start  # which has been inspected already
        return {name: value for each in self._inspections for name, value in each.of_start(start).items()}

    def _start(self) -> Candidate:
        """Return the start. A blank network takes the normaliser that has been learnt, for a later `init`."""
        start = self._task.start()
        is_chosen = self._task.defaults.start_is_chosen
        return start if is_chosen else start._replace(normaliser=self._bench.training.normaliser())

    def _as_a_choice(self, score: FinalScore) -> FinalScore:
        """Return the score, verified if a prediction would otherwise decide whether its policy is handed over."""
        return self._verified(score) if self._goal.has_predictions else score

    def _verified(self, score: FinalScore) -> FinalScore:
        if score.verified is not None:
            return score
        for inspection in self._inspections:
            score = inspection.inspect(score)
        return self._goal.verified(score, self._budget)

    def _warnings(self, score: FinalScore, start: FinalScore | None) -> list[str]:
        goal = self._goal
        broken = {row.spec for row in goal.spec_rows(score.scores) if not row.holds}
        of_broken = [each.warning_if_broken for each in goal.constraints if each.spec.text in broken]
        warnings = [each for each in dict.fromkeys(of_broken) if each]
        for variant, mean_return in goal.variant_returns(score.scores).items():
            if mean_return == -math.inf:
                warnings.append(
                    f"Every episode of the final score failed in the variant {variant!r}, so it has no return."
                )
        return warnings + (_ends_early(score, start) if start else [])


def _are_alike(first: Candidate, second: Candidate) -> bool:
    return np.array_equal(first.theta, second.theta)


def _distinct(policies: list[Candidate]) -> list[Candidate]:
    """Return the policies without those whose θ has come before."""
    return [each for at, each in enumerate(policies) if not any(_are_alike(each, other) for other in policies[:at])]


def _ends_early(score: FinalScore, start: FinalScore) -> list[str]:
    """Return a warning if the tuned policy's episodes are much shorter than the start's in some variant."""
    for after, before in zip(score.scores.lengths.mean(axis=0), start.scores.lengths.mean(axis=0), strict=True):
        if after < _MUCH_SHORTER * before:
            return [
                f"The tuned policy ends its episodes early: after {counted(round(after), 'step')}, where the "
                f"start took {before:,.0f}. If ending early is a failure, such as a trip, it must cost more "
                "than the steps that it saves."
            ]
    return []


def _notes(score: FinalScore | None, start: Candidate, beyond_specs: int, other_episodes: int) -> list[str]:
    notes = []
    if score and _are_alike(score.candidate, start):
        notes.append("Tuning found nothing better than the start, so the start is handed back.")
    if score and score.rare_loss:
        notes.append(describe_rare_losses(-score.scores.returns.ravel(), score.rare_loss, "episode"))
    if score and (failed := score.scores.failures):
        notes.append(f"{counted(failed, 'episode')} of the final score failed. Each counts as its variant's worst.")
    if beyond_specs:
        notes.append(
            f"Tuning broke a spec in {counted(beyond_specs, 'episode')}, and played them on: specs hold only for "
            "the result. On a device, give rig=True and interlocks for limits that must never be crossed."
        )
    if other_episodes > 0:
        notes.append(
            Detail(
                f"Of the episodes counted apart, {other_episodes:,} were not for this score: replays, earlier stops "
                "of the run, or resets of sub-environments that waited."
            )
        )
    return notes
