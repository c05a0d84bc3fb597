"""The frame: the matrix that turns unit directions into probes. Its size is δ, and its shape follows the curvature."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array, length
from sa_control.core.common.state import State
from sa_control.core.optim.options import Options
from sa_control.core.optim.safeguards.ties import MOST_WIDENING, WIDENING
from sa_control.core.optim.search import Problem

_MOST_SHAPED = 40  # coordinates; beyond, a frame is only its diagonal, since its shape would take too long to learn
# Between one direction's curvature and the typical one in one update, so that noise cannot wreck the frame.
_MOST_CONTRAST = math.log(10)
_WIDEST_IN_BOX = 0.15  # of a coordinate's range, so that probes are seldom clipped
_WIDEST_OF_WAY = 0.5  # of how far a coordinate has come, so that probes may grow on a long way
_ROUNDING_OF_X = 1e-14  # of x; shorter probes would all be the same point


@dataclass
class FrameState(State):
    """The matrix, or a vector that stands for a diagonal one."""

    matrix: Array
    widest: Array  # the probes may be along each coordinate, however little it has moved


class Frame:
    """Directions have length √N, so that a probe moves each coordinate by about δ."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem = problem
        self._size = len(problem.start)
        self._adapts = options.adapt_probe is not False
        self._widens = options.restarts is not False
        self.first_delta = options.first_probe_size or problem.scale
        self._range = problem.box.high - problem.box.low
        in_box = np.maximum(self.first_delta, _WIDEST_IN_BOX * self._range)
        widest = np.where(np.isfinite(self._range), in_box, problem.widest * self.first_delta)
        shape = np.eye(self._size) if self._size <= _MOST_SHAPED else np.ones(self._size)
        self.state = FrameState(self.first_delta * shape, widest)
        self.limit(problem.start)

    @property
    def delta(self) -> float:
        """Return the root mean square of a probe's coordinates."""
        return length(self.state.matrix) / math.sqrt(self._size)

    def offsets(self, rows: Array) -> Array:
        """Return the move for each row of directions."""
        matrix = self.state.matrix
        return rows @ matrix.T if matrix.ndim == 2 else rows * matrix

    def directions(self, moves: Array) -> Array:
        """Return the directions of a move. This is the inverse of `offsets`."""
        matrix = self.state.matrix
        return np.asarray(np.linalg.solve(matrix, moves.T).T, dtype=float) if matrix.ndim == 2 else moves / matrix

    def distance(self, move: Array) -> float:
        """Return the length of a move, in probe lengths."""
        return length(self.directions(move)) / math.sqrt(self._size)

    def reaches_a_bound(self, x: Array) -> bool:
        """Return whether the usual probes around x are clipped."""
        box = self._problem.box
        return box.bounded and bool((np.minimum(x - box.low, box.high - x) < self._widths()).any())

    def gradient(self, rows: Array, probes: Array) -> Array | None:
        """Return the papers' estimate mean(s·d), from the values at x + δd and then at x − δd, or None if one has
        failed.
        """
        if probes.max() >= LARGEST:
            return None
        plus, minus = probes.reshape(2, -1)
        in_frame = (plus - minus) / 2 @ rows / len(rows)
        matrix = self.state.matrix
        return np.asarray(np.linalg.solve(matrix.T, in_frame), dtype=float) if matrix.ndim == 2 else in_frame / matrix

    def resize(self, factor: float) -> None:
        """Change δ, unless the user has fixed it."""
        if self._adapts:
            self.state.matrix = self.state.matrix * factor

    def widen(self) -> None:
        """Widen the probes, beyond the usual limit too, since every value has tied."""
        if self._adapts and self._widens:
            self.resize(WIDENING)
            furthest = np.minimum(MOST_WIDENING * self.first_delta, self._range / 2)
            self.state.widest = np.maximum(self.state.widest, np.minimum(self._widths(), furthest))

    def room_to_stretch(self) -> Array:
        """Return the factor by which each coordinate's probes may have to grow, to find its scale."""
        most_stretch = 1.0 if self._problem.most_stretch is None else self._problem.most_stretch
        return np.minimum(most_stretch, _WIDEST_IN_BOX * self._range / self.first_delta)

    def rescale(self, factors: Array) -> None:
        """Multiply each coordinate's probes by its factor, and make room for them."""
        self._scale(factors)
        self.state.widest = np.maximum(self.state.widest, self._widths())

    def reshape(self, rows: Array, curvatures: Array, rate: float) -> None:
        """Shorten the frame along the rows of high curvature and lengthen it along the others, keeping its volume."""
        matrix = self.state.matrix
        if matrix.ndim == 2 and (curvatures > 0).any():
            contrast = np.log(np.maximum(curvatures, curvatures[curvatures > 0].min()))
            contrast = np.clip(contrast - np.median(contrast), -_MOST_CONTRAST, _MOST_CONTRAST)
            factors = np.exp(-rate / 2 * (contrast - contrast.mean()) / max(1, len(rows) / self._size))
            self.state.matrix = matrix + matrix @ (rows.T * (factors - 1)) @ rows / self._size

    def stretch(self, path: Array, share: float, pairs: int) -> None:
        """Lengthen the frame along the recent steps: CMA-ES's rank-one update, at its rate times `share`."""
        matrix = self.state.matrix
        if matrix.ndim == 2 and path.any():
            rate = share * 2 / ((self._size + 1.3) ** 2 + pairs / 2)
            axis = path / length(path)
            factor = math.sqrt(1 + rate * self._size * length(path) ** 2)
            self.state.matrix = (matrix + (factor - 1) * np.outer(matrix @ axis, axis)) * (1 - rate / 2)

    def limit(self, x: Array) -> None:
        """Keep each coordinate's probes bounded, and larger than rounding and than a whole number's step."""
        state = self.state
        problem = self._problem
        if state.matrix.ndim == 2 and np.linalg.cond(state.matrix / self._widths()[:, None]) > _ROUNDING_OF_X**-0.5:
            state.matrix = state.matrix + _ROUNDING_OF_X**0.5 * np.diag(self._widths())  # it must stay invertible
        widths = self._widths()
        if self._adapts:
            wanted = np.minimum(widths, np.maximum(state.widest, _WIDEST_OF_WAY * np.abs(x - problem.start)))
        else:
            wanted = widths * (self.first_delta / self.delta)
        one_step = problem.least_probe(x) if problem.least_probe else None
        wanted = np.maximum(wanted, _ROUNDING_OF_X * np.maximum(np.abs(x), _ROUNDING_OF_X))
        self._scale(np.minimum(wanted if one_step is None else np.maximum(wanted, one_step), LARGEST**0.5) / widths)

    def _widths(self) -> Array:
        matrix = self.state.matrix
        return np.sqrt((matrix**2).sum(axis=1)) if matrix.ndim == 2 else matrix

    def _scale(self, factors: Array) -> None:
        matrix = self.state.matrix
        self.state.matrix = matrix * (factors[:, None] if matrix.ndim == 2 else factors)
