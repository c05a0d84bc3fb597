"""The end of a run: choose, score, and compare with the start. None of it changes the state, so a run can go on."""

from __future__ import annotations

import math
from dataclasses import replace

from sa_control.common.errors import counted
from sa_control.policies.parameterisation import Candidate
from sa_control.policies.policy import parts_of
from sa_control.tuning.closing.final_score import FinalScore, Scorer, most_seeds
from sa_control.tuning.closing.handover import result_of, write_result
from sa_control.tuning.closing.result import Result
from sa_control.tuning.closing.sensitivity import most_checking_episodes, sensitivity
from sa_control.tuning.closing.verification import (
    final_margins,
    margin_warnings,
    most_pulses,
    with_margins,
)
from sa_control.tuning.loop.best import FEWEST_SEEDS
from sa_control.tuning.loop.budget import BudgetState
from sa_control.tuning.loop.penalty import MOST_FEASIBLE
from sa_control.tuning.run import Run
from sa_control.tuning.stopping import ends_with_check, steps_for_first_update

_MUCH_SHORTER = 0.5  # of the start's episodes
# Of the way from the start, to fall back on where all else breaks a spec. The small ones undo saturated actions.
_CAUTIOUS_SHARES = 0.9, 0.7, 0.4, 0.2, 0.1
_MOST_CANDIDATES = 4 + MOST_FEASIBLE + len(_CAUTIOUS_SHARES)  # with the chosen, latest, best and earlier policy


def most_closing_episodes(run: Run) -> int:
    """Return the most episodes that the final score and its comparisons take, apart from the budget."""
    if run.settings.score_episodes == 0:
        return 0
    tuning_episodes = max(run.budget.state.episodes, min(run.task.limits.steps, run.task.limits.episodes))
    each = most_seeds(run, tuning_episodes)
    seeds = 0 if run.start() is None else each
    seeds += _MOST_CANDIDATES * (FEWEST_SEEDS + each) + 1 if run.task.goal.specs else each  # one seed tests the keys
    pulses = most_pulses(run) * (_MOST_CANDIDATES + 1 if run.task.goal.limit else 1)
    return seeds * len(run.task.goal.variants) + pulses + most_checking_episodes(run, tuning_episodes)


def finish(run: Run, reason: str, used: BudgetState, notes: list[str]) -> tuple[Result, list[str]]:
    """Return the result, which is also written to the run's folder, and the warnings that it calls for.

    `used` includes any work that the end of the budget has cut short.
    """
    budget, resumable = run.budget, run.state.snapshot()
    try:
        budget.state.restore(used)
        chosen, scorer, score, start = _choose(run, reason), Scorer(run), None, None
        used = budget.state.snapshot()
        with budget.without_limits():
            if run.settings.score_episodes != 0:
                score, start = _score(run, scorer, [chosen] if reason == "target" else _with_fallbacks(run, chosen))
                chosen = score.candidate
            curvature = sensitivity(run, scorer, chosen, score)
        others = budget.seen().resets - budget.state.episodes
    finally:
        run.state.restore(resumable)
    notes = [*notes, *_notes(score, start)]
    warnings = [*margin_warnings(run, final_margins(run, score)), *_warnings(run, reason, score, start)]
    if used.beyond_specs:
        notes.append(
            f"Tuning broke a spec in {counted(used.beyond_specs, 'episode')}, and played them on: specs hold only for "
            "the result. On a device, give rig=True and interlocks for limits that must never be crossed."
        )
    if others > 0:
        notes.append(
            f"Of the episodes counted apart, {others:,} were not for this score: replays, earlier stops of the run, "
            "or resets of sub-environments that waited."
        )
    result = replace(result_of(run, reason, used, chosen, score, start, notes + warnings), sensitivity=curvature)
    write_result(run, result, score, start)
    return result, warnings


