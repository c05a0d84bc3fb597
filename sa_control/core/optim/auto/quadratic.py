"""A quadratic through the recent measurements, how well it predicts them, and the step to its lowest point."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array, length
from sa_control.core.common.state import State
from sa_control.core.optim.auto.frame import Frame
from sa_control.core.optim.search import Problem

_MOST_FITTED = 20  # coordinates; the cost of a fit grows with the sixth power
_POINTS_PER_COEFFICIENT = 1.5  # so that a fit has some to spare; twice as many are tried as well
_TRUSTED_ERROR = 0.2  # of the values' height above the best, when each is predicted from the others
_MISFITS_PER_WAIT = 10  # after that many in a row, a fit is tried one update less often
_LEAST_RADIUS = 0.5  # in probe lengths, so that a Newton step can always be tried
_RADIUS_GROWTH = 1.5  # times a step that has held
_TINY_RIDGE = 1e-12  # keeps a fit solvable where its points coincide
# A Newton step leaves a direction alone whose slope and curvature are below either of these, as errors are.
_NO_EFFECT = 0.1  # of the fit's error
_FLAT = 1e-9  # of the largest curvature
_BISECTIONS = 40  # for the step's length; each gains one bit


class FittedQuadratic(NamedTuple):
    """A quadratic around the origin of the points that it was fitted to."""

    gradient: Array
    hessian: Array
    error: float  # the root mean square, of each value as predicted from the others


class NewtonStep(NamedTuple):
    """A step to a fitted quadratic's lowest point, in the search's own coordinates."""

    step: Array
    gradient: Array
    error: float


@dataclass
class QuadraticsState(State):
    """The recent measurements, oldest first, and how the fits have fared."""

    points: Array
    values: Array
    groups: list[str] = field(default_factory=list)  # equal where values can be compared
    radius: float = 2.0  # of a step, in probe lengths
    misfits: int = 0
    hessian: Array | None = None  # of the latest fit that was trusted


class Quadratics:
    """Pools the probes of several updates."""

    def __init__(self, problem: Problem) -> None:
        self._box = problem.box
        self._size = len(problem.start)
        self._is_on = self._size <= _MOST_FITTED
        self._needed = math.ceil(_POINTS_PER_COEFFICIENT * (self._size + 1) * (self._size + 2) / 2) + 2
        self.state = QuadraticsState(np.zeros((0, self._size)), np.zeros(0))

    def remember(self, points: Array, values: Array, group: str) -> None:
        """Keep those that did not fail."""
        if self._is_on:
            state = self.state
            good = values < LARGEST
            kept = slice(-2 * self._needed, None)
            state.points = np.concatenate([state.points, points[good]])[kept]
            state.values = np.concatenate([state.values, values[good]])[kept]
            state.groups = [*state.groups, *[group] * int(good.sum())][kept]

    def newton_step(self, x: Array, frame: Frame, updates: int, shape_rate: float) -> NewtonStep | None:
        """Return a Newton step, or None unless a fit predicts well. A fit that does also reshapes the frame."""
        state = self.state
        size = self._size
        needed = self._needed + len(set(state.groups[-self._needed :])) - 1  # each group has its own constant
        if len(state.values) < needed or updates % (1 + state.misfits // _MISFITS_PER_WAIT):
            return None
        inverse = frame.directions(np.eye(size)).T / math.sqrt(size)  # from a move to probe lengths
        points = (state.points - x) @ inverse.T
        groups = np.array(state.groups)
        fits = [_fit(points[-n:], state.values[-n:], groups[-n:]) for n in sorted({needed, len(points)})]
        fit = min(filter(None, fits), key=lambda each: each.error, default=None)
        state.misfits = state.misfits + 1 if fit is None else 0
        if fit is None:
            return None
        step = frame.offsets(_lowest(fit, state.radius)) * math.sqrt(size)
        if not (free := self._box.open_towards(x, step)).all():  # keep to the bounds that hold x
            if not free.any():
                return None
            basis = np.linalg.qr(inverse[:, free])[0]
            inner = _lowest(
                FittedQuadratic(basis.T @ fit.gradient, basis.T @ fit.hessian @ basis, fit.error), state.radius
            )
            step = frame.offsets(basis @ inner) * math.sqrt(size) * free
        state.hessian = inverse.T @ fit.hessian @ inverse
        curvatures, axes = np.linalg.eigh(fit.hessian)
        frame.reshape(axes.T * math.sqrt(size), np.abs(curvatures), shape_rate)
        return NewtonStep(step, fit.gradient @ inverse, fit.error)

    def judge(self, distance: float, has_held: bool) -> None:
        """Adapt the radius to how a step of that many probe lengths has fared."""
        radius = self.state.radius
        self.state.radius = max(radius, _RADIUS_GROWTH * distance) if has_held else max(_LEAST_RADIUS, distance / 2)


def _fit(points: Array, values: Array, groups: Array) -> FittedQuadratic | None:
    """Fit a quadratic by least squares, with a constant for each group. Return None if it predicts poorly."""
    size = points.shape[1]
    first, second = np.triu_indices(size)
    table = np.column_stack([points, points[:, first] * points[:, second], np.maximum(values, -LARGEST)])
    members = groups[:, None] == np.unique(groups)
    shares = members / members.sum(axis=0)
    table -= members @ (shares.T @ table)
    sizes = np.sqrt((table**2).sum(axis=0))
    if not (np.isfinite(sizes).all() and sizes.all()):
        return None
    design = table[:, :-1] / sizes[:-1]
    targets = table[:, -1] / sizes[-1]
    solver = np.linalg.solve(design.T @ design + _TINY_RIDGE * np.eye(design.shape[1]), design.T)
    coefficients = solver @ targets
    leverage = (design * solver.T).sum(axis=1) + shares.sum(axis=1)
    error = length((targets - design @ coefficients) / np.maximum(1 - leverage, math.sqrt(_TINY_RIDGE)))
    if not error < _TRUSTED_ERROR * length(targets - targets.min()):
        return None
    coefficients *= sizes[-1] / sizes[:-1]
    upper = np.zeros((size, size))
    upper[first, second] = coefficients[size:]
    return FittedQuadratic(coefficients[:size], upper + upper.T, error * sizes[-1] / math.sqrt(len(values)))


def _lowest(fit: FittedQuadratic, radius: float) -> Array:
    """Return a quadratic's lowest point within a ball around the origin."""
    curvatures, axes = np.linalg.eigh(fit.hessian)
    slopes = axes.T @ fit.gradient
    has_effect = np.abs(slopes) + np.abs(curvatures) > max(_NO_EFFECT * fit.error, _FLAT * np.abs(curvatures).max())
    if not has_effect.any():
        return 0 * slopes
    curvatures, axes, slopes = curvatures[has_effect], axes[:, has_effect], slopes[has_effect]
    if curvatures[0] > 0 and length(slopes / curvatures) <= radius:
        return -axes @ (slopes / curvatures)
    low = max(0.0, -curvatures[0])
    high = low + length(slopes) / radius or 1.0
    for _ in range(_BISECTIONS):  # on the shift of the eigenvalues that puts the step on the ball
        shift = (low + high) / 2
        if length(slopes / np.maximum(curvatures + shift, _TINY_RIDGE * high)) > radius:
            low = shift
        else:
            high = shift
    return -axes @ (slopes / np.maximum(curvatures + high, _TINY_RIDGE * high))
