"""What the exports share: a policy as plain layers, and a PID loop's signals as expressions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sa_control.common.errors import UsageError
from sa_control.policies.codec import limits
from sa_control.policies.controllers.pid import Loop
from sa_control.policies.controllers.ready import StateFeedback
from sa_control.policies.network import Layers, Network
from sa_control.policies.parameterisation import PolicyParts


def flat_layers(parts: PolicyParts, language: str) -> Layers:
    """Return a network or a state feedback over every entry of a Box observation, with the normaliser folded in."""
    parameterisation = parts.parameterisation
    if not isinstance(parameterisation, Network | StateFeedback):
        raise UsageError(
            f"A {parameterisation.name} policy cannot be written as {language}. Export to a .py file instead."
        )
    if parameterisation.spaces.observation["type"] != "Box" or "parts" in parameterisation.spaces.action:
        raise UsageError(
            f"{language} needs a Box observation and an action that is no Dict or Tuple. Export to .py instead."
        )
    if isinstance(parameterisation, StateFeedback):
        gain = np.array(parameterisation.parameters(parts.candidate.theta)["K"], dtype=float)
        return [(-gain, np.zeros(len(gain)))]
    theta, normaliser = parts.candidate
    (weights, bias), *rest = ((each[0], own[0]) for each, own in parameterisation.stacked(theta[None], normaliser))
    low, high = limits(parameterisation.spaces.observation)
    wide = np.zeros((len(weights), len(low)))
    wide[:, low < high] = weights
    return [(wide, bias), *rest]


def constants(gains: tuple[float, float, float], loop: Loop) -> dict[str, float]:
    """Return the numbers of a PID loop by the names that the exports give them."""
    names = "kp", "ki", "kd", "dt", "smoothing", "low", "high", "bias", "integral_low", "integral_high"
    values = *gains, loop.dt, loop.smoothing, *loop.limits, loop.bias, *loop.integral_limits
    return dict(zip(names, values, strict=True))


class Signals(NamedTuple):
    """Expressions that are valid in both Python and C. The last two use the variable `error`."""

    error: str
    proportional: str
    differentiated: str


def signals(loop: Loop, array: str) -> Signals:
    """Return a loop's inputs, from the flat observation called `array`."""
    set_point = f"{array}[{loop.set_point_index}]"
    error = f"{array}[{loop.error_index}]"
    if loop.measurement_index is not None:
        error = f"({set_point} - {array}[{loop.measurement_index}])"
    minus, plus = ("", "-") if loop.error_sign > 0 else ("-", "+")
    weighted = f"(error {plus} {1 - loop.set_point_weight!r} * {set_point})"
    return Signals(
        minus + error,
        "error" if loop.set_point_weight == 1 else weighted,
        "error" if loop.derivative_on == "error" else f"error {plus} {set_point}",
    )
