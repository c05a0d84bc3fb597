"""The values that the specs read from `info`. They have a network of their own, so a slack spec changes nothing."""

from __future__ import annotations

import numpy as np

from sa_control.core.common.arrays import Array, Indices
from sa_control.models.neural.ensemble import Ensemble, Floats, huber_slopes
from sa_control.models.neural.steps import Steps
from sa_control.models.neural.values import Value, as_rows, plain_features, standardised


class SpecValues:
    """Each is taken to follow from the latest step, and not from the episode so far."""

    def __init__(self, steps: Steps, ensemble: Ensemble, updates: int, rng: np.random.Generator) -> None:
        self._steps = steps
        columns = np.concatenate([each.reported for each in steps.recordings if each.reported is not None]).T
        targets = np.column_stack([standardised(each) for each in columns]).astype(np.float32)

        def loss(rows: Indices, outputs: Floats) -> Floats:
            return np.nan_to_num(huber_slopes(outputs - targets[rows]))

        inputs = steps.both_sides()
        ensemble.train(inputs[1], loss, steps.rows.weights * ~steps.rows.is_held_out, updates, rng)
        self._features = ensemble.features(0)
        features = plain_features(inputs), self._features(inputs[1])
        self._values = [Value.fitted(*features, each, steps.rows) for each in columns]

    def __call__(self, observations: Array, actions: Array) -> list[Array | None]:
        """Predict them as `Outcomes` does. One that has never been reported is None."""
        inputs = self._steps.inputs(observations, actions)
        features = plain_features(inputs), self._features(as_rows([inputs[1:]]))
        return [each(*features) if each else None for each in self._values]
