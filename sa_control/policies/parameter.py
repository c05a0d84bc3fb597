"""One named gain of a controller, and the scaled coordinate in which it is tuned."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sa_control.common.arrays import Array, finite_array
from sa_control.common.errors import UsageError
from sa_control.common.fields import parsed, switch


class Parameter:
    """A number or an array, with its start value.

    `log` tunes it by factors instead of amounts. `scale` is a change that matters: in its own units, or with `log`
    in powers of e. By default it is the start value's size. A `fixed` parameter is passed on but not tuned.
    """

    def __init__(
        self,
        value: ArrayLike,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        *,
        log: bool = False,
        scale: ArrayLike | None = None,
        fixed: bool = False,
    ) -> None:
        self.value = finite_array("A Parameter's value", value)
        self.log, self.fixed = parsed("log", log, switch), parsed("fixed", fixed, switch)
        self.low = self._spread("low", (0.0 if self.log else -np.inf) if low is None else low)
        self.high = self._spread("high", np.inf if high is None else high)
        if not (self.low <= self.high).all():
            raise UsageError(f"A Parameter's low ({low!r}) must be a number no larger than its high ({high!r}).")
        if ((self.value < self.low) | (self.value > self.high)).any():
            raise UsageError(f"A Parameter's value ({value!r}) must lie between its low ({low!r}) and high ({high!r}).")
        if self.log and ((self.value <= 0).any() or (self.low < 0).any()):
            raise UsageError(f"log=True needs a positive value and no negative low, not {value!r} and {low!r}.")
        self.scale = None if scale is None else self._spread("scale", scale)
        if self.scale is not None and not ((self.scale > 0) & (self.scale < np.inf)).all():
            raise UsageError(f"A Parameter's scale must be positive and finite, not {scale!r}.")

    def __repr__(self) -> str:
        return f"Parameter({self.value.tolist()}, {self.low.tolist()}, {self.high.tolist()}, log={self.log})"

    def _spread(self, name: str, value: Any) -> Array:
        try:
            return np.broadcast_to(np.array(value, dtype=float), self.value.shape).copy()
        except (TypeError, ValueError):
            raise UsageError(f"A Parameter's {name} must be a number or of shape {self.value.shape}.") from None


def tuned_entries(parameter: Parameter) -> Any:
    return (parameter.low < parameter.high) & (not parameter.fixed)


def unit_of(parameter: Parameter) -> Array:
    """What one unit of the coordinate is worth."""
    if parameter.scale is not None:
        return parameter.scale
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        width = np.log(parameter.high / parameter.low) if parameter.log else parameter.high - parameter.low
    if parameter.log:
        return np.minimum(1.5, width / 2)
    size = np.abs(parameter.value)
    if size.size > 1:  # entries of one array share their units, so a small one borrows the others' size
        size = np.maximum(size, np.sqrt(np.mean(size**2)))
    bounded = np.isfinite(width)
    unit = np.where(size > 0, np.maximum(size, np.where(bounded, np.minimum(width / 10, 100 * size), 0)), 1.0)
    return np.where((size == 0) & (width < 1e4), width / 4, np.minimum(unit, width / 2))
