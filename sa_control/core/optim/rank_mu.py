"""A population search for costs with corners, which slopes cannot follow.

Its update is the rank-μ one of CMA-ES (Hansen, arXiv:1604.00772, equation 15), with nothing else of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.optim.options import Options
from sa_control.core.optim.search import Plan, Problem, Search, SearchState, UpdateContext

_POINTS_PER_ELITE = 4  # the best quarter steers the next population
_LEARNING_RATE = 0.7  # of the covariance; high, since only a few populations are drawn


@dataclass(kw_only=True)
class RankMuState(SearchState):
    """The distribution of the next population. `x` is the best point so far."""

    mean: Array
    covariance: Array


class RankMu(Search):
    """Measures the best point again in each population, so it never loses it."""

    state: RankMuState
    form = "a population around its mean"

    def __init__(self, problem: Problem, population: int) -> None:
        super().__init__(problem, Options())
        self._population = population
        self.elite = population // _POINTS_PER_ELITE
        weights = np.log(self.elite + 0.5) - np.log(np.arange(1, self.elite + 1))
        self._weights = weights / weights.sum()
        covariance = problem.scale**2 * np.eye(len(problem.start))
        self.state = RankMuState(problem.start, mean=problem.start, covariance=covariance)

    def plan(self) -> Plan:
        state = self.state
        draws = self._population - 1
        rng = np.random.default_rng(self.problem.seed)
        rng.standard_normal((state.updates * draws, len(state.x)))  # those of the earlier populations
        drawn = rng.multivariate_normal(state.mean, state.covariance, draws, method="eigh")
        return Plan(np.vstack([state.x, self.problem.box.clip(drawn)]), self._seeds_for(1, self._population))

    def update(self, values: Array, context: UpdateContext) -> None:
        state = self.state
        elite = self.plan().points[np.argsort(values, kind="stable")[: self.elite]]
        steps = elite - state.mean
        spread = (steps.T * self._weights) @ steps
        state.mean = state.mean + self._weights @ steps
        state.covariance = state.covariance + _LEARNING_RATE * (spread - state.covariance)
        state.measurements += len(values)
        self._finish(elite[0])
