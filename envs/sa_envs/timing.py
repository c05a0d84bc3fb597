"""The time scales of a loop around a linear plant, from which version 1 chooses its sampling period and duration."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sa_envs.linear_systems import LONGEST_RINGING, Array, LinearSystem, round_period, whole_steps

_CROSSOVER_LAG = 0.75 * math.pi  # the plant's phase lag at about the crossover of a good PID
_FASTEST_LOOP = 10.0  # times the fastest pole, for a plant that never lags so much
_RADIANS_TO_SETTLE = 20.0  # at the crossover; a robust loop takes about half as long
_IF_UNSTABLE = 2.0  # times as long, since a robust loop around such a plant has a slow integral
_RADIANS_PER_SAMPLE = 0.15  # at the crossover, where holding the input then costs 4° of phase
_MOST_RADIANS_PER_SAMPLE = 0.25  # a robust loop is no faster, however quick its plant
_SPREADS = 2.3  # of the impulse response, after its mean; a single lag has then come 96% of the way
_MOST_STEPS = 10_000  # of one response; beyond them a longer period is the lesser evil
_INTEGRATOR = 1e-7  # of the fastest pole; rounding leaves a double pole at zero about this far from it
_FREQUENCIES = 600


class Crossovers(NamedTuple):
    """For each input: the output that it drives, about where their loop crosses over, and the plant's gain."""

    outputs: list[int]
    frequencies: Array
    gains: Array  # the size of the gain at that frequency


def crossovers(model: LinearSystem, dt: float = 0.0) -> Crossovers:
    """Return the crossovers of loops that are sampled every `dt`."""
    poles, delay = _moving_poles(model), float(model.delays.max()) + dt / 2
    rates = [*np.abs(poles), *([1 / delay] if delay else [])] or [1.0]
    highest = math.pi / model.period if model.period else _FASTEST_LOOP * max(rates)
    frequencies = np.geomspace(min(*rates, highest) / 100, highest, _FREQUENCIES)
    s = frequencies * (1j + 1 / LONGEST_RINGING)  # beside the axis, where a resonance has a finite peak
    rational = model.transfer(s)
    for pole in poles[poles.real > 0]:  # it leads in phase, but limits a loop as its mirror image would
        rational *= ((s - pole) / (s + np.conj(pole)))[:, None, None]
    outputs, found, gains = [], [], []
    for source in range(max(model.sources) + 1):
        channels = [channel for channel, each in enumerate(model.sources) if each == source]
        sizes = np.abs(rational[:, :, channels]).max(axis=0)
        has_own_output = len(sizes) == max(model.sources) + 1 and sizes[source].any()
        output = source if has_own_output else int(sizes.max(axis=1).argmax())
        channel = channels[int(sizes[output].argmax())]
        response = rational[:, output, channel]
        phase = np.unwrap(np.angle(response))
        integrates = abs(response[0]) > math.sqrt(frequencies[1] / frequencies[0]) * abs(response[1])
        held = 0.0 if model.period else dt / 2
        lag = phase[0] - phase + integrates * math.pi / 2 + frequencies * (model.delays[channel] + held)
        frequency = float(np.interp(_CROSSOVER_LAG, np.maximum.accumulate(lag), frequencies))
        frequency = min(frequency, _MOST_RADIANS_PER_SAMPLE / dt) if dt else frequency
        outputs.append(output)
        found.append(frequency)
        gains.append(float(np.interp(frequency, frequencies, np.abs(response))))
    return Crossovers(outputs, np.array(found), np.array(gains))


def response_time(model: LinearSystem) -> float:
    """Return when the plant's own step response is nearly over. An integrator has no such time, and adds none."""
    poles = _moving_poles(model)
    lags = 1 / np.maximum(np.abs(poles.real), np.abs(poles) / LONGEST_RINGING)
    if model.period:  # a pole at zero is a delay of one sample
        lags = np.maximum(np.append(lags, np.zeros(len(model.A) - len(lags))), model.period)
    # Lags in a row add up in their means and in their variances, but a plant's channels lie side by side.
    longest = np.sort(lags)[::-1][: math.ceil(len(lags) / len(model.sources))]
    return float(model.delays.max() + longest.sum() + _SPREADS * math.sqrt(longest @ longest))


def sampling_period(model: LinearSystem) -> float:
    """Return a round period that costs the loop little."""
    if model.period:
        return model.period
    wanted = _RADIANS_PER_SAMPLE / crossovers(model).frequencies.max()
    return round_period(max(wanted, 2 * response_time(model) / _MOST_STEPS))  # rounding may halve it


def settling_time(model: LinearSystem, dt: float) -> float:
    """Return the time in which both a robust loop and the plant alone settle."""
    of_loop = _RADIANS_TO_SETTLE / crossovers(model, dt).frequencies.min()
    poles = _moving_poles(model)
    if (poles.real > 0).any() or len(model.poles()) - len(poles) > len(model.sources):
        of_loop *= _IF_UNSTABLE
    return whole_steps(max(of_loop, response_time(model)), dt)


def _moving_poles(model: LinearSystem) -> np.ndarray:
    """Return the poles in continuous time, without integrators and whole samples of delay."""
    poles = model.poles()
    return poles[np.abs(poles) > _INTEGRATOR * np.abs(poles).max(initial=1 / model.period if model.period else 0.0)]
