"""Where an update probes among a few fresh directions, and the step that the values imply."""

from __future__ import annotations

import math

import numpy as np

from sa_control.core.common.arrays import Array, length
from sa_control.core.optim.auto.steps import compressed, pairs_for, rank_step
from sa_control.core.optim.papers.estimators import Estimator
from sa_control.core.optim.papers.hessian import newton_direction
from sa_control.core.optim.papers.probes import Block, Perturbations

_LONGEST_NEWTON_STEP = 0.6  # in probe lengths; about as long as a rank step


class Pattern:
    """Probes in the span of some directions."""

    form: str  # in words

    def offsets(self, update: int, most_pairs: int) -> Array:
        """Return a row for each probe, with its share of each direction. The centre is not among them."""
        raise NotImplementedError

    def step(self, update: int, values: Array, centre: float) -> Array:
        """Return the step that the probes' values imply, as a share of each direction. +inf is a failure."""
        raise NotImplementedError


class RankedPairs(Pattern):
    """Probes both ways along each direction, and steps to a weighted mean of the better probes."""

    form = "the axes of a rotating frame"

    def __init__(self, size: int) -> None:
        self._size = size

    def offsets(self, update: int, most_pairs: int) -> Array:
        return np.concatenate([np.eye(most_pairs), -np.eye(most_pairs)])

    def step(self, update: int, values: Array, centre: float) -> Array:
        # The mean of more probes lies nearer to the centre. It is scaled up, so that a wide batch gives a surer step of
        # the same length.
        independent = min(len(values) / 2, self._size)
        return rank_step(values) * math.sqrt(max(1, independent / pairs_for(self._size)))


class NewtonInSubspace(Pattern):
    """A Newton method's own probes and estimates, with the directions as its coordinates."""

    def __init__(self, estimator: Estimator, repeats: int) -> None:
        self._estimator = estimator
        self._repeats = repeats
        directions = estimator.directions
        self._delta = np.full(directions.count, 1 / math.sqrt(directions.size * directions.m2))
        self.form = f"{directions.form}, in a subspace of {directions.size} fresh directions"

    def offsets(self, update: int, most_pairs: int) -> Array:
        offsets = self._probes(update).offsets
        return offsets[offsets.any(axis=1)]

    def step(self, update: int, values: Array, centre: float) -> Array:
        probes = self._probes(update)
        is_probe = probes.offsets.any(axis=1)
        screened = compressed(np.append(values, centre))
        measured = np.full(len(probes.offsets), screened[-1])
        measured[is_probe] = screened[:-1]
        gradient, hessian = probes.estimate(measured)
        assert hessian is not None
        if not gradient.any():
            return gradient
        floor = length(gradient) / _LONGEST_NEWTON_STEP  # a floor on the eigenvalues, which limits the step's length
        return -newton_direction(np.nan_to_num(hessian), gradient, "sqrt", floor, symmetric=True)

    def _probes(self, update: int) -> Perturbations:
        estimator = self._estimator
        size = self._estimator.directions.size
        draws = [estimator.directions.draw(update * self._repeats + each) for each in range(self._repeats)]
        offsets = np.concatenate([estimator.offsets(rows, self._delta) for rows in draws])
        return Perturbations(Block(0, slice(size), update, estimator), draws, self._delta, np.zeros(size), offsets)
