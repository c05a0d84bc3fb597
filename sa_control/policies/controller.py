"""A user's own controller: a function from named gains to a control law."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.errors import UsageError
from sa_control.policies.codec import Decoder
from sa_control.policies.model import Actors, Model, Spaces
from sa_control.policies.normaliser import Normaliser
from sa_control.policies.parameter import Parameter, tuned_entries, unit_of
from sa_control.policies.spaces import check_size

Law = Callable[[Any], Any]


class Controller:
    """`factory(**values)` is called once per episode, and returns a function from raw observation to action."""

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
        self.factory, self.parameters = factory, parameters
        self._name = "controller"
        self._settings: dict[str, Any] | None = None  # a ready controller's, which let a file rebuild it
        self._rugged = False


class ControllerModel(Model):
    """θ holds the tuned entries of every parameter in order, in the user's units."""

    def __init__(self, controller: Controller, spaces: Spaces, values: Mapping[str, Any] | None = None) -> None:
        self.controller, self.spaces = controller, spaces
        self.name, self.settings, self.rugged = controller._name, controller._settings, controller._rugged
        check_size(spaces.action, "action")
        self.decoder = Decoder(spaces.action)
        self._parameters = controller.parameters if values is None else _starting_at(controller.parameters, values)
        self._tuned = {name: tuned_entries(parameter) for name, parameter in self._parameters.items()}
        self.start = self._gather(lambda parameter: parameter.value)
        self.size = len(self.start)
        self._low, self._high = self._gather(lambda each: each.low), self._gather(lambda each: each.high)
        self._units = self._gather(unit_of)
        self._log = self._gather(lambda parameter: np.full(parameter.value.shape, parameter.log)).astype(bool)

    def _gather(self, pick: Callable[[Parameter], Any]) -> Array:
        chosen = [np.asarray(pick(parameter))[self._tuned[name]] for name, parameter in self._parameters.items()]
        return np.concatenate([np.zeros(0), *chosen])

    def labels(self) -> list[str]:
        """One for each entry of θ, such as kp or K[0,2]."""
        return [
            name + (f"[{','.join(map(str, index))}]" if len(index) else "")
            for name, tuned in self._tuned.items()
            for index in np.argwhere(tuned).tolist()
        ]

    def theta(self, coordinates: Array) -> Array:
        change = coordinates * self._units
        values = np.where(self._log, self.start * np.exp(np.clip(change, -200, 200)), self.start + change)
        return np.clip(values, self._low, self._high)

    def coordinates(self, theta: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self._log, np.log(theta / self.start), theta - self.start) / self._units

    def bounds(self) -> tuple[Array, Array]:
        return self.coordinates(self._low), self.coordinates(self._high)

    def parameters(self, theta: Array) -> dict[str, Any]:
        values, at = {}, 0
        for name, parameter in self._parameters.items():
            value, tuned = parameter.value.copy(), self._tuned[name]
            count = int(np.count_nonzero(tuned))
            value[tuned] = theta[at : at + count]
            values[name], at = value if value.ndim else float(value), at + count
        return values

    def player(self, theta: Array, normaliser: Normaliser | None) -> Law:
        law = self.controller.factory(**self.parameters(theta))
        if not callable(law):
            raise TypeError(f"The controller's function must return a function of the observation, not {law!r}.")
        return lambda observation: self.decoder.conform(law(observation))

    def actors(self, thetas: Array, normaliser: Normaliser | None) -> Actors:
        (theta,) = thetas
        return _ControllerActor(self.player(theta, None))


def _starting_at(parameters: Mapping[str, Parameter], values: Mapping[str, Any]) -> dict[str, Parameter]:
    saved, wanted = ({name: np.shape(value) for name, value in each.items()} for each in (values, _values(parameters)))
    if saved != wanted:
        raise UsageError(f"it holds parameters of shapes {saved}, but the controller takes {wanted}.")
    return {
        name: Parameter(values[name], each.low, each.high, log=each.log, scale=each.scale, fixed=each.fixed)
        for name, each in parameters.items()
    }


def _values(parameters: Mapping[str, Parameter]) -> dict[str, Array]:
    return {name: parameter.value for name, parameter in parameters.items()}


def _is_finite(observation: Any) -> bool:
    if isinstance(observation, np.ndarray):
        return observation.dtype.kind != "f" or bool(np.isfinite(observation).all())
    if isinstance(observation, Mapping):
        return all(map(_is_finite, observation.values()))
    if isinstance(observation, tuple | list):
        return all(map(_is_finite, observation))
    return not isinstance(observation, float | np.floating) or bool(np.isfinite(observation))


class _ControllerActor(Actors):
    def __init__(self, law: Law) -> None:
        self._law = law

    def see(self, index: int, observation: Any) -> None:
        if not _is_finite(observation):
            raise FloatingPointError(f"An observation is not finite: {observation}.")
        self._observation = observation

    def act(self) -> Sequence[Any]:
        return (self._law(self._observation),)
