"""A PID's settings as the user writes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sa_control.control.controllers.pid import FIRST_GAINS, TUNABLE_SETTINGS, Loop
from sa_control.core.common.arrays import finite_array
from sa_control.core.common.errors import UsageError, unknown
from sa_control.core.common.fields import Parser, choice, finite, integer, non_negative, parsed, positive, real
from sa_control.core.policies.controllers.parameter import Parameter
from sa_control.core.policies.flat import Flat
from sa_control.core.policies.spaces import Spaces

_INDICES = ("error_index", "set_point_index", "measurement_index")
_NUMBERS: dict[str, Parser] = {
    "error_sign": real("1 or -1", lambda value: abs(value) == 1),
    "dt": positive,
    "derivative_filter": non_negative,
    "output_low": finite,
    "output_high": finite,
    "bias": finite,
    "integral_low": finite,
    "integral_high": finite,
    "set_point_weight": non_negative,
    "derivative_on": choice("error", "measurement"),
}
SETTINGS = (*_INDICES, *_NUMBERS)
_SYNONYMS = {"Tf": "derivative_filter", "period": "dt"}
STANDARD_FORM = "Kc", "Ti", "Td", *_SYNONYMS  # as a PLC has them, and the summary gives them


def is_tuned(key: str, value: Any) -> bool:
    """Return whether a setting is given as a gain is, and not as a plain value."""
    return key in TUNABLE_SETTINGS and isinstance(value, Parameter | Mapping)


def tuned_setting(key: str, arguments: Mapping[str, Any], loops: list[Loop]) -> Parameter:
    """Return the filter or the weight as a parameter. Unless it is given a start, that is its usual value."""
    shape = () if len(loops) == 1 else (len(loops),)
    usual = np.reshape([getattr(loop, key) for loop in loops], shape)
    given = {name: value for name, value in arguments.items() if value is not None}
    try:
        start = np.clip(usual, given.get("low", 0.0), given.get("high", np.inf))
    except (TypeError, ValueError):
        raise UsageError(f"The low and the high of {key} must each be a number, or one for each loop.") from None
    value = finite_array(key, given.get("value", start))
    value = np.full(shape, value) if not value.ndim else value
    if key == "set_point_weight":
        defaults: dict[str, Any] = {"low": 0.0, "high": np.maximum(1.0, value)}
    else:  # without noise a search would take the filter away, which only makes the actuator kick harder
        by_factors = bool((value > 0).all()) and "scale" not in given
        defaults = {"low": np.minimum(usual.min(), value), "log": by_factors}
    parameter = Parameter(**{**defaults, **given, "value": value})
    if (parameter.low < 0).any():
        raise UsageError(f"{key} cannot be negative, so give it a low of 0 or more.")
    return parameter


def in_parallel_form(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings with kp, ki and kd in place of Kc, Ti and Td. A term that has no time is off."""
    settings = {key: value for key, value in given.items() if key not in STANDARD_FORM}
    for synonym in _SYNONYMS.keys() & given.keys():
        if settings.setdefault(_SYNONYMS[synonym], given[synonym]) is not given[synonym]:
            raise UsageError(f"{synonym} is another name for {_SYNONYMS[synonym]}. Give one of them.")
    form = {key: given[key] for key in ("Kc", "Ti", "Td") if given.get(key) is not None}
    if not form:
        return settings
    if "Kc" not in form or settings.keys() & FIRST_GAINS.keys():
        raise UsageError("Give the gains in one form: kp, ki and kd, or Kc with Ti and Td.")
    try:
        gain, integral_time, derivative_time = np.broadcast_arrays(
            *(np.array(form.get(key, off), dtype=float) for key, off in (("Kc", 0), ("Ti", np.inf), ("Td", 0)))
        )
    except (TypeError, ValueError):
        raise UsageError(
            "Kc, Ti and Td must each be a number, or one for each loop. Bounds go on kp, ki, kd."
        ) from None
    if not ((integral_time > 0) & (derivative_time >= 0)).all():
        raise UsageError("Ti must be above 0, and Td not below it. For no integral action, leave Ti out.")
    if (gain < 0).any():  # as a reverse-acting loop is often written
        settings["error_sign"] = (np.where(gain < 0, -1, 1) * np.array(settings.get("error_sign") or 1)).tolist()
    size = np.abs(gain)
    gains = {"kp": size, "ki": size / integral_time, "kd": size * derivative_time}
    return settings | {key: {"value": value.tolist(), "low": 0} for key, value in gains.items()}


def loops_for(spaces: Spaces, given: Mapping[str, Any], env: Any) -> list[Loop]:
    """Set up the loops from the user's settings, each one value or one for each loop, and what `env` says of itself."""
    low, high = Flat(spaces.action).limits()
    names = Flat(spaces.observation).names("observation", getattr(env, "metadata", {}).get("observation_names", []))
    if not len(low):
        raise UsageError("pid needs an action with at least one entry.")
    fixed = {key: value for key, value in given.items() if key in SETTINGS and not is_tuned(key, value)}
    tunes_weight = is_tuned("set_point_weight", given.get("set_point_weight"))
    for key, value in fixed.items():
        if np.ndim(value) and len(value) != len(low):
            raise UsageError(f"{key} has {len(value)} values, but there is one loop for each of {len(low)} actions.")
    loops = []
    for number in range(len(low)):
        own = {key: value[number] if np.ndim(value) else value for key, value in fixed.items()}
        settings: dict[str, Any] = {"error_index": number, "error_sign": 1.0, "dt": 1.0}
        for key, limit in (("output_low", low[number]), ("output_high", high[number])):
            settings[key] = float(limit) if np.isfinite(limit) else None
        for key, value in own.items():
            if value is not None:
                settings[key] = _index(key, value, names) if key in _INDICES else parsed(key, value, _NUMBERS[key])
        settings.setdefault("derivative_filter", settings["dt"])
        set_point = "set point" if len(low) == 1 else f"set point {number}"
        usual_set_point = names.index(set_point) if set_point in names else None
        loops.append(_checked(Loop(**settings), names, usual_set_point, tunes_weight))
    return loops


def _index(key: str, value: Any, names: list[str]) -> int:
    if not isinstance(value, str) or value.strip().isdigit():
        return parsed(key, value, integer(0))
    if value not in names:
        raise unknown(f"entry of the observation, in {key}:", value, names)
    return names.index(value)


def _checked(loop: Loop, names: list[str], usual_set_point: int | None, tunes_weight: bool) -> Loop:
    uses_set_point = loop.set_point_weight != 1 or loop.derivative_on != "error" or loop.measurement_index is not None
    if (uses_set_point or tunes_weight) and loop.set_point_index is None:
        if usual_set_point is None:
            raise UsageError(
                "set_point_weight, derivative_on and measurement_index need the set point. Give set_point_index."
            )
        loop = loop._replace(set_point_index=usual_set_point)
    for key in _INDICES:
        if (index := getattr(loop, key)) is not None and index >= len(names):
            raise UsageError(f"{key} is {index}, but an observation has only {len(names)} entries.")
    if loop.limits[0] >= loop.limits[1]:
        raise UsageError("output_low must be below output_high.")
    if loop.integral_limits[0] >= loop.integral_limits[1]:
        raise UsageError("integral_low must be below integral_high.")
    return loop
