"""A task as the numbers that a search is told."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sa_control.core.common.errors import UsageError
from sa_control.core.optim.box import Box
from sa_control.core.optim.build import build
from sa_control.core.optim.search import Problem, Search
from sa_control.core.optim.searches import takes_gradients
from sa_control.core.tuning.task import Task

_AFFORDABLE_EPISODES = 80  # in one update; a longer cycle goes into blocks
_OUTLIER_RATIO = 10.0  # returns are wild: an unstable loop's says nothing of the slope


def problem_for(task: Task, budget: int | None = None) -> Problem:
    """Return the problem in the parameterisation's coordinates, which start at 0."""
    parameterisation = task.parameterisation
    return Problem(
        np.zeros(parameterisation.size),
        Box(*parameterisation.bounds()),
        task.seed,
        budget=budget,
        affordable=max(_AFFORDABLE_EPISODES, task.description.width),
        outlier_ratio=_OUTLIER_RATIO,
        avoids_failures=False,  # the run's checks see to that
        most_stretch=parameterisation.most_stretch(),
        weight_units=parameterisation.weight_units(),
        least_probe=parameterisation.least_probe,
        **parameterisation.defaults.search._asdict(),
    )


def search_for(task: Task, planned_episodes: int | None) -> Search:
    """Return the search that the settings name."""
    settings = task.settings
    if takes_gradients(settings.algo):
        raise UsageError(
            f"{settings.algo} needs noisy gradients, and an environment gives only returns. "
            f"Use {settings.algo_name[0]}spsa here, or sa.minimize(f, x0, algo={settings.algo!r}, jac=...)."
        )
    takes_a_share = settings.preset or 0 < (settings.warmup or 0) < 1  # else iterates must not depend on the budget
    problem = problem_for(task, planned_episodes if takes_a_share else None)
    if settings.preset and task.iterate_bounds:
        low, high = (side - task.parameterisation.theta(problem.start) for side in task.iterate_bounds)
        problem = replace(problem, box=Box(low, high))
    return build(settings.algo, problem, settings.options())
