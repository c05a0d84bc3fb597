"""What a run with a surrogate can show for it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sa_control.policies.flat import Flat
from sa_control.tuning.loop.rounds import RoundsState
from sa_control.tuning.setup.task import Task

_PLOTTED_SIGNALS = 6


@dataclass(frozen=True)
class SurrogateSummary:
    """`rounds` holds, for each of the latest, the real `episodes` so far and the `promised` and `real` return."""

    imagined_steps: int
    imagined_episodes: int
    probe_share: float  # of the real steps of tuning, that went to real probes
    rounds: list[dict[str, float]]


def surrogate_summary(state: RoundsState, training_steps: int) -> SurrogateSummary:
    """For the result."""
    rounds = [each._asdict() for each in state.promises]
    return SurrogateSummary(
        state.imagined_steps, state.imagined_episodes, state.probe_steps / max(1, training_steps), rounds
    )


def prediction(task: Task, state: RoundsState) -> dict[str, Any] | None:
    """For the report: the latest round's real episode beside the model's prediction, in the form of trajectories."""
    if state.prediction is None:
        return None
    given = task.description.metadata.get("observation_names", [])
    names = Flat(task.parameterisation.spaces.observation).names("observation", given)[:_PLOTTED_SIGNALS]
    return {
        label: {"stride": 1, "dt": task.description.dt, "signals": dict(zip(names, observations.T, strict=False))}
        for label, observations in state.prediction._asdict().items()
    }
