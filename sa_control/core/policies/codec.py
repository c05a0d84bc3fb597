"""Observations to features, and a network's outputs to actions.

Exported policies carry a copy of this file, so it may import nothing but numpy and the standard library.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

NO_BOUND = 1e9  # environments write a bound beyond this where they mean none
_STEPS_DRAWN_AT_ONCE = 32  # which spares a call for each; a change would change every stochastic policy's draws
_LARGEST_EXACT = 2.0**53  # whole number in a double


def leaves(space: dict[str, Any], path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], dict[str, Any]]]:
    """Yield each innermost space, with the keys that lead to it."""
    if "parts" not in space:
        yield path, space
        return
    for key, part in zip(space.get("keys", range(len(space["parts"]))), space["parts"], strict=True):
        yield from leaves(part, (*path, key))


def assemble(space: dict[str, Any], values: Iterator[Any]) -> Any:
    """Return a nested value from the values of its innermost spaces."""
    if "parts" not in space:
        return next(values)
    parts = [assemble(part, values) for part in space["parts"]]
    return dict(zip(space["keys"], parts, strict=True)) if "keys" in space else tuple(parts)


def value_at(value: Any, path: tuple[Any, ...]) -> Any:
    """Return the part of a nested value that some keys lead to."""
    for key in path:
        value = value[key]
    return value


def limits(space: dict[str, Any], dtype: Any = float) -> tuple[Any, Any]:
    """Return an innermost space's lowest and highest values, flat."""
    size = math.prod(space["shape"])
    low, high = (np.broadcast_to(np.array(space[side], dtype=dtype), size).copy() for side in ("low", "high"))
    return low, high


class Encoder:
    """Numbers stay numbers, and categories become indicators.

    The first category set keeps every indicator and so serves as the bias; later ones drop their first.
    """

    def __init__(self, space: dict[str, Any]) -> None:
        self._numbers = []
        self._categories = []
        numeric = []
        self._number_columns: list[int] = []  # where each is in a flat observation
        self._category_columns: list[int] = []
        column = 0
        self.size = self.active = 0  # features in all, and at one time
        self.has_constant = False
        for path, leaf in leaves(space):
            if "Discrete" in leaf["type"]:
                for element, (first, last) in enumerate(zip(*limits(leaf, object), strict=True)):
                    skipped = int(self.has_constant)
                    self._categories.append((path, element, first, last, self.size - skipped, skipped))
                    self._category_columns.append(column + element)
                    numeric += [False] * (last - first + 1 - skipped)
                    self.size = len(numeric)
                    self.active += 1
                    self.has_constant = True
            else:
                low, high = limits(leaf)
                varying = np.flatnonzero(low < high)
                self._numbers.append((path, len(low), varying, slice(self.size, self.size + len(varying))))
                self._number_columns += (column + varying).tolist()
                numeric += [True] * len(varying)
                self.size = len(numeric)
                self.active = self.active + len(varying)
            column += math.prod(leaf["shape"])
        self.numeric = np.array(numeric, dtype=bool)
        self.is_identity = space["type"] == "Box" and list(space["shape"]) == [self.size]

    def __call__(self, observation: Any) -> Any:
        features = np.zeros(self.size)
        for path, size, varying, place in self._numbers:
            features[place] = np.reshape(value_at(observation, path), size)[varying]
        for path, element, first, last, origin, skipped in self._categories:
            value = int(np.ravel(value_at(observation, path))[element])
            if not first <= value <= last:
                raise ValueError(f"The observation {value} is outside its space, {first} to {last}.")
            if value - first >= skipped:
                features[origin + value - first] = 1.0
        return features

    def of_rows(self, observations: Any) -> Any:
        """Return the features of each row of flat observations."""
        if self.is_identity:
            return observations
        features = np.zeros((len(observations), self.size))
        features[:, self.numeric] = observations[:, self._number_columns]
        for column, (_, _, first, last, origin, skipped) in zip(self._category_columns, self._categories, strict=True):
            choices = np.arange(first + skipped, last + 1)
            features[:, origin + skipped : origin + last - first + 1] = observations[:, column, None] == choices
        return features


