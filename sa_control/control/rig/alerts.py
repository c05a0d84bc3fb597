"""The warnings of a rig's run."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sa_control.control.controllers.pid import Pid
from sa_control.control.margins.pulse_test import pulse_obstacle
from sa_control.control.rig.planning import RigState
from sa_control.control.rig.sensors import FEWEST_TELLING_STEPS
from sa_control.control.rig.trials import FAILED, INTERLOCK, INTERRUPTED, NO_RESPONSE, TRIPPED, Trial, lacks_readings
from sa_control.core.policies.parameterisation import Trace
from sa_control.core.rollout.signals import can_catch_signals
from sa_control.core.tuning.description import EnvDescription
from sa_control.core.tuning.goal import Goal
from sa_control.core.tuning.task import Task
from sa_control.models.forecast import action_ranges, chatter
from sa_control.models.identification import without_spikes
from sa_control.models.recordings import LONGEST_RECORDING, Recording

_CHATTER = 0.05  # of an actuator's range in a step, on average; more wears a valve or a relay
_POOR_RECORD = 3  # broken promises in a row; fewer may be chance


def along_the_way(task: Task, log: RigState) -> list[str]:
    """Return what the user must know of the episodes so far."""
    endings = (ending(task.goal, task.description, number, trial) for number, trial in enumerate(log.trials, 1))
    found = [*filter(None, endings), *about_the_device(task.description)]
    if lacks_readings(log.trials):
        found.append(
            "Two episodes in a row have had a reading that is not finite, so the run stops. Check the sensor, and "
            "then resume."
        )
    if any(each.steps > LONGEST_RECORDING for each in log.trials):
        found.append(
            f"Only an episode's first {LONGEST_RECORDING:,} steps are modelled, so nothing later is predicted."
        )
    if log.broken_promises >= _POOR_RECORD:
        found.append("The model keeps mispredicting this device, so the steps are short and its margins are in doubt.")
    telling = [each for each in log.recordings if len(each.actions) >= FEWEST_TELLING_STEPS]
    if telling and not any(np.ptp(each.actions, axis=0).any() for each in telling):
        found.append("The actions have never moved, so nothing can be learnt. Start from gains that move the device.")
    if telling and _may_be_reverse_acting(task, telling[0]):
        found.append(
            "At first the error only grew, or the drive stayed off. If the plant is reverse-acting, start "
            "anew with error_sign = -1 in policy_kwargs. On a rig the other sign is never tried unasked."
        )
    return found


def about_the_device(description: EnvDescription) -> list[str]:
    """Return a warning if the device cannot always be made safe."""
    if not description.can_be_made_safe:
        return ["The environment has no make_safe(), so the device keeps its last action when an episode ends."]
    if not can_catch_signals():
        return ["On this system only the main thread hears Ctrl-Break, which would now skip make_safe()."]
    return []


def about_the_gains(task: Task, recordings: Sequence[Recording]) -> list[str]:
    """Return a warning if the actuator has chattered in these episodes."""
    if pulse_obstacle(task.parameterisation, task.horizon) or not recordings:
        return []
    ranges = action_ranges(task.parameterisation.action_limits(), recordings)
    share = max(float(chatter(each.actions, ranges)) for each in recordings)
    words = (
        f"With these gains the actuator chatters: it moves by {share:.0%} of its range in a step, on average. To calm "
        "it, charge for its moves in the reward, filter the measurement, or bound the derivative gain."
    )
    return [words] if share > _CHATTER else []


def ending(goal: Goal, description: EnvDescription, number: int, trial: Trial) -> str | None:
    """Return the warning about an episode that was not completed."""
    safe = ", and the device was made safe" if description.can_be_made_safe else ""
    if trial.ended == INTERLOCK:
        pairs = zip(goal.info_specs, trial.violations.tolist(), strict=True)
        spec, violation = next(pair for pair in pairs if pair[0].is_interlock and pair[1] > 0)
        value = f"{spec.value(violation):.5g}" if math.isfinite(violation) else "no finite value"
        return (
            f"Episode {number} broke the interlock {spec.text} at step {trial.steps:,}, with {value}. It was ended "
            f"there{safe}."
        )
    if trial.ended == TRIPPED:
        return (
            f"The device ended episode {number} at step {trial.steps:,}, which counts as a trip. Give an interlock "
            "on its cause, so that it can be predicted. If that was its normal end, return truncated in place of "
            "terminated, or give its length as max_episode_steps."
        )
    if trial.ended == NO_RESPONSE:
        return (
            f"In episode {number} a reading stood still to the end, where it should have moved. If the "
            "sensor is stuck or out of its range, no interlock on it can protect the device, so the run stops. Check "
            "the sensor and the drive, and then resume; or start anew with other gains or longer episodes."
        )
    if trial.ended == FAILED:
        where = f"at step {trial.steps:,}" if trial.steps else "at its reset"
        return f"Episode {number} failed {where}. {trial.bad_value or 'There was an error.'} It counts, with no result."
    if trial.ended == INTERRUPTED:
        return f"Episode {number} was interrupted. It counts, though it has no result."
    return None


def _may_be_reverse_acting(task: Task, first: Recording) -> bool:
    pid = task.parameterisation
    half = (1 + len(first.actions)) // 2  # a load may come later
    trace = Trace(without_spikes(first.observations)[: half + 1], first.actions[:half])
    return isinstance(pid, Pid) and any(pid.runs_away(number, *trace) for number in range(pid.most_trials))
