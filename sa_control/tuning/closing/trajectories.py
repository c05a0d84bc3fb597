"""An episode before and after tuning, kept for the report, which cannot run the user's code."""

from __future__ import annotations

from typing import Any

from sa_control.policies.flat import Flat
from sa_control.rollout.episodes import Episode
from sa_control.tuning.closing.final_score import FinalScore
from sa_control.tuning.setup.task import Task

_PLOTTED_POINTS, _PLOTTED_SIGNALS = 2_000, 6


def trajectories(task: Task, before: FinalScore | None, after: FinalScore) -> dict[str, Any] | None:
    """By their labels in a legend. With variants there is one after tuning for each."""
    if task.horizon < 2:
        return None
    names = task.goal.variants if task.goal.has_variants else ["after"]
    episodes = list(zip(names, after.first_episodes, strict=True))
    if before is not None and not task.goal.has_variants:
        episodes.insert(0, ("before", before.first_episodes[0]))
    return {name: _plain(task, episode) for name, episode in episodes if episode.trace is not None}


def _plain(task: Task, episode: Episode) -> dict[str, Any]:
    assert episode.trace is not None
    observations, actions = episode.trace
    stride, metadata, spaces = (
        1 + len(actions) // _PLOTTED_POINTS,
        task.description.metadata,
        task.parameterisation.spaces,
    )
    seen = Flat(spaces.observation).names("observation", metadata.get("observation_names", []))
    done = Flat(spaces.action).names("action", metadata.get("action_names", []))
    signals = dict(zip(seen[:_PLOTTED_SIGNALS], observations[:-1:stride].T, strict=False))  # the last is not acted on
    for name, values in zip(done[:_PLOTTED_SIGNALS], actions[::stride].T, strict=False):
        signals[f"action {name}" if name in signals else name] = values
    for spec, values in zip(task.goal.specs, episode.reported, strict=False):
        signals[f"info: {spec.name}"] = values[::stride]
    return {"stride": stride, "dt": task.description.dt, "signals": signals}
