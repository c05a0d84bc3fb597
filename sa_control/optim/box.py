"""Bounds, and the coordinates in which a search sees them."""

from __future__ import annotations

from typing import Any

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.errors import UsageError


class Box:
    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high
        self.bounded = bool(np.isfinite(low).any() or np.isfinite(high).any())

    @classmethod
    def around(cls, x0: Array, bounds: Any) -> Box:
        """From (low, high) pairs, where None is no limit, or a scipy `Bounds`."""
        if bounds is None:
            return cls(np.full(len(x0), -np.inf), np.full(len(x0), np.inf))
        try:
            if hasattr(bounds, "lb"):
                low, high = (np.broadcast_to(side, x0.shape).astype(float) for side in (bounds.lb, bounds.ub))
            else:
                low = np.array([-np.inf if side is None else side for side, _ in bounds], dtype=float)
                high = np.array([np.inf if side is None else side for _, side in bounds], dtype=float)
            if low.shape != x0.shape:
                raise ValueError(f"got {len(low)}")
        except (TypeError, ValueError) as error:
            raise UsageError(f"bounds must be {len(x0)} (low, high) pairs or a scipy Bounds: {error}") from error
        for index in np.flatnonzero(~(low <= high)):
            raise UsageError(f"bounds[{index}] is ({low[index]}, {high[index]}), but low must not be above high.")
        for index in np.flatnonzero((x0 < low) | (x0 > high)):
            raise UsageError(f"x0[{index}] = {x0[index]} is outside its bounds ({low[index]}, {high[index]}).")
        return cls(low, high)

    def __getitem__(self, axes: Any) -> Box:
        return Box(self.low[axes], self.high[axes]) if self.bounded else self

    def clip(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self.low), self.high) if self.bounded else points

    def fit(self, x: Array, offsets: Array, smallest: float) -> tuple[Array, float]:
        """A centre and a factor that put every centre + factor·offset inside, with the probes still symmetric.

        The probes shrink, to `smallest` at most, and then the centre moves inwards.
        """
        if not self.bounded:
            return x, 1.0
        reach = np.maximum(np.abs(offsets).max(axis=0), 1e-100)
        room = float((np.minimum(x - self.low, self.high - x) / reach).min())
        factor = min(1.0, max(room, smallest), float(((self.high - self.low) / (2 * reach)).min()))
        return np.minimum(np.maximum(x, self.low + factor * reach), self.high - factor * reach), factor

    def open_towards(self, x: Array, move: Array) -> Any:
        """Which coordinates are not held by a bound that `move` pushes against."""
        if not self.bounded:
            return np.ones(len(x), dtype=bool)
        return ~(((x <= self.low) & (move < 0)) | ((x >= self.high) & (move > 0)))


class Coordinates:
    """Leaves out coordinates with low == high, and stretches those narrower than `typical`."""

    def __init__(self, x0: Array, box: Box, typical: float | None) -> None:
        self._x0, self._outer = x0, box
        self.free = np.flatnonzero(box.low < box.high)
        width = (box.high - box.low)[self.free]
        self.unit = np.ones(len(width))
        if typical:
            self.unit = 2 ** np.floor(np.log2(np.minimum(1, width / typical)))  # powers of two do not round
        self._same = len(self.free) == len(x0) and bool((self.unit == 1).all())
        self.start = x0[self.free] / self.unit
        self.box = Box(box.low[self.free] / self.unit, box.high[self.free] / self.unit)

    def point(self, inner: Array) -> Array:
        if self._same:
            return inner.copy()
        outer = np.tile(self._x0, (*inner.shape[:-1], 1))
        outer[..., self.free] = inner * self.unit
        return outer

    def gradient(self, inner: Array) -> Array:
        outer = np.zeros(len(self._x0))
        outer[self.free] = inner / self.unit
        return outer

    def hessian(self, inner: Array) -> Array:
        outer = np.zeros((len(self._x0), len(self._x0)))
        outer[np.ix_(self.free, self.free)] = inner / np.outer(self.unit, self.unit)
        return outer
