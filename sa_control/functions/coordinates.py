"""The caller's x, and the scaled coordinates in which a search sees it."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from sa_control.common.arrays import Array, finite_array, length
from sa_control.common.errors import UsageError
from sa_control.optim.box import Box


def as_start(x0: ArrayLike) -> Array:
    """A private copy of x0, checked."""
    start = np.atleast_1d(finite_array("x0", x0))
    if start.ndim != 1 or not start.size:
        raise UsageError(f"x0 must be a vector of at least one number, not of shape {start.shape}.")
    return start


def typical_size(x0: Array) -> float:
    """The root mean square of x0, or 1 if that is more."""
    return max(1.0, length(x0) / math.sqrt(len(x0)))


def default_units(x0: Array, box: Box) -> Array:
    """Coordinates narrower than the typical size are stretched, by powers of two, which do not round."""
    width = np.where(box.low < box.high, box.high - box.low, np.inf)
    return 2 ** np.floor(np.log2(np.minimum(1, width / typical_size(x0))))


class Coordinates:
    """Divides each coordinate by its unit, and leaves out those with low == high."""

    def __init__(self, x0: Array, box: Box, units: Array) -> None:
        self._x0 = x0
        self.free = np.flatnonzero(box.low < box.high)
        self.units = units[self.free]
        self._same = len(self.free) == len(x0) and bool((self.units == 1).all())
        self.start = x0[self.free] / self.units
        self.box = Box(box.low[self.free] / self.units, box.high[self.free] / self.units)

    def point(self, inner: Array) -> Array:
        """The caller's x, for one point or for each row."""
        if self._same:
            return inner.copy()
        outer = np.tile(self._x0, (*inner.shape[:-1], 1))
        outer[..., self.free] = inner * self.units
        return outer

    def gradient(self, inner: Array) -> Array:
        """A gradient in the caller's units."""
        outer = np.zeros(len(self._x0))
        outer[self.free] = inner / self.units
        return outer

    def hessian(self, inner: Array) -> Array:
        """A Hessian in the caller's units."""
        outer = np.zeros((len(self._x0), len(self._x0)))
        outer[np.ix_(self.free, self.free)] = inner / np.outer(self.units, self.units)
        return outer
