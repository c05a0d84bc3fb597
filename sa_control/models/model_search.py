"""The run's own search, on model rollouts, within a trust region."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sa_control.core.common.arrays import Array, Mask, length
from sa_control.core.optim.box import Box
from sa_control.core.optim.build import build
from sa_control.core.optim.options import Options
from sa_control.core.optim.rank_mu import RankMu
from sa_control.core.optim.search import Problem, Search, UpdateContext
from sa_control.core.optim.searches import Algo
from sa_control.core.policies.parameterisation import Parameterisation
from sa_control.models.recordings import Recording

_FEWEST_MODEL_UPDATES = 12  # of a search in the model
_MOST_MODEL_UPDATES = 60  # which bounds the time of a round
_ENOUGH_PROBES = 300  # between those two, a method with few probes in an update gets more updates
_LONGEST_CYCLE = 500  # probes; in a model they are nearly free, so a full cycle seldom needs blocks
_UPDATES_BY_RANKS = 20  # at least, since a search without curvature needs more
_REFINING_PROBE = 0.5  # of the usual probe, since it starts from a fair point
_SETTLED_SHARE = 1e-3  # of the cost; a smaller gain is none
_IDLE_UPDATES = 4  # in a row without a gain, that end a search for gains
_IDLE_PROBES = 20  # for each gain, that those updates must have spent
STARTS = 4  # recorded episodes that each probe replays
_STARTS_OF_READY = 8  # more for a ready controller, whose rows are nearly free
_BATCH = 25  # probes that take little longer than one, where no user's code runs for each
_POPULATION = 12  # along the limits: probes for each gain in one population
_GENERATIONS = 8  # the most populations, which bounds the time of a round

Judge = Callable[[Array], tuple[Array, Mask]]  # from points to their costs, and to whether each is near a limit


def latest_starts(parameterisation: Parameterisation, recordings: list[Recording]) -> list[Recording]:
    """Return the recorded episodes that each probe replays in the model."""
    newest = {each.observations[0].tobytes(): each for each in recordings}  # one for each seed
    count = STARTS if parameterisation.is_users_code or not parameterisation.labels() else _STARTS_OF_READY
    return list(newest.values())[-count:] if len(newest) > 1 else recordings[-2:]


def model_search(
    algo: Algo, problem: Problem, options: Options, judge: Judge, radius: float, is_batched: bool
) -> Array:
    """Return the problem's start, and the points that a search from it has found.

    No coordinate moves beyond `radius`, and the step not beyond `max_move`.
    """
    x = problem.start
    problem = _in_trust_region(problem, radius)
    search = build(algo, problem, options_in_a_model(options))
    if is_batched:
        search.expect_batch(_BATCH)
    if problem.is_network:
        while _may_go_on(search, _UPDATES_BY_RANKS):
            costs, _ = judge(search.plan().points)
            search.update(costs, UpdateContext())
        found = [x, search.answer]
    else:
        best = _best_gains(search, judge, is_batched)
        found = [x, search.answer, best]
    return within_max_move(x, problem.box.clip(np.array(found)), options)


def options_in_a_model(options: Options) -> Options:
    """Return the options without those that only spare real episodes."""
    return replace(options, max_move=None, warmup=0 if options.warmup else None)


def within_max_move(x: Array, points: Array, options: Options) -> Array:
    """Return the points, each drawn towards x as far as `max_move` needs."""
    if not options.max_move:
        return points
    shares = [min(1.0, options.max_move / (length(each - x) or 1.0)) for each in points]
    return x + (points - x) * np.array(shares)[:, None]


def _in_trust_region(problem: Problem, radius: float) -> Problem:
    """Return the problem near its start, without the safeguards that only dear and noisy episodes need."""
    x = problem.start
    one_step = problem.least_probe(x) if problem.least_probe else None
    reach = radius if one_step is None else np.maximum(radius, one_step)
    scale = _REFINING_PROBE * problem.scale if problem.is_network else problem.scale
    return replace(
        problem,
        box=Box(np.maximum(problem.box.low, x - reach), np.minimum(problem.box.high, x + reach)),
        scale=min(scale, radius / 2),
        affordable=_LONGEST_CYCLE,
        most_stretch=None,
        may_be_skewed=False,
        restarts=False,
        weight_decay=0.0,
    )


def _may_go_on(search: Search, fewest_updates: int) -> bool:
    state = search.state
    has_room = state.updates < _MOST_MODEL_UPDATES and state.measurements < _ENOUGH_PROBES
    return state.updates < fewest_updates or has_room


def _best_gains(search: Search, judge: Judge, is_batched: bool) -> Array:
    """Run the search until it gains no more or meets a limit, and return the best point that was judged."""
    state = search.state
    best = search.problem.start
    least = np.inf
    idle_updates = idle_probes = 0
    while _may_go_on(search, _FEWEST_MODEL_UPDATES):
        updates = state.updates
        points = search.plan().points
        costs, is_near_a_limit = judge(points)
        search.update(costs, UpdateContext())
        idle_updates += state.updates - updates
        idle_probes += len(points)
        if costs.min() + _SETTLED_SHARE * abs(costs.min()) < least:
            idle_updates = idle_probes = 0
        if costs.min() < least:
            best = points[costs.argmin()]
            least = costs.min()
        if is_near_a_limit[costs.argmin()]:
            return _along_the_limits(judge, replace(search.problem, start=best), is_batched)
        if idle_updates >= _IDLE_UPDATES and idle_probes >= _IDLE_PROBES * len(best):
            break
    return best


def _along_the_limits(judge: Judge, problem: Problem, is_batched: bool) -> Array:
    """Go on from a point near a limit. The edge has corners, which slopes cannot follow but a population can."""
    population = len(problem.start) * (_POPULATION if is_batched else _POPULATION // 2)
    search = RankMu(problem, population)
    for _ in range(_GENERATIONS):
        costs, _ = judge(search.plan().points)
        search.update(costs, UpdateContext())
        elite = np.sort(costs)[: search.elite]
        if not elite[-1] > elite[0] + _SETTLED_SHARE * abs(elite[0]):
            break
    return search.answer
