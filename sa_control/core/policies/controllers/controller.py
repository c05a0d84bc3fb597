"""A user's own controller: a function from named gains to a control law."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array, Mask, detached
from sa_control.core.common.errors import UsageError
from sa_control.core.policies.codec import Decoder, leaves
from sa_control.core.policies.controllers.parameter import (
    Parameter,
    restarted_at,
    tuned_entries,
    unit_of,
    value_for_law,
)
from sa_control.core.policies.controllers.row_laws import Law, RawPolicy, RowLaws, answers_of, not_finite
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.normaliser import Normaliser
from sa_control.core.policies.parameterisation import (
    ActionNoise,
    BatchedPolicy,
    Candidate,
    Defaults,
    Fail,
    Kind,
    LockstepPolicy,
    Parameterisation,
    PolicyRequest,
    SearchDefaults,
)
from sa_control.core.policies.spaces import Spaces, check_maskable, check_size, outline

_PROBE_LENGTH = 0.7  # in units of the gains' scales: a factor of about 3 for a log-scaled gain
_NARROWEST_PROBE_SHARE = 0.3  # of that; shorter probes would see only the roughness of one episode
_LEAST_DEFAULT_BUDGET = 300  # episodes, which is what three gains get
_LARGEST_DEFAULT_BUDGET = 20_000  # episodes, as for a network
_EPISODES_PER_CURVATURE = 50  # of that budget, for each distinct entry of the gains' Hessian
_WEIGHT_PROBE = 0.25  # of a trained layer's scale; small, since the policy already works
_WIDEST_WEIGHT_PROBE = 1.0  # likewise; wider probes would forget what it has learnt
_LARGEST_GUESS = 10.0  # of a scale, for a gain whose own has proved too small
_LARGEST_EXPONENT = 200  # of a log-scaled gain's factor, which then cannot overflow


class Controller:
    """Your own control law, with the gains to tune.

    Args:
        factory: `factory(**values)` is called once per episode, so any state starts fresh. It returns a function
            from the raw observation to the action, which is then clipped into the action space.
        **parameters: a `Parameter` for each of the factory's arguments.

    Raises:
        UsageError: if the factory does not take those names, or a value is not a `Parameter`.

    Example:
        >>> proportional = sa.Controller(lambda kp: lambda obs: [kp * obs[0]], kp=sa.Parameter(0.2, log=True))
        >>> sa.tune("SA/Process-v0", policy=proportional, seed=0, max_episodes=40).parameters["kp"] > 1
        True
    """

    body: str | None = None  # a checksum of the weights that it has and does not tune
    trained_in: Spaces | None = None  # if it is a model that knows its spaces

    def __init__(self, factory: Callable[..., Law], /, **parameters: Parameter) -> None:
        if not callable(factory):
            raise UsageError(f"A Controller needs a function that takes the gains, not {factory!r}.")
        for name, parameter in parameters.items():
            if not isinstance(parameter, Parameter):
                raise UsageError(f"{name} must be a Parameter: write {name}=sa.Parameter({parameter!r}).")
        try:
            inspect.signature(factory).bind(**parameters)
        except TypeError as error:
            raise UsageError(f"The controller's function does not take {', '.join(parameters)}: {error}.") from None
        except ValueError:
            pass  # a compiled function has no signature to check
        self.factory = factory
        self.parameters = parameters


class Weights(Controller):
    """A controller whose parameters are a trained network's weights, and not gains that a person would follow."""


class MaskedWeights(Weights):
    """A trained network whose law takes the mask of the allowed actions as its second argument."""


