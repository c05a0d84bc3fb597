"""Observations and actions of any nesting as flat rows of numbers, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.codec import assemble, leaves, limits, value_at
from sa_control.core.policies.spaces import Description


class Leaf(NamedTuple):
    """One array within a value, and its place in the row."""

    path: tuple[Any, ...]
    space: Description
    place: slice


class Flat:
    """A category is its own number. A part of no fixed size, such as text, is left out."""

    def __init__(self, space: Description) -> None:
        self._space = space
        self.leaves: list[Leaf] = []
        self.size = 0
        self.complete = True  # nothing is left out
        for path, leaf in leaves(space):
            if "shape" not in leaf:
                self.complete = False
                continue
            end = self.size + math.prod(leaf["shape"])
            self.leaves.append(Leaf(path, leaf, slice(self.size, end)))
            self.size = end

    def limits(self) -> tuple[Array, Array]:
        """Return the lowest and highest value of each entry."""
        low, high = np.zeros(self.size), np.zeros(self.size)
        for leaf in self.leaves:
            low[leaf.place], high[leaf.place] = limits(leaf.space)
        return low, high

    def integer_columns(self) -> list[int]:
        """Return the entries that hold categories or whole numbers."""
        places = [leaf.place for leaf in self.leaves if np.dtype(leaf.space["dtype"]).kind != "f"]
        return [column for place in places for column in range(place.start, place.stop)]

    def names(self, role: str, given: Sequence[str] = ()) -> list[str]:
        """Return a name for each entry, such as "observation 2" or "tank.level[1]". The first ones may be `given`."""
        names = []
        for leaf in self.leaves:
            count = leaf.place.stop - leaf.place.start
            path = ".".join(map(str, leaf.path))
            if not leaf.path or isinstance(leaf.path[0], int):
                names += [f"{role} {index}" for index in range(leaf.place.start, leaf.place.stop)]
            else:
                names += [path] if count == 1 else [f"{path}[{index}]" for index in range(count)]
                given = given if len(given) == self.size else ()  # a wrapper has nested what they were meant for
        return [*map(str, given), *names[len(given) :]][: self.size]

    def pack(self, value: Any) -> Array:
        """Return a value of the space as a new row."""
        row = np.empty(self.size)
        for leaf in self.leaves:
            row[leaf.place] = np.ravel(value_at(value, leaf.path))
        return row

    def unpack(self, row: Array) -> Any:
        """Return a value of the space, with its dtypes."""
        return assemble(self._space, (_typed(row[leaf.place], leaf, ())[()] for leaf in self.leaves))

    def pack_batch(self, values: Any, count: int) -> Array:
        """Return rows from a vector environment's batch, whose arrays may come from JAX or torch."""
        rows = np.empty((count, self.size))
        for leaf in self.leaves:
            rows[:, leaf.place] = as_numpy(value_at(values, leaf.path)).reshape(rows[:, leaf.place].shape)
        return rows

    def unpack_batch(self, rows: Array) -> Any:
        """Return a batch for a vector environment."""
        return assemble(self._space, (_typed(rows[:, leaf.place], leaf, (len(rows),)) for leaf in self.leaves))


def _typed(values: Array, leaf: Leaf, batch: tuple[int, ...]) -> Any:
    dtype = np.dtype(leaf.space["dtype"])
    if values.dtype.kind == "f" and dtype.kind != "f":
        values = np.rint(values)
    return values.astype(dtype).reshape((*batch, *leaf.space["shape"]))


def as_numpy(array: Any) -> Any:
    """Return a numpy array from numpy, JAX, or torch on any device."""
    return array.detach().cpu().numpy() if hasattr(array, "detach") else np.asarray(array)
