"""How far each gain can move, and which trade off, from the curvature that a run's last probes measured."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sa_control.common.arrays import Array
from sa_control.policies.controller import ControllerModel

MOST_PARAMETERS, UPDATES_KEPT = 20, 60
_STRONG_COUPLING = 0.5
_CERTAINTY = 2.5  # standard errors


@dataclass(frozen=True)
class Sensitivity:
    """`ranges` holds, for each gain moved alone, the values at which the return has dropped by `drop`.

    A gain whose curvature is lost in noise has None. `trade_offs` holds (gain, gain, coupling): with a positive
    coupling, raising one is offset by lowering the other; with a negative one, they must move together.
    """

    trusted: bool
    note: str = ""
    drop: float = math.nan
    ranges: dict[str, tuple[float, float] | None] = field(default_factory=dict)
    trade_offs: list[tuple[str, str, float]] = field(default_factory=list)
    hessian: Array | None = None  # of the cost, in the scaled coordinates


def analyse(model: ControllerModel, centre: Array, probes: Sequence[Any], drop: float) -> Sensitivity:
    """`probes` holds (points, costs) for each recent update, in the model's coordinates."""
    equations = [_curvature_equations(points, costs) for points, costs in probes]
    equations = [(design, values) for design, values in equations if np.abs(design).max(initial=0) > 1e-9]
    if not equations:
        return Sensitivity(False, "This method measures no curvature. Tune with auto or a Newton method to get it.")
    if len(equations) < 4:
        return Sensitivity(False, "Too few updates for the curvature to be trusted. Run longer.")
    hessian = _fit(equations, model.size)
    left_out = np.array([_fit(equations[:k] + equations[k + 1 :], model.size) for k in range(len(equations))])
    error = np.sqrt((len(equations) - 1) * left_out.var(axis=0))  # the jackknife's
    diagonal, labels = np.diag(hessian), model.labels()
    known = diagonal > _CERTAINTY * np.diag(error)
    ranges: dict[str, tuple[float, float] | None] = dict.fromkeys(labels)
    for index in np.flatnonzero(known):
        move = np.eye(model.size)[index] * math.sqrt(2 * drop / diagonal[index])
        ranges[labels[index]] = float(model.theta(centre - move)[index]), float(model.theta(centre + move)[index])
    trade_offs = []
    for i, j in zip(*np.triu_indices(model.size, 1), strict=True):
        if known[i] and known[j] and abs(hessian[i, j]) > _CERTAINTY * error[i, j]:
            coupling = float(np.clip(hessian[i, j] / math.sqrt(diagonal[i] * diagonal[j]), -1, 1))
            trade_offs += [(labels[i], labels[j], coupling)] * (abs(coupling) >= _STRONG_COUPLING)
    unclear = [label for label, found in ranges.items() if found is None]
    note = f"The curvature is too noisy to trust, or flat, for {', '.join(unclear)}." if unclear else ""
    if np.isnan(hessian).any():
        note += " These probes do not measure every pair of gains, so trade-offs may be missing."
    trade_offs.sort(key=lambda each: -abs(each[2]))
    return Sensitivity(not unclear, note.strip(), drop, ranges, trade_offs, hessian)


def _curvature_equations(points: Array, costs: Array) -> tuple[Array, Array]:
    """cost = c + g·u + ½uᵀHu, with each update's own c and g projected out, since they belong to its seed."""
    usable = np.isfinite(costs)
    if usable.sum() > 2:
        gaps = costs - costs[usable].min()
        usable &= gaps <= 100 * np.median(gaps[usable])  # an unstable probe is no part of the parabola
    if usable.sum() < 3:
        return np.zeros((0, 0)), np.zeros(0)
    offsets, costs = points[usable] - points[usable].mean(axis=0), costs[usable] - costs[usable].min()
    size = np.abs(offsets).max() or 1.0
    offsets = offsets / size
    rows, columns = np.triu_indices(offsets.shape[1])
    quadratic = offsets[:, rows] * offsets[:, columns] * np.where(rows == columns, 0.5, 1.0)
    linear = np.column_stack([np.ones(len(costs)), offsets])
    both = np.column_stack([quadratic, costs / size**2])
    both -= linear @ np.linalg.lstsq(linear, both, rcond=1e-9)[0]
    return both[:, :-1], both[:, -1]


def _fit(equations: list[tuple[Array, Array]], size: int) -> Array:
    """NaN for an entry that the equations leave open."""
    normal = sum(design.T @ design for design, _ in equations)
    inverse = np.linalg.pinv(normal, rcond=1e-10, hermitian=True)
    entries = inverse @ sum(design.T @ values for design, values in equations)
    entries[np.diag(inverse @ normal) < 0.99] = np.nan
    hessian = np.zeros((size, size))
    hessian[np.triu_indices(size)] = hessian.T[np.triu_indices(size)] = entries
    return hessian
