"""What a stochastic network has beside its layers: the spread of each action that is a number."""

from __future__ import annotations

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.codec import Decoder, Levels

_FIRST_SPREAD = 0.3  # of an action's half-range, so that few draws around its middle are clipped
_LOG_SPREADS = -20.0, 3.0  # relative to that: from no noise to all of the range


class Spreads:
    """θ ends with the logarithm of each Gaussian's deviation. A choice has none: its logits say how sure it is."""

    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder
        is_level = [np.full(part.size, isinstance(part, Levels)) for part in decoder.parts]
        self._outputs = np.flatnonzero(np.concatenate([[], *is_level]))  # of the network, that they belong to
        self.size = len(self._outputs)

    def deviations(self, thetas: Array) -> Array:
        """Return each θ's deviations, in the actions' own units and with an entry for each action or logit."""
        of_outputs = np.zeros((self._decoder.size, len(thetas)))
        logarithms = thetas[:, thetas.shape[1] - self.size :]
        of_outputs[self._outputs] = _FIRST_SPREAD * np.exp(np.clip(logarithms, *_LOG_SPREADS)).T
        return self._decoder.expand(of_outputs, np.zeros(self._decoder.size))[0].T

    def jacobian(self, rows: int, outputs: int) -> Array:
        """Return columns that stand for the draws: as large as a weight's, and with signs that follow no feature."""
        columns = np.zeros((rows, outputs, self.size))
        columns[:, self._outputs, np.arange(self.size)] = (-1.0) ** np.arange(rows)[:, None]
        return columns
