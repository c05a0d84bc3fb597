"""The ways in which a real plant departs from a low-order transfer function, each fitted to that function's errors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import polynomial

from sa_control.core.common.arrays import Array
from sa_control.models.identification import Identification, Series

_DEGREES = 2, 3, 4  # of the sensor's and the valve's curves, beyond the straight line
_STEP_SHARES = 1.0, 0.4, 0.1  # of such a step, that are tried in turn
_FLATTEST = 0.05  # slope of the curve that straightens a signal, which must keep the order of its values
_CURVE_STEPS = 6  # of Gauss and Newton's method, after which the curve hardly moves
_DAMPINGS = 0.01, 0.03, 0.1  # of the resonances that are tried; the transfer function itself fits a better damped one
_FREQUENCY_STEP = 0.03  # between two of them, in the logarithm; about the width of their peaks
_FEWEST_SWINGS = 8  # of a resonance in one episode
_BANDS = np.geomspace(0.01, 0.5, 30)  # within which a valve sticks, as shares of the range of its moves
_SLIPS = 0.0, 0.5, 0.85, 1.0  # of that band, by which it then jumps: from plain backlash to all the way


class Curves(NamedTuple):
    """Polynomials that straighten one signal and each action. Each has a slope of 1 at its centre."""

    centres: Array  # the signal's comes first
    sizes: Array
    weights: Array  # a row for each of them, and a column for each degree

    def applied(self, values: Array) -> Array:
        """Return the straightened values, which have a column for each curve."""
        return values + self.sizes * np.einsum("tcd,cd->tc", self.terms(values), self.weights)

    def terms(self, values: Array) -> Array:
        """Return what the weights multiply."""
        return ((values - self.centres) / self.sizes)[..., None] ** np.array(_DEGREES)

    def slopes(self, values: Array) -> Array:
        """Return each curve's slope at some rows of values."""
        powers = np.hstack([np.tile([0, 1], (len(self.sizes), 1)), self.weights]).T
        scaled = (values - self.centres) / self.sizes
        return np.array(polynomial.polyval(scaled, polynomial.polyder(powers), tensor=False), dtype=float)


def columns_of(series: Series, output: int) -> Array:
    """Return one signal beside the actions, of which the last is repeated. A first row holds the rest before them."""
    actions = np.vstack([np.zeros_like(series.actions[:1]), series.actions, series.actions[-1:]])
    return np.column_stack([np.append(series.signals[0, output], series.signals[:, output]), actions])


def straightened(series: Series, output: int, curves: Curves) -> Series:
    """Return an episode as the linear part of the plant has it."""
    values = curves.applied(columns_of(series, output))
    signals = series.signals.copy()
    signals[:, output] = values[1:, 0]
    return Series(signals, values[1:-1, 1:] - values[0, 1:])


def fitted_curves(fit: Identification, episodes: Sequence[Series], curves: Curves) -> tuple[Curves, Identification]:
    """Return better curves for these episodes, and the fit with its structure kept. `fit` is under the given curves."""
    output = fit.output
    for _ in range(_CURVE_STEPS):
        function = fit.best()
        blocks = []
        for each in episodes:
            terms = curves.terms(columns_of(each, output)) * curves.sizes[:, None]
            effects = []
            for curve, degree in np.ndindex(curves.weights.shape):
                signals, actions = np.zeros_like(each.signals), np.zeros_like(each.actions)
                if curve:
                    actions[:, curve - 1] = terms[1:-1, curve, degree] - terms[0, curve, degree]
                else:
                    signals[:, output] = terms[1:, 0, degree]
                effects.append(function.changes(signals[:-1], actions) - np.diff(signals[:, output]))
            blocks.append(np.column_stack(effects))
        residuals = fit.residuals()
        values = np.concatenate([columns_of(each, output)[2:] for each in episodes])
        slopes = curves.slopes(values)[:, :1]
        columns = np.concatenate(blocks) / slopes
        of_slopes = _DEGREES * ((values - curves.centres) / curves.sizes)[:, :1] ** (np.array(_DEGREES) - 1)
        columns[:, : len(_DEGREES)] += residuals[:, None] * of_slopes / slopes
        step = np.linalg.lstsq(fit.unexplained(columns), residuals, rcond=1e-4)[0].reshape(curves.weights.shape)
        for share in _STEP_SHARES:
            better = curves._replace(weights=curves.weights + share * step)
            slopes = better.slopes(values)[:, 0]
            if slopes.min() < _FLATTEST:
                continue
            # The sensor adds its noise after the curve, so the errors are weighed in the sensor's own units.
            refitted = fit.refitted([straightened(each, output, better) for each in episodes], weights=1 / slopes)
            if refitted.score() < fit.score():
                curves, fit = better, refitted
                break
        else:
            break
    return curves, fit


