"""The ready controllers, set up from `policy_kwargs` and what an environment says of itself."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from sa_control.common.errors import UsageError, unknown
from sa_control.common.fields import Parser, finite, non_negative, parsed, positive, real, whole
from sa_control.policies.codec import limits
from sa_control.policies.controller import Controller
from sa_control.policies.laws import LAWS
from sa_control.policies.model import Spaces
from sa_control.policies.parameter import Parameter
from sa_control.policies.spaces import check_size

_PID_SETTINGS: dict[str, Parser] = {
    "error_index": whole(0),
    "error_sign": real("1 or -1", lambda value: abs(value) == 1),
    "dt": positive,
    "derivative_filter": non_negative,
    "output_low": finite,
    "output_high": finite,
}
_GAINS = {"pid": ("kp", "ki", "kd"), "state-feedback": ("K",), "constant": ("theta",)}


def ready_controller(
    name: str, spaces: Spaces, given: Mapping[str, Any], env: Any = None, inherited: Mapping[str, Any] | None = None
) -> Controller:
    """A gain in `given` is a start value, a `Parameter`, or a mapping of `Parameter`'s arguments.

    `inherited` holds a saved controller's settings and values, for what `given` leaves out.
    """
    known = [*_GAINS[name], *(_PID_SETTINGS if name == "pid" else ())]
    spelling = {key.lower(): key for key in known}
    given = {spelling.get(key.lower().replace("-", "_"), key): value for key, value in given.items()}
    for key in given.keys() - set(known):
        raise unknown(f"setting of {name}", key, known)
    for key, value in (inherited or {}).items():
        given[key] = {"value": value, **given[key]} if isinstance(given.get(key), Mapping) else given.get(key, value)
    if spaces.action["type"] != "Box" or (name != "constant" and spaces.observation["type"] != "Box"):
        raise UsageError(f"The {name} controller needs Box spaces. Use a network or your own Controller here.")
    check_size(spaces.observation, "observation")
    check_size(spaces.action, "action")
    settings = _pid_settings(spaces, given, env) if name == "pid" else {}
    gains = {key: _gain(key, given.get(key), spaces, env) for key in _GAINS[name]}
    controller = Controller(partial(LAWS[name], **settings), **gains)
    controller._name, controller._settings = name, settings
    return controller


def _pid_settings(spaces: Spaces, given: Mapping[str, Any], env: Any) -> dict[str, Any]:
    low, high = limits(spaces.action)
    if len(low) != 1:
        raise UsageError(f"pid drives one actuator, but an action has {len(low)}. Write a Controller for this plant.")
    settings: dict[str, Any] = {"error_index": 0, "error_sign": 1.0, "dt": float(getattr(env, "dt", 1.0))}
    for key, limit in (("output_low", low[0]), ("output_high", high[0])):
        settings[key] = float(limit) if np.isfinite(limit) else None
    for key, parse in _PID_SETTINGS.items():
        if given.get(key) is not None:
            settings[key] = parsed(key, given[key], parse)
    settings.setdefault("derivative_filter", settings["dt"])
    if settings["error_index"] >= (size := math.prod(spaces.observation["shape"])):
        raise UsageError(f"error_index is {settings['error_index']}, but an observation has only {size} entries.")
    output = settings["output_low"], settings["output_high"]
    if None not in output and output[0] >= output[1]:
        raise UsageError("output_low must be below output_high.")
    return settings


def _gain(name: str, given: Any, spaces: Spaces, env: Any) -> Parameter:
    arguments: dict[str, Any]
    shape: tuple[int, ...] = ()
    if name == "K":
        shape = math.prod(spaces.action["shape"]), math.prod(spaces.observation["shape"])
        check_size({"type": "Box", "shape": shape}, "gain's")
        arguments = {"value": np.zeros(shape)}
    elif name == "theta":
        shape = tuple(spaces.action["shape"])
        low, high = (side.reshape(shape) for side in limits(spaces.action))
        arguments = {"value": getattr(env, "x0", np.clip(0.0, low, high)), "low": low, "high": high}
        arguments["scale"] = np.where(high > low, np.minimum(1.0, (high - low) / 2), 1.0)
    else:
        arguments = {"value": {"kp": 1.0, "ki": 0.1, "kd": 0.1}[name]}
    if not isinstance(given, Parameter):
        arguments |= {} if given is None else given if isinstance(given, Mapping) else {"value": given}
        for key in arguments.keys() - (known := {"value", "low", "high", "log", "scale", "fixed"}):
            raise unknown(f"setting of {name}", key, sorted(known))
        if not shape and name != "theta" and "log" not in arguments:  # positive PID gains are tuned by factors
            start, low = (
                parsed(name, 0 if arguments.get(key) is None else arguments[key], finite) for key in ("value", "low")
            )
            arguments["log"] = start > 0 and low >= 0 and "scale" not in arguments
        given = Parameter(**arguments)
    if given.value.shape != shape:
        raise UsageError(f"{name} must have shape {shape} here, not {given.value.shape}.")
    return given
