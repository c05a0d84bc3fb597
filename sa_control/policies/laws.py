"""The control laws of the ready controllers.

Exported policies carry a copy of this file, so it may import nothing but numpy and the standard library.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np


def pid(
    kp: float,
    ki: float,
    kd: float,
    *,
    error_index: int,
    error_sign: float,
    dt: float,
    derivative_filter: float,
    output_low: float | None,
    output_high: float | None,
) -> Callable[[Any], Any]:
    """u = kp·e + ki·∫e + kd·ė, with ė through a first-order filter whose time constant is `derivative_filter`."""
    low = -math.inf if output_low is None else output_low
    high = math.inf if output_high is None else output_high
    smoothing = dt / (derivative_filter + dt)
    integral, rate, previous = 0.0, 0.0, None

    def law(observation: Any) -> float:
        nonlocal integral, rate, previous
        error = error_sign * float(np.ravel(observation)[error_index])
        if previous is not None:
            rate += smoothing * ((error - previous) / dt - rate)
        previous = error
        direct = kp * error + kd * rate
        # Anti-windup: the integral may grow only until the output reaches its limit.
        integral = min(max(integral + ki * error * dt, min(integral, low - direct)), max(integral, high - direct))
        return min(max(direct + integral, low), high)

    return law


def state_feedback(K: Any) -> Callable[[Any], Any]:
    """u = −Kx."""
    gain = np.array(K, dtype=float)
    return lambda observation: -(gain @ np.ravel(observation))


def constant(theta: Any) -> Callable[[Any], Any]:
    """The action is θ itself."""
    return lambda observation: theta


LAWS: dict[str, Callable[..., Any]] = {"pid": pid, "state-feedback": state_feedback, "constant": constant}
