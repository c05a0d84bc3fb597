"""The result of a run, from the policy that was chosen and its score, and the files that hold it."""

from __future__ import annotations

import copy
import math

from sa_control.common.arrays import standard_error
from sa_control.common.files import strict_json
from sa_control.margins.margins import curves
from sa_control.policies.parameterisation import Candidate
from sa_control.storage.layout import RESULT
from sa_control.tuning.closing.final_score import FinalScore
from sa_control.tuning.closing.result import Result, SurrogateSummary, as_json
from sa_control.tuning.closing.trajectories import prediction, step_responses, trajectories
from sa_control.tuning.closing.verification import final_margins, verified_scores
from sa_control.tuning.loop.budget import BudgetState
from sa_control.tuning.run import Run

_PLOTTED_HESSIAN = 200  # parameters
_UNWRITTEN = "The run has made no further update, so its folder is left as it was."


def result_of(
    run: Run,
    reason: str,
    used: BudgetState,
    chosen: Candidate,
    score: FinalScore | None,
    start: FinalScore | None,
    notes: list[str],
) -> Result:
    """Return the result, but for the parts that only some runs have."""
    task, goal, seen, margins = run.task, run.task.goal, run.budget.seen(), final_margins(run, score)
    scores = goal.scores() if score is None else verified_scores(run, score)
    unwritten = [_UNWRITTEN] if run.writer is not None and not _is_written(run) else []
    return Result(
        policy=run.policy(
            chosen, fingerprint=score.fingerprint.text() if score and score.fingerprint else run.fingerprint()
        ),
        mean_return=goal.mean_return(scores) if score else math.nan,
        standard_error=standard_error(goal.returns(scores)) if score else math.nan,
        start_return=goal.mean_return(start.scores) if start else None,
        margins=margins,
        specs_met=goal.specs_met(scores, margins) if score else None,
        variant_returns=goal.variant_returns(scores) if score else {},
        steps=used.steps,
        episodes=used.episodes,
        stop_reason=reason,
        seed=task.seed,
        algo=run.settings.algo,
        seconds=run.seconds,
        failures=used.failures,
        score_episodes=scores.seeds,
        score_steps=seen.steps - used.steps,
        closing_episodes=seen.resets - used.episodes,
        nmse=task.nmse(chosen.theta) if task.nmse else None,
        out=run.writer.folder.path if run.writer else None,
        notes=[*notes, *unwritten],
        sensitivity=None,
        surrogate=SurrogateSummary.of(run.state.rounds, run.training.state.steps) if run.state.rounds else None,
        rig=None,
        _spec_rows=goal.spec_rows(scores) if score else [],
        _history=copy.deepcopy(run.history),
    )


def write_result(run: Run, result: Result, score: FinalScore | None, start: FinalScore | None) -> None:
    """Write the policy and the result, with what the report draws, if the run has a folder and has changed."""
    if run.writer is None or not _is_written(run):
        return
    task, goal = run.task, run.task.goal
    is_a_loop = start or goal.specs or goal.has_variants
    for_report = {
        "target": task.target,
        "hessian": run.training.search.hessian() if task.parameterisation.size <= _PLOTTED_HESSIAN else None,
        "trajectories": trajectories(task, start, score) if score and is_a_loop else None,
        "prediction": run.state.rounds and prediction(task, run.state.rounds),
        "limits": [[f"info: {spec.name}", spec.limit] for spec in goal.info_specs],
        "loop_curves": result.margins and curves(result.margins),
        "max_sensitivity": goal.limit and goal.limit.limit,
        "step_responses": score and step_responses(task, score),
        "dt": task.description.dt,
    }
    run.writer.keeps_policy |= run.verified is not None and score is None
    run.verify(result.policy if score and not run.settings.rig else None)  # a rig's best gains are always measured
    run.has_changed = True
    run.save()  # with all that has been played
    run.writer.finish(result.policy, as_json(result) | strict_json(for_report))
    run.has_changed = False


def _is_written(run: Run) -> bool:
    return run.writer is not None and (run.has_changed or not (run.writer.folder / RESULT).exists())
