"""The ready controllers, set up from `policy_kwargs` and what an environment says of itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sa_control.control.controllers import pid, pid_settings
from sa_control.core.common.arrays import Array, finite_array
from sa_control.core.common.errors import UsageError, unknown
from sa_control.core.common.fields import count, keywords, parsed, plain_key
from sa_control.core.common.values import from_plain
from sa_control.core.policies.codec import limits
from sa_control.core.policies.controllers.controller import Controller, ControllerParameterisation
from sa_control.core.policies.controllers.parameter import Parameter
from sa_control.core.policies.controllers.row_laws import Law
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.normaliser import Normaliser
from sa_control.core.policies.parameterisation import (
    ActionNoise,
    BatchedPolicy,
    Candidate,
    Fail,
    Kind,
    Parameterisation,
    PolicyRequest,
)
from sa_control.core.policies.spaces import Spaces, check_size

_PARAMETER_ARGUMENTS = ("value", "low", "high", "log", "scale", "fixed", "integer")


def _state_feedback_law(K: Array) -> Law:
    gain = np.array(K, dtype=float)
    return lambda observation: -(gain @ np.ravel(observation))


def _constant_law(theta: Array) -> Law:
    return lambda observation: theta


class StateFeedback(ControllerParameterisation):
    """The law is u = −Kx."""

    name = "state-feedback"
    is_users_code = False

    def player(self, theta: Array, normaliser: Normaliser | None) -> Law:
        """An output that a bad reading has made NaN is 0, as it is in the exports."""
        law = _state_feedback_law(**self.parameters(theta))

        def act(observation: Any) -> Any:
            action = law(observation)
            return self.decoder.conform(np.where(np.isnan(action), 0.0, action))

        return act

    def batched_policy(
        self, thetas: Array, normaliser: Normaliser | None, fail: Fail, noise: ActionNoise | None
    ) -> BatchedPolicy:
        gains = np.array([self.parameters(theta)["K"] for theta in thetas], dtype=float)
        return lambda observations, _: self.decoder.flat(-np.matmul(gains, observations[:, :, None])[:, :, 0])


class Constant(ControllerParameterisation):
    """The action is θ itself."""

    name = "constant"
    is_users_code, acts_theta = False, True


def _pid(spaces: Spaces, given: Mapping[str, Any], env: Any) -> Parameterisation:
    loops = pid_settings.loops_for(spaces, given, env)
    shape = () if len(loops) == 1 else (len(loops),)
    gains = {}
    for name, first in pid.FIRST_GAINS.items():
        gain = given.get(name)
        arguments = gain.arguments() if isinstance(gain, Parameter) else {"value": first} | _arguments(name, gain)
        value = finite_array(name, arguments["value"])
        low = np.array(0 if arguments.get("low") is None else arguments["low"])
        by_factors = (value > 0).all() and low.dtype.kind in "iuf" and (low >= 0).all() and "scale" not in arguments
        arguments = {"log": bool(by_factors), **arguments, "value": np.full(shape, value) if not value.ndim else value}
        gains[name] = _gain(name, arguments, {}, shape)
    for name in pid.TUNABLE_SETTINGS:
        if pid_settings.is_tuned(name, setting := given.get(name)):
            arguments = setting.arguments() if isinstance(setting, Parameter) else _arguments(name, setting)
            gains[name] = _gain(name, pid_settings.tuned_setting(name, arguments, loops), {}, shape)
    return pid.Pid(spaces, loops, gains, signs_are_given=given.get("error_sign") is not None)


def _state_feedback(spaces: Spaces, given: Mapping[str, Any], env: Any) -> Parameterisation:
    if spaces.observation["type"] != "Box":
        raise UsageError("The state-feedback controller needs Box spaces. Use a network or your own Controller here.")
    shape = math.prod(spaces.action["shape"]), math.prod(spaces.observation["shape"])
    check_size({"type": "Box", "shape": shape}, "gain's")
    gain = _gain("K", given.get("K"), {"value": np.zeros(shape)}, shape)
    return StateFeedback(Controller(_state_feedback_law, K=gain), spaces)


def _constant(spaces: Spaces, given: Mapping[str, Any], env: Any) -> Parameterisation:
    shape = tuple(spaces.action["shape"])
    low, high = (side.reshape(shape) for side in limits(spaces.action))
    usual = {"value": getattr(env, "x0", np.clip(0.0, low, high)), "low": low, "high": high}
    usual["scale"] = np.where(high > low, np.minimum(1.0, (high - low) / 2), 1.0)
    return Constant(Controller(_constant_law, theta=_gain("theta", given.get("theta"), usual, shape)), spaces)


class _Ready(NamedTuple):
    """How one ready controller is made, and the keys of `policy_kwargs` that it takes."""

    make: Callable[[Spaces, Mapping[str, Any], Any], Parameterisation]
    gains: tuple[str, ...]
    settings: tuple[str, ...] = ()
    other_form: tuple[str, ...] = ()


_READY = {
    "pid": _Ready(_pid, tuple(pid.FIRST_GAINS), pid_settings.SETTINGS, pid_settings.STANDARD_FORM),
    "state-feedback": _Ready(_state_feedback, ("K",)),
    "constant": _Ready(_constant, ("theta",)),
}


def _arguments(name: str, given: Any) -> dict[str, Any]:
    """A gain is given as a start value, or as a mapping of `Parameter`'s arguments."""
    if not isinstance(given, Mapping):
        return {} if given is None else {"value": given}
    for key in given.keys() - set(_PARAMETER_ARGUMENTS):
        raise unknown(f"setting of {name}", key, _PARAMETER_ARGUMENTS)
    return dict(given)


