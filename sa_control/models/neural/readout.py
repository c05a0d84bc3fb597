"""The last layer, by least squares. For each target, held-out steps choose between a linear and a neural model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, Indices, Mask
from sa_control.models.neural.ensemble import Floats

_PLAIN_RIDGES = (1.0, 1e-2, 1e-5, 1e-9)  # for each step, in features of unit size; the last is for exact laws
_LEARNT_RIDGES = (1e-2, 1e-4, 1e-6)
_RIDGE_BESIDE_LEARNT = 1e-7  # of the plain features
_GAIN_OVER_LINEAR = 0.9  # the factor by which learnt features must cut the error, since they extrapolate worse
_WILD_STEP = 2.0  # times the usual error, beyond which a step counts for less, as under a Huber loss
_POWER = 1.5  # of the errors that are compared; 1 would ignore a rare contact, and with 2 one jump would decide
_FEWEST_HELD_OUT = 3  # steps, for a choice to be better than the plainest
LEAST_ERROR = 1e-4  # of a target's own size; a smaller error is as good as none


class Rows(NamedTuple):
    """How much each step counts, and which steps no network has been trained on."""

    weights: Array
    is_held_out: Mask

    def only(self, kept: Mask | Indices) -> Rows:
        """Return those of some steps."""
        return Rows(self.weights[kept], self.is_held_out[kept])


class Readout(NamedTuple):
    """Each target as a sum of the plain features, of the learnt ones, and a constant."""

    of_plain: Floats
    of_learnt: Floats | None  # None if every target is best predicted without
    constant: Floats
    errors: Array  # each target's mean error on the held-out steps

    def __call__(self, plain: Floats, learnt: Floats | None) -> Floats:
        predicted = plain @ self.of_plain
        predicted += self.constant
        if self.of_learnt is not None and learnt is not None:
            predicted += learnt @ self.of_learnt
        return predicted

    def is_neural(self) -> list[bool]:
        """Return for each target whether the learnt features have been chosen."""
        return [self.of_learnt is not None and bool(self.of_learnt[:, each].any()) for each in range(len(self.errors))]


def readout(plain: Floats, learnt: Floats | None, targets: Any, rows: Rows) -> Readout:
    """Fit targets of about unit size."""
    table = np.hstack([np.ones((len(plain), 1)), plain, *([] if learnt is None else [learnt])], dtype=float)
    size = 1 + plain.shape[1]
    usual = np.where(np.arange(table.shape[1]) < size, _RIDGE_BESIDE_LEARNT, _LEARNT_RIDGES[1])
    errors = np.abs(targets - table @ _Equations.of(table, targets, rows.weights).solved(usual))
    wildness = (errors / np.maximum(errors.mean(axis=0), LEAST_ERROR)).mean(axis=1)
    weights = rows.weights / np.maximum(1, wildness / _WILD_STEP)

    test = rows.is_held_out
    trained = _Equations.of(table[~test], targets[~test], weights[~test])
    whole = trained.plus(_Equations.of(table[test], targets[test], weights[test]))
    ridges = [np.full(size, each) for each in _PLAIN_RIDGES]
    if learnt is not None:
        ridges += [np.append(usual[:size], np.full(learnt.shape[1], each)) for each in _LEARNT_RIDGES]
    held_out = np.zeros((len(ridges), targets.shape[1]))
    if test.sum() >= _FEWEST_HELD_OUT and not test.all():
        shares = rows.weights[test] / rows.weights[test].sum()
        misses = [np.abs(targets[test] - table[test] @ trained.solved(each)) for each in ridges]
        held_out[:] = [(shares @ each**_POWER) ** (1 / _POWER) for each in misses]
    handicaps = np.where(np.arange(len(ridges)) < len(_PLAIN_RIDGES), _GAIN_OVER_LINEAR, 1.0)
    best = ((held_out + LEAST_ERROR) * handicaps[:, None]).argmin(axis=0)
    matrix = np.zeros((table.shape[1], targets.shape[1]), np.float32)
    for choice in set(best.tolist()):
        matrix[:, best == choice] = whole.solved(ridges[choice])[:, best == choice]
    of_learnt = matrix[size:] if matrix[size:].any() else None
    return Readout(matrix[1:size], of_learnt, matrix[0], np.choose(best, held_out))


class _Equations(NamedTuple):
    """The normal equations of a table whose first column is constant."""

    gram: Array
    moments: Array

    @classmethod
    def of(cls, table: Array, targets: Array, weights: Array) -> _Equations:
        roots = np.sqrt(weights)[:, None]
        weighted = table * roots
        return cls(weighted.T @ weighted, weighted.T @ (targets * roots))

    def plus(self, other: _Equations) -> _Equations:
        return _Equations(self.gram + other.gram, self.moments + other.moments)

    def solved(self, ridges: Array) -> Array:
        """Return the weights, with a ridge for each of the first columns and 0 for the others. The constant is free."""
        size = len(ridges)
        weights = np.zeros_like(self.moments)
        penalty = self.gram[0, 0] * np.diag(np.append(0.0, ridges[1:]))
        weights[:size] = np.linalg.solve(self.gram[:size, :size] + penalty, self.moments[:size])
        return weights
