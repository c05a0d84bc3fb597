"""Augmented random search, version V2-t (Mania, Guy and Recht, 2018, algorithm 2).

The run supplies the rest of it: observations normalised by statistics that are fixed within an update, and returns
without the survival bonus.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array
from sa_control.core.common.errors import UsageError
from sa_control.core.optim.options import Options, gain_at
from sa_control.core.optim.plugins.replayed import Replayed
from sa_control.core.optim.search import Problem, Search, check_probe_count

# The paper tunes these for each task. They are the middle of its grids.
_STEP_SIZE = 0.02  # α
_PROBE_SIZE = 0.03  # ν
_DIRECTIONS = 8  # N, of which the better half is used


class Ars:
    """Steps by α/(b·σ)·Σ(r₊ − r₋)·δ over the b best directions, where σ is the deviation of their 2b returns."""

    def __init__(self, start: Array, seed: int, options: Options) -> None:
        self.x = start
        self._rng = np.random.default_rng(seed)
        self._options = options
        self._updates = 0

    def ask(self) -> Array:
        """Return x + ν·δ for each Gaussian direction δ, and then x − ν·δ."""
        options = self._options
        self._updates += 1
        self._directions = self._rng.standard_normal((options.directions_per_update or _DIRECTIONS, len(self.x)))
        offsets = gain_at(self._updates, "probe_size", options.probe_size or _PROBE_SIZE) * self._directions
        return np.concatenate([self.x + offsets, self.x - offsets])

    def tell(self, costs: Array) -> None:
        """Step. A failed episode counts as the worst of the others."""
        options = self._options
        worst = costs[costs < np.inf].max(initial=-LARGEST)
        returns = -np.clip(np.minimum(costs, worst), -LARGEST, LARGEST).reshape(2, -1)
        used = options.top_directions or max(1, len(self._directions) // 2)
        best = np.argsort(-returns.max(axis=0), kind="stable")[:used]
        plus, minus = returns[:, best]
        if deviation := returns[:, best].std():
            step_size = gain_at(
                self._updates, "step_size", _STEP_SIZE if options.step_size is None else options.step_size
            )
            self.x = self.x + step_size / (used * deviation) * (plus - minus) @ self._directions[best]


def ars(problem: Problem, options: Options) -> Search:
    """Return the search. As in the paper, each episode has its own seed, unless `paired` is on."""
    directions = options.directions_per_update or _DIRECTIONS
    check_probe_count("ars", 2 * directions, len(problem.start), "Lower directions_per_update.")
    if (options.top_directions or 0) > directions:
        raise UsageError(f"top_directions is more than the {directions} of directions_per_update. Lower it.")
    options = replace(options, paired=bool(options.paired))
    return Replayed(problem, options, lambda start, seed: Ars(start, seed, options), "ars", problem.weight_units)
