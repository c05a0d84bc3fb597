"""What a run tells its user while it goes, in words."""

from __future__ import annotations

import math

from sa_control.common.errors import counted
from sa_control.tuning.loop.rounds import obstacle
from sa_control.tuning.run import Run

_MOST_NAMES = 8  # of gains, in the first line


def notes(run: Run) -> list[str]:
    """What the run has decided, in the order in which it did."""
    task, found = run.task, [_what_is_tuned(run)]
    if task.capped:
        found.append(f"No time limit, so episodes are capped at {task.horizon:,} steps (max_episode_steps).")
    if task.dropped_threshold is not None:
        found.append(
            f"The environment's reward_threshold, {task.dropped_threshold:g}, was set for episodes of another length, "
            "so it is no target here. Give target to set one."
        )
    found += [_when_it_stops(run), *run.calibration.state.notes, *run.remarks, *run.meter.dispatcher.notes]
    could_imagine = run.settings.surrogate is None and not (task.goal.specs or task.goal.has_variants or obstacle(task))
    if run.meter.dispatcher.has_been_slow and could_imagine and task.horizon > 1:
        found.append("Steps are slow here. With --surrogate (surrogate=True), far fewer of them may do.")
    return found


def _what_is_tuned(run: Run) -> str:
    parameterisation, algo = run.task.parameterisation, run.settings.algo
    whose = "your controller" if parameterisation.needs_code else f"the {parameterisation.name} policy"
    labels = parameterisation.labels()
    what = ", ".join(labels) if 0 < len(labels) <= _MOST_NAMES else counted(parameterisation.size, "parameter")
    how = "" if algo == "auto" else f" It probes along {run.training.search.form}."
    where = ", in a model fitted to its real episodes" if run.rounds else ""
    return f"Tuning {what} of {whose} with {algo}{where}.{how}"


def _when_it_stops(run: Run) -> str:
    budget = f"the default budget of {run.budget}" if run.budget.is_default else str(run.budget)
    if run.task.target < math.inf:
        return f"Stops when fresh episodes confirm a return of {run.task.target:g}, or after {budget}."
    return f"Stops when it no longer gains, or after {budget}." if run.may_plateau else f"Stops after {budget}."


def warnings(run: Run, judge_signal: bool) -> list[str]:
    """What may hold the run back. A lack of signal counts only with `judge_signal`."""
    task, training, found = run.task, run.training.state, list(run.calibration.state.warnings)
    if task.capped and run.meter.cut_a_full_episode:
        found.append(f"An episode reached the cap of {task.horizon:,} steps. Set max_episode_steps to change it.")
    if task.description.copies_lose_changes and run.meter.dispatcher.uses_workers:
        found.append("Workers rebuild this environment from its arguments and miss later changes. Give a function.")
    first = training.truncation.first
    if run.settings.survival_bonus == "remove" and first and not first.bonus:
        found.append("survival_bonus is 'remove', but the environment has reported no info['reward_survive'].")
    if judge_signal and not training.progress.has_signal:
        found.append(
            "There is no signal: every probe has had the same return. Try a denser reward, longer episodes "
            "(max_episode_steps), a larger probe_size, or a start that earns something (init)."
        )
    if run.writer is not None and run.writer.folder.history_is_locked:
        found.append("history.csv is locked by another program. It will be brought up to date once it is free.")
    return found
