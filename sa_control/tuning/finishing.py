"""The end of a run: the last contest and the final score. None of it enters the checkpoint, so a run can go on."""

from __future__ import annotations

import copy
import math
from statistics import fmean
from typing import Any

import numpy as np

from sa_control.common.arrays import standard_error
from sa_control.common.files import strict_json
from sa_control.common.seeds import Purpose, Stream
from sa_control.policies.controller import ControllerModel
from sa_control.tuning import sensitivity
from sa_control.tuning.measuring import Candidate, worst_for_failures
from sa_control.tuning.result import Result
from sa_control.tuning.run import Run

_NOTICEABLE = 0.05  # of the return
_PLOTTED_POINTS, _PLOTTED_SIGNALS, _PLOTTED_HESSIAN = 2_000, 6, 200


def finish(run: Run, reason: str, notes: list[str]) -> Result:
    meter, training, model = run.meter, run.training, run.task.model
    resumable = run.snapshot()
    try:
        chosen = run.selection.choose(training.current())
        if reason in ("max_steps", "max_episodes"):
            room = run.budget.episodes - meter.episodes
            chosen = run.selection.last_contest(training.current(), training.steps, training.episode_length, room)
        steps, episodes, failures = meter.steps, meter.episodes, meter.failures
        count = run.settings.score_episodes
        if count is None:
            count = int(max(10, min(100, episodes / 5, 20_000 / training.episode_length)))
        seeds = Stream(run.seed, Purpose.SCORE).seeds(0, count)
        returns = worst_for_failures(meter.returns("the final score", chosen, seeds))
        score = fmean(returns) if returns else math.nan
        if failed := meter.failures - failures:
            notes.append(f"{failed} of the final score's {count} episodes failed, and count as its worst.")
        traces = _trajectories(run, chosen, seeds[0]) if run.recorder and seeds and not model.rugged else None
        score_steps = meter.steps - steps
    finally:
        run.restore(resumable)
    curvature = None
    if isinstance(model, ControllerModel) and not model.rugged and model.size <= sensitivity.MOST_PARAMETERS:
        level = abs(score if math.isfinite(score) else run.history.last().get("median_return", 0.0))
        curvature = sensitivity.analyse(
            model, model.coordinates(chosen.theta), training.recent_probes, _NOTICEABLE * level
        )
    result = Result(
        policy=run.policy(chosen),
        mean_return=score,
        standard_error=standard_error(returns),
        steps=steps,
        episodes=episodes,
        stop_reason=reason,
        seed=run.seed,
        algo=run.settings.algo,
        seconds=run.seconds,
        failures=failures,
        score_episodes=count,
        score_steps=score_steps,
        nmse=run.task.nmse(chosen.theta) if run.task.nmse else None,
        out=run.recorder.folder.path if run.recorder else None,
        notes=notes,
        sensitivity=curvature,
        _history=copy.deepcopy(run.history),
    )
    if run.recorder is not None:
        hessian = training.search.hessian() if model.size <= _PLOTTED_HESSIAN else None
        target = run.task.target
        run.recorder.finish(result, strict_json({"target": target, "hessian": hessian, "trajectories": traces}))
    return result


def _trajectories(run: Run, chosen: Candidate, seed: int) -> dict[str, Any] | None:
    """One episode before and after, kept for the report, which cannot run the user's code."""
    spaces = run.task.model.spaces
    if run.task.horizon < 2 or not all("shape" in space for space in spaces):
        return None
    thetas = np.array([run.first.theta, chosen.theta])
    episodes = run.meter.play("the final score", thetas, [seed, seed], None, trace=True)
    names, traces = run.task.observation_names, {}
    for when, episode in zip(("before", "after"), episodes, strict=True):
        if episode.trace:
            stride = 1 + len(episode.trace) // _PLOTTED_POINTS
            kept = episode.trace[:-1:stride] or episode.trace  # nobody acts on the last observation
            seen, done = (np.array(each, dtype=float).reshape(len(kept), -1).T for each in zip(*kept, strict=True))
            signals = {
                names[k] if k < len(names) else f"observation {k}": v for k, v in enumerate(seen[:_PLOTTED_SIGNALS])
            }
            signals |= {f"action {k}": values for k, values in enumerate(done[:_PLOTTED_SIGNALS])}
            traces[when] = {"stride": stride, "signals": signals}
    return traces
