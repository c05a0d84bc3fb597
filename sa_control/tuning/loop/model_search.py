"""The run's own search, on imagined episodes, within a trust region."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.optim.box import Box
from sa_control.optim.build import build
from sa_control.policies.normaliser import Normaliser
from sa_control.settings.settings import Settings
from sa_control.surrogate.model_rollout import ModelRollout
from sa_control.tuning.loop.problem import problem_for
from sa_control.tuning.setup.task import Task

_FEWEST_UPDATES, _MOST_UPDATES, _PROBES = 12, 60, 300  # a method with few probes in an update gets more updates
_LONGEST_CYCLE = 500  # probes; imagined ones are nearly free, so a whole cycle seldom needs blocks
_UPDATES_BY_RANKS, _REFINING = 20, 0.5  # without curvature a search needs more updates; and it starts from a fair point
_BATCH = 25  # probes that take little longer than one, where no user's code runs for each


class Suggestion(NamedTuple):
    """The best point that the search has imagined, in the model's coordinates."""

    x: Array
    promised: float  # its mean return
    gain: float  # over the point that the search began from


def model_search(
    task: Task,
    settings: Settings,
    model_rollout: ModelRollout,
    x: Array,
    normaliser: Normaliser | None,
    radius: float,
    seed: int,
) -> Suggestion:
    """No coordinate moves further than `radius`, and the whole step no further than `max_move`."""
    parameterisation, problem = task.parameterisation, problem_for(task)
    one_step = parameterisation.least_probe(x)
    reach = radius if one_step is None else np.maximum(radius, one_step)
    box = Box(np.maximum(problem.box.low, x - reach), np.minimum(problem.box.high, x + reach))
    fewest, scale = (
        (_FEWEST_UPDATES, problem.scale) if problem.uses_curvature else (_UPDATES_BY_RANKS, _REFINING * problem.scale)
    )
    problem = replace(problem, start=x, box=box, seed=seed, scale=min(scale, radius / 2))
    problem = replace(problem, affordable=_LONGEST_CYCLE, most_stretch=None, restarts=False, weight_decay=0.0)
    search = build(
        settings.algo, problem, replace(settings.options(), max_move=None, warmup=0 if settings.warmup else None)
    )
    if not parameterisation.needs_code:
        search.expect_batch(_BATCH)

    def mean_returns(points: Array) -> Array:
        return model_rollout.returns(parameterisation.theta(points), normaliser).mean(axis=1)

    best, best_return, state = x, -np.inf, search.state
    while state.updates < fewest or (state.updates < _MOST_UPDATES and state.measurements < _PROBES):
        points = search.plan().points
        returns = mean_returns(points)
        search.update(-returns)
        if returns.max() > best_return:
            best, best_return = points[returns.argmax()], returns.max()
    rivals = box.clip(np.array([x, search.answer, best] if problem.uses_curvature else [x, search.answer]))
    if settings.max_move:
        rivals = x + (rivals - x) * [[min(1.0, settings.max_move / (length(each - x) or 1.0))] for each in rivals]
    returns = mean_returns(rivals)
    if not np.isfinite(returns.max()):
        return Suggestion(x, -np.inf, 0.0)
    return Suggestion(rivals[returns.argmax()], float(returns.max()), float(returns.max() - returns[0]))
