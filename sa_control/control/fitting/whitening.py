"""A filter that makes a fit's errors white. Drift and loads then weigh little, and feedback does not bias the fit.

Each error is predicted from the last two, and from means of the earlier ones over longer and longer times. What is left
is the prediction error of a Box–Jenkins model.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from sa_control.core.common.arrays import Array

# Of the running means, in samples; four times apart, so that a few cover fast and slow disturbances.
_MEMORIES = (4, 16, 64, 256)
_FEWEST_SPANS = 8  # times that a memory must fit into the log, for its weight to be estimated


class Whitening(NamedTuple):
    """A linear filter. By default it changes nothing."""

    num: Array = np.ones(1)
    den: Array = np.ones(1)
    predictors: Array = np.zeros((0, 0))  # a row for each, of the errors that the filter was fitted to

    @property
    def is_idle(self) -> bool:
        """Return whether it changes nothing."""
        return len(self.num) == 1

    def __call__(self, signals: Array) -> Array:
        return signals if self.is_idle else lfilter(self.num, self.den, signals)


def whitening_for(errors: Array, floor: float) -> Whitening:
    """Return the filter for these errors, as if they also held white noise of the size `floor`."""
    count = len(errors)
    poles = [1 - 1 / each for each in _MEMORIES if _FEWEST_SPANS * each <= count]
    den = np.atleast_1d(np.poly(poles))
    # The error itself, the last two, and the means, all over one denominator.
    nums = [np.pad(den, (lag, 2 - lag)) for lag in range(3)]
    nums += [(1 - pole) * np.pad(np.polydiv(den, [1, -pole])[0], (1, 2)) for pole in poles]
    pulse = np.zeros(count)
    pulse[0] = floor * math.sqrt(count)
    table = np.array([lfilter(num, den, [errors, pulse]).ravel() for num in nums])
    weights = np.linalg.lstsq(table[1:].T, table[0])[0]
    gain = count * math.log(np.sum(table[0] ** 2) / np.sum((table[0] - weights @ table[1:]) ** 2))
    if gain <= len(weights) * math.log(count):
        return Whitening()
    return Whitening(nums[0] - weights @ nums[1:], den, table[1:, :count])


def independent_errors(errors: Array) -> float:
    """Return how many independent errors these are worth."""
    centred = errors - errors.mean()
    correlations = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * len(errors))) ** 2)[: len(errors)]
    first_positive = correlations[: np.argmax(correlations <= 0)]
    return len(errors) / max(1.0, 2 * first_positive.sum() / (correlations[0] or 1.0) - 1)
