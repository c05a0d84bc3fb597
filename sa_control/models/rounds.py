"""The interface of a model's turn: real episodes, a fit, and a search in the model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.workbench import Workbench
from sa_control.models.modelling import Modelling, ModellingState
from sa_control.models.recordings import Recording


@dataclass
class RoundsState(ModellingState):
    """What every kind of round keeps."""

    references: list[Recording] = field(default_factory=list)  # in each variant, what a suggestion must beat; or none


class Rounds(Part):
    """Moves the search that it shares with the real probes."""

    key = "rounds"
    state: RoundsState
    modelling: Modelling

    def __init__(self, bench: Workbench) -> None:
        self._task = bench.task
        self._budget = bench.budget
        self._calibration = bench.calibration
        self._training = bench.training
        self._variants = range(len(bench.task.goal.variants))

    def play(self) -> float:
        """Make one update, and return its merit: up to 1 for a real gain, and down to −1 for a model that was wrong."""
        raise NotImplementedError

    def next_episodes(self) -> int:
        """Return the most episodes of the next round."""
        raise NotImplementedError

    def next_length(self) -> float:
        """Return the most steps in each of them, if that is fewer than in a whole episode."""
        return math.inf

    def cannot_wait(self) -> bool:
        """Return whether the next round must come before any more probes."""
        return False

    def played_apart(self) -> Candidate | None:
        """Return the policy of the latest update, unless that is the shared search's."""
        return None

    def calibrated(self, episodes: list[Episode]) -> None:
        """Take note of calibration's episodes."""

    def before_probes(self) -> None:
        """Leave the shared search as the probes are to find it."""

    def after_probes(self) -> None:
        """Take note of an update with real probes."""
        self.state.probe_steps += self._training.state.latest_steps

    def inner_parts(self) -> Sequence[Part]:
        return (self.modelling,)
