"""Linear and tanh-MLP policies over normalised features."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.errors import UsageError
from sa_control.common.limits import MAX_PARAMETERS
from sa_control.policies.codec import Decoder, Encoder, forward
from sa_control.policies.model import Actors, Model, Spaces
from sa_control.policies.normaliser import Moments, Normaliser
from sa_control.policies.spaces import check_size

Layers = list[tuple[Array, Array]]
_OUTPUT_BIAS_UNIT = 0.2  # small, because many tasks are symmetric and need none
_HIDDEN_START = 2.0  # enough to bend the tanh from the first update


def names_network(name: str) -> bool:
    return name.strip().lower().partition(":")[0] in ("linear", "mlp")


def _hidden_widths(name: str) -> list[int]:
    if name == "linear":
        return []
    if not re.fullmatch(r"mlp:[1-9][0-9]{0,8}(,[1-9][0-9]{0,8}){0,63}", name):
        raise UsageError(f"Cannot read the policy {name!r}. Write linear, or hidden widths as in mlp:16 or mlp:32,32.")
    return [int(width) for width in name[4:].split(",")]


class Network(Model):
    """θ holds each layer's weights, row by row, and then its biases."""

    rugged = batched = True

    def __init__(self, name: str, spaces: Spaces) -> None:
        self.name, self.spaces = name.lower().replace(" ", ""), spaces
        check_size(spaces.observation, "observation")
        check_size(spaces.action, "action")
        self.encoder, self.decoder = Encoder(spaces.observation), Decoder(spaces.action)
        widths = [self.encoder.size, *_hidden_widths(self.name), max(1, self.decoder.size)]
        self._shapes = [
            (outputs, inputs, 0 if depth == 0 and self.encoder.has_constant else outputs)
            for depth, (inputs, outputs) in enumerate(pairwise(widths))
        ]
        self.size = sum(outputs * inputs + biases for outputs, inputs, biases in self._shapes)
        if self.size > MAX_PARAMETERS:
            raise UsageError(
                f"The policy {self.name} on {self.encoder.size:,} features would have {self.size:,} parameters; the "
                f"limit is {MAX_PARAMETERS:,}. Choose a narrower policy, or shrink the observation with a wrapper."
            )
        units, spread = [], []
        for depth, (outputs, inputs, biases) in enumerate(self._shapes):
            unit = 1 / math.sqrt(max(1, self.encoder.active if depth == 0 else inputs))
            hidden = depth < len(self._shapes) - 1
            bias = unit if hidden else _OUTPUT_BIAS_UNIT if inputs else 1.0
            units += [np.full(outputs * inputs, unit), np.full(biases, bias)]
            spread.append(np.full(outputs * inputs + biases, _HIDDEN_START * hidden))
        self._units, self._start_spread = np.concatenate(units), np.concatenate(spread)
        self.start = np.zeros(self.size)

    def randomise_start(self, rng: np.random.Generator) -> None:
        """Hidden layers only: at zero they would be a saddle, and the output layer keeps the first action neutral."""
        self.start = rng.standard_normal(self.size) * self._start_spread * self._units + 0.0

    def theta(self, coordinates: Array) -> Array:
        return self.start + coordinates * self._units

    def bounds(self) -> tuple[Array, Array]:
        return np.full(self.size, -np.inf), np.full(self.size, np.inf)

    def unnormalised(self) -> Normaliser:
        return Normaliser(np.zeros(self.encoder.size), np.ones(self.encoder.size))

    def layers(self, theta: Array, normaliser: Normaliser | None) -> Layers:
        """With the normaliser folded into the first, and the action space into the last."""
        layers, at = [], 0
        for outputs, inputs, biases in self._shapes:
            end = at + outputs * inputs
            layers.append(
                (theta[at:end].reshape(outputs, inputs), theta[end : end + biases] if biases else np.zeros(outputs))
            )
            at = end + biases
        if normaliser is not None:
            weights = layers[0][0] * normaliser.gain
            layers[0] = weights, layers[0][1] - (weights * normaliser.centre).sum(axis=1)
        layers[-1] = self.decoder.expand(*layers[-1])
        return layers

    def stacked(self, thetas: Array, normaliser: Normaliser | None) -> Layers:
        by_depth = zip(*(self.layers(theta, normaliser) for theta in thetas), strict=True)
        return [(np.array([w for w, _ in depth]), np.array([b for _, b in depth])) for depth in by_depth]

    def actors(self, thetas: Array, normaliser: Normaliser | None) -> Actors:
        return _NetworkActors(self, self.stacked(thetas, normaliser))

    def explorers(self, seeds: Sequence[int]) -> Actors:
        """Random actions, which need no normaliser and so cannot depend on the observations' units."""
        return _Explorers(self, seeds)

    def player(self, theta: Array, normaliser: Normaliser | None) -> Any:
        layers = self.stacked(theta[None], normaliser)
        return lambda observation: self.decoder.decode(forward(layers, self.encoder(observation)[None]))[0]


class _NetworkActors(Actors):
    """Features go into a buffer, whose statistics are taken only when it is full or an episode ends."""

    def __init__(self, network: Network, layers: Layers) -> None:
        self._layers, self._decode = layers, network.decoder.decode
        self._encode = None if network.encoder.is_identity else network.encoder
        count, size = len(layers[0][0]), network.encoder.size
        self._buffer = np.zeros((min(256, max(1, 2**16 // max(1, size))), count, size))
        self._step, self._row = 0, self._buffer[0]
        self._running: dict[int, Moments | None] = dict.fromkeys(range(count))

    def see(self, index: int, observation: Any) -> None:
        self._row[index] = observation if self._encode is None else self._encode(observation)

    def act(self) -> Sequence[Any]:
        actions = self._decode(self._outputs())
        if self._step + 1 == len(self._buffer):
            self._running = {index: self._moments(index) for index in self._running}
            self._step = -1
        self._step += 1
        self._row = self._buffer[self._step]
        return actions

    def finish(self, index: int) -> Moments:
        moments = self._moments(index)
        del self._running[index]
        self._buffer[:, index] = 0
        if not np.isfinite(moments.squares).all():
            raise FloatingPointError("An observation is not finite (NaN, infinite, or too large to square).")
        return moments

    def _outputs(self) -> Array:
        return forward(self._layers, self._row)

    def _moments(self, index: int) -> Moments:
        latest, earlier = Moments.of(self._buffer[: self._step + 1, index]), self._running[index]
        return latest if earlier is None else earlier.merged(latest)


class _Explorers(_NetworkActors):
    def __init__(self, network: Network, seeds: Sequence[int]) -> None:
        super().__init__(network, network.stacked(np.zeros((len(seeds), network.size)), None))
        size = network.decoder.size
        self._generators = [np.random.default_rng([seed, 1]) for seed in seeds]
        self._levels = np.zeros((len(seeds), size, 1))
        self._expand = network.decoder.expand

    def _outputs(self) -> Array:
        for levels, rng in zip(self._levels, self._generators, strict=True):
            levels *= 0.8  # actions that persist move a system further than white noise does
            levels += 0.4 * rng.standard_normal(levels.shape)
        return np.array([self._expand(levels, levels[:, 0])[1] for levels in self._levels])
