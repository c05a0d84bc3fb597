"""A gain that changes with the level of the input, as a valve's does."""

from __future__ import annotations

import numpy as np

from sa_control.control.fitting.criterion import FitCriterion
from sa_control.control.fitting.models import ProcessModel
from sa_control.control.fitting.selection import pays

_LEAST_CHANGE = 1.25  # the factor between the highest and the lowest gain, from which it matters to a loop
_FEWEST_LEVELS = 3  # of the input, through which a curve differs from a line
_RARE = 0.02  # of the log, at either end of the input's range, which is too little to show the gain there
_FLATTEST = 0.1  # of the model's gain; a polynomial may turn over where the plant only saturates


def gain_factors(objective: FitCriterion, model: ProcessModel) -> tuple[float, float] | None:
    """Return the lowest and the highest gain as factors on the model's, if a curve of the input fits far better."""
    log = objective.log
    low, high = np.quantile(np.append(log.inputs, log.input_before), [_RARE, 1 - _RARE])
    if not high > low:
        return None
    scaled, before = ((2 * each - low - high) / (high - low) for each in (log.inputs, log.input_before))
    levels = (np.unique(np.round(10 * scaled), return_counts=True)[1] > _RARE * len(scaled)).sum()
    if levels < _FEWEST_LEVELS:
        return None
    powers = range(1, min(levels, 4))
    free = objective.columns(model.structure, model.shape)[1]
    driven = []
    for power in powers:
        curved = FitCriterion(log._replace(inputs=scaled**power, input_before=before**power), objective.assumptions)
        driven.append(model.num @ curved.columns(model.structure, model.shape)[0] * (high - low) / 2)
    table = np.vstack([*driven, *free]).T
    weights = np.linalg.lstsq(table, objective.outputs)[0]
    straight = objective.judged(model)
    curve = straight._replace(variance=objective.variance(objective.outputs - table @ weights))
    slopes = np.polynomial.Polynomial([0, *weights[: len(driven)]]).deriv()(np.linspace(-1, 1, 21))
    least, most = max(_FLATTEST, float(slopes.min())), float(slopes.max())
    return (least, most) if pays(straight, curve, log, is_harmless=False) and most > _LEAST_CHANGE * least else None
