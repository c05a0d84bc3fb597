"""Whether a rig's sensor has stuck. No interlock on it can then protect the device, and no model may learn from it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.control.controllers.pid import Pid
from sa_control.core.common.arrays import Array
from sa_control.core.policies.parameterisation import Parameterisation
from sa_control.models.forecast import action_ranges
from sa_control.models.recordings import Recording

FEWEST_TELLING_STEPS = 8  # a shorter episode does not tell how the device responds
_LATEST_READINGS = 16  # that tell whether there is noise; over so few, a signal that settles changes seldom or smoothly
_RESTLESS = 0.9  # of the steps, in which a noisy reading changes; a coarse one rests more often, and may rest for long
_ROUGH = 0.5  # of the steps, in which its third difference changes sign; white noise's does in three of four
_CLEAR_MOVE = 0.1  # of a drive's range; a working sensor may miss a smaller move


def has_stuck_sensor(parameterisation: Parameterisation, latest: Recording, earlier: Sequence[Recording]) -> bool:
    """Return whether a loop's reading stood still until the episode's end, where it should have moved."""
    low, high = parameterisation.action_limits()
    ranges = action_ranges((low, high), [latest])
    full = np.maximum(np.abs(low), np.abs(high))
    for drives, (readings, *before) in _loops(parameterisation, [latest, *earlier[-1:]]):
        since = 1 + np.flatnonzero((readings != readings[-1]).any(axis=1)).max(initial=-1)
        if len(actions := latest.actions[since:]) < FEWEST_TELLING_STEPS:
            continue
        moved = (np.ptp(actions, axis=0) / ranges)[drives].max()
        if since <= 1 and (moved or any(np.ptp(each[1:], axis=0).any() for each in before)):  # in the whole episode
            return True
        is_pushed = moved >= _CLEAR_MOVE or np.isclose(np.abs(actions[-1]), full)[drives].any()
        if is_pushed and any(_is_noisy(each[-_LATEST_READINGS:]) for each in [readings[:since], *before]):
            return True
    return False


def _loops(parameterisation: Parameterisation, recordings: Sequence[Recording]) -> list[tuple[slice, list[Array]]]:
    """Return each loop's actions, and its readings in each recording."""
    if not isinstance(parameterisation, Pid):  # then it is not known which reading serves which action
        return [(slice(None), [each.observations for each in recordings])]
    return [
        (slice(number, number + 1), [loop.error(each.observations.T)[:, None] for each in recordings])
        for number, loop in enumerate(parameterisation.loops)
    ]


def _is_noisy(readings: Array) -> bool:
    if len(readings) < FEWEST_TELLING_STEPS:
        return False
    jerks = np.diff(readings, 3, axis=0)
    is_restless = (np.diff(readings, axis=0) != 0).mean(axis=0) >= _RESTLESS
    is_rough = (jerks[1:] * jerks[:-1] < 0).mean(axis=0) >= _ROUGH
    return bool((is_restless & is_rough).any())
