"""A number that comes of a step, such as its reward, as a formula of the inputs on both sides of that step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.models.neural.ensemble import Floats
from sa_control.models.neural.readout import Readout, Rows, readout

_BEYOND_RANGE = 0.1  # of the range seen, by which a predicted value may exceed it
_MOST_INPUTS_FOR_ALL = 64  # with more, only those after the step are plain features, which bounds the time of a fit


class Value(NamedTuple):
    """It is predicted within the range that it has had."""

    readout: Readout
    centre: float
    size: float
    low: float
    high: float

    @classmethod
    def fitted(cls, plain: Floats, learnt: Floats, values: Array, rows: Rows) -> Value | None:
        """Fit the values that are finite, if any are."""
        known = np.isfinite(values)
        if not known.any():
            return None
        fitted = readout(plain[known], learnt[known], standardised(values)[known, None], rows.only(known))
        values = values[known]
        beyond = _BEYOND_RANGE * np.ptp(values)
        return cls(fitted, values.mean(), values.std(), values.min() - beyond, values.max() + beyond)

    def __call__(self, plain: Floats, learnt: Floats | None) -> Array:
        return np.clip(self.readout(plain, learnt)[:, 0].astype(float) * self.size + self.centre, self.low, self.high)


def plain_features(inputs: Floats) -> Floats:
    """Return the inputs after each step and their squares, the same before it, and the square of their change."""
    squares = inputs * inputs
    if inputs.shape[-1] > _MOST_INPUTS_FOR_ALL:
        return as_rows([inputs[1:], squares[1:]])
    return as_rows([inputs[1:], squares[1:], inputs[:-1], squares[:-1], np.square(inputs[1:] - inputs[:-1])])


def as_rows(parts: list[Floats]) -> Floats:
    """Return features side by side, with a row for each step of each episode."""
    joined = np.concatenate(parts, axis=-1)
    return joined.reshape(-1, joined.shape[-1])


def standardised(values: Array) -> Array:
    """Return values with a mean of 0 and a spread of 1, and NaN for any that is not finite."""
    known = np.isfinite(values)
    if not known.any():
        return np.full(len(values), np.nan)
    return np.where(known, (values - values[known].mean()) / (values[known].std() or 1.0), np.nan)
