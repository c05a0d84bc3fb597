"""One update's probes: which block of coordinates, which directions, how far, and what their values estimate."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, ceiling_division
from sa_control.core.optim.papers.directions import Draw
from sa_control.core.optim.papers.estimators import Derivatives, Estimator


class Block(NamedTuple):
    """The coordinates that one update works on."""

    number: int
    axes: slice
    sweep: int  # how many updates this block has had; the papers' k is one more
    estimator: Estimator
    update: int = 1  # of all the blocks together, counted from 1


class Blocks:
    """Splits the coordinates into blocks that take turns. Usually there is only one."""

    def __init__(self, size: int, count: int, make: Callable[[int], Estimator], repeats: int) -> None:
        self.size = size
        self.count = count
        self.repeats = repeats
        self._estimators = {width: make(width) for width in {size // count, ceiling_division(size, count)}}
        self.widest = self._estimators[max(self._estimators)]
        self.cost = self.widest.count * repeats  # measurements in an update, at most

    def axes(self, number: int) -> slice:
        """Return the coordinates of a block."""
        return slice(number * self.size // self.count, (number + 1) * self.size // self.count)

    def at(self, updates: int) -> Block:
        """Return the block whose turn it is after that many updates."""
        sweep, number = divmod(updates, self.count)
        axes = self.axes(number)
        return Block(number, axes, sweep, self._estimators[axes.stop - axes.start], updates + 1)


class Perturbations(NamedTuple):
    """The points centre + offsets, in the coordinates of one block."""

    block: Block
    draws: list[Draw]  # one for each repeat
    delta: Array  # δ for each row of a draw
    centre: Array  # x, unless a bound has moved the probes inwards
    offsets: Array
    factors: Array | None = None  # by which bounds or whole numbers have changed the offsets along each coordinate

    def estimate(self, values: Array) -> Derivatives:
        """Return the gradient, and the Hessian if the method has one, averaged over the repeats."""
        if self.factors is None:
            return self._estimate(values)
        # The estimator sees a function of x / factors, whose gradients are larger by those factors.
        gradient, hessian = self._estimate(values * self.factors if values.ndim == 2 else values)
        if hessian is not None:
            hessian = hessian / (np.outer(self.factors, self.factors) if hessian.ndim == 2 else self.factors**2)
        return Derivatives(gradient / self.factors, hessian)

    def _estimate(self, values: Array) -> Derivatives:
        estimator = self.block.estimator
        if len(self.draws) == 1:
            return estimator.estimate(self.draws[0], self.delta, values)
        repeats = zip(self.draws, np.split(values, len(self.draws)), strict=True)
        estimates = [estimator.estimate(rows, self.delta, own) for rows, own in repeats]
        gradient = np.mean([each.gradient for each in estimates], axis=0)
        if estimates[0].hessian is None:
            return Derivatives(gradient)
        hessians = np.ma.masked_invalid(np.array([each.hessian for each in estimates]))
        return Derivatives(gradient, hessians.mean(axis=0).filled(np.nan))
