"""The frequencies at which a model matters to a PID around it, in radians for each period."""

from __future__ import annotations

import math

from scipy.optimize import brentq

from sa_control.fitting.models import ProcessModel

_CROSSOVER_LAG = 0.75 * math.pi  # the plant's phase lag at about the crossover of a good PID
_PEAK_LAG = 1.1 * math.pi  # and at about the peak of its sensitivity, to which its derivative adds lead
_OF_THE_CONTROLLER = 1.5  # periods of delay, from the hold and from the derivative's filter
_FASTEST_CROSSOVER, _FASTEST_PEAK = 0.25, 0.6  # a robust loop is no faster, however quick its plant


def crossover(model: ProcessModel) -> float:
    """Return about where the loop's gain is 1."""
    return _where_it_lags(model, _CROSSOVER_LAG, _FASTEST_CROSSOVER)


def sensitivity_peak(model: ProcessModel) -> float:
    """Return about where the loop comes nearest to instability."""
    return _where_it_lags(model, _PEAK_LAG, _FASTEST_PEAK)


def _where_it_lags(model: ProcessModel, lag: float, highest: float) -> float:
    def excess(frequency: float) -> float:
        return _OF_THE_CONTROLLER * frequency - model.log_response(frequency).imag - lag

    return highest if excess(highest) <= 0 else float(brentq(excess, 1e-12, highest, rtol=1e-6))
