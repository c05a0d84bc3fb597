"""A model of the mean: a quadratic for the usual value, plus rare values whose rate changes along one direction.

Differences take one slope from both. Then the few rare values blur every coordinate, and wide probes round off a risk
that rises like a wall. Fitted apart, the usual value is known closely, and only the rate is left to chance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.state import State
from sa_control.core.optim.box import Box
from sa_control.core.optim.mean.skew import TAIL_FROM, Skew

MOST_MODELLED = 12  # coordinates; a few dozen rare values cannot point out a direction among more
_MOST_KEPT = 600  # probes of each kind, which bounds the checkpoint and the time of a fit
_LEVEL_FROM = 30  # of the latest usual probes, whose median is the usual value
_FEWEST_RARE = 5  # with fewer, the priors alone would decide
_USUAL_PER_COEFFICIENT = 4  # probes, so that the quadratic does not follow their noise
_LOCALITY = 2.0  # in spreads of the probes: the usual values beyond count less, as no cost is quadratic for long
_REACH = 1.0  # likewise: how far from the differences' answer the model is believed
_BELIEVED = 0.6  # of the way to its lowest point; a risk that rises in every direction would make it overshoot
# Precisions of the Gaussian priors on the logarithm of the rate, over one spread of the probes.
_NO_PRIOR = 1e-6
_SLOPE_PRIOR = 0.1
_BEND_PRIOR = 1.0
_SHARES_AT_RISK = np.array([0.1, 0.3, 1.0])  # of the coordinates: one setting, some, or all; equally likely at first
_SLOPE_VARIANCES = np.array([0.03, 0.1, 0.3, 1.0, 3.0])  # of those, likewise; from a gentle rise to a wall
_TINY = 1e-20  # keeps a product of twelve likelihoods above 0
_NEWTON_STEPS = 8  # each of at most 1 in any coefficient; they converge in about five
_LOG_RATES = -30.0, 3.0  # keep a poor first guess from overflowing


class Sample(NamedTuple):
    """Every `stride`-th of the probes that were offered, so that it covers the whole search in bounded space."""

    points: Array
    values: Array
    offered: int = 0
    stride: int = 1

    def with_probes(self, points: Array, values: Array) -> Sample:
        """Return the sample after these probes. The stride stays odd, since an update's probes come in pairs."""
        is_kept = (self.offered + np.arange(len(values))) % self.stride == 0
        thinning = 3 if len(self.values) >= _MOST_KEPT else 1
        return Sample(
            np.concatenate([self.points, points[is_kept]])[::thinning],
            np.concatenate([self.values, values[is_kept]])[::thinning],
            self.offered + len(values),
            self.stride * thinning,
        )


@dataclass
class RiskState(State):
    """The probes of a search, by the kind of value that they met."""

    usual: Sample
    rare: Sample


