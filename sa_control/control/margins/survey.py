"""The margins of one variant's loops: at each level of its episode, one at a time and all at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sa_control.control.margins import several_loops
from sa_control.control.margins.margins import Margins, worst_of
from sa_control.control.margins.pulse_test import MOST_PULSES, Diverged, Measured, NotKnown, PulseTest, TooSlow
from sa_control.core.common.arrays import Array
from sa_control.models.levels import MOST_LEVELS, Level

MOST_EPISODES = 1 + MOST_PULSES * (1 + MOST_LEVELS)  # for each loop, with the one that pulses at all levels
_ONE_AT_A_TIME = "The disk margin is for all the loops at once, and the others are for one at a time."


def unmeasured(error: NotKnown, where: str = "") -> Margins:
    """Return the margins of a loop whose test has had no answer."""
    return Margins(stable=False if isinstance(error, Diverged) else None, note=f"{where}{error}")


def survey(test: PulseTest) -> list[Margins]:
    """Return each loop's weakest margins."""
    levels = test.other_levels()
    usual = []
    for action in range(test.baseline.actions.shape[1]):
        try:
            usual.append(test.measure(action, levels))
        except NotKnown as error:
            usual.append(Measured(unmeasured(error)))
    rows = [[_at_level(test, level, action, each) for action, each in enumerate(usual)] for level in levels]
    differing = [row for row in rows if any(own is not other for own, other in zip(row, usual, strict=True))]
    by_level = [together(test, row) for row in [usual, *differing]]
    covers = "A nonlinear plant has other margins at other operating points."
    if differing:
        covers = "The plant differs between the levels that the episode holds, and these are the weakest margins."
    elif levels:
        covers = "They are the same at the other levels that the episode holds."
    covers += f" {_ONE_AT_A_TIME}" * (len(usual) > 1)
    found = [worst_of(own) for own in zip(*by_level, strict=True)]
    return [replace(each, note=f"{each.note} {covers}") if each.stable else each for each in found]


def together(test: PulseTest, loops: Sequence[Measured]) -> list[Margins]:
    """Return the loops' margins at one level, with the disk margin of them all."""
    effects = [each.effect for each in loops if each.effect is not None]
    if len(loops) == 1:
        return [loops[0].margins]
    if len(effects) < len(loops):
        return [replace(each.margins, disk_margin=None) for each in loops]
    actions, observations = (_side_by_side(own) for own in zip(*effects, strict=True))
    disk = several_loops.disk_margin(actions)
    more = several_loops.warnings_about_loops(disk, several_loops.upset(observations, *test.baseline))
    return [replace(each.margins, disk_margin=disk, _warnings=(*each.margins._warnings, *more)) for each in loops]


def _at_level(test: PulseTest, level: Level, action: int, usual: Measured) -> Measured:
    if usual.holds_everywhere or not usual.margins.stable:
        return usual
    try:
        other = test.at(level)
        return other.measure(action, elsewhere=usual) if other else usual
    except NotKnown as error:
        where = f"at the level that the loop has at {test.when(level.first)}, "
        if isinstance(error, Diverged | TooSlow) or not level.is_at_rest:
            return Measured(unmeasured(error, where))
        # It rests there, so it is stable, as under friction at a standstill.
        warning = f"The margins do not cover every operating point: {where}{error}"
        return usual._replace(margins=replace(usual.margins, _warnings=(*usual.margins._warnings, warning)))


def _side_by_side(responses: Sequence[Array]) -> Array:
    """Return the responses along a last axis. Each has died away, so zeros fill up a shorter one."""
    steps = max(map(len, responses))
    return np.stack([np.pad(each, ((0, steps - len(each)), (0, 0))) for each in responses], axis=2)
