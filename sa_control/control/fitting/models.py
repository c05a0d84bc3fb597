"""The process models that engineers know, and their exact response to a held input. Time is in sampling periods."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from sa_control.core.common.arrays import Array

_SHORTEST_LAG = 0.05  # periods; a shorter one is over before the next sample
_LONGEST_LAG = 20.0  # times the log's length; a slower plant looks like an integrator
_LONGEST_DELAY = 0.6  # of the log's length; with more, too little of the response is seen
_LEAST_DAMPING = 0.005  # so that a resonance stays stable
_MOST_DAMPING = 0.99  # at 1 it would be two equal lags, which have a kind of their own
# Two poles are kept this far apart, as a share, since partial fractions divide by their difference.
_POLE_SEPARATION = 1e-4
_LAGS_TO_SETTLE = 3.0  # which leaves 5%
_PRICE_OF_A_ZERO = 3.0  # in unknowns; high, since a false zero promises a lead that the plant does not have
_PRICE_OF_A_RESONANCE = 0.5  # in unknowns; low, since a well damped resonance is like two lags


class ProcessKind(NamedTuple):
    """A kind of model. Its shape is the dead time and then the logarithms of its lags, or of 1/ω and ζ."""

    lags: int = 0
    integrates: bool = False
    resonates: bool = False  # the two lags are a complex pair
    has_zero: bool = False

    @property
    def complexity(self) -> float:
        """Return its unknowns, with a surcharge on the rarer ones."""
        return 2 + self.lags + _PRICE_OF_A_ZERO * self.has_zero + _PRICE_OF_A_RESONANCE * self.resonates

    def poles(self, shape: Array) -> list[complex]:
        """Return the poles of a shape."""
        poles: list[complex] = [-math.exp(-each) for each in shape[1:]]
        if self.resonates:
            damping = math.exp(shape[2])
            poles = [poles[0] * complex(damping, side * math.sqrt(1 - damping**2)) for side in (1, -1)]
        elif self.lags == 2 and abs(shape[1] - shape[2]) < _POLE_SEPARATION:
            poles = [sum(poles) / 2 * (1 + side * _POLE_SEPARATION / 2) for side in (1, -1)]
        return poles + [0.0] * self.integrates

    def bounds(self, periods: int) -> tuple[Array, Array]:
        """Return the lowest and the highest shape, for a log of that length."""
        ranges = [(_SHORTEST_LAG, _LONGEST_LAG * periods)] * self.lags
        if self.resonates:
            ranges = [(1 / math.pi, periods), (_LEAST_DAMPING, _MOST_DAMPING)]
        low, high = np.vstack([[0.0, _LONGEST_DELAY * periods], *np.log(ranges)]).T
        return low, high


LAG = ProcessKind(1)
TWO_LAGS = ProcessKind(2)
RESONANCE = ProcessKind(2, resonates=True)
INTEGRATOR = ProcessKind(integrates=True)
INTEGRATOR_WITH_LAG = ProcessKind(1, integrates=True)
WITHOUT_ZERO = (LAG, INTEGRATOR, TWO_LAGS, INTEGRATOR_WITH_LAG, RESONANCE)
WITH_ZERO = tuple(each._replace(has_zero=True) for each in (TWO_LAGS, INTEGRATOR_WITH_LAG, RESONANCE))


class ProcessModel(NamedTuple):
    """num(s)·e^(−dead_time·s) / den(s), where the lowest coefficient of den that is not zero is 1."""

    structure: ProcessKind
    shape: Array
    num: Array  # the highest power first

    @property
    def dead_time(self) -> float:
        """Return the dead time."""
        return float(self.shape[0])

    @property
    def gain(self) -> float:
        """Return the steady gain, or an integrator's slope."""
        return float(self.num[-1])

    @property
    def zero_time(self) -> float:
        """Return T of the numerator's T·s + 1. It is positive for a lead, and negative for an inverse response."""
        return float(self.num[0] / self.gain) if self.structure.has_zero and self.gain else 0.0

    @property
    def lags(self) -> list[float]:
        """Return the time constants, the longest first. A resonance has those of its envelope."""
        return sorted((-1 / pole.real for pole in self.structure.poles(self.shape) if pole), reverse=True)

    @property
    def settling_time(self) -> float:
        """Return about when a step response has settled, or for an integrator its slope."""
        longest, *others = self.lags or [0.0]
        return self.dead_time + _LAGS_TO_SETTLE * longest + sum(others)

    @property
    def den(self) -> Array:
        """Return the denominator, the highest power first."""
        poles = self.structure.poles(self.shape)
        den = np.poly(poles).real
        return den / den[-1 - self.structure.integrates]

    def rescaled(self, period: float) -> ProcessModel:
        """Return the same model in another unit of time. One period is so many of the new units."""
        shape = np.append(self.dead_time * period, self.shape[1:] + math.log(period))
        if self.structure.resonates:
            shape[2] = self.shape[2]
        powers = np.arange(len(self.num), dtype=float)[::-1] - self.structure.integrates
        return ProcessModel(self.structure, shape, self.num * period**powers)

    def log_response(self, frequency: float) -> complex:
        """Return the logarithm of the gain, and the unwrapped phase as its imaginary part. The sign is left out."""
        s = 1j * frequency
        poles = self.structure.poles(self.shape)
        top = math.log(abs(self.gain) or np.finfo(float).tiny) + cmath.log(1 + s * self.zero_time)
        return top - s * self.dead_time - sum(cmath.log(1 - s / pole if pole else s) for pole in poles)


