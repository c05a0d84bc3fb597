"""What a run tells its user while it goes, in words."""

from __future__ import annotations

import math

from sa_control.common.errors import counted
from sa_control.optim.advice import size_advice
from sa_control.tuning.closing.finish import most_closing_episodes
from sa_control.tuning.closing.verification import most_pulses
from sa_control.tuning.loop.progress import BARREN_UPDATES
from sa_control.tuning.run import Run

MOST_NAMES = 8  # of gains, in one line


def notes(run: Run) -> list[str]:
    """Return what the run has decided, in the order in which it did."""
    task, settings, dispatcher, found = run.task, run.settings, run.budget.dispatcher, [_what_is_tuned(run)]
    if task.capped:
        found.append(f"No time limit, so tuning's episodes are capped at {task.horizon:,} steps (max_episode_steps).")
    if task.threshold_misfit:
        found.append(
            f"The environment's reward_threshold, {task.description.threshold:g}, was set for {task.threshold_misfit}, "
            "so it is no target here. Give target to set one."
        )
    if task.converted_from:
        found.append(
            f"init had dt = {task.converted_from:g}. Its gains now run at dt = {task.parameterisation.period:g}."
        )
    if task.goal.limit:
        found.append(f"The sensitivity peak is kept to {task.goal.limit.text} (max_sensitivity).")
    found += [_when_it_stops(run), *_what_is_counted_apart(run)]
    if settings.surrogate and task.surrogate_obstacle:
        found.append(f"The run goes on without a surrogate, since {task.surrogate_obstacle}.")
    if run.has_given_up_its_model:
        found.append("The model has been of no use here, so the search has started again with real probes alone.")
    if settings.rig:
        found.append("This is a rig: every reset counts, and nothing is played for a check or a final score.")
    found += [*run.calibration.state.notes, *run.remarks, *dispatcher.notes]
    could_have_one = settings.surrogate is None and not task.surrogate_obstacle
    if dispatcher.has_been_slow and could_have_one and task.horizon > 1:
        found.append("Steps are slow here. With --surrogate (surrogate=True), far fewer of them may do.")
    return found


def _what_is_tuned(run: Run) -> str:
    parameterisation, algo = run.task.parameterisation, run.settings.algo
    whose = "your controller" if parameterisation.needs_code else f"the {parameterisation.name} policy"
    labels = parameterisation.labels()
    what = ", ".join(labels) if 0 < len(labels) <= MOST_NAMES else counted(parameterisation.size, "parameter")
    how = "" if algo == "auto" else f" It probes along {run.training.search.form}."
    where = ", in a model fitted to its real episodes" if run.modelling else ""
    return f"Tuning {what} of {whose} with {algo}{where}.{how}"


def _when_it_stops(run: Run) -> str:
    task, proof = run.task, "its episodes show" if run.settings.rig else "fresh episodes confirm"
    ways = [f"when {proof} a return of {task.target:g}"] if task.target < math.inf else []
    ways += ["when it no longer gains"] if task.stops_at_plateau else []
    ways.append(
        f"after the default budget of {task.limits}" if task.limits is task.default_limits else f"after {task.limits}"
    )
    return f"Stops {', or '.join(ways)}."


def _what_is_counted_apart(run: Run) -> list[str]:
    parts = []
    if episodes := most_closing_episodes(run):
        purpose = "the final score and the margins" if most_pulses(run) else "the final score"
        parts.append(f"at most {counted(episodes, 'episode')} for {purpose}")
    if run.budget.has_replayed or run.budget.dispatcher.uses_workers or run.budget.dispatcher.may_add_workers:
        parts.append("a replay for each resume or worker")
    if run.calibration.records_whole and run.task.horizon > run.calibration.horizon and not run.settings.rig:
        parts.append("the end of an episode that is recorded for replays")
    if run.task.capped and not run.settings.rig:
        parts.append("a longer episode if one reaches the cap, to find its end")
    if run.budget.dispatcher.runner.wave_size > 1:
        parts.append("the resets of sub-environments that wait")
    return [f"Counted apart from the budget: {'; '.join(parts)}."] if parts else []


def advice(run: Run) -> list[str]:
    """Return the warnings that come before any episode. In a model, any method suits the problem's size."""
    found = None if run.modelling else size_advice(run.settings.algo, run.training.search, run.task.limits.episodes)
    return [*run.own_warnings(), found] if found else run.own_warnings()


def warnings(run: Run, is_over: bool = False) -> list[str]:
    """Return what may hold the run back."""
    task, training, found = (
        run.task,
        run.training.state,
        [*run.task.description.warnings, *run.calibration.state.warnings, *run.own_warnings()],
    )
    if task.capped and run.budget.cut_a_full_episode:
        found.append(f"An episode reached the cap of {task.horizon:,} steps. Set max_episode_steps to change it.")
    if task.description.copies_lose_changes and run.budget.dispatcher.uses_workers:
        found.append("Workers rebuild this environment from its arguments and miss later changes. Give a function.")
    if run.settings.survival_bonus == "remove" and training.truncation.has_seen_bonus is False:
        cause = "has reported no info['reward_survive']"
        if run.budget.state.is_reward_changed:
            cause += " in the units of its wrappers' reward"
        found.append(f"survival_bonus is 'remove', but the environment {cause}, so nothing is removed.")
    if len(run.history) >= (2 if is_over else BARREN_UPDATES) and not training.progress.has_signal:
        found.append(
            "There is no signal: every probe has had the same return. Try a denser reward, longer episodes "
            "(max_episode_steps), a larger probe_size, or a start that earns something (init)."
        )
    if run.writer is not None and run.writer.folder.history_is_locked:
        found.append("history.csv is locked by another program. It will be brought up to date once it is free.")
    return found
