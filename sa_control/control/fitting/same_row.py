"""A log of "set the input, wait, read, print", whose output has already answered the input of its own row."""

from __future__ import annotations

import math

import numpy as np

from sa_control.control.fitting import search
from sa_control.control.fitting.criterion import Assumptions, FitCriterion, ModelFit
from sa_control.control.fitting.selection import pays, simplest
from sa_control.control.logs.log import Log

_CLEAR = 5.0  # standard errors of the correlation between the two signals' moves
_TESTED_PERIODS = 1000  # which bounds the time of the test
_LEAST_LAG = 0.3  # periods; a controller that answers the output within a row has none


def shifted(log: Log) -> Log:
    """Return the log with each output a period later."""
    return log._replace(times=log.times + 1, inputs=np.append(log.inputs, log.inputs[-1]))


def answers_in_its_row(log: Log) -> bool:
    """Return whether the shifted log is fitted far better, by a lag without dead time."""
    rows = np.rint(log.times).astype(int)
    moves, changes = np.diff(log.inputs[rows]), np.diff(log.outputs)
    size = np.linalg.norm(moves) * np.linalg.norm(changes)
    if log.sensor_period or not size or abs(moves @ changes) < _CLEAR * size / math.sqrt(len(moves)):
        return False
    # A controller ties the same two rows together. Under its integral, only the input's moves matter.
    inputs = log.inputs[rows]
    table = np.column_stack([inputs[1:], inputs[:-1], log.outputs[:-1], np.ones(len(moves))])
    now, earlier, *_ = np.linalg.lstsq(table, log.outputs[1:])[0]
    if now * earlier < -(now**2) / 2:
        return False
    held, freer = _best(log), _best(shifted(log))
    is_a_plant = freer.model.dead_time < 1 and (freer.model.structure.integrates or freer.model.lags[0] > _LEAST_LAG)
    return is_a_plant and pays(held, freer, log, is_harmless=False)


def _best(log: Log) -> ModelFit:
    is_early = log.times < _TESTED_PERIODS - 1
    first = log._replace(inputs=log.inputs[:_TESTED_PERIODS], times=log.times[is_early], outputs=log.outputs[is_early])
    objective = FitCriterion(first if first.shows_a_change and is_early.sum() > 1 else log, Assumptions())
    return simplest(search.simple_fits(objective), objective.rows)
