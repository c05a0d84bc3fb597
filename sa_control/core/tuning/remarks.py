"""What a run tells its user while it goes, in words."""

from __future__ import annotations

import math

from sa_control.core.common.errors import counted
from sa_control.core.tuning.run import Run
from sa_control.core.tuning.task import Task

MOST_NAMES = 8  # of gains, that fit in one line


def notes(run: Run) -> list[str]:
    """Return what the run and its parts have decided or noticed."""
    task = run.task
    found = [_what_is_tuned(task)]
    if task.capped:
        found.append(f"No time limit, so tuning's episodes are capped at {task.horizon:,} steps (max_episode_steps).")
    if misfit := task.aim(run.budget.state).threshold_misfit:
        found.append(
            f"The environment's reward_threshold, {task.description.threshold:g}, was set for {misfit}, "
            "so it is no target here. Give target to set one."
        )
    found.append(_when_it_stops(run))
    for part in run.parts:
        found += part.notes()
    return [*found, *run.remarks, *run.budget.dispatcher.notes]


def warnings(run: Run) -> list[str]:
    """Return what may hold the run back."""
    task = run.task
    found = task.description.warnings
    for part in run.parts:
        found += part.warnings()
    if task.capped and run.budget.cut_a_full_episode:
        found.append(f"An episode reached the cap of {task.horizon:,} steps. Set max_episode_steps to change it.")
    if task.description.copies_lose_changes and run.budget.dispatcher.uses_workers:
        found.append("Workers rebuild this environment from its arguments and miss later changes. Give a function.")
    if run.writer is not None and run.writer.folder.history_is_locked:
        found.append("history.csv is locked by another program. It will be brought up to date once it is free.")
    return found


def _what_is_tuned(task: Task) -> str:
    parameterisation = task.parameterisation
    whose = "your controller" if parameterisation.is_users_code else f"the {parameterisation.name} policy"
    labels = parameterisation.labels()
    what = ", ".join(labels) if 0 < len(labels) <= MOST_NAMES else counted(parameterisation.size, "parameter")
    return f"Tuning {what} of {whose} with {task.settings.algo_name}."


def _when_it_stops(run: Run) -> str:
    task = run.task
    aim = task.aim(run.budget.state)
    ways = []
    if aim.target < math.inf:
        ways.append(f"when {run.referee.proof_of_target} a return of {aim.target:g}")
    if aim.stops_at_plateau:
        ways.append("when it no longer gains")
    is_default = task.limits is task.default_limits
    ways.append(f"after the default budget of {task.limits}" if is_default else f"after {task.limits}")
    return f"Stops {', or '.join(ways)}."
