"""Episodes as signals over time, kept for the report, which cannot run the user's code."""

from __future__ import annotations

from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import Trace
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.score import FinalScore
from sa_control.core.tuning.task import Task

_PLOTTED_POINTS = 2_000  # of a curve; more would not show in a figure
_PLOTTED_SIGNALS = 6  # more panels would be too small to read
_AT_REST = 0.02  # of the way that a signal goes: the usual settling band


def trajectories(task: Task, before: FinalScore | None, after: FinalScore) -> dict[str, Any] | None:
    """Return an episode before and after tuning, or one after it for each variant, by their labels in a legend."""
    if task.horizon < 2:
        return None
    names = task.goal.variants if task.goal.has_variants else ["after"]
    episodes = list(zip(names, after.first_episodes, strict=True))
    if before is not None and not task.goal.has_variants:
        episodes.insert(0, ("before", before.first_episodes[0]))
    return {name: _plain(task, episode) for name, episode in episodes if episode.trace is not None}


def step_responses(task: Task, score: FinalScore) -> dict[str, Any] | None:
    """Return each variant's response to each step, where the environment names their times in `metadata["events"]`."""
    events = task.description.metadata.get("events")
    names = task.description.metadata.get("observation_names", [])
    traces = {
        name: each.trace for name, each in zip(task.goal.variants, score.first_episodes, strict=True) if each.trace
    }
    if not (isinstance(events, dict) and traces and "set point" in " ".join(map(str, names))):
        return None
    starts = sorted([*events.values(), task.horizon])
    responses = {}
    for event, start in events.items():
        end = min(
            task.horizon, *(each for each in starts if each > start), *(len(each.actions) for each in traces.values())
        )
        if end > start:
            length = max(_until_settled(trace, start, end) for trace in traces.values())
            span = slice(start, start + length, 1 + length // _PLOTTED_POINTS)
            responses[event] = {name: _response(task, trace, span) for name, trace in traces.items()}
    return responses


def _until_settled(trace: Trace, start: int, end: int) -> int:
    """Return how many steps of a response to show: twice as many as it takes to settle."""
    distances = np.abs(trace.observations[start:end] - trace.observations[end - 1])
    moving = np.flatnonzero((distances > _AT_REST * distances.max(axis=0)).any(axis=1))
    return min(end - start, 2 * (int(moving.max()) + 1)) if moving.size else end - start


def _response(task: Task, trace: Trace, span: slice) -> dict[str, Any]:
    names = task.description.metadata["observation_names"]
    seen = dict(zip(names, trace.observations[span].T, strict=False))
    outputs = [name for name in names if name.startswith("measurement")][:_PLOTTED_SIGNALS]
    actions = {
        f"actuator ({name})": values for name, values in named_signals(task, "action", trace.actions[span]).items()
    }
    return {
        "times": np.arange(0, span.stop - span.start, span.step) * (task.description.dt or 1),
        "signals": {name: seen[name] for name in outputs} | actions,
        "set_points": {name: seen[name.replace("measurement", "set point")][-1] for name in outputs},
    }


def signal_names(task: Task, role: str) -> list[str]:
    """Return a name for each entry of the observation or the action."""
    given = task.description.metadata.get(f"{role}_names", [])
    return Flat(getattr(task.parameterisation.spaces, role)).names(role, given)


def named_signals(task: Task, role: str, rows: Array) -> dict[str, Array]:
    """Return the first columns of some observations or actions, by name."""
    return dict(zip(signal_names(task, role)[:_PLOTTED_SIGNALS], rows.T, strict=False))


def _plain(task: Task, episode: Episode) -> dict[str, Any]:
    assert episode.trace is not None
    observations, actions = episode.trace
    stride = 1 + len(actions) // _PLOTTED_POINTS
    signals = named_signals(task, "observation", observations[:-1:stride])  # the last is not acted on
    for name, values in named_signals(task, "action", actions[::stride]).items():
        signals[f"action {name}" if name in signals else name] = values
    for spec, values in zip(task.goal.specs, episode.reported, strict=False):
        signals[f"info: {spec.name}"] = values[::stride]
    return {"stride": stride, "dt": task.description.dt, "signals": signals}
