"""The result of a run, from what its referee hands over and its parts have to say, and the files that hold it."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import Any

from sa_control.app.result import Result, as_json
from sa_control.core.common.files import strict_json
from sa_control.core.common.paired import error_of_mean
from sa_control.core.storage.layout import RESULT
from sa_control.core.tuning.closing.trajectories import step_responses, trajectories
from sa_control.core.tuning.goal import Goal
from sa_control.core.tuning.referee import Handover
from sa_control.core.tuning.run import Run
from sa_control.core.tuning.score import FinalScore

_UNWRITTEN = "The run has made no further update, so its folder is left as it was."


def result_of(run: Run, handover: Handover, earlier_notes: list[str]) -> Result:
    """Return the result. A field that no part fills is None."""
    task = run.task
    goal = task.goal
    used = handover.stop.used
    seen = run.budget.seen()
    score = handover.score
    unwritten = [_UNWRITTEN] if run.writer is not None and not _is_written(run) else []
    fingerprint = score.fingerprint.text() if score and score.fingerprint else run.fingerprint()
    result = Result(
        policy=run.policy(handover.chosen, fingerprint=fingerprint),
        margins=None,
        responses=[],
        before=None,
        start_return=goal.mean_return(handover.start.scores) if handover.start else None,
        steps=used.steps,
        episodes=used.episodes,
        stop_reason=handover.stop.reason,
        seed=task.seed,
        algo=task.settings.algo_name,
        seconds=run.seconds,
        failures=used.failures,
        score_steps=seen.steps - used.steps,
        closing_episodes=seen.resets - used.episodes,
        nmse=task.nmse(handover.chosen.theta) if task.nmse else None,
        out=run.writer.folder.path if run.writer else None,
        notes=[*earlier_notes, *handover.notes, *handover.warnings, *unwritten],
        sensitivity=None,
        surrogate=None,
        rig=None,
        _history=copy.deepcopy(run.history),
        **_fields_of_score(goal, score),
    )
    for part in run.parts:
        result = replace(result, **part.summary())
    return replace(result, **handover.fields)


def _fields_of_score(goal: Goal, score: FinalScore | None) -> dict[str, Any]:
    scores = score and score.verified
    return {
        "mean_return": goal.mean_return(scores) if scores else math.nan,
        "standard_error": error_of_mean(goal.returns(scores), score.rare_loss) if score and scores else math.nan,
        "specs_met": goal.specs_met(scores, score.is_unfit) if score and scores else None,
        "variant_returns": goal.variant_returns(scores) if scores else {},
        "metrics": goal.metrics.means(scores.metrics if scores else None),
        "score_episodes": scores.seeds if scores else 0,
        "_spec_rows": goal.spec_rows(scores) if scores else [],
    }


def write_result(run: Run, result: Result, handover: Handover) -> None:
    """Write the policy and the result, with what the report draws, if the run has a folder and has changed."""
    if run.writer is None or not _is_written(run):
        return
    document = as_json(result) | strict_json(_for_report(run, result, handover))
    run.writer.keeps_policy |= run.verified is not None and handover.score is None
    run.verify(result.policy if handover.score and run.referee.scores_afresh else None)
    run.has_changed = True
    run.save()  # with all that has been played
    run.writer.finish(result.policy, document)
    run.has_changed = False


def _for_report(run: Run, result: Result, handover: Handover) -> dict[str, Any]:
    task = run.task
    score = handover.score
    is_a_loop = handover.start or task.goal.specs or task.goal.has_variants
    found = {
        "target": task.aim(handover.stop.used).target,
        "hessian": None,
        "trajectories": trajectories(task, handover.start, score) if score and is_a_loop else None,
        "prediction": None,
        "limits": [[f"info: {spec.name}", spec.limit] for spec in task.goal.info_specs],
        "loop_curves": result.margins and result.margins.curves(),
        "max_sensitivity": None,
        "step_responses": score and step_responses(task, score),
        "dt": task.description.dt,
    }
    for part in run.parts:
        found |= part.for_report()
    return found


def _is_written(run: Run) -> bool:
    return run.writer is not None and (run.has_changed or not (run.writer.folder / RESULT).exists())
