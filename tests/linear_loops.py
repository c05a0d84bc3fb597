"""Plants and laws as python-control sees them, to check margins against."""

import control
import numpy as np

import sa_control as sa

DT = 0.25
FOUR_LAGS = {"num": [1], "den": [1, 4, 6, 4, 1], "dt": DT}
WOOD_BERRY = {
    "num": [[[12.8], [-18.9]], [[6.6], [-19.4]]],
    "den": [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]],
    "dead_time": [[1, 3], [7, 3]],
    "dt": 0.5,
    "duration": 400,
}


def sampled(num, den, dead_time=0, dt=DT, **_):
    return control.c2d(control.tf(num, den), dt) * control.tf([1], [1] + [0] * round(dead_time / dt), dt)


def law(kp, ki, kd, dt=DT):
    z = control.tf([1, 0], [1], dt)
    return kp + ki * dt * z / (z - 1) + kd * (z - 1) / (2 * dt * (z - 0.5))


def expected(loop, dt=DT):
    """Ms and the gain, phase and delay margins, from a function that gives L at some values of z."""
    frequencies = np.geomspace(1e-3, 0.999 * np.pi / dt, 3000)
    response = loop(np.exp(1j * frequencies * dt))
    gain, phase, distance, _, crossover, _ = control.stability_margins(control.frd(response, frequencies))
    return 1 / distance, gain, phase, np.radians(phase) / crossover


def gains(kp, ki, kd):
    return {"kp": kp, "ki": ki, "kd": kd}


def lead_and_integral(gain, rate):
    state = {"sum": 0.0, "last": 0.0}

    def act(seen):
        state["sum"] += rate * seen[0]
        output, state["last"] = gain * (2 * seen[0] - state["last"]) + state["sum"], seen[0]
        return [output]

    return act


OWN_LAW = sa.Controller(lead_and_integral, gain=sa.Parameter(0.5, log=True), rate=sa.Parameter(0.05, log=True))


def own_law(gain, rate):
    z = control.tf([1, 0], [1], DT)
    return gain * (2 - 1 / z) + rate * z / (z - 1)


def oven_margins(gains, gain=0.6, dt=10.0):
    """Those of a PID on `devices.Oven`."""
    z = control.tf([1, 0], [1], dt)
    return expected(law(**gains, dt=dt) * gain * 0.4 / (z - 0.6) * z / 8 / (z - 7 / 8), dt)
