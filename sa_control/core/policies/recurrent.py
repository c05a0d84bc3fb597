"""A policy with memory: Elman's recurrent layer, h ← tanh(W·features + U·h + b), and a linear layer on h."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError
from sa_control.core.policies.codec import Memory
from sa_control.core.policies.network import Law, Layers, Network, network_kind
from sa_control.core.policies.normaliser import Normaliser
from sa_control.core.policies.parameterisation import Defaults

_INPUT_START = 0.5  # of W's unit; a larger W would saturate h, and so overwrite what it holds
_INPUT_UNIT = 0.5  # of an MLP's, likewise
_RECURRENT_UNIT = 0.15  # over √N; a change of U acts again in every step, so its probes must be small
_PROBE = 0.5  # of an MLP's, which needs more to shake its hidden layer


class Recurrent(Network):
    """It is laid out as an MLP with one hidden layer, whose inputs are the features and then h."""

    has_memory = True

    def _layer_widths(self) -> list[int]:
        if not re.fullmatch(r"rnn:[1-9][0-9]{0,8}", self.name):
            raise UsageError(f"Cannot read the policy {self.name!r}. Write the size of its memory, as in rnn:8.")
        self._width = int(self.name[4:])
        return [self.encoder.size + self._width, self._width]

    def _first_layer(self, values: Array) -> Array:
        """Return a view of W and U side by side, in a vector that is laid out as θ."""
        return values[: self._width * (self.encoder.size + self._width)].reshape(self._width, -1)

    def _scales(self) -> tuple[Array, Array]:
        units, spreads = super()._scales()
        _, inputs, biases = self._shapes[0]
        units[: self._width * inputs + biases] *= _INPUT_UNIT
        spreads[: self._width * inputs + biases] = _INPUT_START / _INPUT_UNIT
        self._first_layer(units)[:, self.encoder.size :] = _RECURRENT_UNIT / math.sqrt(self._width)
        return units, spreads

    def _defaults(self, is_blank: bool) -> Defaults:
        """The outputs' Jacobian would need whole episodes, so the search does without."""
        usual = super()._defaults(is_blank)
        return replace(usual, search=usual.search._replace(scale=_PROBE * usual.search.scale, layers=()))

    def randomise_start(self, rng: np.random.Generator) -> None:
        """U starts orthogonal, so that h neither fades nor grows (Saxe et al., 2014)."""
        super().randomise_start(rng)
        orthogonal = np.linalg.qr(rng.standard_normal((self._width, self._width)))[0]
        self._first_layer(self.start)[:, self.encoder.size :] = orthogonal

    def _for_inputs(self, normaliser: Normaliser) -> Normaliser:
        centre, gain = normaliser
        return Normaliser(np.append(centre, np.zeros(self._width)), np.append(gain, np.ones(self._width)))

    def _body(self, layers: Layers) -> Law:
        return Memory(layers)


RECURRENT_NETWORKS = network_kind(Recurrent, ("rnn:8",))
