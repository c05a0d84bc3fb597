"""The end of a rig's run. Nothing more is played: the result is what the episodes so far have shown."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sa_control.margins.margins import Margins
from sa_control.policies.parameterisation import Candidate, Trace
from sa_control.rollout.episodes import Episode
from sa_control.tuning.closing.final_score import FinalScore
from sa_control.tuning.closing.handover import result_of, write_result
from sa_control.tuning.closing.result import Result, RigSummary
from sa_control.tuning.closing.verification import margin_warnings, verified_scores
from sa_control.tuning.pulsing import not_known
from sa_control.tuning.rig import cautions
from sa_control.tuning.rig.run import RigRun
from sa_control.tuning.rig.trials import COMPLETED, INTERLOCK, TRIPPED, Played, Trial, played

_IDLE_ROUNDS = 2  # in a row, for a plateau
_UNSAFE = (
    "No gains have completed an episode safely, so the start is handed back: do NOT use it as it is. Begin anew from "
    "more cautious gains, or with a smaller set point."
)


def stop_reason(run: RigRun) -> str | None:
    """Return why the run is over, if it is. New gains are begun only if the budget holds them in every variant."""
    log, goal, left = run.log, run.task.goal, run.budget.left()
    episodes = 1 if log.next_variant else len(goal.variants)
    best = None if log.best is None else played(log.trials, log.best, len(goal.variants))
    if best and _has_reached_target(run, best):
        return "target"
    if run.task.stops_at_plateau and log.idle_rounds >= _IDLE_ROUNDS:
        return "plateau"
    if episodes > left.episodes:
        return "max_episodes"
    if episodes * max((each.steps for each in log.trials), default=1) > left.steps:
        return "max_steps"
    return "max_seconds" if run.seconds >= run.task.limits.seconds else None


def _has_reached_target(run: RigRun, best: Played) -> bool:
    """Return whether these gains have earned the target, in a loop that keeps every limit."""
    goal = run.task.goal
    if goal.compare_with_target(best.scores(goal), run.task.target).gain < 0:
        return False
    margins = _margins(run)
    scores = verified_scores(run, _measured(run, best)._replace(margins=margins))
    return margins.stable is not False and goal.specs_met(scores, margins) is not False


def _margins(run: RigRun) -> Margins:
    """Return those of the best gains, in the model."""
    theta = run.task.parameterisation.theta(run.planner.x)
    obstacle = run.modelling.has_models and run.task.margins_obstacle
    return run.modelling.margins(theta, theta) or not_known(
        obstacle or "on a rig they come from a model, and no episode has given one."
    )


def finish(run: RigRun, reason: str, notes: list[str]) -> tuple[Result, list[str]]:
    """Return the result, which is also written to the run's folder, and the warnings that it calls for."""
    run.planner.review()
    task, log, variants = run.task, run.log, len(run.task.goal.variants)
    chosen = Candidate(task.parameterisation.theta(run.planner.x), None)
    best = played(log.trials, run.planner.x, variants, (COMPLETED, INTERLOCK, TRIPPED))
    start = played(log.trials, np.zeros(task.parameterisation.size), variants)
    has_model = run.modelling.has_models
    margins = _margins(run)
    run.robustness.assume(dict(enumerate(run.modelling.responses(chosen.theta))) if has_model else {})
    score = best and _measured(run, best)._replace(margins=margins)
    seeds = {each.seed for own in best.by_variant for each in own} if best else set()
    warnings = [
        *([_UNSAFE] if log.best is None and any(each.ended in (INTERLOCK, TRIPPED) for each in log.trials) else []),
        *(margin_warnings(run, margins) if best else []),
        *cautions.about_the_gains(task, [each for each in log.recordings if each.seed in seeds]),
    ]
    if score and log.best is not None and task.goal.violation(score.scores):
        warnings.append("None of the gains that were played met every spec. Those that came closest are handed over.")
    predicted = run.planner.predicted_return() if has_model else math.nan
    summary = RigSummary([_row(run, each) for each in log.trials], len(seeds), predicted)
    before = start and _measured(run, start)
    result = result_of(run, reason, run.budget.state, chosen, score, before, notes + warnings)
    result = replace(result, margins=margins, score_episodes=0, score_steps=0, closing_episodes=0, rig=summary)
    if log.best is None:  # an episode that was ended early has no return
        result = replace(result, mean_return=math.nan, specs_met=False if task.goal.specs and log.trials else None)
    write_result(run, result, score, before)
    return result, warnings


def _measured(run: RigRun, gains: Played) -> FinalScore:
    candidate = Candidate(run.task.parameterisation.theta(gains.x), None)
    return FinalScore(
        candidate, gains.scores(run.task.goal), [_episode(run, own[-1]) for own in gains.by_variant], False
    )


def _episode(run: RigRun, trial: Trial) -> Episode:
    """Return a trial's episode for the report, with its signals if they are still kept."""
    for each in run.log.recordings:
        if each.seed == trial.seed:
            reported = () if each.reported is None else tuple(each.reported.T)
            return Episode(each.rewards, trial.total, trace=Trace(each.observations, each.actions), reported=reported)
    return Episode(np.zeros(trial.steps), trial.total)


def _row(run: RigRun, trial: Trial) -> dict[str, Any]:
    parameterisation, goal = run.task.parameterisation, run.task.goal
    worst = zip(goal.info_specs, trial.violations.tolist(), strict=True)
    return {
        "parameters": parameterisation.parameters(parameterisation.theta(trial.x)),
        "variant": goal.variants[trial.variant],
        "predicted_return": trial.promised,
        "measured_return": trial.total if trial.ended == COMPLETED else math.nan,
        "peaks": {spec.text: spec.value(violation) for spec, violation in worst},
        "steps": trial.steps,
        "ended": trial.ended,
    }
