"""The latest update as a study of the methods needs it: in terms of θ and of the return."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.limits import MAX_DENSE_HESSIAN
from sa_control.core.optim.search import Search
from sa_control.core.policies.parameterisation import Parameterisation


class Update(NamedTuple):
    """What `Tuner.last_update` gives. An update without probes, such as a step test, has no rows."""

    thetas: Array  # (k, N)
    seeds: list[int]
    returns: Array  # (k,), as played; −inf where an episode failed
    gradient: Array | None = None
    hessian: Array | None = None

    @classmethod
    def without_probes(cls, size: int) -> Update:
        """Return that of a strategy which has not asked the search."""
        return cls(np.zeros((0, size)), [], np.zeros(0))

    def with_estimates(self, search: Search, parameterisation: Parameterisation, x: Array) -> Update:
        """Return it with the search's estimates at x, which are for the cost and in its coordinates."""
        if search.state.gradient is None:
            return self
        first, second = parameterisation.derivatives(x)
        gradient = -search.state.gradient / first
        hessian = search.hessian() if len(x) <= MAX_DENSE_HESSIAN else None
        if hessian is not None:
            hessian = (-hessian - np.diag(gradient * second)) / np.outer(first, first)
        return self._replace(gradient=gradient, hessian=hessian)
