"""The running average of Hessian estimates, and the Newton direction it gives (ASP section II)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.optim.options import Options


class Average(NamedTuple):
    matrix: Array  # or the diagonal alone
    counts: Any  # estimates so far: one number, or one per entry where estimates leave entries out
    scatter: float = 0.0  # mean squared distance of an estimate from the average before it
    error: float = 0.0  # how far noise may move an eigenvalue, roughly
    precision: float = 0.0  # Σδ⁴

    def without_estimates(self) -> bool:
        return not np.any(self.counts)


def include(
    average: Average, change: Array, options: Options, delta: float, lowest_weight: float, highest_weight: float
) -> Average:
    """H̄ ← H̄ + b·change, where `change` is Ĥ − H̄, or its feedback form."""
    known: Any = ~np.isnan(change)
    if known.all():
        known = 1.0
    else:
        change = np.nan_to_num(change)
    counts = average.counts + known
    precision = average.precision + delta**4
    seen = np.maximum(counts, 1)
    has_prior = options.prior_hessian is not None
    if options.hessian_weight is not None or options.hessian_decay is not None:
        decay = 0.6 if options.hessian_decay is None else options.hessian_decay
        weight = (options.hessian_weight or 1.0) / seen**decay
    elif options.feedback and np.ndim(counts) == 0:
        weight = delta**4 / (precision + has_prior * precision / seen)
    else:
        weight = np.maximum(1 / (seen + has_prior), lowest_weight)
    weight = np.minimum(weight, highest_weight)

    typical = float(np.mean(weight))
    repeated = change * (average.counts > 0)  # an entry's first estimate says nothing of its scatter
    scatter = average.scatter + max(typical, 1 / max(1, np.max(counts) - 1)) * (length(repeated) ** 2 - average.scatter)
    error = 2 * (1 - typical) * math.sqrt(scatter * typical / len(change))
    return Average(average.matrix + weight * change, counts, scatter, error, precision)


def newton_direction(matrix: Array, gradient: Array, kind: str, floor: float, symmetric: bool) -> Array:
    """solve(Υ(H̄), g), with no eigenvalue of Υ below `floor`."""
    if matrix.ndim == 1 or kind == "diagonal":
        diagonal = matrix if matrix.ndim == 1 else np.diag(matrix)
        if not symmetric:
            return gradient / np.copysign(np.hypot(diagonal, floor), diagonal)
        return gradient / _positive(diagonal, kind, floor)
    if not symmetric:  # a Jacobian only has to be nonsingular
        left, singular, right = np.linalg.svd(matrix)
        return right.T @ (left.T @ gradient / _positive(singular, kind, floor))
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return vectors @ (vectors.T @ gradient / _positive(eigenvalues, kind, floor))


def _positive(eigenvalues: Array, kind: str, floor: float) -> Array:
    if kind == "shift":
        return eigenvalues + max(0.0, -eigenvalues.min()) + floor
    return np.hypot(eigenvalues, floor)
