"""What the exports share: a policy as plain layers, and a PID loop's signals as expressions."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sa_control.control.controllers.pid import Loop
from sa_control.control.controllers.ready import StateFeedback
from sa_control.core.common.errors import UsageError
from sa_control.core.policies.codec import limits
from sa_control.core.policies.network import Layers, Network
from sa_control.core.policies.parameterisation import PolicyParts


class Layered(NamedTuple):
    """A network or a state feedback, with any normaliser folded in."""

    entries: list[int]  # the entries of the flat observation that it reads; a NaN in any other must not reach it
    layers: Layers
    zero_for_nan: bool  # in an output, before that is brought into the action space


def layered(parts: PolicyParts, language: str) -> Layered:
    """Return the policy as plain layers over a Box observation."""
    parameterisation = parts.parameterisation
    if not isinstance(parameterisation, Network | StateFeedback):
        raise UsageError(
            f"A {parameterisation.name} policy cannot be written as {language}. Export to a .py file instead."
        )
    if parameterisation.is_stochastic:
        raise UsageError(f"{language} cannot repeat the draws of a stochastic policy. Export to .py instead.")
    if parameterisation.spaces.observation["type"] != "Box" or "parts" in parameterisation.spaces.action:
        raise UsageError(
            f"{language} needs a Box observation and an action that is no Dict or Tuple. Export to .py instead."
        )
    if isinstance(parameterisation, StateFeedback):
        gain = np.array(parameterisation.parameters(parts.candidate.theta)["K"], dtype=float)
        return Layered(list(range(gain.shape[1])), [(-gain, np.zeros(len(gain)))], zero_for_nan=True)
    theta, normaliser = parts.candidate
    layers = [(weights[0], bias[0]) for weights, bias in parameterisation.stacked(theta[None], normaliser)]
    low, high = limits(parameterisation.spaces.observation)
    # A masked choice's logit goes through nan_to_num.
    return Layered(np.flatnonzero(low < high).tolist(), layers, zero_for_nan=parameterisation.uses_masks)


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


def signals(loop: Loop, array: str, number: Callable[[float], str] = repr) -> Signals:
    """Return a loop's inputs, from the flat observation called `array`."""
    set_point = f"{array}[{loop.set_point_index}]"
    error = f"{array}[{loop.error_index}]"
    if loop.measurement_index is not None:
        error = f"({set_point} - {array}[{loop.measurement_index}])"
    minus, plus = ("", "-") if loop.error_sign > 0 else ("-", "+")
    weighted = f"(error {plus} {number(1 - loop.set_point_weight)} * {set_point})"
    return Signals(
        minus + error,
        "error" if loop.set_point_weight == 1 else weighted,
        "error" if loop.derivative_on == "error" else f"error {plus} {set_point}",
    )
