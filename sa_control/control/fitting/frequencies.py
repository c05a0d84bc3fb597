"""The frequencies at which a model matters to a PID around it, in radians for each period."""

from __future__ import annotations

import math

from scipy.optimize import brentq

from sa_control.control.fitting.models import ProcessModel
from sa_control.control.margins.pid_design import CROSSOVER_LAG, FASTEST_CROSSOVER

_PEAK_LAG = 1.1 * math.pi  # of the plant, at about the peak of a good PID's sensitivity; its derivative adds lead
_CONTROLLER_DELAY = 1.5  # periods of delay, from the hold and from the derivative's filter
_FASTEST_PEAK = 0.6  # a robust loop has it no higher, however quick its plant


def crossover(model: ProcessModel) -> float:
    """Return about where the loop's gain is 1."""
    return _where_it_lags(model, CROSSOVER_LAG, FASTEST_CROSSOVER)


def sensitivity_peak(model: ProcessModel) -> float:
    """Return about where the loop comes nearest to instability."""
    return _where_it_lags(model, _PEAK_LAG, _FASTEST_PEAK)


def _where_it_lags(model: ProcessModel, lag: float, highest: float) -> float:
    def excess(frequency: float) -> float:
        return _CONTROLLER_DELAY * frequency - model.log_response(frequency).imag - lag

    return highest if excess(highest) <= 0 else float(brentq(excess, 1e-12, highest, rtol=1e-6))
