"""The log of a rig: every episode that was begun, and what came of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.paired import Scores
from sa_control.rollout.episodes import Episode
from sa_control.tuning.loop.goal import Goal

COMPLETED, INTERLOCK, TRIPPED, FAILED, INTERRUPTED = "completed", "interlock", "tripped", "failed", "interrupted"
NO_RESPONSE = "no response"  # a reading stood still where it should have moved
FEWEST_STEPS = 8  # of an episode that tells how the device responds


class Trial(NamedTuple):
    """One episode on the rig. It stands as interrupted until it has ended."""

    x: Array
    variant: int
    seed: int
    violations: Array  # of the specs and interlocks; NaN where none was reported
    promised: float = math.nan  # the return that the model has predicted
    total: float = math.nan
    steps: int = 0
    ended: str = INTERRUPTED


class Played(NamedTuple):
    """One set of gains, with its completed trials in each variant."""

    x: Array
    by_variant: list[list[Trial]]

    def scores(self, goal: Goal) -> Scores:
        """Return the measured scores. A limit on Ms is not measured, and counts as kept."""
        count, peak = min(map(len, self.by_variant)), [0.0] if goal.limit else []
        return goal.scores(
            [
                [Episode(np.zeros(each.steps), each.total, violations=np.append(each.violations, peak)) for each in own]
                for own in (own[-count:] for own in self.by_variant)
            ]
        )


def played(trials: Sequence[Trial], x: Array, variants: int, endings: Sequence[str] = (COMPLETED,)) -> Played | None:
    """Return these gains' trials with such an ending, unless a variant has none."""
    own = [each for each in trials if np.array_equal(each.x, x) and each.ended in endings]
    by_variant = [[each for each in own if each.variant == variant] for variant in range(variants)]
    return Played(x, by_variant) if all(by_variant) else None


def sound_gains(trials: Sequence[Trial], variants: int) -> list[Played]:
    """Return the gains that have completed every variant, and have never broken an interlock or tripped the device."""
    points = {each.x.tobytes(): each.x for each in trials}
    unsafe = {each.x.tobytes() for each in trials if each.ended in (INTERLOCK, TRIPPED)}
    return [found for key, x in points.items() if key not in unsafe and (found := played(trials, x, variants))]
