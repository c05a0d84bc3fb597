"""The three kinds of fit that the model is made of. Each is judged on steps that it was not fitted to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from sa_control.common.arrays import Array

_RUN, _FOLDS = 10, 4  # every fourth run of ten steps is held out; single steps would be too like their neighbours
_RIDGES = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)  # for each step, in features of unit size
_REWEIGHTINGS, _CAUCHY = 2, 4.0  # a step whose error is that many times the median one counts half
_FLOOR = 1e-3  # of a target's own size; a smaller error is as good as none
_LOGISTIC_RIDGE, _NEWTON_STEPS = 0.03, 12


class Fitted(NamedTuple):
    """A matrix from features to targets."""

    weights: Array
    error: float  # the mean logarithm of the held-out errors, each as a share of its target's size


def held_out(steps: int) -> Array:
    """Which rows to judge by. A few rows are held out one by one."""
    run = _RUN if steps >= 2 * _RUN * _FOLDS else 1
    return np.arange(steps) // run % _FOLDS == min(_FOLDS, steps) - 1


def _relative_error(errors: Array, targets: Array, weights: Array) -> Array:
    size = weights @ np.abs(targets - np.median(targets, axis=0))
    return np.log(_FLOOR + weights @ np.abs(errors) / np.where(size > 0, size, np.inf))


def ridge(features: Array, targets: Array, weights: Array, robust: bool) -> Fitted:
    """Each target gets the ridge that predicts it best. If `robust`, jumps such as a set point's do not steer it."""
    test, identity = held_out(len(features)), np.eye(features.shape[1])
    for reweighting in range(_REWEIGHTINGS + 1 if robust else 1):
        rows, goals = features * weights[:, None], targets * weights[:, None]
        gram, moments = rows[~test].T @ rows[~test], rows[~test].T @ goals[~test]
        size = float(weights @ weights)
        trials = [np.linalg.solve(gram + each * size * identity, moments) for each in _RIDGES]
        errors = np.array(
            [_relative_error(targets[test] - features[test] @ each, targets[test], weights[test]) for each in trials]
        )
        gram, moments, best = (
            gram + rows[test].T @ rows[test],
            moments + rows[test].T @ goals[test],
            errors.argmin(axis=0),
        )
        matrix = np.zeros_like(moments)
        for choice in set(best.tolist()):
            matrix[:, best == choice] = np.linalg.solve(
                gram + _RIDGES[choice] * size * identity, moments[:, best == choice]
            )
        if robust and reweighting < _REWEIGHTINGS:
            misses = np.abs(goals - rows @ matrix)
            usual = np.maximum(np.median(misses, axis=0), _FLOOR * np.abs(goals).mean(axis=0))
            worst = (misses / np.where(usual > 0, usual, np.inf)).max(axis=1, initial=0.0)
            weights = weights / np.hypot(1, worst / _CAUCHY)
    plain = np.ones(int(test.sum()))
    judged = np.column_stack([trials[choice][:, k] for k, choice in enumerate(best)]) if best.size else matrix
    errors = _relative_error(
        targets[test] - features[test] @ judged,
        targets[test],
        plain / np.hypot(1, np.abs(features[test]).max(axis=1) / _RUN),
    )
    return Fitted(matrix, float(errors.mean()) if errors.size else 0.0)


def sum_of_costs(costs: Array, rewards: Array, weights: Array) -> Fitted:
    """A constant less a non-negative sum of costs, so that blowing up can never pay. The constant comes last."""
    table = np.column_stack([-costs, np.ones(len(costs)), -np.ones(len(costs))])

    def solve(rows: Array) -> Array:
        design, goal = table[rows] * weights[rows, None], rewards[rows] * weights[rows]
        sizes = np.maximum(np.abs(design).max(axis=0, initial=0.0), np.finfo(float).tiny)
        triangle = np.linalg.qr(np.column_stack([design / sizes, goal]), mode="r")  # the same problem, in few rows
        if not len(triangle):
            return np.zeros(table.shape[1])
        return optimize.lsq_linear(triangle[:, :-1], triangle[:, -1], (0, np.inf), method="bvls").x / sizes

    test = held_out(len(costs))
    error = _relative_error(rewards[test] - table[test] @ solve(~test), rewards[test], weights[test])
    found = solve(np.ones(len(costs), dtype=bool))
    return Fitted(np.append(-found[:-2], found[-2] - found[-1]), float(error))


def logistic(features: Array, happened: Array) -> Array:
    """Weights whose product with the features is the log-odds."""
    weights, penalty = np.zeros(features.shape[1]), _LOGISTIC_RIDGE * np.eye(features.shape[1])
    for _ in range(_NEWTON_STEPS):
        chances = special.expit(features @ weights)
        curvature = (features.T * (chances * (1 - chances))) @ features + penalty
        weights = weights + np.linalg.solve(curvature, features.T @ (happened - chances) - penalty @ weights)
    return weights