def likeliest_resonance(fit: Identification, episodes: Sequence[Series]) -> tuple[complex, float]:
    """Return the pole of the resonance that best explains the errors, and its χ² beyond the number of its weights."""
    errors = fit.whitened(fit.residuals()[:, None])[:, 0]

    def evidence(poles: Sequence[complex]) -> Array:
        columns = np.stack([fit.rung(pole) for pole in poles], axis=1)
        columns = fit.whitened(columns.reshape(len(errors), -1)).reshape(columns.shape)
        columns = columns.swapaxes(0, 1)
        products = errors @ columns
        grams = columns.swapaxes(1, 2) @ columns
        return np.einsum("pi,pij,pj->p", products, np.linalg.pinv(grams), products) / errors.var() - products.shape[1]

    def pole_at(logarithms: Sequence[float]) -> complex:
        frequency, damping = np.exp(
            np.clip(logarithms, [lowest, math.log(_DAMPINGS[0])], [highest, math.log(2 * _DAMPINGS[-1])])
        )
        return complex(np.exp(frequency * (1j - damping)))

    highest = math.log(0.95 * math.pi)
    lowest = min(highest - 1, math.log(2 * math.pi * _FEWEST_SWINGS / max(len(each.actions) for each in episodes)))
    grid = [
        (frequency, math.log(damping))
        for damping in _DAMPINGS
        for frequency in np.arange(lowest, highest, max(_FREQUENCY_STEP, damping))
    ]
    start = np.array(grid[int(evidence([pole_at(each) for each in grid]).argmax())])
    options = {"initial_simplex": start + [[0, 0], [_FREQUENCY_STEP / 2, 0], [0, 0.5]], "maxfev": 40}
    found = scipy.optimize.minimize(
        lambda each: -evidence([pole_at(each)])[0], start, (), "Nelder-Mead", options=options
    )
    return pole_at(found.x), -float(found.fun)


def is_well_damped(pole: complex) -> bool:
    """Return whether a pole hardly rings. If such a one explains errors, it stands for something else."""
    return bool(-np.log(abs(pole)) > _DAMPINGS[-1] * np.angle(pole))


def stem(commands: Array, bands: Array, slips: Array) -> Array:
    """Return where sticky valves stand, in a column each: one moves only if its command is further than its band."""
    positions = np.empty((len(commands), len(bands)))
    position = np.full(len(bands), commands[0])
    lags = bands * (1 - slips)
    for step, command in enumerate(commands.tolist()):
        gaps = command - position
        positions[step] = position = np.where(np.abs(gaps) > bands, command - np.copysign(lags, gaps), position)
    return positions


class Stiction(NamedTuple):
    """Of one valve."""

    action: int
    band: float
    slip: float

    def applied(self, series: Series) -> Series:
        """Return an episode with the valve's position in place of its command."""
        actions = series.actions.copy()
        actions[:, self.action] = stem(actions[:, self.action], np.array([self.band]), np.array([self.slip]))[:, 0]
        return series._replace(actions=actions)


def likeliest_stiction(fit: Identification, episodes: Sequence[Series]) -> Stiction:
    """Return the stiction that best explains the errors, from a coarse scan and then a fine one."""
    function = fit.best()
    errors = fit.residuals()
    found = []
    for action in range(episodes[0].actions.shape[1]):
        spread = max(float(np.ptp(np.quantile(each.actions[:, action], [0.02, 0.98]))) for each in episodes)
        candidates = list(itertools.product(spread * _BANDS, _SLIPS))
        for _ in range(2):
            bands, slips = np.transpose(candidates)
            effects = np.concatenate(
                [
                    function.effect_of(action, stem(each.actions[:, action], bands, slips) - each.actions[:, [action]])
                    for each in episodes
                ]
            )
            squares = np.square(errors[:, None] - fit.unexplained(effects)).sum(axis=0)
            band, slip = candidates[int(squares.argmin())]
            candidates = list(itertools.product(band * np.linspace(0.85, 1.15, 21), np.linspace(0, 1, 7)))
        found.append((squares.min(), Stiction(action, band, slip)))
    return min(found)[1]