def responses(structure: ProcessKind, shape: Array, inputs: Array) -> Array:
    """Return the response from rest for each power of s in the numerator, the highest first."""
    poles = structure.poles(shape)
    whole, fraction = divmod(float(shape[0]), 1)
    late = inputs[: max(0, len(inputs) - int(whole))]
    found = np.zeros((1 + structure.has_zero, len(inputs)))
    for pole, residue in _partial_fractions(poles):
        newer = _integral(pole, 1 - fraction)
        mode = residue * lfilter([0, newer, _integral(pole, 1.0) - newer], [1, -np.exp(pole)], late)
        found[-1, len(inputs) - len(late) :] += mode.real
        if structure.has_zero:
            found[0, len(inputs) - len(late) :] += (pole * mode).real
    return found


def step_response(structure: ProcessKind, shape: Array, times: Array) -> Array:
    """Return the response to a step at time 0, for a numerator of 1."""
    late = np.maximum(0.0, times - shape[0])
    fractions = _partial_fractions(structure.poles(shape))
    return np.sum([(residue * _integral(pole, late)).real for pole, residue in fractions], axis=0)


def modes(structure: ProcessKind, shape: Array, times: Array) -> list[Array]:
    """Return the responses that a first state may add. For an integrator that is a ramp, from an unbalanced input."""
    found = []
    for pole, _ in _partial_fractions(structure.poles(shape)):
        mode = _integral(pole, times)
        found += [mode.real, mode.imag] if pole.imag else [mode]
    return found


def _partial_fractions(poles: Sequence[complex]) -> list[tuple[complex, complex]]:
    """Return each pole with its residue. One of a complex pair stands for both, by its real part."""
    residues = [_scale(poles) / math.prod(pole - other for other in poles if other != pole) for pole in poles]
    pairs = zip(poles, residues, strict=True)
    return [(pole, 2 * residue if pole.imag else residue) for pole, residue in pairs if pole.imag >= 0]


def _scale(poles: Sequence[complex]) -> float:
    return abs(math.prod(pole for pole in poles if pole))


def _integral(pole: complex, time: Any) -> Any:
    """Return the integral of e^(pole·t) up to that time."""
    return np.expm1(pole * time) / pole if pole else time
