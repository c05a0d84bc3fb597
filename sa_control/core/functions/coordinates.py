"""The caller's x, and the scaled coordinates in which a search sees it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sa_control.core.common.arrays import Array, finite_array
from sa_control.core.common.errors import UsageError
from sa_control.core.optim.box import Box

_TELLING_RANGE = 100  # times the start; wider bounds are only there for safety
_SHARE_OF_RANGE = 0.4  # so that the first probes of auto span about a tenth of it


def as_start(x0: ArrayLike) -> Array:
    """Return a private copy of x0, checked."""
    start = np.atleast_1d(finite_array("x0", x0))
    if start.ndim != 1 or not start.size:
        raise UsageError(f"x0 must be a vector of at least one number, not of shape {start.shape}.")
    return start


def default_units(x0: Array, box: Box) -> Array:
    """Return a change that matters in each coordinate: its size or 1, or a share of its range if that is not far wider.

    They are powers of two, which do not round.
    """
    size = np.maximum(np.abs(x0), 1.0)
    width = np.where(box.low < box.high, box.high - box.low, np.inf)
    units = np.where(width <= _TELLING_RANGE * size, width * _SHARE_OF_RANGE, size)
    return 2 ** np.rint(np.log2(units))


def given_units(scale: ArrayLike, size: int) -> Array:
    """Return the caller's `scale`, checked."""
    units = finite_array("scale", scale)
    if units.shape not in ((), (size,)) or not (units > 0).all():
        raise UsageError(f"scale must be one positive number, or one for each of the {size} coordinates.")
    return np.broadcast_to(units, size).copy()


def integer_coordinates(integrality: ArrayLike | None, size: int) -> Array:
    """Return 1 for each coordinate that the caller's `integrality` marks, and else 0."""
    marks = finite_array("integrality", False if integrality is None else integrality)
    if marks.shape not in ((), (size,)) or not np.isin(marks, (0, 1)).all():
        raise UsageError(f"integrality must be True or False, or one of them for each of the {size} coordinates.")
    return np.broadcast_to(marks, size).copy()


def on_integers(x0: Array, box: Box, is_integer: Array) -> tuple[Array, Box]:
    """Return the start and the bounds, with the marked coordinates rounded inwards."""
    inner = Box(np.where(is_integer, np.ceil(box.low), box.low), np.where(is_integer, np.floor(box.high), box.high))
    for index in np.flatnonzero(inner.low > inner.high):
        raise UsageError(f"bounds[{index}] holds no whole number, but integrality asks for one.")
    return inner.clip(np.where(is_integer, np.rint(x0), x0)), inner


class Coordinates:
    """Divides each coordinate by its unit, leaves out those with low == high, and rounds whole numbers."""

    def __init__(self, x0: Array, box: Box, units: Array, is_integer: Array) -> None:
        self._x0 = x0
        self._outer = box
        self._is_integer = np.flatnonzero(is_integer)
        self.free = np.flatnonzero(box.low < box.high)
        self.units = units[self.free]
        self.start = x0[self.free] / self.units
        self.box = Box(box.low[self.free] / self.units, box.high[self.free] / self.units)
        self.integer_steps = is_integer[self.free] / self.units if self._is_integer.size else None
        self._rounds = bool((np.frexp(self.units)[0] != 0.5).any())  # units that are no powers of two

    def point(self, inner: Array) -> Array:
        """Return the caller's x, for one point or for each row."""
        outer = inner * self.units
        if len(self.free) < len(self._x0):
            free = outer
            outer = np.tile(self._x0, (*inner.shape[:-1], 1))
            outer[..., self.free] = free
        outer[..., self._is_integer] = np.rint(outer[..., self._is_integer]) + 0.0  # which turns −0 into 0
        return self._outer.clip(outer) if self._rounds else outer

    def gradient(self, inner: Array) -> Array:
        """Return a gradient in the caller's units."""
        outer = np.zeros(len(self._x0))
        outer[self.free] = inner / self.units
        return outer

    def hessian(self, inner: Array) -> Array:
        """Return a Hessian in the caller's units."""
        outer = np.zeros((len(self._x0), len(self._x0)))
        outer[np.ix_(self.free, self.free)] = inner / np.outer(self.units, self.units)
        return outer
