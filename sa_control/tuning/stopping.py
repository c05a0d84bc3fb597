"""The ways out of a run, and the refusal of a budget that is too small to begin with."""

from __future__ import annotations

from sa_control.common.errors import UsageError
from sa_control.common.fields import label
from sa_control.tuning.loop.best import FEWEST_SEEDS
from sa_control.tuning.loop.budget import BudgetSpent
from sa_control.tuning.run import Run

_LEAST_TRY = 0.1  # of the budget or the default one, before a run may call its start a plateau
_LARGEST_RESERVE = 0.2  # of a budget of steps, for the last check


def stop_reason(run: Run) -> str | None:
    """Return why the run is over, if it is. Also open a confirmation, once the probes suggest that it would pass."""
    training, left = run.training.state, run.budget.left()
    if run.confirmation.state.confirmed >= run.task.target:
        return "target"
    if not len(run.history):
        check_affordable(run)
    if training.progress.promised_return >= run.task.target:
        run.confirmation.consider(run.training.current(), training.steps)
    if run.task.stops_at_plateau and _has_plateaued(run):
        return "plateau"
    if _reserved_steps(run) >= left.steps:
        return "max_steps"
    if _next_episodes(run) > left.episodes:
        return "max_episodes"
    return "max_seconds" if run.seconds >= run.task.limits.seconds else None


def ends_with_check(run: Run) -> bool:
    """Return whether the end of the budget goes to a last check. A surrogate's rounds have each been one already."""
    has_probed = len(run.history) > 0 if run.rounds is None else run.rounds.state.probe_steps > 0
    return has_probed and run.best.state.policy is not None


def check_affordable(run: Run, spent: BudgetSpent | None = None) -> None:
    """Refuse a budget that cannot hold the first update, also if calibration has just `spent` its episodes."""
    used, limits, probes = run.budget.state, run.task.limits, run.next_probes()
    episodes = used.episodes + _next_episodes(run)
    trials = run.calibration.most_trial_episodes()
    if spent is not None:  # the test of the sign may be what has not fitted, so it is no longer in doubt
        needed = spent.needed_episodes + (probes if run.needs_calibration else 0)
        episodes, trials = max(needed, episodes + trials), 0
    if episodes > limits.episodes:
        remedy = f"Raise {label('max_episodes')} to at least {episodes + trials:,}"
        remedy += f" ({episodes:,} if the plant's sign needs no test)" if trials else ""
    elif episodes > limits.steps:  # episodes may end early, so only this much is certain
        remedy = f"Raise {label('max_steps')} to {steps_for_first_update(run):,}, or less if episodes end early"
    else:
        return
    if probes > 2 * run.calibration.usual_episodes and run.settings.algo != "auto":
        remedy += ", or set block"
    raise UsageError(
        f"One update of {run.settings.algo} takes {probes:,} episodes, and {episodes:,} with calibration, which does "
        f"not fit a budget of {limits}. {remedy}."
    )


def steps_for_first_update(run: Run) -> int:
    """Return the steps up to the end of the first update, if no episode ends early."""
    short_episodes, probes = run.calibration.usual_episodes if run.needs_calibration else 0, run.next_probes()
    full_episodes = _next_episodes(run) - short_episodes - probes + run.calibration.most_trial_episodes()
    probe_steps = probes * (run.task.horizon if run.next_round else run.training.next_length())
    other_steps = short_episodes * run.calibration.horizon + full_episodes * run.task.horizon
    return run.budget.state.steps + probe_steps + other_steps


def _has_plateaued(run: Run) -> bool:
    used, given, default = run.budget.state, run.task.limits, run.task.default_limits
    tried = max(used.steps / min(given.steps, default.steps), used.episodes / min(given.episodes, default.episodes))
    return tried >= _LEAST_TRY and run.training.state.progress.has_signal and run.best.has_plateaued()


def _reserved_steps(run: Run) -> float:
    """Return the steps that must be left to go on: enough for a check that is due, an update, and the last check."""
    if not ends_with_check(run) or run.confirmation.next_episodes():
        return 0.0
    best, training = run.best, run.training.state
    length = best.episode_length(training.progress.episode_length)
    reserve = best.episodes_for(FEWEST_SEEDS) * length + training.latest_steps
    return best.episodes_for(run.due_seeds()) * length + min(_LARGEST_RESERVE * run.task.limits.steps, reserve)


def _next_episodes(run: Run) -> int:
    """Return the episodes of the next update, with what comes before it and the last check after it."""
    if episodes := run.confirmation.next_episodes():
        return episodes
    episodes = run.next_probes() + run.best.episodes_for(run.due_seeds())
    if run.needs_calibration:
        scores_init = run.task.has_init and run.rounds is None
        episodes += run.calibration.usual_episodes + scores_init * FEWEST_SEEDS * len(run.task.goal.variants)
    return episodes + (run.best.episodes_for(FEWEST_SEEDS) if ends_with_check(run) else 0)
