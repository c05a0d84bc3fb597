"""The user's function, as `minimize` calls it."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array, detached
from sa_control.core.common.errors import UsageError


def takes(function: Callable[..., Any], name: str, after: int = 0) -> bool:
    """Return whether the function has a parameter of that name, which so many positional arguments leave free."""
    try:
        signature = inspect.signature(function)
        return name in signature.parameters and name not in signature.bind_partial(*range(after)).arguments
    except (TypeError, ValueError):
        return False


def value_and_gradient(both: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return `f` and `jac` for a function that gives both. Each call of either is a new measurement."""

    def part(index: int) -> Callable[..., Any]:
        return functools.wraps(both)(lambda *args, **kwargs: both(*args, **kwargs)[index])

    return part(0), part(1)


class CountedFunction:
    """`f` or `jac`, with its calls counted and its values checked."""

    def __init__(self, name: str, function: Any, args: tuple[Any, ...], vectorized: bool) -> None:
        if not callable(function):
            raise UsageError(f"{name} must be a function, not {function!r}.")
        self._name = name
        self._function = function
        self._args = args
        self._vectorized = vectorized
        self._gives_gradients = name == "jac"
        self.seeded = takes(function, "seed", after=1 + len(args))
        self.calls = 0

    def __call__(self, points: Array, seeds: Sequence[int]) -> Array:
        self.calls += len(points)
        if self._vectorized:
            raw = self._call(points.copy(), np.asarray(seeds))
        else:
            raw = [self._call(point.copy(), int(seed)) for point, seed in zip(points, seeds, strict=True)]
        try:
            values = np.array(raw, dtype=float).reshape(points.shape if self._gives_gradients else len(points))
        except (TypeError, ValueError) as error:
            each = f"{points.shape[1]} numbers" if self._gives_gradients else "one number"
            raise UsageError(f"{self._name} must return {each} for each point: {error}") from error
        usable = np.isfinite(values) if self._gives_gradients else values > -math.inf
        if not usable.all():
            place = np.argwhere(~usable)[0]
            raise UsageError(
                f"{self._name} returned {values[tuple(place)]} at x = {points[place[0]]}. "
                "Give bounds that keep x where it is defined, or let f return inf there."
            )
        return values

    def _call(self, x: Array, seed: Any) -> Any:
        # Each value is copied at once, since a function may reuse its array.
        value = self._function(x, *self._args, seed=seed) if self.seeded else self._function(x, *self._args)
        if isinstance(value, np.ndarray):
            return value.item() if value.size == 1 else value.copy()
        return detached(value)
