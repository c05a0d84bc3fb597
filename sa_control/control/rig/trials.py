"""The log of a rig: every episode that was begun, and what came of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sa_control.control.rig.sensors import has_stuck_sensor
from sa_control.core.common.arrays import Array
from sa_control.core.common.paired import Scores
from sa_control.core.policies.parameterisation import Parameterisation
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.goal import Goal
from sa_control.models.recordings import Recording

COMPLETED = "completed"
INTERLOCK = "interlock"
TRIPPED = "tripped"
FAILED = "failed"
INTERRUPTED = "interrupted"
NO_RESPONSE = "no response"  # a reading stood still where it should have moved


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
    bad_value: str = ""  # says which was not finite, if that has failed the episode
    other_violations: Array = np.zeros(0)  # of the constraints that `info` does not report, if there are any

    def with_outcome(self, episode: Episode, ended: str) -> Trial:
        """Return the trial once its episode has been played."""
        failure = episode.failure
        specs = len(self.violations)
        return self._replace(
            violations=self.violations if ended == FAILED else episode.violations[:specs],
            other_violations=episode.violations[specs:],
            total=episode.total,
            steps=len(episode.rewards),
            ended=ended,
            bad_value=failure.text.rpartition("Error: ")[2] if failure and failure.diverged else "",
        )


def ending_of(episode: Episode, parameterisation: Parameterisation, earlier: Sequence[Recording]) -> str:
    """Return the recorder's verdict in a rig's words. A stuck sensor shows only beside the `earlier` episodes."""
    if episode.ended in (INTERLOCK, TRIPPED):
        return episode.ended
    if episode.failure:
        return FAILED
    recording = Recording.of(episode)
    return NO_RESPONSE if recording and has_stuck_sensor(parameterisation, recording, earlier) else COMPLETED


class Played(NamedTuple):
    """One set of gains, with its completed trials in each variant."""

    x: Array
    by_variant: list[list[Trial]]

    def scores(self, goal: Goal) -> Scores:
        """Return the measured scores. A constraint that a trial has not measured counts as kept."""
        count = min(map(len, self.by_variant))
        shape = count, len(self.by_variant)
        scores = Scores(np.zeros(shape), np.zeros(shape), np.zeros((*shape, len(goal.specs))))
        for variant, trials in enumerate(self.by_variant):
            for row, trial in enumerate(trials[-count:]):
                violations = np.append(trial.violations, trial.other_violations)
                scores.returns[row, variant] = trial.total
                scores.lengths[row, variant] = trial.steps
                scores.violations[row, variant, : len(violations)] = violations
        return scores


def played(trials: Sequence[Trial], x: Array, variants: int, endings: Sequence[str] = (COMPLETED,)) -> Played | None:
    """Return these gains' trials with such an ending, unless a variant has none."""
    own = [each for each in trials if np.array_equal(each.x, x) and each.ended in endings]
    by_variant = [[each for each in own if each.variant == variant] for variant in range(variants)]
    return Played(x, by_variant) if all(by_variant) else None


def lacks_readings(trials: Sequence[Trial]) -> bool:
    """Return whether the last two episodes have each had a value that is not finite. One may be a glitch."""
    lacking = [bool(each.bad_value) or (each.violations == math.inf).any() for each in trials[-2:]]
    return lacking == [True, True]


def sound_gains(trials: Sequence[Trial], variants: int) -> list[Played]:
    """Return the gains that have completed every variant, and have never broken an interlock or tripped the device."""
    points = {each.x.tobytes(): each.x for each in trials}
    unsafe = {each.x.tobytes() for each in trials if each.ended in (INTERLOCK, TRIPPED)}
    found = [played(trials, x, variants) for key, x in points.items() if key not in unsafe]
    return [each for each in found if each is not None]
