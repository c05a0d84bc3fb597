"""The chance that a step ends its episode."""

from __future__ import annotations

import numpy as np
import scipy

from sa_control.core.common.arrays import Array, Mask
from sa_control.models import regression
from sa_control.models.neural.ensemble import Floats

_SIZE_OF_LEARNT = 0.3  # beside the plain features, so that a plain bound on the observation is preferred


class Endings:
    """A logistic regression, on the plain and the learnt features of where the step has led."""

    def __init__(self, plain: Floats, learnt: Floats, has_ended: Mask) -> None:
        weights = regression.logistic(np.hstack([np.ones((len(plain), 1)), plain, _SIZE_OF_LEARNT * learnt]), has_ended)
        self._constant = float(weights[0])
        self._of_plain = weights[1 : 1 + plain.shape[1]].astype(np.float32)
        self._of_learnt = (_SIZE_OF_LEARNT * weights[1 + plain.shape[1] :]).astype(np.float32)

    def __call__(self, plain: Floats, learnt: Floats) -> Array:
        return scipy.special.expit((plain @ self._of_plain + learnt @ self._of_learnt).astype(float) + self._constant)
