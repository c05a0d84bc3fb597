"""The running average of Hessian estimates, and the Newton direction it gives (ASP section II)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, length
from sa_control.core.optim.options import Options
from sa_control.core.optim.papers.probes import Perturbations

_HESSIAN_WEIGHT_DECAY = 0.6  # r in b0/k^r; DP's Theorem 8 needs 1/2 < r < 1


class Average(NamedTuple):
    """H̄, and how much it can be trusted."""

    matrix: Array  # or the diagonal alone
    counts: Any  # estimates so far: one number, or one per entry where estimates leave entries out
    scatter: float = 0.0  # mean squared distance of an estimate from the average before it
    error: float = 0.0  # how far noise may move an eigenvalue, roughly
    precision: float = 0.0  # Σδ⁴


def prior(options: Options, axes: slice, estimate: Array) -> Average:
    """Return the average before any estimate, in the estimate's form: a matrix or a diagonal."""
    given = np.array(options.prior_hessian or 0.0)
    size = len(estimate)
    if given.ndim:
        return Average(given[axes, axes] if estimate.ndim == 2 else np.diag(given[axes, axes]), 0.0)
    return Average(given * np.eye(size) if estimate.ndim == 2 else np.full(size, given), 0.0)


def include(
    average: Average, estimate: Array, probes: Perturbations, values: Array, options: Options, least_weight: float
) -> Average:
    """Set H̄ ← H̄ + b·(Ĥ − H̄), which is ASP (2.1b) for b = 1/(k+1). An entry that is NaN in Ĥ stays as it is."""
    change, most_weight = _feedback(average, probes, values) if options.feedback else (estimate - average.matrix, 1.0)
    known: Any = ~np.isnan(change)
    if known.all():
        known = 1.0
    else:
        change = np.nan_to_num(change)
    counts = average.counts + known
    own_precision = float(probes.delta[0]) ** 4
    precision = average.precision + own_precision
    seen = np.maximum(counts, 1)
    priors = 0 if options.prior_hessian is None else 1  # a prior counts as one estimate
    if options.hessian_weight is not None or options.hessian_decay is not None:
        decay = _HESSIAN_WEIGHT_DECAY if options.hessian_decay is None else options.hessian_decay
        weight = (options.hessian_weight or 1.0) / seen**decay
    elif options.feedback and np.ndim(counts) == 0:
        weight = own_precision / (precision + priors * precision / seen)
    else:
        weight = np.maximum(1 / (seen + priors), least_weight)
    weight = np.minimum(weight, most_weight)

    typical = float(np.mean(weight))
    repeated = change * (average.counts > 0)  # an entry's first estimate says nothing of its scatter
    scatter = average.scatter + max(typical, 1 / max(1, np.max(counts) - 1)) * (length(repeated) ** 2 - average.scatter)
    error = 2 * (1 - typical) * math.sqrt(scatter * typical / len(change))
    return Average(average.matrix + weight * change, counts, scatter, error, precision)


def _feedback(average: Average, probes: Perturbations, values: Array) -> tuple[Array, float]:
    """Return Ĥ − H̄ without the error that the directions cause (Spall 2009), and the most weight that it may have.

    It estimates only what H̄ fails to predict. A heavier weight would overshoot along the direction just measured.
    """
    estimator = probes.block.estimator
    offsets = probes.offsets
    size = len(average.matrix)
    slopes = offsets @ average.matrix.T if average.matrix.ndim == 2 else offsets * average.matrix
    predicted = slopes if estimator.takes_gradients else (slopes * offsets).sum(axis=1) / 2
    change = np.asarray(probes.estimate(values - predicted).hessian)
    if estimator.directions.is_full_cycle:
        return change, 1.0
    return change, 1 / size if estimator.takes_gradients else 1 / (size + 2) ** 2


def gradient_at(x: Array, gradient: Array, probes: Perturbations, average: Average | None) -> Array:
    """Carry the gradient from the probes' centre to x, where a full cycle's Hessian allows it."""
    if average is not None and average.matrix.ndim == 2 and probes.block.estimator.directions.is_full_cycle:
        return gradient + average.matrix @ (x - probes.centre)
    return gradient


def newton_direction(matrix: Array, gradient: Array, kind: str, floor: float, symmetric: bool) -> Array:
    """Return solve(Υ(H̄), g), with no eigenvalue of Υ below `floor`."""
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
