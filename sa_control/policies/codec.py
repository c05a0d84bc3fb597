"""Observations to features, and a network's outputs to actions.

Exported policies carry a copy of this file, so it may import nothing but numpy and the standard library.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_FAR = 1e9  # a bound beyond this stands for "none"


def _leaves(space: dict[str, Any], path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], dict[str, Any]]]:
    if "parts" not in space:
        yield path, space
        return
    for key, part in zip(space.get("keys", range(len(space["parts"]))), space["parts"], strict=True):
        yield from _leaves(part, (*path, key))


def _assemble(space: dict[str, Any], leaves: Iterator[Any]) -> Any:
    if "parts" not in space:
        return next(leaves)
    parts = [_assemble(part, leaves) for part in space["parts"]]
    return dict(zip(space["keys"], parts, strict=True)) if "keys" in space else tuple(parts)


def _at(value: Any, path: tuple[Any, ...]) -> Any:
    for key in path:
        value = value[key]
    return value


def limits(space: dict[str, Any], dtype: Any = float) -> tuple[Any, Any]:
    size = math.prod(space["shape"])
    low, high = (np.broadcast_to(np.array(space[side], dtype=dtype), size).copy() for side in ("low", "high"))
    return low, high


class Encoder:
    """Numbers stay numbers, and categories become indicators.

    The first category set keeps every indicator and so serves as the bias; later ones drop their first.
    """

    def __init__(self, space: dict[str, Any]) -> None:
        self._numbers, self._categories, numeric = [], [], []
        self.size = self.active = 0  # features in all, and at one time
        self.has_constant = False
        for path, leaf in _leaves(space):
            if "Discrete" in leaf["type"]:
                for element, (first, last) in enumerate(zip(*limits(leaf, object), strict=True)):
                    skipped = int(self.has_constant)
                    self._categories.append((path, element, first, last, self.size - skipped, skipped))
                    numeric += [False] * (last - first + 1 - skipped)
                    self.size, self.active, self.has_constant = len(numeric), self.active + 1, True
            else:
                low, high = limits(leaf)
                varying = np.flatnonzero(low < high)
                self._numbers.append((path, len(low), varying, slice(self.size, self.size + len(varying))))
                numeric += [True] * len(varying)
                self.size, self.active = len(numeric), self.active + len(varying)
        self.numeric = np.array(numeric, dtype=bool)
        self.is_identity = space["type"] == "Box" and list(space["shape"]) == [self.size]

    def __call__(self, observation: Any) -> Any:
        features = np.zeros(self.size)
        for path, size, varying, place in self._numbers:
            features[place] = np.reshape(_at(observation, path), size)[varying]
        for path, element, first, last, origin, skipped in self._categories:
            value = int(np.ravel(_at(observation, path))[element])
            if not first <= value <= last:
                raise ValueError(f"The observation {value} is outside its space, {first} to {last}.")
            if value - first >= skipped:
                features[origin + value - first] = 1.0
        return features


class Levels:
    """A Box or MultiBinary action. An output of ±1 reaches the bounds."""

    def __init__(self, space: dict[str, Any]) -> None:
        self.shape, self.dtype = tuple(space["shape"]), np.dtype(space["dtype"])
        self.whole = self.dtype.kind != "f"
        low, high = limits(space)
        largest = 2.0**53 if self.whole else float(np.finfo(self.dtype).max)
        self.low, self.high = np.clip(low, -largest, largest), np.clip(high, -largest, largest)
        self._varying = np.flatnonzero(low < high)
        self.size, self.width = len(self._varying), len(low)
        has_low, has_high = low > -_FAR, high < _FAR
        low, high = np.where(has_low, low, 0.0), np.where(has_high, high, 0.0)
        both = has_low & has_high
        self._gain = np.where(both, (high - low + self.whole) / 2, 1.0)
        self._centre = np.where(both, (low + high) / 2, np.where(has_low, low + 1, np.where(has_high, high - 1, 0.0)))

    def expand(self, weights: Any, bias: Any) -> tuple[Any, Any]:
        wide, offset = np.zeros((self.width, weights.shape[1])), np.zeros(self.width)
        wide[self._varying], offset[self._varying] = weights, bias
        return wide * self._gain[:, None], offset * self._gain + self._centre

    def decode(self, outputs: Any) -> Any:
        inside = np.fmin(np.fmax(outputs, self.low), self.high)  # unlike clip, this also replaces NaN
        actions = (np.rint(inside) if self.whole else inside).astype(self.dtype)
        if len(self.shape) == 1:
            return actions
        return [action.reshape(self.shape) for action in actions]

    def conform(self, action: Any) -> Any:
        wanted = np.asarray(action, dtype=float)
        if wanted.size != self.width:
            raise ValueError(f"The controller gave {wanted.size} numbers, but an action has shape {self.shape}.")
        if np.isnan(wanted).any():
            raise FloatingPointError("The controller's action is NaN.")
        return self.decode(wanted.reshape(1, self.width))[0]


class Choices:
    """A Discrete or MultiDiscrete action. n choices take n − 1 outputs, spread evenly over n logits."""

    def __init__(self, space: dict[str, Any]) -> None:
        self.shape, self.dtype = tuple(space["shape"]), np.dtype(space["dtype"])
        self.first, self._last = limits(space, self.dtype)
        self.counts = [int(last) - int(first) + 1 for first, last in zip(self.first, self._last, strict=True)]
        self.width = sum(self.counts)
        self.size = self.width - len(self.counts)
        self._is_index = not self.shape and not self.first[0] and self.dtype == np.intp

    def expand(self, weights: Any, bias: Any) -> tuple[Any, Any]:
        both = np.concatenate([weights, bias[:, None]], axis=1)
        logits, row = np.zeros((self.width, both.shape[1])), 0
        for element, count in enumerate(self.counts):  # Helmert's orthonormal contrasts
            rank = np.arange(1.0, count)[:, None]
            contrasts = both[row - element : row - element + count - 1] / np.sqrt(rank * (rank + 1))
            logits[row + 1 : row + count] = rank * contrasts
            logits[row : row + count - 1] -= np.cumsum(contrasts[::-1], axis=0)[::-1]
            row += count
        return logits[:, :-1], logits[:, -1]

    def decode(self, outputs: Any) -> Any:
        if self._is_index:
            return outputs.argmax(axis=1)
        chosen, row = np.empty((len(outputs), len(self.counts)), dtype=self.dtype), 0
        for element, count in enumerate(self.counts):
            chosen[:, element] = outputs[:, row : row + count].argmax(axis=1) + int(self.first[element])
            row += count
        return chosen.reshape(len(outputs), *self.shape)

    def conform(self, action: Any) -> Any:
        wanted = np.asarray(action, dtype=float).reshape(len(self.counts))
        if np.isnan(wanted).any():
            raise FloatingPointError("The controller's action is NaN.")
        return np.clip(np.rint(wanted), self.first, self._last).astype(self.dtype).reshape(self.shape)[()]


class Decoder:
    """Every action it gives is inside the space, with its dtype."""

    def __init__(self, space: dict[str, Any]) -> None:
        self._space = space
        self._paths = [path for path, _ in _leaves(space)]
        self.parts = [Choices(leaf) if "Discrete" in leaf["type"] else Levels(leaf) for _, leaf in _leaves(space)]
        self.size = sum(part.size for part in self.parts)
        self.decode: Callable[[Any], Any] = self._decode_nested if "parts" in space else self.parts[0].decode

    def expand(self, weights: Any, bias: Any) -> tuple[Any, Any]:
        """Fold the space's scales, offsets and logits into a last layer."""
        layers, row = [(weights[:0], bias[:0])], 0
        for part in self.parts:
            layers.append(part.expand(weights[row : row + part.size], bias[row : row + part.size]))
            row += part.size
        return np.concatenate([wide for wide, _ in layers]), np.concatenate([offset for _, offset in layers])

    def conform(self, action: Any) -> Any:
        """Bring a controller's action into the space."""
        leaves = (part.conform(_at(action, path)) for path, part in zip(self._paths, self.parts, strict=True))
        return _assemble(self._space, leaves)

    def _decode_nested(self, outputs: Any) -> list[Any]:
        columns, start = [], 0
        for part in self.parts:
            columns.append(part.decode(outputs[:, start : start + part.width]))
            start += part.width
        return [_assemble(self._space, (column[row] for column in columns)) for row in range(len(outputs))]


def forward(layers: list[tuple[Any, Any]], features: Any) -> Any:
    """A stack of networks, each on its own row. A row's result does not depend on the others, to the last bit."""
    weights, bias = layers[0]
    values = np.matmul(weights, features[:, :, None])[:, :, 0] + bias
    for weights, bias in layers[1:]:
        values = np.matmul(weights, np.tanh(values)[:, :, None])[:, :, 0] + bias
    return values
