"""The end of a run: choose, score, and compare with the start. None of it enters the checkpoint, so a run can go on."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import clearly_positive, standard_error
from sa_control.common.errors import counted
from sa_control.common.files import strict_json
from sa_control.policies.parameterisation import Candidate
from sa_control.tuning.closing.evidence import prediction, surrogate_summary
from sa_control.tuning.closing.final_score import FinalScore, Scorer
from sa_control.tuning.closing.result import Result, as_json
from sa_control.tuning.closing.sensitivity import Sensitivity, sensitivity
from sa_control.tuning.closing.trajectories import trajectories
from sa_control.tuning.run import Run

_PLOTTED_HESSIAN = 200  # parameters
_MUCH_SHORTER = 0.5  # of the start's episodes
_CAUTIOUS_SHARES = 0.9, 0.7  # of the way from the start, to fall back on where the iterate breaks a spec


class Outcome(NamedTuple):
    """What is handed over, beside the start."""

    chosen: Candidate
    score: FinalScore | None
    start: FinalScore | None
    curvature: Sensitivity | None
    notes: list[str]
    warnings: list[str]


def finish(run: Run, reason: str, notes: list[str]) -> tuple[Result, list[str]]:
    """The result, which is also written to the run's folder, and the warnings that it calls for."""
    resumable = run.state.snapshot()
    try:
        candidates = _candidates(run, reason)
        tuning = run.meter.state.snapshot()
        outcome = _judge(run, candidates)
        closing = run.meter.state.snapshot()
    finally:
        run.state.restore(resumable)
    task, goal, score = run.task, run.task.goal, outcome.score
    returns = np.zeros(0) if score is None else goal.returns(score.scores)
    spec_rows = [] if score is None else goal.spec_rows(score.scores)
    result = Result(
        policy=run.policy(outcome.chosen),
        mean_return=_mean(run, score),
        standard_error=standard_error(returns),
        start_return=None if outcome.start is None else _mean(run, outcome.start),
        specs_met=all(row.holds for row in spec_rows) if spec_rows else None,
        variant_returns=goal.variant_returns(score.scores) if score and goal.has_variants else {},
        steps=tuning.steps,
        episodes=tuning.episodes,
        stop_reason=reason,
        seed=task.seed,
        algo=run.settings.algo,
        seconds=run.seconds,
        failures=tuning.failures,
        score_episodes=len(returns),
        score_steps=closing.steps - tuning.steps,
        closing_episodes=closing.episodes - tuning.episodes,
        nmse=task.nmse(outcome.chosen.theta) if task.nmse else None,
        out=run.writer.folder.path if run.writer else None,
        notes=[*notes, *outcome.notes, *outcome.warnings],
        sensitivity=outcome.curvature,
        surrogate=surrogate_summary(run.rounds.state, run.training.state.steps) if run.rounds else None,
        _spec_rows=spec_rows,
        _history=copy.deepcopy(run.history),
    )
    if run.writer is not None:
        is_a_loop = outcome.start or goal.specs or goal.has_variants
        for_report = {
            "target": task.target,
            "hessian": run.training.search.hessian() if task.parameterisation.size <= _PLOTTED_HESSIAN else None,
            "trajectories": trajectories(task, outcome.start, score) if score and is_a_loop else None,
            "prediction": run.rounds and prediction(task, run.rounds.state),
            "limits": [[f"info: {spec.name}", spec.limit] for spec in goal.specs],
        }
        run.writer.finish(result.policy, as_json(result) | strict_json(for_report))
    return result, outcome.warnings


def _mean(run: Run, score: FinalScore | None) -> float:
    return math.nan if score is None else math.fsum(run.task.goal.returns(score.scores) / score.scores.seeds)


def _candidates(run: Run, reason: str) -> list[Candidate]:
    """The policies that might be handed over, the best first."""
    training, selection, current = run.training.state, run.selection, run.training.current()
    if run.task.goal.specs and reason != "target":  # an iterate on the edge is as often outside as inside
        feasible_ones = [feasible.candidate for feasible in training.penalty.shortlist]
        x, parameterisation = run.training.search.answer, run.task.parameterisation
        cautious = [Candidate(parameterisation.theta(share * x), current.normaliser) for share in _CAUTIOUS_SHARES]
        return [*feasible_ones, current, *cautious, *filter(None, [selection.state.best])]
    if reason in ("max_steps", "max_episodes") and run.ends_with_comparison():
        return [selection.last_comparison(current, training.steps, training.progress.episode_length, run.room())]
    return [selection.state.best if reason == "plateau" and selection.state.best else selection.choose(current)]


def _judge(run: Run, candidates: list[Candidate]) -> Outcome:
    if run.settings.score_episodes == 0:
        return Outcome(candidates[0], None, None, sensitivity(run, None, candidates[0], None), [], [])
    scorer, goal, notes, warnings = Scorer(run), run.task.goal, [], []
    score = _first_that_holds(run, scorer, candidates)
    start = _score_start(run, scorer, score)
    if start is not None and start is not score:
        if clearly_positive(goal.lead(start.scores, score.scores.first(start.scores.seeds))):
            score = start
        else:
            warnings += _early_endings(score, start)
    if goal.violation(score.scores):
        warnings.insert(
            0, "No policy met every spec on fresh episodes, so the one that breaks them least is handed over."
        )
    if start is score:
        notes.append("Tuning found nothing better than the start, so the start is handed back.")
    if failed := int(np.isinf(score.scores.returns).sum()):
        notes.append(f"{counted(failed, 'episode')} of the final score failed, and each counts as its worst.")
    return Outcome(score.candidate, score, start, sensitivity(run, scorer, score.candidate, score), notes, warnings)


def _first_that_holds(run: Run, scorer: Scorer, candidates: list[Candidate]) -> FinalScore:
    """The first that meets every spec on fresh episodes, or else the one that breaks them least."""
    tried = []
    for candidate in candidates:
        tried.append(scorer.score(candidate))
        if not run.task.goal.violation(tried[-1].scores):
            break
    return min(tried, key=lambda score: run.task.goal.violation(score.scores))


def _score_start(run: Run, scorer: Scorer, score: FinalScore) -> FinalScore | None:
    if (start := run.start()) is None:
        return None
    if np.array_equal(start.theta, score.candidate.theta):
        return score
    return scorer.score(start, score.scores.seeds)


def _early_endings(score: FinalScore, start: FinalScore) -> list[str]:
    after, before = score.scores.lengths.mean(axis=0), start.scores.lengths.mean(axis=0)
    variant = int((after / np.maximum(before, 1)).argmin())
    if after[variant] >= _MUCH_SHORTER * before[variant]:
        return []
    return [
        f"The tuned policy ends its episodes early: after {counted(round(after[variant]), 'step')}, where the start "
        f"took {before[variant]:,.0f}. If ending early is a failure, such as a trip, it must cost more than the steps "
        "that it saves."
    ]
