"""Episodes as signals over time, kept for the report, which cannot run the user's code."""

from __future__ import annotations

from typing import Any

from sa_control.common.arrays import Array
from sa_control.policies.flat import Flat
from sa_control.rollout.episodes import Episode
from sa_control.tuning.closing.final_score import FinalScore
from sa_control.tuning.loop.rounds import RoundsState
from sa_control.tuning.setup.task import Task

_PLOTTED_POINTS, _PLOTTED_SIGNALS = 2_000, 6  # more would not show in a figure


def trajectories(task: Task, before: FinalScore | None, after: FinalScore) -> dict[str, Any] | None:
    """Return an episode before and after tuning, or one after it for each variant, by their labels in a legend."""
    if task.horizon < 2:
        return None
    names = task.goal.variants if task.goal.has_variants else ["after"]
    episodes = list(zip(names, after.first_episodes, strict=True))
    if before is not None and not task.goal.has_variants:
        episodes.insert(0, ("before", before.first_episodes[0]))
    return {name: _plain(task, episode) for name, episode in episodes if episode.trace is not None}


def prediction(task: Task, state: RoundsState) -> dict[str, Any] | None:
    """Return the latest round's real episode beside the surrogate's prediction, in the form of trajectories."""
    if state.prediction is None:
        return None
    return {
        label: {"stride": 1, "dt": task.description.dt, "signals": _signals(task, "observation", observations)}
        for label, observations in state.prediction._asdict().items()
    }


def _signals(task: Task, role: str, rows: Array) -> dict[str, Array]:
    """Return the first columns of some observations or actions, by name."""
    given = task.description.metadata.get(f"{role}_names", [])
    names = Flat(getattr(task.parameterisation.spaces, role)).names(role, given)
    return dict(zip(names[:_PLOTTED_SIGNALS], rows.T, strict=False))


def _plain(task: Task, episode: Episode) -> dict[str, Any]:
    assert episode.trace is not None
    observations, actions = episode.trace
    stride = 1 + len(actions) // _PLOTTED_POINTS
    signals = _signals(task, "observation", observations[:-1:stride])  # the last is not acted on
    for name, values in _signals(task, "action", actions[::stride]).items():
        signals[f"action {name}" if name in signals else name] = values
    for spec, values in zip(task.goal.specs, episode.reported, strict=False):
        signals[f"info: {spec.name}"] = values[::stride]
    return {"stride": stride, "dt": task.description.dt, "signals": signals}
