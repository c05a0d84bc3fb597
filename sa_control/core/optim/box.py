"""Bounds on a search's coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array
from sa_control.core.common.errors import UsageError


class Box:
    """Lower and upper bounds on each coordinate; infinite where there is none."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high
        self.bounded = bool(np.isfinite(low).any() or np.isfinite(high).any())

    @classmethod
    def of(cls, bounds: Any, size: int) -> Box:
        """Make a box from (low, high) pairs, where None is no limit, or from a SciPy `Bounds`."""
        if bounds is None:
            return cls(np.full(size, -np.inf), np.full(size, np.inf))
        try:
            if hasattr(bounds, "lb"):
                low, high = (np.broadcast_to(side, size).astype(float) for side in (bounds.lb, bounds.ub))
            else:
                low = np.array([-np.inf if side is None else side for side, _ in bounds], dtype=float)
                high = np.array([np.inf if side is None else side for _, side in bounds], dtype=float)
            if low.shape != (size,):
                raise ValueError(f"got {len(low)}")
        except (TypeError, ValueError) as error:
            raise UsageError(f"bounds must be {size} (low, high) pairs or a scipy Bounds: {error}") from error
        for index in np.flatnonzero(~(low <= high)):
            raise UsageError(f"bounds[{index}] is ({low[index]}, {high[index]}), but low must not be above high.")
        return cls(low, high)

    @classmethod
    def around(cls, x0: Array, bounds: Any) -> Box:
        """Make a box as `of` does, and refuse one that does not hold x0."""
        box = cls.of(bounds, len(x0))
        for index in np.flatnonzero(box.clip(x0) != x0):
            raise UsageError(f"x0[{index}] = {x0[index]} is outside its bounds ({box.low[index]}, {box.high[index]}).")
        return box

    def __getitem__(self, axes: Any) -> Box:
        return Box(self.low[axes], self.high[axes]) if self.bounded else self

    def clip(self, points: Array) -> Array:
        """Return the nearest points inside."""
        return np.minimum(np.maximum(points, self.low), self.high) if self.bounded else points

    def fit(self, x: Array, offsets: Array, smallest: float) -> tuple[Array, Array]:
        """Return a centre, and a factor for each coordinate, that put every centre + factor·offset inside, still
        symmetric.

        The probes shrink, to `smallest` at most, and then the centre moves inwards.
        """
        reach = np.maximum(np.abs(offsets).max(axis=0), 1 / LARGEST)
        room = np.minimum(x - self.low, self.high - x) / reach
        factors = np.minimum(np.minimum(1.0, np.maximum(room, smallest)), (self.high - self.low) / (2 * reach))
        return self.centre_for(x, factors * reach), factors

    def centre_for(self, x: Array, reach: Array) -> Array:
        """Return the nearest point that has `reach` to spare on both sides."""
        return np.minimum(np.maximum(x, self.low + reach), self.high - reach)

    def open_towards(self, x: Array, move: Array) -> Any:
        """Return which coordinates are not held by a bound that `move` pushes against."""
        if not self.bounded:
            return np.ones(len(x), dtype=bool)
        return ~(((x <= self.low) & (move < 0)) | ((x >= self.high) & (move > 0)))