def _gain(name: str, given: Any, usual: Mapping[str, Any], shape: tuple[int, ...]) -> Parameter:
    gain = given if isinstance(given, Parameter) else Parameter(**{**usual, **_arguments(name, given)})
    if gain.value.shape != shape:
        raise UsageError(f"{name} must have shape {shape} here, not {gain.value.shape}.")
    return gain


def _spelt(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    known = [*_READY[name].gains, *_READY[name].settings, *_READY[name].other_form]
    spelling = {key.lower(): key for key in known}
    spelt = {spelling.get(plain_key(key), key): value for key, value in given.items()}
    for key in spelt.keys() - set(known):
        raise unknown(f"setting of {name}", key, known)
    return pid_settings.in_parallel_form(spelt) if name == "pid" else spelt


def _parameterisation(name: str, spaces: Spaces, given: Mapping[str, Any], env: Any) -> Parameterisation:
    if spaces.action["type"] != "Box":
        raise UsageError(f"The {name} controller needs Box actions. Use a network or your own Controller here.")
    check_size(spaces.observation, "observation")
    check_size(spaces.action, "action")
    if name != "constant" and not Flat(spaces.observation).complete:
        raise UsageError(f"The {name} controller needs an observation of a fixed size. Write your own Controller.")
    return _READY[name].make(spaces, given, env)


def gain_settings(name: str, policy_kwargs: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return what `policy_kwargs` says of each gain besides its value, such as its bounds or that it is fixed."""
    found = {}
    for key, gain in _spelt(name, policy_kwargs).items():
        if key in _READY[name].gains or pid_settings.is_tuned(key, gain):
            arguments = gain.arguments() if isinstance(gain, Parameter) else _arguments(key, gain)
            found[key] = {each: np.asarray(value).tolist() for each, value in arguments.items() if each != "value"}
    return {key: arguments for key, arguments in found.items() if arguments}


def has_given_gains(policy_kwargs: Mapping[str, Any]) -> bool:
    """Return whether a PID's settings hold a value of kp."""
    given = _spelt("pid", policy_kwargs).get("kp")
    return "value" in given if isinstance(given, Mapping) else given is not None


def as_they_run(policy_kwargs: Mapping[str, Any], of_job: Mapping[str, Any]) -> dict[str, Any]:
    """Return a PID's settings for an evaluation, in which a gain that is not given is 0, and no start to tune from."""
    given = _spelt("pid", policy_kwargs)
    if not given.keys() & pid.FIRST_GAINS.keys():
        raise UsageError("policy_kwargs has no gains. Give those that run now: kp, ki and kd, or Kc, Ti and Td.")
    return _spelt("pid", of_job) | dict.fromkeys(pid.FIRST_GAINS, 0.0) | given


def _make(request: PolicyRequest) -> Parameterisation:
    given = _spelt(request.policy, request.kwargs)
    has_dt = "dt" in _READY[request.policy].settings and request.dt is not None
    if has_dt and given.get("dt") is None:  # the gains are in units of time, so those of a start serve any period
        given["dt"] = request.dt
    if request.start is not None:  # its settings, values and bounds fill in what is not given
        start = request.start.parameterisation
        saved = start.stored(request.start.candidate)
        for key, value in saved["parameters"].items():
            is_now_plain = key in pid.TUNABLE_SETTINGS and key in given and not pid_settings.is_tuned(key, given[key])
            if not (isinstance(given.get(key), Parameter) or is_now_plain):
                given[key] = {**start.gain_settings.get(key, {}), "value": value, **_arguments(key, given.get(key))}
        for key, value in (saved["settings"] or {}).items():
            if isinstance(given.setdefault(key, value), Mapping):
                given[key] = {"value": value, **given[key]}
    parameterisation = _parameterisation(request.policy, request.spaces, given, request.env)
    parameterisation.gain_settings = gain_settings(request.policy, given)
    return parameterisation


def _load(
    name: str, spaces: Spaces, document: Mapping[str, Any], controller: Any
) -> tuple[Parameterisation, Candidate]:
    ready = _READY[name]
    values = _spelt(name, document["parameters"])
    stored_settings = dict(document["settings"] or {})
    hold = parsed("hold", stored_settings.pop("hold", 1), count)
    settings = _spelt(name, stored_settings)
    for key in ready.settings:
        if key not in settings or (settings[key] is None and key in ("error_index", "error_sign", "dt")):
            raise KeyError(key)
    if values.keys() - (set(pid.TUNABLE_SETTINGS) & set(ready.settings)) != set(ready.gains):
        raise UsageError(f"it holds the gains {', '.join(values)}, but {name} takes {', '.join(ready.gains)}.")
    given: dict[str, Any] = {key: finite_array(key, value) for key, value in values.items()}
    given |= {key: {"value": given[key]} for key in given.keys() - set(ready.gains)}
    parameterisation = _parameterisation(name, spaces, settings | given, None)
    if parameterisation.period:
        parameterisation = parameterisation.stepped_every(parameterisation.period / hold) or parameterisation
    stored = parsed("gain_settings", from_plain(document.get("gain_settings", {})), keywords)
    parameterisation.gain_settings = gain_settings(name, stored)
    return parameterisation, Candidate(parameterisation.theta(np.zeros(parameterisation.size)), None)


READY_CONTROLLERS = Kind(tuple(_READY), lambda name: name in _READY, _make, _load, takes_kwargs=True)
