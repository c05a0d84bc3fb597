"""The best model of each structure. Starts come from a scan of every dead time, and from the simpler structures."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import orth

from sa_control.control.fitting import models
from sa_control.control.fitting.criterion import FitCriterion, ModelFit
from sa_control.control.fitting.models import ProcessKind, ProcessModel, responses
from sa_control.control.fitting.selection import likeliest
from sa_control.core.common.arrays import Array

_LAG_FACTOR = 2.5  # between two scanned lags; the search refines from there
_RESONANCE_FACTOR = 1.5  # between two scanned resonances, whose minima are narrower
_SCANNED_DAMPING = 0.2  # light enough to ring, so that the scan can find a resonance
_LEAST_SEEN_ENERGY = 1e-6  # of a response's energy, that the free columns must leave for its gain to be told
_SPLIT_SHARE = 0.5  # of a dead time, that a start gives to a further lag or to a zero
_HOPELESS = 4.0  # times the best variance; a kind of model that fits this badly is not tried with a zero


def _scan(objective: FitCriterion, structure: ProcessKind) -> list[Array]:
    """Return the best shape for each sign of the gain, over a grid of poles and every whole dead time.

    A periodic input has many local optima in the dead time, and a quick plant a narrow one. One FFT tries them all.
    """
    periods = len(objective.inputs)
    times = np.rint(objective.log.times).astype(int)
    length = next_fast_len(2 * periods, real=True)
    delays = int(structure.bounds(periods)[1][0]) + 1

    def transformed(rows: Array) -> Array:
        return rfft([np.bincount(times, row, periods) for row in rows], length)

    best: dict[int, tuple[float, Array]] = {}
    measured = transformed(np.ones((1, len(times))))
    for shape in _grid(structure, periods):
        free = objective.columns(structure, shape)[1]
        basis = orth(free.T / np.linalg.norm(free, axis=1)).T
        target = objective.outputs - (basis @ objective.outputs) @ basis
        response = objective.whitening(responses(structure, shape, objective.inputs)[0])
        products = irfft(transformed(np.vstack([target, basis])) * rfft(response, length).conj(), length)[:, :delays]
        energies = irfft(measured * rfft(response**2, length).conj(), length)[0, :delays]
        left = np.maximum(
            energies - (products[1:] ** 2).sum(axis=0), _LEAST_SEEN_ENERGY * energies[0] + np.finfo(float).tiny
        )
        for sign in (1, -1):
            explained = sign * products[0] / np.sqrt(left)
            if sign not in best or explained.max() > best[sign][0]:
                best[sign] = explained.max(), np.append(explained.argmax(), shape[1:])
    return [shape for _, shape in best.values()]


def _grid(structure: ProcessKind, periods: int) -> Iterator[Array]:
    if structure.resonates:
        scales = np.arange(0, math.log(periods / math.tau), math.log(_RESONANCE_FACTOR))
        yield from (np.array([0, each, math.log(_SCANNED_DAMPING)]) for each in scales)
    elif structure.lags:
        scales = np.arange(-math.log(_LAG_FACTOR), math.log(periods), math.log(_LAG_FACTOR))
        yield from (np.array([0, each, each - math.log(_LAG_FACTOR)][: 1 + structure.lags]) for each in scales)
    else:
        yield np.zeros(1)


def simple_fits(objective: FitCriterion) -> list[ModelFit]:
    """Return a lag, two lags, an integrator and a resonance, each of either sign."""
    structures = models.LAG, models.TWO_LAGS, models.INTEGRATOR, models.RESONANCE
    return [objective.fitted(structure, shape) for structure in structures for shape in _scan(objective, structure)]


def all_fits(objective: FitCriterion, simple: Sequence[ModelFit]) -> list[ModelFit]:
    """Return the simple fits, and those of every other structure that grow out of them."""
    fits = list(simple)

    def best(structure: ProcessKind) -> ModelFit:
        return likeliest([each for each in fits if each.model.structure == structure])

    lag = best(models.LAG).model
    integrator = best(models.INTEGRATOR).model
    fits.append(objective.fitted(models.TWO_LAGS, _with_another_lag(lag)))
    fits.append(objective.fitted(models.INTEGRATOR_WITH_LAG, _with_another_lag(integrator)))
    delay, *lags = best(models.TWO_LAGS).model.shape
    fits.append(objective.fitted(models.RESONANCE, np.array([delay, np.mean(lags), math.log(0.8)])))
    least = likeliest(fits).variance
    for structure in models.WITH_ZERO:
        parent = best(structure._replace(has_zero=False))
        if parent.variance < _HOPELESS * least:
            # Without a zero, a fit takes an inverse response for dead time.
            fits += [objective.fitted(structure, each) for each in (parent.model.shape, _with_less_delay(parent.model))]
    # A lead can hide the slower of two lags from the search. Starting from a resonance with a zero still finds it.
    closest = likeliest(fits).model
    if closest.structure.resonates:
        lags = closest.shape[1] + math.log(_LAG_FACTOR) * np.array([1, -1])
        fits.append(objective.fitted(closest.structure._replace(resonates=False), np.append(closest.dead_time, lags)))
    return fits


def _with_another_lag(model: ProcessModel) -> Array:
    lag = max(1.0, _SPLIT_SHARE * model.dead_time)
    return np.array([max(0.0, model.dead_time - lag), *model.shape[1:], math.log(lag)])


def _with_less_delay(model: ProcessModel) -> Array:
    shape = model.shape.copy()
    delay = model.dead_time
    shape[0] = _SPLIT_SHARE**2 * delay
    if not model.structure.resonates:
        shape[1:] = np.maximum(shape[1:], math.log(1 + _SPLIT_SHARE**2 * delay))
    return shape