class Levels:
    """A Box or MultiBinary action. An output of ±1 reaches the bounds."""

    def __init__(self, space: dict[str, Any]) -> None:
        self.shape = tuple(space["shape"])
        self.dtype = np.dtype(space["dtype"])
        self.is_integer = self.dtype.kind != "f"
        low, high = limits(space)
        largest = _LARGEST_EXACT if self.is_integer else float(np.finfo(self.dtype).max)
        self.low, self.high = np.clip(low, -largest, largest), np.clip(high, -largest, largest)
        self._varying = np.flatnonzero(low < high)
        self.size = len(self._varying)
        self.width = len(low)
        has_low, has_high = low > -NO_BOUND, high < NO_BOUND
        low, high = np.where(has_low, low, 0.0), np.where(has_high, high, 0.0)
        both = has_low & has_high
        self._gain = np.where(both, (high - low + (1 if self.is_integer else 0)) / 2, 1.0)
        self._centre = np.where(both, (low + high) / 2, np.where(has_low, low + 1, np.where(has_high, high - 1, 0.0)))

    def expand(self, weights: Any, bias: Any) -> tuple[Any, Any]:
        """Return a last layer with the bounds' scale and centre folded in."""
        wide = np.zeros((self.width, weights.shape[1]))
        offset = np.zeros(self.width)
        wide[self._varying] = weights
        offset[self._varying] = bias
        return wide * self._gain[:, None], offset * self._gain + self._centre

    def flat(self, outputs: Any) -> Any:
        """Return a row of numbers for each row of outputs."""
        inside = np.fmin(np.fmax(outputs, self.low), self.high)  # unlike clip, this also replaces NaN
        return (np.rint(inside) if self.is_integer else inside).astype(self.dtype)

    def decode(self, outputs: Any) -> Any:
        """Return an action for each row of outputs."""
        actions = self.flat(outputs)
        if len(self.shape) == 1:
            return actions
        return [action.reshape(self.shape) for action in actions]

    def conform(self, action: Any) -> Any:
        """Return a controller's action, brought into the space."""
        wanted = np.asarray(action, dtype=float)
        if wanted.size != self.width:
            raise ValueError(f"The controller gave {wanted.size} numbers, but an action has shape {self.shape}.")
        if np.count_nonzero(np.isnan(wanted)):  # which is quicker than any()
            raise FloatingPointError("The controller's action is NaN.")
        return self.decode(wanted.reshape(1, self.width))[0]


class Choices:
    """A Discrete or MultiDiscrete action. n choices take n − 1 outputs, spread evenly over n logits."""

    def __init__(self, space: dict[str, Any]) -> None:
        self.shape = tuple(space["shape"])
        self.dtype = np.dtype(space["dtype"])
        self.first, self._last = limits(space, self.dtype)
        self.counts = [int(last) - int(first) + 1 for first, last in zip(self.first, self._last, strict=True)]
        self.width = sum(self.counts)
        self.size = self.width - len(self.counts)
        self._is_index = not self.shape and not self.first[0] and self.dtype == np.intp

    def expand(self, weights: Any, bias: Any) -> tuple[Any, Any]:
        """Return a last layer that gives a logit for every choice."""
        both = np.concatenate([weights, bias[:, None]], axis=1)
        logits = np.zeros((self.width, both.shape[1]))
        row = 0
        for element, count in enumerate(self.counts):  # Helmert's orthonormal contrasts
            rank = np.arange(1.0, count)[:, None]
            contrasts = both[row - element : row - element + count - 1] / np.sqrt(rank * (rank + 1))
            logits[row + 1 : row + count] = rank * contrasts
            logits[row : row + count - 1] -= np.cumsum(contrasts[::-1], axis=0)[::-1]
            row += count
        return logits[:, :-1], logits[:, -1]

    def flat(self, outputs: Any) -> Any:
        """Return a row of numbers for each row of outputs."""
        if self._is_index:
            return outputs.argmax(axis=1)[:, None]
        chosen = np.empty((len(outputs), len(self.counts)), dtype=self.dtype)
        row = 0
        for element, count in enumerate(self.counts):
            chosen[:, element] = outputs[:, row : row + count].argmax(axis=1) + int(self.first[element])
            row += count
        return chosen

    def decode(self, outputs: Any) -> Any:
        """Return an action for each row of logits."""
        if self._is_index:
            return outputs.argmax(axis=1)
        return self.flat(outputs).reshape(len(outputs), *self.shape)

    def conform(self, action: Any) -> Any:
        """Return a controller's action, brought into the space."""
        wanted = np.asarray(action, dtype=float).ravel()
        if wanted.size != len(self.counts):
            raise ValueError(
                f"The controller gave {wanted.size} numbers, but an action has {len(self.counts)}. If they are logits, "
                "return their argmax; torch_controller takes a function `act` for that."
            )
        if np.count_nonzero(np.isnan(wanted)):  # which is quicker than any()
            raise FloatingPointError("The controller's action is NaN.")
        return np.clip(np.rint(wanted), self.first, self._last).astype(self.dtype).reshape(self.shape)[()]


