"""A Hessian with its standard errors, fitted afterwards to the probes of several updates of any search."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from sa_control.core.common.arrays import Array

_UNSTABLE_GAP = 100  # times the median gap to the best probe; such a probe is no part of the parabola
_RANK_TOLERANCE = 1e-9  # relative size of a singular value that is only rounding
_DETERMINED = 0.99  # an entry is known if the probes span this much of it

Equations = list[tuple[Array, Array]]  # a design matrix and its values, for each update


def equations_of(updates: Iterable[tuple[Array, Array]]) -> Equations:
    """Return the equations of those updates whose points and costs say something about curvature."""
    equations = [_curvature_equations(points, costs) for points, costs in updates]
    return [(design, values) for design, values in equations if np.abs(design).max(initial=0) > _RANK_TOLERANCE]


def hessian_with_errors(equations: Equations, size: int) -> tuple[Array, Array]:
    """Return the Hessian, and the jackknife's standard error of each entry."""
    left_out = np.array([_fit(equations[:k] + equations[k + 1 :], size) for k in range(len(equations))])
    return _fit(equations, size), np.sqrt((len(equations) - 1) * left_out.var(axis=0))


def _curvature_equations(points: Array, costs: Array) -> tuple[Array, Array]:
    """Set up cost = c + g·u + ½uᵀHu, and project out the update's own c and g, which belong to its seed."""
    usable = np.isfinite(costs)
    if usable.sum() > 2:
        gaps = costs - costs[usable].min()
        usable &= gaps <= _UNSTABLE_GAP * np.median(gaps[usable])
    if usable.sum() < 3:
        return np.zeros((0, 0)), np.zeros(0)
    offsets = points[usable] - points[usable].mean(axis=0)
    costs = costs[usable] - costs[usable].min()
    size = np.abs(offsets).max() or 1.0
    offsets = offsets / size
    rows, columns = np.triu_indices(offsets.shape[1])
    quadratic = offsets[:, rows] * offsets[:, columns] * np.where(rows == columns, 0.5, 1.0)
    linear = np.column_stack([np.ones(len(costs)), offsets])
    both = np.column_stack([quadratic, costs / size**2])
    both -= linear @ np.linalg.lstsq(linear, both, rcond=_RANK_TOLERANCE)[0]
    return both[:, :-1], both[:, -1]


def _fit(equations: Equations, size: int) -> Array:
    """Return the least-squares Hessian, with NaN for an entry that the equations leave open."""
    normal = sum(design.T @ design for design, _ in equations)
    inverse = np.linalg.pinv(normal, rcond=_RANK_TOLERANCE / 10, hermitian=True)
    entries = inverse @ sum(design.T @ values for design, values in equations)
    entries[np.diag(inverse @ normal) < _DETERMINED] = np.nan
    hessian = np.zeros((size, size))
    hessian[np.triu_indices(size)] = hessian.T[np.triu_indices(size)] = entries
    return hessian
