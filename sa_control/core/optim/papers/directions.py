"""Where to probe: random distributions and deterministic cycles. Draw number i depends on nothing but i."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.seeds import Stream


class Draw(NamedTuple):
    """The directions of one draw, and the weight of each in the estimate."""

    vectors: Array
    weights: Array  # sum to 1


def equally_weighted(vectors: Array) -> Draw:
    """Return rows that all count alike."""
    return Draw(vectors, np.full(len(vectors), 1 / len(vectors)))


class Directions:
    """A source of directions. Nothing large is built before a draw, so a cost can be asked for and refused."""

    count = 1  # rows in one draw
    period = 1  # draws in one cycle
    m2 = 1.0  # mean square of a component
    m4 = 1.0
    is_full_cycle = False  # one draw is a whole cycle, so its estimate is exact on a quadratic
    probe_per_row = False  # δ advances with each row instead of each update
    form = "random directions"

    def __init__(self, size: int) -> None:
        self.size = size

    def draw(self, index: int) -> Draw:
        """Return the directions of draw number `index`."""
        raise NotImplementedError


_ONE = np.ones(1)


class Random(Directions):
    """Independent draws from a distribution whose moments are `m2` and `m4`."""

    def __init__(
        self, size: int, stream: Stream, sample: Callable[[np.random.Generator], Any], m2: float, m4: float
    ) -> None:
        self.size = size
        self.m2 = m2
        self.m4 = m4
        self._stream = stream
        self._sample = sample

    def draw(self, index: int) -> Draw:
        return Draw(self._sample(self._stream.generator(index)).reshape(-1, self.size), _ONE)


def bernoulli(size: int, stream: Stream, vectors: int = 1) -> Random:
    """Return directions with components of ±1, as in SPSA."""
    return Random(size, stream, lambda rng: np.copysign(1.0, rng.random(vectors * size) - 0.5), 1, 1)


def uniform(size: int, stream: Stream, eta: float) -> Random:
    """Return directions with components from [−η, η]."""
    return Random(size, stream, lambda rng: rng.uniform(-eta, eta, size), eta**2 / 3, eta**4 / 5)


def asymmetric_bernoulli(size: int, stream: Stream, epsilon: float) -> Random:
    """Return directions with components of −1 or 1 + ε, and a mean of zero: RDSA (6)."""
    high = 1 + epsilon
    m4 = high * (1 + high**3) / (1 + high)
    return Random(size, stream, lambda rng: np.where(rng.random(size) < high / (1 + high), -1.0, high), high, m4)


def gaussian(size: int, stream: Stream) -> Random:
    """Return directions with standard normal components."""
    return Random(size, stream, lambda rng: rng.standard_normal(size), 1, 3)


def sphere(size: int, stream: Stream) -> Random:
    """Return directions that are uniform on the sphere of radius √N."""

    def sample(rng: np.random.Generator) -> Array:
        vector = rng.standard_normal(size)
        return vector * math.sqrt(size / (vector @ vector))

    return Random(size, stream, sample, 1, 3 * size / (size + 2))


class Hadamard(Directions):
    """Sylvester's matrix. One measurement needs columns that sum to zero, so it skips the first."""

    def __init__(self, size: int, skip_first: bool) -> None:
        self.size = size
        first = 1 if skip_first else 0
        self._columns = np.arange(first, first + size)
        self.period = 2 ** (first + size - 1).bit_length()
        self.form = f"Hadamard cycle of {self.period:,} rows"

    def draw(self, index: int) -> Draw:
        shared_bits = np.bitwise_count(self._columns & (index % self.period))
        return Draw(np.where(shared_bits % 2, -1.0, 1.0)[None], _ONE)


def _simplex_vertex(size: int, index: int) -> Array:
    """Return column `index` of √(N+1)·[Z, −Z·1]."""
    if index == size:
        return np.full(size, -1.0)
    root = math.sqrt(size + 1)
    vertex = np.full(size, (1 - root) / size)
    vertex[index] += root
    return vertex


def simplex_vertices(size: int) -> Array:
    """Return the N + 1 circulant directions, as rows."""
    return np.array([_simplex_vertex(size, index) for index in range(size + 1)])


class Circulant(Directions):
    """KW's shortest cycle: the N + 1 corners of a regular simplex."""

    form = "circulant cycle"

    def __init__(self, size: int) -> None:
        self.size = size
        self.period = size + 1

    def draw(self, index: int) -> Draw:
        return Draw(_simplex_vertex(self.size, index % self.period)[None], _ONE)


