"""The plants of the margins benchmark, and the textbook rules that stand beside the tuner."""

from __future__ import annotations

from typing import Any

import control
import numpy as np

_LAGS = [0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500, 1000]
_DELAYS = [0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
_TENTHS = [tenths / 10 for tenths in range(1, 12)]


def plant(*lags: float, num: Any = (1,), more: Any = (1,), dead_time: float = 0) -> dict[str, Any]:
    den = np.array(more, dtype=float)
    for lag in lags:
        den = np.polymul(den, [lag, 1])
    return {"num": list(num), "den": np.trim_zeros(den, "f").tolist(), "dead_time": dead_time}


# After the test batch of Åström and Hägglund (J. Process Control 14, 2004).
BATCH = {
    **{f"lag {T}": plant(T, dead_time=1) for T in _LAGS},
    **{f"two lags {T}": plant(T, T, dead_time=1) for T in [0.01, *_LAGS[:-1]]},
    **{f"three lags {T}": plant(1, T, T) for T in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10)},
    **{f"{n} equal lags": plant(*[1] * n) for n in range(3, 9)},
    **{f"falling lags {a}": plant(1, a, a**2, a**3) for a in _TENTHS[:9]},
    **{f"integrator {L}": plant(1 - L, more=(1, 0), dead_time=L) for L in _DELAYS},
    **{f"slow lag {T}, {L}": plant(T, 1 - L, num=(T,), dead_time=L) for T in (1, 2, 5, 10) for L in _DELAYS},
    **{f"inverse {a}": plant(1, 1, 1, num=(-a, 1)) for a in _TENTHS},
    **{f"damped {T}": plant(1, more=(T**2, 1.4 * T, 1)) for T in _TENTHS[:10]},
}
OTHERS = {
    **{f"unstable {L}": plant(more=(1, -1), dead_time=L) for L in (0.05, 0.1, 0.2, 0.4)},
    "unstable with a lag": plant(0.1, more=(1, -1), dead_time=0.05),
    "double integrator": plant(more=(1, 0, 0), dead_time=0.1),
    **{f"ringing {z}": plant(more=(1, 2 * z, 1), dead_time=0.5) for z in (0.05, 0.1, 0.2)},
    "strong inverse": plant(1, 1, 1, num=(-2, 1)),
    "reverse": plant(10, 3, num=(-2,), dead_time=2),
    "reverse inverse": plant(1, 1, 1, num=(1, -1)),
    "reverse integrator": plant(num=(-0.01,), more=(1, 0), dead_time=5),
    "milliseconds": plant(0.01, 0.003, num=(2,), dead_time=0.002),
    "hours": plant(36_000, 10_800, num=(2,), dead_time=7200),
    "gain 1e-3": plant(10, 3, num=(1e-3,), dead_time=2),
    "gain 1e3": plant(10, 3, num=(1e3,), dead_time=2),
    "sampled": {"system": control.tf([0.1], [1, -0.9, 0, 0], 0.5)},
    "sampled delay": {"system": control.tf([0.5], [1, -0.5] + [0] * 20, 1)},
    "Tustin": {"system": control.c2d(control.tf([2], [30, 13, 1]), 1, "tustin"), "dead_time": 2},
}


def simc(kwargs: dict[str, Any], dt: float) -> tuple[float, float, float]:
    """Skogestad's PID (J. Process Control 13, 2003), with the half rule and τc = θ. A complex pole counts as a lag."""
    poles, zeros = np.roots(kwargs["den"]), np.roots(kwargs["num"])
    lags = sorted((1 / abs(pole) if pole else np.inf for pole in poles), reverse=True) + [0, 0]
    delay = kwargs["dead_time"] + lags[2] / 2 + sum(lags[3:]) + sum(1 / zeros.real) + dt / 2
    delay += 1.5 * dt if lags[1] else 0  # by which the derivative's difference and filter lag
    gain = kwargs["num"][-1] / np.trim_zeros(kwargs["den"], "b")[-1]
    kc = (1 if lags[0] == np.inf else lags[0]) / gain / (2 * delay)
    ti, td = min(lags[0], 8 * delay), lags[1] + lags[2] / 2
    return kc * (1 + td / ti), kc / ti, kc * td  # from the series form


def amigo(kwargs: dict[str, Any], dt: float) -> tuple[float, float, float]:
    """Åström and Hägglund's PID, from the steepest tangent of the step response and its time to 63%."""
    system, poles = control.tf(kwargs["num"], kwargs["den"]), np.roots(kwargs["den"])
    span = 8 * sum(1 / np.abs(poles[poles != 0])) or 1.0
    times, response = control.step_response(system, np.linspace(0, span, 20_000))
    slopes = np.gradient(response, times)
    steepest = slopes.argmax()
    apparent = max(0.0, times[steepest] - response[steepest] / slopes[steepest])
    delay = apparent + kwargs["dead_time"] + dt / 2
    if not poles.all():
        kc, ti, td = 0.45 / slopes[steepest] / delay, 8 * delay, delay / 2
    else:
        gain = float(system.dcgain())
        lag = times[np.argmax(response > 0.63 * gain)] - apparent
        kc, ti = (0.2 + 0.45 * lag / delay) / gain, delay * (0.4 * delay + 0.8 * lag) / (delay + 0.1 * lag)
        td = 0.5 * delay * lag / (0.3 * delay + lag)
    return kc, kc / ti, kc * td
