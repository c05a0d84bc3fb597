"""Two searches for a network in its model: a wide one that starts again when it leads nowhere, and a narrow one."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.state import State
from sa_control.core.optim.build import build
from sa_control.core.optim.options import Options
from sa_control.core.optim.search import Problem, UpdateContext
from sa_control.core.optim.searches import Algo
from sa_control.core.policies.network import Network
from sa_control.core.rollout.dispatch import Dispatcher
from sa_control.core.tuning.problem import problem_for
from sa_control.core.tuning.task import Task
from sa_control.models.imagined_cost import ImaginedCost
from sa_control.models.model_search import options_in_a_model, within_max_move
from sa_control.models.obstacles import entries_of

_PROBES = 38  # in an update; fewer take almost as long, since numpy's calls then decide
_EPISODES = 150  # that the probes of an update share out, likewise
_MOST_NUMBERS = 9_000  # of their observations and actions in a step; for a large plant the arithmetic decides
_MOST_STARTS = 12  # for each of a few probes
_AVERAGED = 0.25  # of a search's iterates, the last, whose mean is its answer
_JUDGING_STARTS = 32  # in each of two members, on which the searches' answers are compared
_PATIENCE = 4  # rounds in which the wide search has not led, before it starts again
_CLEAR_LEAD = 0.02  # of the cost; on a plateau either search is ahead by less, by chance
_SHRINKING = 0.85  # of the wide search's way from the start, in each round; large weights would saturate the actions
_NARROWEST = 0.12  # of the narrow search's probes; the gains of smaller ones would not show between the starts
_AFTER_A_GAIN, _AFTER_NONE = 1.3, 0.75  # the factors by which those probes follow its success

Costs = Callable[[int], ImaginedCost]  # from a seed to a cost with draws of its own


class Course(NamedTuple):
    """How one search goes."""

    probe: float  # at first, as a share of a real search's first
    narrowing: float  # of the probes, by its end
    batches: int


# Wide probes find the way to swing a pole up, but blur a task that needs precision.
_WIDE = Course(1.2, 0.15, 24)
_NARROW = Course(0.4, 0.35, 20)


@dataclass
class NetworkSearchState(State):
    """What the searches keep from round to round."""

    wide: Array | None = None  # None for the start
    idle_rounds: int = 0  # of the wide search
    restarts: int = 0  # since it last led
    resting_rounds: int = 0
    narrow_probe: float = _NARROW.probe


class Found(NamedTuple):
    """A point, and what has been imagined to find it."""

    x: Array
    episodes: int
    steps: int


class NetworkSearch:
    """Each search is the run's own `algo`, made anew from a point. With workers, the two run side by side."""

    def __init__(self, task: Task, dispatcher: Dispatcher, state: NetworkSearchState) -> None:
        self._task = task
        self._dispatcher = dispatcher
        self._state = state

    def improved(self, x: Array, costs: Costs, seed: int) -> Found:
        """Return the best of x and the searches' answers."""
        state = self._state
        options = self._task.settings.options()
        narrow = _NARROW._replace(probe=state.narrow_probe)
        if state.resting_rounds:
            jobs = [self._job(x, narrow._replace(batches=_NARROW.batches + _WIDE.batches), costs, seed)]
        else:
            jobs = [self._job(x, narrow, costs, seed), self._job(_SHRINKING * self._wide(), _WIDE, costs, seed + 1)]
        found = self._dispatcher.computed(jobs)
        points = within_max_move(x, np.array([x, *(each.x for each in found)]), options)
        judge = costs(seed + 2)
        judged = judge(points, _JUDGING_STARTS) + judge(points, _JUDGING_STARTS)
        best = int(judged.argmin())
        growth = _AFTER_A_GAIN if judged[1] < judged[0] else _AFTER_NONE
        state.narrow_probe = float(np.clip(growth * state.narrow_probe, _NARROWEST, _NARROW.probe))
        if state.resting_rounds:
            state.resting_rounds -= 1
        else:
            has_led = judged[2] < judged[:2].min() - _CLEAR_LEAD * abs(judged[2])
            self._follow_wide(found[1].x, has_led, seed + 3)
        episodes = judge.episodes + sum(each.episodes for each in found)
        return Found(points[best], episodes, judge.steps + sum(each.steps for each in found))

    def scout(self, costs: Costs, seed: int) -> Found:
        """Return a network that goes far from where any has been. The wide search goes on from it."""
        found = replace(self._job(self._wide(), _WIDE, costs, seed), is_scouting=True)()
        self._state.wide = found.x
        return found

    def _wide(self) -> Array:
        return np.zeros(self._task.parameterisation.size) if self._state.wide is None else self._state.wide

    def _follow_wide(self, wide: Array, has_led: bool, seed: int) -> None:
        """After each course that has led nowhere, the wide search leaves its time to the narrow one for longer."""
        state = self._state
        state.idle_rounds = 0 if has_led else state.idle_rounds + 1
        state.wide = wide
        if has_led:
            state.restarts = 0
        elif state.idle_rounds >= _PATIENCE and self._task.settings.options().restarts is not False:
            state.wide = self._new_start(seed)
            state.idle_rounds = 0
            state.resting_rounds = _PATIENCE * state.restarts
            state.restarts += 1

    def _new_start(self, seed: int) -> Array | None:
        """Return a blank network with other hidden layers, unless the start was chosen."""
        network = self._task.parameterisation
        if not (network.defaults.explores and isinstance(network, Network)):
            return None
        other = copy.copy(network)
        other.randomise_start(np.random.default_rng(seed))
        return network.coordinates(other.start)

    def _job(self, x: Array, course: Course, costs: Costs, seed: int) -> _Job:
        settings = self._task.settings
        usual = problem_for(self._task)
        # Imagined episodes need none of the safeguards against dear and noisy ones.
        problem = replace(usual, may_be_skewed=False, restarts=False, weight_decay=0.0)
        problem = replace(problem, start=x, seed=seed, scale=course.probe * usual.scale)
        episodes = min(_EPISODES, _MOST_NUMBERS / entries_of(self._task.parameterisation))
        return _Job(settings.algo, problem, options_in_a_model(settings.options()), course, costs(seed), episodes)


@dataclass(frozen=True)
class _Job:
    """One search, with all that another process needs to run it."""

    algo: Algo
    problem: Problem
    options: Options
    course: Course
    cost: ImaginedCost
    episodes: float  # of an update
    is_scouting: bool = False

    def __call__(self) -> Found:
        course = self.course
        objective = self.cost.of_staying if self.is_scouting else self.cost
        search = build(self.algo, self.problem, self.options)
        search.expect_batch(_PROBES)
        jacobian = self.cost.jacobian(self.problem.start) if search.takes_jacobian() else None
        answers = []
        for batch in range(course.batches):
            search.resize_probes(self.problem.scale * course.narrowing ** (batch / (course.batches - 1)))
            points = search.plan().points
            costs = objective(points, int(np.clip(round(self.episodes / len(points)), 1, _MOST_STARTS)))
            search.update(costs, UpdateContext(jacobian=None if batch else jacobian))
            answers.append(search.answer)
        x = np.mean(answers[-round(_AVERAGED * course.batches) :], axis=0)
        return Found(x, self.cost.episodes, self.cost.steps)