class Decoder:
    """Every action it gives is inside the space, with its dtype."""

    def __init__(self, space: dict[str, Any]) -> None:
        self._space = space
        self._paths = [path for path, _ in leaves(space)]
        self.parts = [Choices(leaf) if "Discrete" in leaf["type"] else Levels(leaf) for _, leaf in leaves(space)]
        self.size = sum(part.size for part in self.parts)
        self._outputs = []  # each part with its own outputs
        self.width = 0
        for part in self.parts:
            self._outputs.append((part, slice(self.width, self.width + part.width)))
            self.width += part.width
        self.decode: Callable[[Any], Any] = self._decode_nested if "parts" in space else self.parts[0].decode

    def expand(self, weights: Any, bias: Any) -> tuple[Any, Any]:
        """Fold the space's scales, offsets and logits into a last layer."""
        layers = [(weights[:0], bias[:0])]
        row = 0
        for part in self.parts:
            layers.append(part.expand(weights[row : row + part.size], bias[row : row + part.size]))
            row += part.size
        return np.concatenate([wide for wide, _ in layers]), np.concatenate([offset for _, offset in layers])

    def conform(self, action: Any) -> Any:
        """Bring a controller's action into the space."""
        if "parts" not in self._space:
            return self.parts[0].conform(action)
        values = (part.conform(value_at(action, path)) for path, part in zip(self._paths, self.parts, strict=True))
        return assemble(self._space, values)

    def flat(self, outputs: Any) -> Any:
        """Return a flat action for each row of outputs."""
        if len(self.parts) == 1:
            return self.parts[0].flat(outputs)
        return np.concatenate([part.flat(outputs[:, own]) for part, own in self._outputs], axis=1, dtype=float)

    def _decode_nested(self, outputs: Any) -> list[Any]:
        columns = [part.decode(outputs[:, own]) for part, own in self._outputs]
        return [assemble(self._space, (column[row] for column in columns)) for row in range(len(outputs))]


def flat_mask(mask: Any, width: int) -> Any:
    """Return one truth value for each choice. A MultiDiscrete's mask may be a tuple or a list of masks."""
    allowed = _entries(mask)
    if allowed.size != width:
        raise ValueError(f"The action mask has {allowed.size} entries, but there are {width} choices.")
    return allowed.astype(bool)


def _entries(mask: Any) -> Any:
    if isinstance(mask, tuple | list) or getattr(mask, "dtype", None) == np.dtype(object):
        return np.concatenate([_entries(part) for part in mask])
    return np.ravel(mask.tolist() if hasattr(mask, "detach") else mask)  # a tensor may be on another device


def masked(outputs: Any, allowed: Any) -> Any:
    """Return logits in which a choice that is not allowed cannot win."""
    return np.where(allowed, np.nan_to_num(outputs), -np.inf)


def forward(layers: list[tuple[Any, Any]], features: Any) -> Any:
    """Apply a stack of networks, each to its own row. A row's result does not depend on the others, to the last bit."""
    weights, bias = layers[0]
    values = np.matmul(weights, features[:, :, None])[:, :, 0] + bias
    for weights, bias in layers[1:]:
        values = np.matmul(weights, np.tanh(values)[:, :, None])[:, :, 0] + bias
    return values


class Memory:
    """A stack of recurrent networks, for one episode each. The first layer also reads its own last output."""

    def __init__(self, layers: list[tuple[Any, Any]]) -> None:
        self._layers = layers
        self._state: Any = 0.0

    def __call__(self, features: Any) -> Any:
        earlier = np.broadcast_to(self._state, (len(features), self._layers[0][1].shape[1]))
        self._state = np.tanh(forward(self._layers[:1], np.concatenate([features, earlier], axis=1)))
        return forward(self._layers[1:], self._state)


class Draws:
    """Noise for each step's outputs. A row's depends on its seed alone, and not on the environment's own draws.

    A number gets Gaussian noise. A logit gets Gumbel noise, with which the largest is a draw from the softmax.
    """

    def __init__(self, decoder: Decoder, deviations: Any, seeds: Any) -> None:
        self._parts = decoder.parts
        is_logit = np.concatenate([np.full(part.width, isinstance(part, Choices)) for part in self._parts])
        self._scales = np.where(is_logit, 1.0, deviations)
        places = {seed: place for place, seed in enumerate(dict.fromkeys(seeds))}
        self._generators = [np.random.default_rng([seed, 2]) for seed in places]
        self._places = np.array([places[seed] for seed in seeds])
        self._ahead: list[Any] = []

    def next(self) -> Any:
        """Return what to add at this step."""
        if not self._ahead:
            self._ahead = list(np.stack([self._block(rng) for rng in self._generators], axis=1))
        return self._scales * self._ahead.pop()[self._places]

    def _block(self, rng: Any) -> Any:
        draw = {Choices: rng.gumbel, Levels: rng.normal}
        return np.hstack([draw[type(part)](size=(_STEPS_DRAWN_AT_ONCE, part.width)) for part in self._parts])
