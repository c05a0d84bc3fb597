"""A few small networks of one shape, trained side by side with Adam (Kingma and Ba, 2015)."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sa_control.core.common.arrays import Array, Indices

Floats = NDArray[np.float32]  # which take half the time of doubles, and less for a tanh
Loss = Callable[[Indices, Floats], Floats]  # from some rows and the outputs for them, to the slopes by those outputs
_HUBER = 0.5  # of a target's usual size; a larger error pulls no harder, so jumps and contacts do not blur the rest
_BATCH = 128  # rows; a smaller batch would take about as long
_RATE = 0.015  # Adam's largest step. It is high, since a fit has only some hundreds.
_WARM_UP = 10  # steps in which the rate rises, since Adam's moments begin anew in each fit
_MOMENTUM, _SQUARES_MEMORY = 0.9, 0.99  # Adam's β; the second is short, like the fit
_DECAY = 0.1  # of the weights, at that rate, which keeps a network smooth between few rows
_FIRST_BIAS = 0.5  # the spread of the first biases, so that the units bend at different places
_FIRST_OUTPUT = 0.1  # of the usual weights, so that a new network predicts little


class Layers(NamedTuple):
    """Views of all the weights. The first axis counts the members."""

    first: Floats
    first_bias: Floats
    second: Floats
    second_bias: Floats
    last: Floats
    last_bias: Floats
    direct: Floats  # from the inputs to the outputs


class Ensemble:
    """Each member has two hidden layers, and a linear path beside them."""

    def __init__(self, members: int, inputs: int, width: int, outputs: int, rng: np.random.Generator) -> None:
        sides = (inputs, width), (1, width), (width, width), (1, width), (width, outputs), (1, outputs)
        self._shapes = [(members, *each) for each in (*sides, (inputs, outputs))]
        spreads = 1 / math.sqrt(inputs), _FIRST_BIAS, 1 / math.sqrt(width), 0, _FIRST_OUTPUT / math.sqrt(width), 0, 0
        drawn = [
            spread * rng.standard_normal(shape).ravel() for spread, shape in zip(spreads, self._shapes, strict=True)
        ]
        self.members = members
        self.weights: Any = np.concatenate(drawn).astype(np.float32)

    def layers(self, flat: Floats) -> Layers:
        """Return views of a vector that is laid out as the weights are."""
        parts = np.split(flat, list(accumulate(map(math.prod, self._shapes[:-1]))))
        return Layers(*(part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)))

    def features(self, member: int) -> Features:
        """Return a member's hidden layers as they are now."""
        return Features(*(each[member].copy() for each in self.layers(self.weights)[:4]))

    def train(self, inputs: Floats, loss: Loss, chances: Array, steps: int, rng: np.random.Generator) -> None:
        """Lower a loss, on rows that are drawn with these `chances`. Each row may hold several sets of inputs."""
        gradient, mean, squares, decays = np.zeros((4, len(self.weights)), self.weights.dtype)
        layers, slopes = self.layers(self.weights), self.layers(gradient)
        for matrix in self.layers(decays)[:5:2]:
            matrix[:] = _DECAY
        batches = rng.choice(len(inputs), (steps, self.members, _BATCH), p=chances / chances.sum())
        for step, rows in enumerate(batches, 1):
            batch = inputs[rows].reshape(self.members, -1, inputs.shape[-1])
            backpropagate(layers, batch, partial(loss, rows), slopes)
            mean += (1 - _MOMENTUM) * (gradient - mean)
            squares += (1 - _SQUARES_MEMORY) * (gradient * gradient - squares)
            rate = _RATE * min(1, step / _WARM_UP) * (1 - (step - 1) / steps)
            unbiasing = math.sqrt(1 - _SQUARES_MEMORY**step) / (1 - _MOMENTUM**step)
            self.weights -= rate * (unbiasing * mean / (np.sqrt(squares) + 1e-8) + decays * self.weights)


class Features(NamedTuple):
    """The hidden layers of one member."""

    first: Floats
    first_bias: Floats
    second: Floats
    second_bias: Floats

    def __call__(self, inputs: Floats) -> Floats:
        hidden = inputs @ self.first
        hidden += self.first_bias
        hidden = _bent(hidden) @ self.second
        hidden += self.second_bias
        return _bent(hidden)


def huber_slopes(errors: Floats) -> Floats:
    """Return the slopes of a Huber loss."""
    return np.minimum(np.maximum(errors, -_HUBER), _HUBER)


def backpropagate(layers: Layers, inputs: Floats, by_outputs: Callable[[Floats], Floats], slopes: Layers) -> None:
    """Write a loss's gradient into `slopes`, given its slopes by the outputs. The first axis counts the members."""
    first, first_slopes = _bent_with_slopes(inputs @ layers.first + layers.first_bias)
    second, second_slopes = _bent_with_slopes(first @ layers.second + layers.second_bias)
    back = by_outputs(second @ layers.last + layers.last_bias + inputs @ layers.direct)
    np.matmul(inputs.swapaxes(1, 2), back, out=slopes.direct)
    _through(second, back, slopes.last, slopes.last_bias)
    back = back @ layers.last.swapaxes(1, 2) * second_slopes
    _through(first, back, slopes.second, slopes.second_bias)
    back = back @ layers.second.swapaxes(1, 2) * first_slopes
    _through(inputs, back, slopes.first, slopes.first_bias)


def _through(inputs: Floats, back: Floats, by_weights: Floats, by_bias: Floats) -> None:
    np.matmul(inputs.swapaxes(1, 2), back, out=by_weights)
    np.matmul(np.ones((1, back.shape[1]), back.dtype), back, out=by_bias)  # which is quicker than a sum


def _bent(sums: Floats) -> Floats:
    """Return x·(1 + tanh x), which is the SiLU of 2x. It fits products and contacts better than a tanh does."""
    values = np.tanh(sums)
    values += 1
    values *= sums
    return values


def _bent_with_slopes(sums: Floats) -> tuple[Floats, Floats]:
    gates = 1 + np.tanh(sums)
    values = sums * gates
    return values, gates + values * (2 - gates)