class UserCycle(Directions):
    """The user's own matrix, once it has passed KW's conditions for a cycle."""

    def __init__(self, size: int, matrix: Any, one_measurement: bool) -> None:
        self.size = size
        self._rows = np.array(matrix, dtype=float)
        if self._rows.ndim != 2 or self._rows.shape[1] != size:
            raise UsageError(f"directions must be a P×{size} matrix, one row each, not of shape {self._rows.shape}.")
        period = self.period = len(self._rows)
        if period < size or not np.allclose(self._rows.T @ self._rows / period, np.eye(size), atol=1e-6):
            raise UsageError("directions must satisfy Σddᵀ = P·I: orthogonal columns, each with a mean square of 1.")
        if one_measurement and not np.allclose(self._rows.mean(axis=0), 0, atol=1e-6):
            raise UsageError("With one measurement, directions must sum to zero (Σd = 0). Add each row's negative.")
        self.form = f"your own cycle of {period:,} rows"

    def draw(self, index: int) -> Draw:
        return Draw(self._rows[index % self.period][None], _ONE)


class Axes(Directions):
    """The rows of a permutation matrix."""

    is_full_cycle = True
    form = "every axis"

    def __init__(self, size: int, permuted: bool) -> None:
        self.size = size
        self.count = size
        self.m2 = 1 / size
        self.probe_per_row = permuted

    def draw(self, index: int) -> Draw:
        return equally_weighted(np.roll(np.eye(self.size), int(self.probe_per_row), axis=1))


class TwoPermutations(Directions):
    """Every e_i, then every e_i + e_j for a shift j − i that moves on with each draw."""

    is_full_cycle = True
    form = "every axis and a shifting set of pairs"

    def __init__(self, size: int) -> None:
        self.size = size
        self.count = 2 * size
        self.m2 = 1 / size

    def draw(self, index: int) -> Draw:
        axes = np.eye(self.size)
        pairs = axes + np.roll(axes, 1 + index % max(1, self.size // 2), axis=1)
        return Draw(np.vstack([axes, pairs]), np.repeat([self.m2, 0.0], self.size))  # the axes give the gradient


class SimplexEdges(Directions):
    """The difference of every two circulant directions: one for each unknown of a Hessian."""

    is_full_cycle = True
    form = "simplex edges"

    def __init__(self, size: int) -> None:
        self.size = size
        self.count = size * (size + 1) // 2
        self.m2 = 2 * (size + 1) / size

    def draw(self, index: int) -> Draw:
        vertices = simplex_vertices(self.size)
        first, second = np.triu_indices(self.size + 1, 1)
        return equally_weighted(vertices[first] - vertices[second])


class RotatingFrame(Directions):
    """The axes of an orthogonal frame, one per draw, with a fresh rotation for each cycle."""

    _LARGEST_DENSE = 256  # above this a QR decomposition costs more than the measurements

    def __init__(self, size: int, stream: Stream) -> None:
        self.size = size
        self._stream = stream
        self._cycle = -1
        self._frame = np.empty(0)
        self._latest_rows = range(0), np.empty((0, size))  # an update asks for the same ones several times

    def draw(self, index: int) -> Draw:
        cycle, row = divmod(index, self.size)
        if cycle != self._cycle:
            self._frame = self._rotation(self._stream.generator(cycle))
            self._cycle = cycle
        if self.size <= self._LARGEST_DENSE:
            return Draw(self._frame[row][None], _ONE)
        signs, phases = self._frame
        return Draw((signs * np.cos(phases * (row + 0.5)))[None], _ONE)

    def rows(self, first: int, count: int) -> Array:
        """Return the directions of `count` draws."""
        if (draws := range(first, first + count)) != self._latest_rows[0]:
            self._latest_rows = draws, np.concatenate([self.draw(index).vectors for index in draws])
        return self._latest_rows[1].copy()

    def _rotation(self, rng: np.random.Generator) -> Array:
        if self.size <= self._LARGEST_DENSE:
            frame, triangle = np.linalg.qr(rng.standard_normal((self.size, self.size)))
            return (frame * np.sign(np.diag(triangle))).T * math.sqrt(self.size)
        # A shuffled cosine transform is orthogonal too, and a row of it costs O(N).
        signs = np.copysign(math.sqrt(2), rng.random(self.size) - 0.5)
        return np.array([signs, (rng.permutation(self.size) + 0.5) * math.pi / self.size])
