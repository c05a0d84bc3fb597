"""CMA-ES (Hansen and Ostermeier, 2001), by pycma."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.imports import import_extra
from sa_control.core.common.limits import MAX_DENSE_HESSIAN
from sa_control.core.optim.options import Options
from sa_control.core.optim.plugins.replayed import Replayed
from sa_control.core.optim.search import Problem, Search

_SIGMA = 0.5  # σ0; of the two that the benchmarks try, the better one on most tasks


class Cma:
    """pycma with its own defaults. It draws from a generator of its own, and neither prints nor writes files."""

    def __init__(self, strategy: Any) -> None:
        self._strategy = strategy

    def ask(self) -> Array:
        """Return a population."""
        self._population = self._strategy.ask()
        return np.array(self._population)

    def tell(self, costs: Array) -> None:
        """Rank it."""
        self._strategy.tell(self._population, np.minimum(costs, LARGEST).tolist())

    @property
    def x(self) -> Array:
        """Return the mean of its distribution."""
        return self._strategy.to_phenotype(self._strategy.mean)


def cma(problem: Problem, options: Options) -> Search:
    """Return the search. `probe_size` is σ0, and the population is twice `directions_per_update`."""
    library = import_extra("cma", "algo='cma'", "cma")
    if len(problem.start) > MAX_DENSE_HESSIAN:
        raise UsageError(f"cma keeps a full matrix, for at most {MAX_DENSE_HESSIAN:,} parameters. Use auto or ars.")
    own: dict[str, Any] = {"verbose": -9, "seed": math.nan}
    if options.directions_per_update:
        own["popsize"] = 2 * options.directions_per_update
    if len(problem.start) == 1:
        own["maxstd_boundrange"] = math.inf  # pycma 4 raises an error when it applies that limit to one coordinate
    if problem.box.bounded:
        own["bounds"] = [(side * problem.weight_units).tolist() for side in (problem.box.low, problem.box.high)]

    def make(start: Array, seed: int) -> Cma:
        rng = np.random.default_rng(seed)
        draws = {"randn": lambda *shape: rng.standard_normal(shape)}
        return Cma(library.CMAEvolutionStrategy(start, options.first_probe_size or _SIGMA, own | draws))

    return Replayed(problem, options, make, "cma", problem.weight_units)
