"""What to measure around x for given directions, and the derivatives that the measurements imply."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.optim.papers.directions import Directions, Draw

Assembler = Callable[[Directions, Draw, Array], Array]


class Derivatives(NamedTuple):
    """Derivatives from one update's measurements."""

    gradient: Array
    hessian: Array | None = None


class Estimator:
    """A pattern of measurements, and its formulas. `delta` holds one probe size per row of a draw."""

    count: int  # measurements in one estimate
    takes_gradients = False
    one_sided = False  # one value, with no other to compare it with

    def __init__(self, directions: Directions) -> None:
        self.directions = directions

    def offsets(self, rows: Draw, delta: Array) -> Array:
        """Return where to measure, relative to x."""
        raise NotImplementedError

    def estimate(self, rows: Draw, delta: Array, values: Array) -> Derivatives:
        """Return the derivatives that the values at those offsets imply."""
        raise NotImplementedError

    @property
    def span(self) -> float:
        """Return how many estimates it takes to see every coordinate's slope."""
        return 1 if self.directions.is_full_cycle or self.takes_gradients else self.directions.size


class OneSided(Estimator):
    """One measurement at x + δd, as in KW."""

    count, one_sided = 1, True

    def offsets(self, rows: Draw, delta: Array) -> Array:
        return rows.vectors * delta[0]

    def estimate(self, rows: Draw, delta: Array, values: Array) -> Derivatives:
        return Derivatives(rows.vectors[0] * (values[0] / (delta[0] * self.directions.m2)))


class TwoSided(Estimator):
    """Measures x + δd for every row, then x − δd, and then x itself if curvature is wanted."""

    def __init__(self, directions: Directions, assemble: Assembler | None = None) -> None:
        self.directions = directions
        self._assemble = assemble
        self.count = 2 * directions.count + (0 if assemble is None else 1)

    def offsets(self, rows: Draw, delta: Array) -> Array:
        forward = rows.vectors * delta[:, None]
        if self._assemble is None:
            return np.concatenate([forward, -forward])
        return np.concatenate([forward, -forward, np.zeros_like(forward[:1])])

    def estimate(self, rows: Draw, delta: Array, values: Array) -> Derivatives:
        plus, minus = values[: len(delta)], values[len(delta) : 2 * len(delta)]
        gradient = (rows.weights * (plus - minus) / delta) @ rows.vectors / (2 * self.directions.m2)
        if self._assemble is None:
            return Derivatives(gradient)
        curvatures = ((plus - values[-1]) + (minus - values[-1])) / delta**2
        return Derivatives(gradient, self._assemble(self.directions, rows, curvatures))


class FourPoint(Estimator):
    """2SPSA (ASP equation 2.2). A draw holds the two Bernoulli vectors d and e."""

    count = 4

    def __init__(self, directions: Directions, second_size: float, diagonal: bool) -> None:
        self.directions = directions
        self._second_size = second_size
        self._diagonal = diagonal

    def offsets(self, rows: Draw, delta: Array) -> Array:
        first, second = rows.vectors[0] * delta[0], rows.vectors[1] * delta[0] * self._second_size
        return np.array([first, -first, second + first, second - first])

    def estimate(self, rows: Draw, delta: Array, values: Array) -> Derivatives:
        d, e = rows.vectors
        t = ((values[2] - values[0]) - (values[3] - values[1])) / (2 * delta[0] ** 2 * self._second_size)
        hessian = t * d * e if self._diagonal else t * (np.outer(d, e) + np.outer(e, d)) / 2
        return Derivatives(d * ((values[0] - values[1]) / (2 * delta[0])), hessian)


class NoisyGradient(Estimator):
    """1SG: each measurement is a vector."""

    count, takes_gradients = 1, True

    def offsets(self, rows: Draw, delta: Array) -> Array:
        return np.zeros_like(rows.vectors)

    def estimate(self, rows: Draw, delta: Array, values: Array) -> Derivatives:
        return Derivatives(values[0])


class GradientDifference(Estimator):
    """2SG. For root finding the estimate is a Jacobian, and is not symmetrised."""

    count, takes_gradients = 3, True

    def __init__(self, directions: Directions, symmetric: bool, diagonal: bool) -> None:
        self.directions = directions
        self._symmetric = symmetric
        self._diagonal = diagonal

    def offsets(self, rows: Draw, delta: Array) -> Array:
        return np.array([[1.0], [-1.0], [0.0]]) * rows.vectors * delta[0]

    def estimate(self, rows: Draw, delta: Array, values: Array) -> Derivatives:
        change = (values[0] - values[1]) / (2 * delta[0])
        if self._diagonal:
            return Derivatives(values[2], change * rows.vectors[0])
        jacobian = np.outer(change, rows.vectors[0])
        return Derivatives(values[2], (jacobian + jacobian.T) / 2 if self._symmetric else jacobian)