class Risk:
    """Keeps a search's probes, and moves its answer towards where the model of them is least."""

    def __init__(self, size: int) -> None:
        self._empty = Sample(np.zeros((0, size)), np.zeros(0))
        self.state = RiskState(self._empty, self._empty)

    def begin(self) -> None:
        """Forget the probes so far."""
        self.state.usual = self.state.rare = self._empty

    def see(self, points: Array, values: Array, skew: Skew) -> None:
        """Take an update's probes. A failure counts as a loss of the skew's size."""
        state = self.state
        level = float(np.median(state.usual.values[-_LEVEL_FROM:])) if len(state.usual.values) else skew.usual
        values = np.where(values == np.inf, level + skew.size, values)
        is_rare = math.copysign(1.0, skew.excess) * (values - level) > TAIL_FROM * skew.size
        state.usual = state.usual.with_probes(points[~is_rare], values[~is_rare])
        state.rare = state.rare.with_probes(points[is_rare], values[is_rare])

    def improved(self, near: Array, box: Box, skew: Skew) -> Array | None:
        """Return a point between `near` and the model's lowest, or None while the probes are too few."""
        from scipy.optimize import minimize  # slow to import, and few runs come here

        usual, rare = self.state.usual, self.state.rare
        coefficients = _quadratic_terms(near[None]).size
        if len(rare.values) < _FEWEST_RARE or len(usual.values) < _USUAL_PER_COEFFICIENT * coefficients:
            return None
        spreads = usual.points[len(usual.points) // 2 :].std(axis=0)
        spreads = np.where(spreads > 0, spreads, 1.0)  # of a coordinate that its bounds fix
        at_usual = (usual.points - near) / spreads
        at_rare = (rare.points - near) / spreads
        quadratic = _local_quadratic(at_usual, (usual.values - skew.usual) / skew.size)
        side = math.copysign(1.0, skew.excess)
        excesses = side * ((rare.values - skew.usual) / skew.size - _quadratic_terms(at_rare) @ quadratic)
        excesses = np.maximum(0.0, excesses)
        if not excesses.any():
            return None
        one_event = float(excesses @ excesses / excesses.sum())  # in this unit their sum varies as a count does
        counts = np.concatenate([np.zeros(len(at_usual)), excesses / one_event])
        exposures = np.repeat([usual.stride / rare.stride, 1.0], [len(at_usual), len(at_rare)])
        rate = _Rate.fitted(np.concatenate([at_usual, at_rare]), counts, exposures)
        scale = np.abs(quadratic[1:]).max() + one_event * counts.sum() / exposures.sum()

        def mean(point: Array) -> float:
            value = _quadratic_terms(point[None]) @ quadratic + side * one_event * rate.at(point[None])
            return float(value[0] / scale)  # near 1, which the minimiser's tolerances expect

        reach = np.clip(np.transpose([box.low - near, box.high - near]) / spreads[:, None], -_REACH, _REACH)
        lowest = minimize(mean, np.zeros(len(near)), method="L-BFGS-B", bounds=reach).x
        return near + _BELIEVED * spreads * lowest


class _Rate(NamedTuple):
    """Rare values per measurement, whose logarithm is a parabola along one direction."""

    direction: Array
    parabola: Array

    @classmethod
    def fitted(cls, points: Array, counts: Array, exposures: Array) -> _Rate:
        """Fit the direction, and then the parabola."""
        terms = np.column_stack([np.ones(len(points)), points])
        priors = np.append(_NO_PRIOR, np.full(points.shape[1], _SLOPE_PRIOR))
        slopes, variances = _poisson_regression(terms, counts, exposures, priors)
        direction = _shrunk(slopes[1:], variances[1:])
        direction = direction / (np.std(points @ direction) or 1.0)
        along = _quadratic_terms(points @ direction[:, None])
        priors = np.array([_NO_PRIOR, _SLOPE_PRIOR, _BEND_PRIOR])
        return cls(direction, _poisson_regression(along, counts, exposures, priors)[0])

    def at(self, points: Array) -> Array:
        """Return the rate at each point."""
        return np.exp(np.clip(_quadratic_terms(points @ self.direction[:, None]) @ self.parabola, *_LOG_RATES))


def _shrunk(slopes: Array, variances: Array) -> Array:
    """Return the slopes' posterior means, where each is either 0 or Gaussian (a spike-and-slab prior)."""
    shares = _SHARES_AT_RISK[:, None, None]
    wider = variances + _SLOPE_VARIANCES[:, None]
    at_risk = shares * np.exp(-(slopes**2) / (2 * wider)) / np.sqrt(wider)
    either = at_risk + (1 - shares) * np.exp(-(slopes**2) / (2 * variances)) / np.sqrt(variances) + _TINY
    evidence = either.prod(axis=2, keepdims=True)
    kept = at_risk / either * (1 - variances / wider)
    return slopes * (evidence * kept).sum(axis=(0, 1)) / evidence.sum()


def _quadratic_terms(points: Array) -> Array:
    first, second = np.triu_indices(points.shape[1])
    return np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])


def _local_quadratic(points: Array, values: Array) -> Array:
    """Return the coefficients of a least-squares fit, in which the points near the origin count most."""
    root_weights = np.exp(-np.mean(points**2, axis=1) / (2 * _LOCALITY) ** 2)
    return np.linalg.lstsq(_quadratic_terms(points) * root_weights[:, None], values * root_weights, rcond=None)[0]


def _poisson_regression(terms: Array, counts: Array, exposures: Array, priors: Array) -> tuple[Array, Array]:
    """Return the most probable coefficients of the rate's logarithm, and their variances. The first term is 1."""
    coefficients = np.zeros(terms.shape[1])
    coefficients[0] = math.log(counts.sum() / exposures.sum())
    for _ in range(_NEWTON_STEPS):
        expected = exposures * np.exp(np.clip(terms @ coefficients, *_LOG_RATES))
        covariance = np.linalg.inv(terms.T @ (terms * expected[:, None]) + np.diag(priors))
        step = covariance @ (terms.T @ (counts - expected) - priors * coefficients)
        coefficients = coefficients + step / max(1.0, np.abs(step).max())
    return coefficients, np.diag(covariance)
