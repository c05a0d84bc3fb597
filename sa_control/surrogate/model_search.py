"""The run's own search, on model rollouts, within a trust region."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.optim.box import Box
from sa_control.optim.build import build
from sa_control.optim.options import Options
from sa_control.optim.search import Problem
from sa_control.policies.normaliser import Normaliser
from sa_control.policies.parameterisation import Parameterisation
from sa_control.surrogate.model_rollout import ModelRollout
from sa_control.surrogate.recordings import Recording

_FEWEST_UPDATES, _MOST_UPDATES, _PROBES = 12, 60, 300  # a method with few probes in an update gets more updates
_LONGEST_CYCLE = 500  # probes; in a model they are nearly free, so a full cycle seldom needs blocks
_UPDATES_BY_RANKS, _REFINING = 20, 0.5  # without curvature a search needs more updates; and it starts from a fair point
STARTS, _STARTS_OF_READY = 4, 12  # recorded episodes that each probe replays; more where that is cheap
_BATCH = 25  # probes that take little longer than one, where no user's code runs for each


class Suggestion(NamedTuple):
    """The best point that the search has found in the model, in the search's coordinates."""

    x: Array
    promised: float  # its mean return
    gain: float  # over the point that the search began from


def latest_starts(parameterisation: Parameterisation, recordings: list[Recording]) -> list[Recording]:
    """Return the recorded episodes that each probe replays in the model."""
    newest = {each.observations[0].tobytes(): each for each in recordings}  # one for each seed
    count = STARTS if parameterisation.needs_code or not parameterisation.labels() else _STARTS_OF_READY
    return list(newest.values())[-count:] if len(newest) > 1 else recordings[-2:]


def model_search(
    algo: str, problem: Problem, options: Options, rollout: ModelRollout, normaliser: Normaliser | None, radius: float
) -> Suggestion:
    """Search from the problem's start. No coordinate moves beyond `radius`, and the step not beyond `max_move`."""
    parameterisation, x = rollout.parameterisation, problem.start
    one_step = parameterisation.least_probe(x)
    reach = radius if one_step is None else np.maximum(radius, one_step)
    box = Box(np.maximum(problem.box.low, x - reach), np.minimum(problem.box.high, x + reach))
    fewest = _UPDATES_BY_RANKS if problem.is_network else _FEWEST_UPDATES
    scale = _REFINING * problem.scale if problem.is_network else problem.scale
    narrowest = 0.0 if problem.is_network else problem.narrowest
    problem = replace(problem, box=box, scale=min(scale, radius / 2), affordable=_LONGEST_CYCLE)
    problem = replace(problem, most_stretch=None, narrowest=narrowest, restarts=False, weight_decay=0.0)
    search = build(algo, problem, replace(options, max_move=None, warmup=0 if options.warmup else None))
    if not parameterisation.needs_code:
        search.expect_batch(_BATCH)

    def mean_returns(points: Array) -> Array:
        return rollout.returns(parameterisation.theta(points), normaliser).mean(axis=1)

    best, best_return, state = x, -np.inf, search.state
    while state.updates < fewest or (state.updates < _MOST_UPDATES and state.measurements < _PROBES):
        points = search.plan().points
        returns = mean_returns(points)
        search.update(-returns)
        if returns.max() > best_return:
            best, best_return = points[returns.argmax()], returns.max()
    rivals = box.clip(np.array([x, search.answer] if problem.is_network else [x, search.answer, best]))
    if options.max_move:
        rivals = x + (rivals - x) * [[min(1.0, options.max_move / (length(each - x) or 1.0))] for each in rivals]
    returns = mean_returns(rivals)
    if not np.isfinite(returns.max()):
        return Suggestion(x, -np.inf, 0.0)
    return Suggestion(rivals[returns.argmax()], float(returns.max()), float(returns.max() - returns[0]))
