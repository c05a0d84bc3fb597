"""Linear and tanh-MLP policies over normalised features."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array, Mask, finite_array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import parsed, switch
from sa_control.core.common.files import plain_keys
from sa_control.core.common.limits import MAX_PARAMETERS
from sa_control.core.policies.codec import Decoder, Draws, Encoder, Levels, flat_mask, forward, masked
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.normaliser import (
    MOST_SAMPLED_FEATURES,
    Moments,
    Normaliser,
    Observed,
    Precision,
    buffer_steps,
)
from sa_control.core.policies.parameterisation import (
    SATURATED,
    ActionNoise,
    Adjustment,
    BatchedPolicy,
    Candidate,
    Defaults,
    Fail,
    Kind,
    LockstepPolicy,
    Parameterisation,
    PolicyRequest,
    SearchDefaults,
    Trace,
)
from sa_control.core.policies.spaces import Spaces, check_fixed, check_maskable, check_size
from sa_control.core.policies.spreads import Spreads

Layers = list[tuple[Array, Array]]
Law = Callable[[Array], Array]  # from each episode's features to its outputs, called once in each step
_OUTPUT_BIAS_UNIT = 0.2  # of a weight's unit; small, because many tasks are symmetric and need no bias
_HIDDEN_START = 2.0  # enough to bend the tanh from the first update
_FIRST_ACTION_PROBE = 0.6  # of a lone action's half-range; several actions share it
_FIRST_PROBE_OF_MLP = 1.2  # its hidden layers must be shaken too
_WIDEST_PROBE = 1.5  # times that probe; wider ones only saturate the actions
_MOST_OUTPUTS = 32  # for which a Jacobian is quick to take
_GENTLER_WITH_INIT = 4  # a policy that already works is disturbed that much less
_WEIGHT_DECAY = 0.1  # a linear policy's unused weights would otherwise wander until every action saturates
_WIDE_ACTION = 10  # a range beyond this may be only a safety limit
_WILD_OBSERVATIONS = 30  # times their size without any action: random actions have then blown the plant up
_TELLING_OBSERVATIONS = 2  # likewise: they have then moved it enough to learn from
_MOST_SHRINKINGS = 4  # of the actions' unit, each of which costs an episode
_PERSISTENCE = 0.8  # of random actions from step to step; ones that persist move a system further than white noise does
_INNOVATION = 0.4  # the size of each step's new noise


def _hidden_widths(name: str) -> list[int]:
    if name == "linear":
        return []
    if not re.fullmatch(r"mlp:[1-9][0-9]{0,8}(,[1-9][0-9]{0,8}){0,63}", name):
        raise UsageError(f"Cannot read the policy {name!r}. Write linear, or hidden widths as in mlp:16 or mlp:32,32.")
    return [int(width) for width in name[4:].split(",")]


class Network(Parameterisation):
    """θ holds each layer's weights, row by row, and then its biases. A stochastic one's `Spreads` come last."""

    def __init__(
        self, name: str, spaces: Spaces, uses_masks: bool, start: Candidate | None = None, is_stochastic: bool = False
    ) -> None:
        """A `start` brings its normaliser, which stays as it is for every feature that it does not ignore."""
        self.name = name
        self.spaces = spaces
        self.uses_masks = uses_masks
        if uses_masks:
            check_maskable(spaces.action)
        check_fixed(spaces.observation, "observation")
        check_size(spaces.observation, "observation")
        check_size(spaces.action, "action")
        self.encoder = Encoder(spaces.observation)
        self.decoder = Decoder(spaces.action)
        self.is_stochastic = is_stochastic
        self.spreads = Spreads(self.decoder) if is_stochastic else None
        widths = [*self._layer_widths(), max(1, self.decoder.size)]
        self._shapes = [
            (outputs, inputs, 0 if depth == 0 and self.encoder.has_constant else outputs)
            for depth, (inputs, outputs) in enumerate(pairwise(widths))
        ]
        self._weights = sum(outputs * inputs + biases for outputs, inputs, biases in self._shapes)
        self.size = self._weights + (self.spreads.size if self.spreads else 0)
        if self.size > MAX_PARAMETERS:
            raise UsageError(
                f"The policy {self.name} on {self.encoder.size:,} features would have {self.size:,} parameters; the "
                f"limit is {MAX_PARAMETERS:,}. Choose a narrower policy, or shrink the observation with a wrapper."
            )
        self._units, self._start_spread = self._scales()
        self.action_share = 1.0  # the share of the action's range that an output of 1 reaches
        self._precision = Precision.of(spaces.observation, self.encoder.numeric)
        self.start = self._without_idle_weights(start) if start else np.zeros(self.size)
        self._saved_normaliser = start[1] if start else None
        self.defaults = self._defaults(is_blank=start is None)

    def _layer_widths(self) -> list[int]:
        """Return the inputs of each layer."""
        return [self.encoder.size, *_hidden_widths(self.name)]

    def _for_inputs(self, normaliser: Normaliser) -> Normaliser:
        """Return the features' normaliser with an entry for each input of the first layer."""
        return normaliser

    def _body(self, layers: Layers) -> Law:
        """Return the law of some stacked layers, for episodes that are about to begin."""
        return partial(forward, layers)

    def _law(self, thetas: Array, normaliser: Normaliser | None, noise: ActionNoise | None) -> Law:
        """Return the outputs with whatever is drawn. Without seeds, a stochastic policy takes its likeliest action."""
        body = self._body(self.stacked(thetas, normaliser))
        sources: list[_NoiseProcess | Draws] = [_NoiseProcess(self, *noise)] if noise and noise.size else []
        if noise and self.spreads:
            sources.append(Draws(self.decoder, self.spreads.deviations(thetas), noise.seeds))
        return (lambda features: sum((each.next() for each in sources), body(features))) if sources else body

    def _without_idle_weights(self, start: Candidate) -> Array:
        """Return θ with zeros for the features that its normaliser ignores, since they may vary from now on."""
        theta = np.append(start.theta, np.zeros(self.size))[: self.size]  # only one of the two may be stochastic
        if start.normaliser is not None:
            outputs, inputs, _ = self._shapes[0]
            theta[: outputs * inputs] *= np.tile(self._for_inputs(start.normaliser).gain != 0, outputs)
        return theta

    def _scales(self) -> tuple[Array, Array]:
        """Return each weight's unit, and the spread of its random start in that unit."""
        units = []
        spreads = []
        for depth, (outputs, inputs, biases) in enumerate(self._shapes):
            is_hidden = depth < len(self._shapes) - 1
            unit = 1 / math.sqrt(max(1, self.encoder.active if depth == 0 else inputs))
            output_bias_unit = _OUTPUT_BIAS_UNIT if inputs else 1.0
            units += [np.full(outputs * inputs, unit), np.full(biases, unit if is_hidden else output_bias_unit)]
            spreads.append(np.full(outputs * inputs + biases, _HIDDEN_START if is_hidden else 0.0))
        others = self.size - self._weights
        return np.concatenate([*units, np.ones(others)]), np.concatenate([*spreads, np.zeros(others)])

    def _defaults(self, is_blank: bool) -> Defaults:
        per_action = max(1, self.decoder.size) ** -0.25
        probe = per_action * (_FIRST_ACTION_PROBE if self.name == "linear" else _FIRST_PROBE_OF_MLP)
        gentler = 1 if is_blank else _GENTLER_WITH_INIT
        has_jacobian = self.size <= MOST_SAMPLED_FEATURES and self.decoder.size <= _MOST_OUTPUTS
        hidden = [outputs * inputs + biases for outputs, inputs, biases in self._shapes[:-1]]
        layers = (*hidden, self.size - sum(hidden))
        return Defaults(
            search=SearchDefaults.for_weights(probe / gentler, _WIDEST_PROBE * gentler)._replace(
                layers=layers if has_jacobian else (),
                weight_decay=_WEIGHT_DECAY if self.name == "linear" else 0.0,
            ),
            episode_cap=1_000,
            episode_budget=20_000,
            episode_length="auto",
            fewest_confirming=64,
            divergence_is_a_result=False,
            start_is_chosen=not is_blank,
            side_by_side=True,
            explores=is_blank,
        )

    def randomise_start(self, rng: np.random.Generator) -> None:
        """Draw the hidden layers, which at zero would be a saddle. The output layer keeps the first action neutral."""
        self.start = rng.standard_normal(self.size) * self._start_spread * self._units + 0.0

    def fit_to_plant(self, trace: Trace, play: Callable[[Parameterisation, bool], Trace | None]) -> Adjustment | None:
        """Where random actions over a wide range blow the observations up, a smaller share of it is used."""
        low, high = Flat(self.spaces.action).limits()
        is_wide = (
            self.spaces.action["type"] == "Box"
            and len(low) > 0
            and np.isfinite(high - low).all()
            and (high - low > 2 * _WIDE_ACTION).all()
        )
        if not (is_wide and self.defaults.explores) or (at_rest := play(self, False)) is None:
            return None
        usual = np.abs(at_rest.observations).max(axis=0)
        share = 1.0
        widest = float((high - low).min()) / 2
        latest: Trace | None = trace
        for _ in range(_MOST_SHRINKINGS):
            if latest is None or not usual.any():
                break
            growth = float(np.median(np.abs(latest.observations).max(axis=0)[usual > 0] / usual[usual > 0]))
            if growth < _WILD_OBSERVATIONS or share * widest <= 1:
                break
            share = max(1 / widest, share * _TELLING_OBSERVATIONS / growth)
            latest = play(self.adjusted(np.array([share])), True)
        note = (
            f"The action's bounds are far wider than the useful actions, so the search starts at {share:.1g} of them."
        )
        return Adjustment(np.array([share]), note) if share < 1 else None

    def adjusted(self, values: Array) -> Parameterisation:
        network = copy.copy(self)
        outputs, inputs, biases = self._shapes[-1]
        network.action_share = float(values[0])
        network._units = self._units.copy()
        network._units[self._weights - outputs * inputs - biases : self._weights] *= (
            network.action_share / self.action_share
        )
        return network

    def theta(self, coordinates: Array) -> Array:
        return self.start + coordinates * self._units

    def coordinates(self, theta: Array) -> Array:
        return (theta - self.start) / self._units

    def derivatives(self, coordinates: Array) -> tuple[Array, Array]:
        return self._units, np.zeros(self.size)

    def normaliser(self, moments: Moments | None) -> Normaliser:
        saved = self._saved_normaliser
        if moments is None:
            return saved or Normaliser(np.zeros(self.encoder.size), np.ones(self.encoder.size))
        learnt = moments.normaliser(self.encoder.numeric, self._precision)
        if saved is None:
            return learnt
        return Normaliser(*(np.where(saved.gain != 0, old, new) for old, new in zip(saved, learnt, strict=True)))

    def follows_observations(self) -> bool:
        return self._saved_normaliser is None or not self._saved_normaliser.gain.all()

    def taken_for_rounding(self, moments: Moments) -> list[int]:
        is_ignored = (moments.squares > 0) & (self.normaliser(moments).gain == 0)
        return np.flatnonzero(is_ignored).tolist()

    def stored(self, candidate: Candidate) -> dict[str, Any]:
        normaliser = candidate.normaliser or self.normaliser(None)
        draws = {"stochastic": True} if self.is_stochastic else {}
        return {"action_mask": self.uses_masks, **draws, "normaliser": normaliser._asdict(), "theta": candidate.theta}

    def features(self, observations: Array) -> Array:
        return self.encoder.of_rows(observations)

    def jacobian(self, theta: Array, normaliser: Normaliser | None, features: Array) -> Array:
        layers = [(weights[0], bias[0]) for weights, bias in self._layers(theta[None])]
        inputs = [features if normaliser is None else (features - normaliser.centre) * normaliser.gain]
        for weights, bias in layers[:-1]:
            inputs.append(np.tanh(inputs[-1] @ weights.T + bias))
        rows = len(features)
        outputs = self._shapes[-1][0]
        # The outputs' derivatives by each layer's sums, from the last layer back.
        slopes = np.tile(np.eye(outputs), (rows, 1, 1))
        columns: list[Array] = [self.spreads.jacobian(rows, outputs)] if self.spreads else []
        for (weights, _), seen, (_, _, biases) in reversed(list(zip(layers, inputs, self._shapes, strict=True))):
            by_weights = (slopes[..., None] * seen[:, None, None, :]).reshape(rows, outputs, -1)
            columns = [by_weights, slopes[..., :biases], *columns]
            slopes = slopes @ weights * (1 - seen**2)[:, None, :]
        return np.concatenate(columns, axis=2) * self._units

    def overshoot(self, theta: Array, normaliser: Normaliser | None, features: Array) -> float:
        low, high = self._output_bounds
        is_bounded = low < high
        outputs = self._law(theta[None], normaliser, None)(features)
        beyond = np.maximum(outputs - high, low - outputs)[:, is_bounded] / (high - low)[is_bounded]
        is_saturated = beyond.size and np.mean(beyond > 0) >= SATURATED
        return float(np.clip(beyond, 0.0, LARGEST).mean()) if is_saturated else 0.0

    @cached_property
    def _output_bounds(self) -> Array:
        """Return a row of the lowest outputs that are not clipped, and one of the highest. Both are 0 for a logit."""
        parts = self.decoder.parts
        bounds = [(each.low, each.high) if isinstance(each, Levels) else np.zeros((2, each.width)) for each in parts]
        return np.clip(np.hstack([np.zeros((2, 0)), *bounds]), -LARGEST, LARGEST)

    def _layers(self, thetas: Array) -> Layers:
        layers = []
        at = 0
        count = len(thetas)
        for outputs, inputs, biases in self._shapes:
            end = at + outputs * inputs
            bias = thetas[:, end : end + biases] if biases else np.zeros((count, outputs))
            layers.append((thetas[:, at:end].reshape(count, outputs, inputs), bias))
            at = end + biases
        return layers

    def stacked(self, thetas: Array, normaliser: Normaliser | None) -> Layers:
        """Return the layers of each θ, with the normaliser folded into the first and the action space into the last."""
        layers = self._layers(thetas)
        count = len(thetas)
        if normaliser is not None:
            centre, gain = self._for_inputs(normaliser)
            weights = layers[0][0] * gain
            layers[0] = weights, layers[0][1] - (weights * centre).sum(axis=2)
        weights, bias = layers[-1]
        outputs, inputs = weights.shape[1:]
        # The decoder works column by column, so the θs go through it side by side.
        wide, centre = self.decoder.expand(
            weights.transpose(1, 0, 2).reshape(outputs, count * inputs), np.zeros(outputs)
        )
        layers[-1] = wide.reshape(len(wide), count, inputs).transpose(1, 0, 2), self.expanded(bias) + centre
        return [(np.ascontiguousarray(weights), np.ascontiguousarray(bias)) for weights, bias in layers]

    def expanded(self, outputs: Array) -> Array:
        """Return what each row of outputs adds to the actions or logits."""
        return self.decoder.expand(outputs.T, np.zeros(outputs.shape[1]))[0].T

    def lockstep_policy(
        self, thetas: Array, normaliser: Normaliser | None, noise: ActionNoise | None
    ) -> LockstepPolicy:
        return _LockstepNetwork(self, self._law(thetas, normaliser, noise), len(thetas))

    def player(self, theta: Array, normaliser: Normaliser | None) -> Callable[..., Any]:
        return self._player_of(self._law(theta[None], normaliser, None))

    def drawing_player(self, theta: Array, normaliser: Normaliser | None, seed: int) -> Callable[..., Any]:
        return self._player_of(self._law(theta[None], normaliser, ActionNoise([seed], 0.0)))

    def _player_of(self, law: Law) -> Callable[..., Any]:
        def act(observation: Any, mask: Any = None) -> Any:
            outputs = law(self.encoder(observation)[None])
            if mask is not None:
                outputs = masked(outputs, flat_mask(mask, self.decoder.width))
            return self.decoder.decode(outputs)[0]

        return act

    def batched_policy(
        self, thetas: Array, normaliser: Normaliser | None, fail: Fail, noise: ActionNoise | None
    ) -> BatchedPolicy:
        law = self._law(thetas, normaliser, noise)

        def act(observations: Array, masks: Any) -> Array:
            outputs = law(self.encoder.of_rows(observations))
            return self.decoder.flat(outputs if masks is None else masked(outputs, masks))

        return act

    def grouped_policy(self, thetas: Array, normaliser: Normaliser | None) -> Callable[[Array], Array]:
        """Return a quick policy for a model, in single precision. Each θ takes as many rows, one θ after another."""
        centre, gain = normaliser or self.normaliser(None)
        layers = [
            (np.ascontiguousarray(weights.swapaxes(1, 2), np.float32), bias[:, None].astype(np.float32))
            for weights, bias in self.stacked(thetas, None)
        ]

        def act(observations: Array) -> Array:
            features = ((self.encoder.of_rows(observations) - centre) * gain).astype(np.float32)
            values = features.reshape(len(thetas), len(observations) // len(thetas), -1)
            for depth, (weights, bias) in enumerate(layers):
                values = (np.tanh(values) if depth else values) @ weights
                values += bias
            return self.decoder.flat(values.reshape(len(observations), -1))

        return act


class _LockstepNetwork(LockstepPolicy):
    """Features go into a buffer, whose statistics are taken only when it is full or an episode ends."""

    def __init__(self, network: Network, law: Law, count: int) -> None:
        self._law = law
        self._decode = network.decoder.decode
        self._encode = None if network.encoder.is_identity else network.encoder
        size = network.encoder.size
        self._buffer = np.zeros((buffer_steps(size), count, size))
        self._step = 0
        self._row = self._buffer[0]
        self._running: dict[int, Observed | None] = dict.fromkeys(range(count))

    def see(self, index: int, observation: Any) -> None:
        self._row[index] = observation if self._encode is None else self._encode(observation)

    def act(self, masks: Mask | None) -> Sequence[Any]:
        outputs = self._law(self._row)
        actions = self._decode(outputs if masks is None else masked(outputs, masks))
        if self._step + 1 == len(self._buffer):
            self._running = {index: self._observed(index) for index in self._running}
            self._step = -1
        self._step += 1
        self._row = self._buffer[self._step]
        return actions

    def finish(self, index: int) -> Observed:
        observed = self._observed(index)
        del self._running[index]
        self._buffer[:, index] = 0
        return observed

    def _observed(self, index: int) -> Observed:
        latest = Observed.of(self._buffer[: self._step + 1, index])
        earlier = self._running[index]
        return latest if earlier is None else earlier.merged(latest)


class _NoiseProcess:
    """Noise on a network's outputs, with one stream for each seed."""

    def __init__(self, network: Network, seeds: Sequence[int], size: float) -> None:
        self._network = network
        self._size = size * network.action_share
        self._generators = [np.random.default_rng([seed, 1]) for seed in seeds]
        self._levels = np.zeros((len(seeds), network.decoder.size))

    def next(self) -> Array:
        """Return what to add at this step."""
        innovations = [rng.standard_normal(self._levels.shape[1]) for rng in self._generators]
        self._levels = self._levels * _PERSISTENCE + _INNOVATION * np.array(innovations)
        return self._network.expanded(self._levels * self._size)


def _make(make: type[Network], request: PolicyRequest) -> Parameterisation:
    start = request.start and request.start.candidate
    network = make(request.policy, request.spaces, request.uses_masks, start, request.is_stochastic)
    if request.start is None:
        network.randomise_start(request.rng)
    return network


def _load(
    make: type[Network], name: str, spaces: Spaces, document: Mapping[str, Any], controller: Any
) -> tuple[Parameterisation, Candidate]:
    uses_masks = False if document["format_version"] == 1 else parsed("action_mask", document["action_mask"], switch)
    network = make(name, spaces, uses_masks, None, parsed("stochastic", document.get("stochastic", False), switch))

    def vector(name: str, values: Any, size: int) -> Array:
        array = finite_array(name, values)
        if array.shape != (size,):
            raise UsageError(f"{name} holds {array.size} numbers, but this policy and its spaces need {size}.")
        return array

    stored = plain_keys(document["normaliser"])
    normaliser = Normaliser(*(vector(name, stored[name], network.encoder.size) for name in Normaliser._fields))
    return network, Candidate(vector("theta", document["theta"], network.size), normaliser)


def network_kind(make: type[Network], examples: tuple[str, ...]) -> Kind:
    """Return the row for a class of networks, whose names begin as the examples do."""
    families = [name.partition(":")[0] for name in examples]

    def has_name(name: str) -> bool:
        return name.strip().lower().partition(":")[0] in families

    return Kind(examples, has_name, partial(_make, make), partial(_load, make), is_network=True)


NETWORKS = network_kind(Network, ("linear", "mlp:16"))
