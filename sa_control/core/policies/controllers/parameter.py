"""One named gain of a controller, and the scaled coordinate in which it is tuned."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sa_control.core.common.arrays import Array, finite_array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import parsed, switch

_LOG_UNIT = 1.5  # in powers of e: a gain that is ten times off is then a step or two away
_WIDE_RANGE = 1e4  # bounds further apart than this say nothing of a zero start's scale
_SHARES_OF_RANGE = 4, 10  # a scale is a quarter of the range from a start of zero, and else at least a tenth
_MOST_BORROWED = 100  # times the start's size, that a range can make the scale
_LEAST_INTEGER_UNIT = 2.0  # so that an integer's first probes reach its neighbours


class Parameter:
    """A gain of a `Controller`: a number or an array, with its start value.

    Args:
        value: the start.
        low: a bound that is never crossed, by probes either.
        high: likewise.
        log: tune it by factors instead of amounts; best for a positive gain that may be ten times off.
        scale: a change that matters, in its own units, or with `log` in powers of e. By default the start's size.
        fixed: pass it to the law with its own type, and do not tune it.
        integer: the law gets an int, or an array of them.

    Raises:
        UsageError: if the arguments contradict each other.

    Example:
        >>> sa.Parameter(5, low=1, high=40, integer=True)
        Parameter(5.0, 1.0, 40.0, log=False)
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
        integer: bool = False,
    ) -> None:
        self.value = finite_array("A Parameter's value", value)
        self._given: Any = value if np.isscalar(value) else np.array(value)
        self.log = parsed("log", log, switch)
        self.fixed = parsed("fixed", fixed, switch)
        self.integer = parsed("integer", integer, switch)
        usual_low = 0.0 if self.log else -np.inf
        self.low = self._spread("low", usual_low if low is None else low)
        self.high = self._spread("high", np.inf if high is None else high)
        if not (self.low <= self.high).all():
            raise UsageError(f"A Parameter's low ({low!r}) must be a number no larger than its high ({high!r}).")
        if ((self.value < self.low) | (self.value > self.high)).any():
            raise UsageError(f"A Parameter's value ({value!r}) must lie between its low ({low!r}) and high ({high!r}).")
        if self.log and ((self.value <= 0).any() or (self.low < 0).any()):
            raise UsageError(f"log=True needs a positive value and no negative low, not {value!r} and {low!r}.")
        if self.integer:
            if (self.value != np.rint(self.value)).any():
                raise UsageError(f"integer=True needs a whole number as the value, not {value!r}.")
            self.low = np.ceil(np.maximum(self.low, 1) if self.log else self.low)
            self.high = np.floor(self.high)
        self.scale = None if scale is None else self._spread("scale", scale)
        if self.scale is not None and not ((self.scale > 0) & (self.scale < np.inf)).all():
            raise UsageError(f"A Parameter's scale must be positive and finite, not {scale!r}.")

    def __repr__(self) -> str:
        return f"Parameter({self.value.tolist()}, {self.low.tolist()}, {self.high.tolist()}, log={self.log})"

    def arguments(self) -> dict[str, Any]:
        """Return plain arguments that make this parameter again."""
        plain = {"value": self.value.tolist(), "log": self.log, "fixed": self.fixed}
        plain |= {"low": self.low.tolist(), "high": self.high.tolist()}
        plain["scale"] = None if self.scale is None else self.scale.tolist()
        return plain | {"integer": True} if self.integer else plain

    def _spread(self, name: str, value: Any) -> Array:
        try:
            return np.broadcast_to(np.array(value, dtype=float), self.value.shape).copy()
        except (TypeError, ValueError):
            raise UsageError(f"A Parameter's {name} must be a number or of shape {self.value.shape}.") from None


def restarted_at(parameter: Parameter, value: Any) -> Parameter:
    """Return the parameter with another start."""
    if np.array_equal(value, parameter.value):
        return parameter  # which keeps a fixed value's type
    return Parameter(**parameter.arguments() | {"value": value})


def value_for_law(parameter: Parameter, value: Array) -> Any:
    """Return the parameter's current `value`, in the type that the user's law expects."""
    if parameter.integer:
        return value.astype(int) if value.ndim else int(value)
    given = parameter._given
    if parameter.fixed and not isinstance(given, str):
        return given.copy() if isinstance(given, np.ndarray) else given
    return value if value.ndim else float(value)


def tuned_entries(parameter: Parameter) -> Any:
    """Return which of its entries can move."""
    return np.zeros(parameter.value.shape, dtype=bool) if parameter.fixed else parameter.low < parameter.high


def unit_of(parameter: Parameter) -> Array:
    """Return what one unit of the coordinate is worth."""
    if parameter.scale is not None:
        return parameter.scale
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        width = np.log(parameter.high / parameter.low) if parameter.log else parameter.high - parameter.low
    if parameter.log:
        return np.minimum(_LOG_UNIT, width / 2)
    size = np.abs(parameter.value)
    if size.size > 1:  # entries of one array share their units, so a small one borrows the others' size
        size = np.maximum(size, np.sqrt(np.mean(size**2)))
    from_zero, from_elsewhere = (width / share for share in _SHARES_OF_RANGE)
    borrowed = np.where(np.isfinite(width), np.minimum(from_elsewhere, _MOST_BORROWED * size), 0)
    unit = np.minimum(np.where(size > 0, np.maximum(size, borrowed), 1.0), width / 2)
    unit = np.where((size == 0) & (width < _WIDE_RANGE), from_zero, unit)
    return np.maximum(unit, _LEAST_INTEGER_UNIT) if parameter.integer else unit