def _choose(run: Run, reason: str) -> Candidate:
    """Return the best policy that can be found within the budget."""
    training, challenger = run.training.state, run.training.current()
    if reason in ("max_steps", "max_episodes") and ends_with_check(run):
        return run.best.last_check(challenger, training.steps, training.progress.episode_length)
    return run.best.state.policy if reason == "plateau" and run.best.state.policy else run.best.choose(challenger)


def _with_fallbacks(run: Run, chosen: Candidate) -> list[Candidate]:
    """Return the policies to score in turn, until one keeps the specs.

    At a spec's edge the search's answer is as often outside as inside, so its feasible neighbours compete with it.
    """
    training, current, parameterisation = run.training, run.training.current(), run.task.parameterisation
    thetas = (parameterisation.theta(share * training.search.answer) for share in _CAUTIOUS_SHARES)
    cautious = [Candidate(theta, current.normaliser) for theta in thetas]
    by_theta: dict[bytes, Candidate] = {}
    for policy in filter(None, [chosen, current, *training.state.penalty.feasible, *cautious, run.best.state.policy]):
        by_theta.setdefault(policy.theta.tobytes(), policy)
    return run.best.ranked([*by_theta.values()]) if training.penalty.is_active else [*by_theta.values()]


def _score(run: Run, scorer: Scorer, candidates: list[Candidate]) -> tuple[FinalScore, FinalScore | None]:
    """Return the score of the policy to hand over, which may be the start, and the start's."""
    goal, start = run.task.goal, None
    scored: list[FinalScore] = []
    for candidate in candidates:
        if not scored or goal.violation(scored[-1].scores):
            score = scorer.score(candidate, scored[0].scores.seeds if scored else None)
            scored.append(with_margins(run, score) if goal.limit else score)
    if (earlier := run.verified_policy()) and goal.violation(scored[-1].scores):  # it may well have kept the specs
        score = scorer.score(parts_of(earlier).candidate, scored[0].scores.seeds)
        score = with_margins(run, score) if goal.limit else score
        scored += [] if goal.violation(score.scores) else [score]
    if (policy := run.start()) is not None:
        start = next((each for each in scored if (each.candidate.theta == policy.theta).all()), None)
        scored.append(start := start or scorer.score(policy, scored[0].scores.seeds))
    best = scored[goal.best_of([each.scores for each in scored])]
    return with_margins(run, best), start


def _notes(score: FinalScore | None, start: FinalScore | None) -> list[str]:
    notes = []
    if score and start and start.candidate is score.candidate:
        notes.append("Tuning found nothing better than the start, so the start is handed back.")
    if score and (failed := score.scores.failures):
        notes.append(f"{counted(failed, 'episode')} of the final score failed. Each counts as its variant's worst.")
    return notes


def _warnings(run: Run, reason: str, score: FinalScore | None, start: FinalScore | None) -> list[str]:
    goal, warnings = run.task.goal, []
    if reason == "max_steps" and not len(run.history):
        steps = steps_for_first_update(run)
        warnings.append(f"max_steps ran out before the first update, so nothing is tuned. It takes up to {steps:,}.")
    if score is None:
        return warnings
    if not all(row.holds for row in goal.spec_rows(score.scores) if goal.limit is None or row.spec != goal.limit.text):
        warnings.append("No policy met every spec on fresh episodes, so the one that breaks them least is handed over.")
    for variant, mean_return in goal.variant_returns(score.scores).items():
        if mean_return == -math.inf:
            warnings.append(f"Every episode of the final score failed in the variant {variant!r}, so it has no return.")
    after, before = score.scores.lengths.mean(axis=0), (start or score).scores.lengths.mean(axis=0)
    for steps_after, steps_before in zip(after, before, strict=True):
        if steps_after < _MUCH_SHORTER * steps_before:
            return [
                *warnings,
                f"The tuned policy ends its episodes early: after {counted(round(steps_after), 'step')}, where the "
                f"start took {steps_before:,.0f}. If ending early is a failure, such as a trip, it must cost more "
                "than the steps that it saves.",
            ]
    return warnings
