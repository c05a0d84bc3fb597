"""The three kinds of fit that the model is made of. Each is judged on steps that it was not fitted to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads its parts at their first use, so that a run without a model is spared the time

from sa_control.core.common.arrays import Array, Mask

_HELD_OUT_RUN = 10  # steps in a row; single steps would be too like their neighbours
_FOLDS = 4  # every fourth such run is held out
_RIDGES = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)  # for each step, in features of unit size
_REWEIGHTINGS = 2  # of a robust fit; more hardly change it
_CAUCHY_SCALE = 4.0  # a step whose error is that many times the median one counts half
_ERROR_FLOOR = 1e-3  # of a target's own size; a smaller error is as good as none
LEAST_ERROR = math.log(_ERROR_FLOOR)
_LOGISTIC_RIDGE = 0.03  # keeps the weights finite where the endings are separable
_ROUNDING_OF_LOSS = 1e-6  # of that fit
_NEWTON_STEPS = 12  # of that logistic fit, which converges quadratically


class Fitted(NamedTuple):
    """A matrix from features to targets."""

    weights: Array
    error: float  # the mean logarithm of the held-out errors, each as a share of its target's size


class StepWeights(NamedTuple):
    """How much each step counts, and which are kept for judging."""

    weights: Array
    is_held_out: Mask

    @classmethod
    def of(cls, weights: Array, lengths: Sequence[int]) -> StepWeights:
        """Hold out the same times of every episode, since episodes on one seed share their noise."""
        run = _HELD_OUT_RUN if np.median(lengths) >= _HELD_OUT_RUN * _FOLDS else 1
        counts = (
            np.concatenate([np.arange(each) for each in lengths]) if max(lengths) >= _FOLDS else np.arange(sum(lengths))
        )
        return cls(weights, counts // run % _FOLDS == min(_FOLDS, len(counts)) - 1)


def relative_error(errors: Array, targets: Array, weights: Array) -> Array:
    """Return the logarithm of each column's mean error, as a share of its target's size."""
    size = weights @ np.abs(targets - np.median(targets, axis=0))
    return np.log(_ERROR_FLOOR + weights @ np.abs(errors) / np.where(size > 0, size, np.inf))


def ridge(features: Array, targets: Array, rows: StepWeights) -> Fitted:
    """Fit each target with the ridge that predicts it best.

    Jumps such as a set point's do not steer it.
    """
    weights, test = rows
    for _ in range(_REWEIGHTINGS):
        residuals = np.abs(targets - features @ _solved(features, targets, weights, _RIDGES[1])) * weights[:, None]
        usual = np.maximum(np.median(residuals, axis=0), _ERROR_FLOOR * np.abs(targets).mean(axis=0))
        weights = weights / np.hypot(1, (residuals / np.where(usual > 0, usual, np.inf)).max(axis=1) / _CAUCHY_SCALE)
    weighted = features * weights[:, None]
    goals = targets * weights[:, None]
    gram = weighted[~test].T @ weighted[~test]
    moments = weighted[~test].T @ goals[~test]
    penalty = float(weights @ weights) * np.eye(features.shape[1])
    trials = (np.linalg.solve(gram + each * penalty, moments) for each in _RIDGES)
    errors = np.array(
        [relative_error(targets[test] - features[test] @ each, targets[test], rows.weights[test]) for each in trials]
    )
    gram = gram + weighted[test].T @ weighted[test]
    moments = moments + weighted[test].T @ goals[test]
    matrix = np.zeros_like(moments)
    best = errors.argmin(axis=0)
    for choice in set(best.tolist()):
        matrix[:, best == choice] = np.linalg.solve(gram + _RIDGES[choice] * penalty, moments[:, best == choice])
    return Fitted(matrix, float(errors.min(axis=0).mean()))


def _solved(features: Array, targets: Array, weights: Array, strength: float) -> Array:
    weighted = features * weights[:, None]
    penalty = strength * float(weights @ weights) * np.eye(features.shape[1])
    moments = weighted.T @ (targets * weights[:, None])
    return np.asarray(np.linalg.solve(weighted.T @ weighted + penalty, moments), dtype=float)


def sum_of_costs(costs: Array, rewards: Array, rows: StepWeights) -> Fitted:
    """Fit a constant less a non-negative sum of costs, so that blowing up can never pay. The constant comes last."""
    weights = rows.weights**2  # a cost grows with the square
    test = rows.is_held_out
    table = np.column_stack([-costs, np.ones(len(costs)), -np.ones(len(costs))])

    def solve(used: Mask) -> Array:
        design = table[used] * weights[used, None]
        goal = rewards[used] * weights[used]
        sizes = np.maximum(np.abs(design).max(axis=0, initial=0.0), np.finfo(float).tiny)
        triangle: Any = np.linalg.qr(np.column_stack([design / sizes, goal]), mode="r")  # the same, in few rows
        if not len(triangle):
            return np.zeros(table.shape[1])
        return scipy.optimize.lsq_linear(triangle[:, :-1], triangle[:, -1], (0, np.inf), method="bvls").x / sizes

    error = relative_error(rewards[test] - table[test] @ solve(~test), rewards[test], rows.weights[test])
    found = solve(np.ones(len(costs), dtype=bool))
    return Fitted(np.append(-found[:-2], found[-2] - found[-1]), float(error))


def logistic(features: Array, happened: Mask) -> Array:
    """Fit weights whose product with the features is the log-odds."""
    weights = np.zeros(features.shape[1])
    penalty = _LOGISTIC_RIDGE * np.eye(features.shape[1])

    def loss(weights: Array) -> float:
        return float(np.logaddexp(0, (1 - 2 * happened) * (features @ weights)).sum() + weights @ penalty @ weights / 2)

    for _ in range(_NEWTON_STEPS):
        chances = scipy.special.expit(features @ weights)
        curvature = (features.T * (chances * (1 - chances))) @ features + penalty
        step = np.linalg.solve(curvature, features.T @ (happened - chances) - penalty @ weights)
        before = loss(weights)
        # Where the endings are nearly separable, a whole step can overshoot without bound.
        trials = (weights + step / 2**halvings for halvings in range(_NEWTON_STEPS))
        weights = next((each for each in trials if loss(each) <= before + _ROUNDING_OF_LOSS), weights)
    return weights