class ControllerParameterisation(Parameterisation):
    """θ holds the tuned entries of every parameter in order, in the user's units."""

    name = "controller"
    is_users_code = True

    def __init__(self, controller: Controller, spaces: Spaces, values: Mapping[str, Any] | None = None) -> None:
        """It starts at `values`, if they are given."""
        self.controller = controller
        self.spaces = spaces
        check_size(spaces.action, "action")
        self.decoder = Decoder(spaces.action)
        self._parameters = controller.parameters if values is None else _starting_at(controller.parameters, values)
        self._tuned = {name: tuned_entries(parameter) for name, parameter in self._parameters.items()}
        self.start = self._gather(lambda parameter: parameter.value)
        self.size = len(self.start)
        self._low, self._high = self._gather(lambda each: each.low), self._gather(lambda each: each.high)
        self._units = self._gather(unit_of)
        self._log = self._gather(lambda parameter: parameter.log).astype(bool)
        self._is_integer = self._gather(lambda parameter: parameter.integer).astype(bool)
        self.uses_masks = isinstance(controller, MaskedWeights)
        if self.uses_masks:
            check_maskable(spaces.action)
        self._has_gains = not isinstance(controller, Weights)
        self.has_margins = self._has_gains and not self.acts_theta
        self.defaults = _gain_defaults(self.size) if self._has_gains else _weight_defaults(self.size)

    def _gather(self, pick: Callable[[Parameter], Any]) -> Array:
        chosen = [
            np.broadcast_to(pick(parameter), parameter.value.shape)[self._tuned[name]]
            for name, parameter in self._parameters.items()
        ]
        return np.concatenate([np.zeros(0), *chosen])

    @cached_property
    def _entry_names(self) -> list[str]:
        return [
            name + (f"[{','.join(map(str, index))}]" if len(index) else "")
            for name, tuned in self._tuned.items()
            for index in np.argwhere(tuned).tolist()
        ]

    def labels(self) -> list[str]:
        return self._entry_names if self._has_gains else []

    def identity(self) -> list[Any]:
        mapping = [self.theta(np.full(self.size, side)).tolist() for side in (-1.0, 0.0, 1.0)]
        return [self.name, self._entry_names, mapping]

    def theta(self, coordinates: Array) -> Array:
        change = coordinates * self._units
        factor = np.exp(np.clip(change, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        values = np.clip(np.where(self._log, self.start * factor, self.start + change), self._low, self._high)
        return np.where(self._is_integer, np.rint(values), values)

    def coordinates(self, theta: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._log, np.log(theta / self.start), theta - self.start) / self._units

    def derivatives(self, coordinates: Array) -> tuple[Array, Array]:
        first = self._units * np.where(self._log, self.start * np.exp(self._log * coordinates * self._units), 1.0)
        return first, self._log * first * self._units

    def bounds(self) -> tuple[Array, Array]:
        return self.coordinates(self._low), self.coordinates(self._high)

    def most_stretch(self) -> Array | None:
        """A start of nearly zero says nothing of the scale, which may well be 1."""
        is_guessed = self._gather(lambda parameter: parameter.scale is None and not parameter.log).astype(bool)
        return np.where(is_guessed, np.maximum(1.0, _LARGEST_GUESS / self._units), 1.0) if self._has_gains else None

    def least_probe(self, coordinates: Array) -> Array | None:
        if not self._is_integer.any():
            return None
        theta = self.theta(coordinates)
        return np.where(self._is_integer, self.coordinates(theta + 1) - self.coordinates(theta), 0.0)

    def parameters(self, theta: Array) -> dict[str, Any]:
        values = {}
        at = 0
        for name, parameter in self._parameters.items():
            value = parameter.value.copy()
            tuned = self._tuned[name]
            count = int(np.count_nonzero(tuned))
            value[tuned] = theta[at : at + count]
            values[name] = value_for_law(parameter, value)
            at = at + count
        return values

    def theta_of(self, values: Mapping[str, Any]) -> Array:
        """Return θ from a value for each parameter. This is the inverse of `parameters`."""
        return np.concatenate([np.reshape(values[name], tuned.shape)[tuned] for name, tuned in self._tuned.items()])

    def answers_to(self, thetas: Array, observations: Array, changes: Array) -> Array:
        def replay(rows: Array, seen: Array) -> Array:
            # The user's law may fail on observations that were not its own, which only makes its answer NaN.
            return RowLaws(self.spaces, self._raw_law, rows, fail=lambda *_: None).replay(seen)

        return answers_of(replay, thetas, observations, changes)

    def _raw_law(self, theta: Array) -> Law:
        return self.controller.factory(**self.parameters(theta))

    def raw_policy(self, thetas: Array, fail: Fail) -> RawPolicy:
        """Return the law with a row for each θ, before its actions are clipped. A row that has failed gives NaN."""
        laws = RowLaws(self.spaces, self._raw_law, thetas, fail)
        unknown = np.full((len(thetas), Flat(self.spaces.action).size), np.nan)

        def act(observations: Array) -> Array:
            outputs = unknown.copy()
            laws.act(observations, outputs)
            return outputs

        return act

    def stored(self, candidate: Candidate) -> dict[str, Any]:
        body = {"body": self.controller.body} if self.controller.body else {}
        return {"parameters": self.parameters(candidate.theta), "settings": None if self.is_users_code else {}, **body}

    def player(self, theta: Array, normaliser: Normaliser | None) -> Law:
        law = self._raw_law(theta)
        if not callable(law):
            raise TypeError(f"The controller's function must return a function of the observation, not {law!r}.")
        return lambda observation, *mask: self.decoder.conform(detached(law(observation, *mask)))

    def lockstep_policy(
        self, thetas: Array, normaliser: Normaliser | None, noise: ActionNoise | None
    ) -> LockstepPolicy:
        (theta,) = thetas
        return _LockstepController(partial(self.player, theta, None))

    def batched_policy(
        self, thetas: Array, normaliser: Normaliser | None, fail: Fail, noise: ActionNoise | None
    ) -> BatchedPolicy:
        """The user's law takes one observation, so it is called for each row. An error fails only its own row."""
        laws = RowLaws(self.spaces, lambda theta: self.player(theta, None), thetas, fail)
        idle_action = np.clip(0.0, *Flat(self.spaces.action).limits())

        def act(observations: Array, masks: Any) -> Array:
            for row in np.flatnonzero(~np.isfinite(observations).all(axis=1)).tolist():
                laws.drop(row, not_finite(observations[row]))
            actions = np.tile(idle_action, (len(thetas), 1))
            laws.act(observations, actions, masks)
            return actions

        return act


def _gain_defaults(size: int) -> Defaults:
    curvatures = size * (size + 1) // 2
    scale = _PROBE_LENGTH / math.sqrt(max(1, size))
    return Defaults(
        search=SearchDefaults(scale, narrowest=_NARROWEST_PROBE_SHARE * scale),
        episode_cap=10_000,
        episode_budget=min(_LARGEST_DEFAULT_BUDGET, max(_LEAST_DEFAULT_BUDGET, _EPISODES_PER_CURVATURE * curvatures)),
        episode_length="full",
        fewest_confirming=16,
        divergence_is_a_result=True,
        start_is_chosen=True,
        reads_any_observation=True,
    )


def _weight_defaults(size: int) -> Defaults:
    return replace(
        _gain_defaults(size),
        search=SearchDefaults.for_weights(_WEIGHT_PROBE, _WIDEST_WEIGHT_PROBE / _WEIGHT_PROBE),
        episode_budget=_LARGEST_DEFAULT_BUDGET,
        episode_length="auto",
        fewest_confirming=64,
    )


def _starting_at(parameters: Mapping[str, Parameter], values: Mapping[str, Any]) -> dict[str, Parameter]:
    spelling = {name.lower(): name for name in parameters}
    values = {
        name if name in parameters else spelling.get(name.lower().replace("-", "_"), name): value
        for name, value in values.items()
    }
    saved = {name: np.shape(value) for name, value in values.items()}
    wanted = {name: parameter.value.shape for name, parameter in parameters.items()}
    if saved != wanted:
        raise UsageError(f"it holds parameters of shapes {saved}, but the controller takes {wanted}.")
    return {name: restarted_at(parameter, values[name]) for name, parameter in parameters.items()}


def _is_finite(observation: Any) -> bool:
    if isinstance(observation, np.ndarray):
        return observation.dtype.kind != "f" or np.count_nonzero(np.isfinite(observation)) == observation.size
    if isinstance(observation, Mapping):
        return all(map(_is_finite, observation.values()))
    if isinstance(observation, tuple | list):
        return all(map(_is_finite, observation))
    return not isinstance(observation, float | np.floating) or bool(np.isfinite(observation))


class _LockstepController(LockstepPolicy):
    """Acts in one episode. Its law is made after the reset, so that an error there counts as a failed episode."""

    def __init__(self, make_law: Callable[[], Law]) -> None:
        self._make_law = make_law

    @cached_property
    def _law(self) -> Law:
        return self._make_law()

    def see(self, index: int, observation: Any) -> None:
        if not _is_finite(observation):
            raise not_finite(observation)
        self._observation = observation

    def act(self, masks: Mask | None) -> Sequence[Any]:
        return (self._law(self._observation) if masks is None else self._law(self._observation, masks[0]),)


class ControllerNeeded(UsageError):
    """A file holds the values of the user's own controller, whose code was not given."""


def _make(request: PolicyRequest) -> Parameterisation:
    if not isinstance(request.policy, Controller):
        raise UsageError("Give your controller itself as policy, or name it as module:name.")
    if request.policy.trained_in is not None:
        _check_shapes(request.policy.trained_in, request.spaces)
    if request.start is None:
        return ControllerParameterisation(request.policy, request.spaces)
    saved = request.start.parameterisation.stored(request.start.candidate)
    parameterisation = ControllerParameterisation(request.policy, request.spaces, saved["parameters"])
    _check_body(saved, request.policy, "init")
    return parameterisation


def _check_shapes(of_model: Spaces, of_env: Spaces) -> None:
    """Refuse a model that was trained behind other wrappers. An image's axes may be in either order."""
    for role, *both in zip(Spaces._fields, of_model, of_env, strict=True):
        own, other = ([sorted(leaf.get("shape", ())) for _, leaf in leaves(space)] for space in both)
        if own != other:
            raise UsageError(
                f"The model's {role} space is {outline(both[0], False)}, but the environment's is "
                f"{outline(both[1], False)}. Give a function that makes it with the wrappers of training; for "
                "VecFrameStack, stack the frames with Gymnasium's FrameStackObservation, in the same shape."
            )


def _check_body(saved: Mapping[str, Any], controller: Controller, whose: str) -> None:
    """Refuse a network whose untuned weights differ from those that it had when the saved ones were tuned."""
    if saved.get("body") not in (None, controller.body):
        raise UsageError(
            f"{whose} holds only part of a network ({', '.join(saved['parameters'])}), and this module's other weights "
            "are not those that it was tuned with. Load those into the module first."
        )


def _load(
    name: str, spaces: Spaces, document: Mapping[str, Any], controller: Any
) -> tuple[Parameterisation, Candidate]:
    values = document["parameters"]
    if not isinstance(controller, Controller):
        raise ControllerNeeded(
            f"it holds the values of your own controller ({', '.join(values)}) and never its code. Pass the "
            "controller again: load_policy(path, controller=...), or --policy module:name."
        )
    parameterisation = ControllerParameterisation(controller, spaces, values)
    _check_body(document, controller, "it")
    return parameterisation, Candidate(parameterisation.start, None)


OWN_CONTROLLERS = Kind(("module:name",), lambda name: name == "controller", _make, _load)
