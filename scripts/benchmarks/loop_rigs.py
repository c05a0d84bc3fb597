"""Mock devices whose true Ms is known: linear ones, and the kinds that a linear model does not describe."""

from __future__ import annotations

import math
from typing import Any

import control
import numpy as np
from mock_rigs import Conveyor, Heater, MockRig, Motor, Tanks
from scipy import optimize, signal

Z = np.exp(1j * np.geomspace(1e-4, np.pi, 4000))
LINEAR, RESONANT, CURVED, STICKY, HELD = "linear", "resonance", "curved gain", "stiction", "held reading"


class LoopRig(MockRig):
    """A valve, a linear plant with dead time and a load at its input, a curve, and a sensor."""

    kind = LINEAR
    num: list[float]
    den: list[float]
    delay, load, rest = 0, 0.0, 0.0  # in steps; at the input; the drive between episodes
    pause, watched = 1, "output"
    stiction, sensor_period = 0.0, 1

    def valve(self, position: float) -> float:
        return position

    def curve(self, output: float) -> float:
        return output

    def switch_on(self) -> None:
        self.A, self.B, self.C, _, _ = signal.cont2discrete(signal.tf2ss(self.num, self.den), self.dt)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.x, self.stem, self.pipe = np.zeros(len(self.A)), self.rest, [0.0] * self.delay
        self.clock, self.reading = int(self.rng.integers(self.sensor_period)), None
        return super().reset(seed=seed)

    def make_safe(self) -> None:
        self.drive = [self.rest]

    def advance(self, drive: list[float], loaded: bool) -> tuple[list[float], float]:
        if abs(gap := drive[0] - self.stem) > self.stiction:  # it slips most of the way
            self.stem = drive[0] - math.copysign(self.stiction / 6, gap)
        self.pipe.append(self.valve(self.stem) - self.valve(self.rest))
        self.x = self.A @ self.x + self.B[:, 0] * (self.pipe.pop(0) + self.load * loaded)
        output = self.curve(float(self.C[0] @ self.x))
        return [output], output

    def errors(self, outputs: list[float]) -> Any:
        self.clock += 1
        if self.reading is None or self.clock % self.sensor_period == 0:
            self.reading = super().errors(outputs)
        return self.reading.copy()

    def linearised(self) -> list[Any]:
        """At the set point, before the load and under it."""
        inner = optimize.brentq(lambda each: self.curve(each) - self.set_points[0], -1e3, 1e3)
        plant = control.ss(self.A, self.B, self.C, 0, self.dt) * control.tf(1, [1] + [0] * self.delay, self.dt)
        found = []
        for load in (0, self.load):
            flow = inner * self.den[-1] / self.num[-1] - load + self.valve(self.rest)
            position = optimize.brentq(lambda each, flow=flow: self.valve(each) - flow, self.low, self.high)
            found.append(plant * slope(self.valve, position) * slope(self.curve, inner))
        return found


def slope(function: Any, at: float) -> float:
    return (function(at + 1e-5) - function(at - 1e-5)) / 2e-5


def resonance(hertz: float, damping: float) -> list[float]:
    frequency = 2 * math.pi * hertz
    return [frequency**-2, 2 * damping / frequency, 1]


class Lags(LoopRig):
    dt, steps, set_points, noise, move_cost, limit = 1.0, 250, (40.0,), 0.2, 0.2, 52.0
    num, den, load, start = [1.0], np.poly([-0.25] * 4) * 256, -8.0, {"kp": 0.3, "ki": 0.02, "kd": 0.5}


class Level(LoopRig):
    """A tank with no outlet of its own."""

    dt, steps, set_points, noise, move_cost, limit, rest = 2.0, 220, (10.0,), 0.05, 0.03, 15.0, 50.0
    num, den, delay, load, start = [0.02], [6, 1, 0], 2, -8.0, {"kp": 1.0, "ki": 0.002, "kd": 1.0, "bias": 50}


class Boiler(LoopRig):
    """It first answers the wrong way."""

    dt, steps, set_points, noise, move_cost, limit = 1.0, 300, (30.0,), 0.15, 0.2, 40.0
    num, den, load, start = [-6.0, 1.0], [120, 23, 1], -6.0, {"kp": 0.3, "ki": 0.015, "kd": 0.3}


class Pressure(LoopRig):
    """Quick, and very noisy."""

    dt, steps, set_points, noise, move_cost, limit = 0.1, 200, (50.0,), 1.0, 0.2, 65.0
    num, den, delay, load, start = [1.5], [0.6, 1], 2, -8.0, {"kp": 0.1, "ki": 0.2, "kd": 0.003}


class Servo(LoopRig):
    """A position, with a shaft that rings at 35 Hz."""

    kind, dt, steps, set_points, noise, move_cost, limit = RESONANT, 0.002, 400, (0.5,), 0.002, 0.01, 0.8
    low, high, delay, load, start = -10.0, 10.0, 1, -0.5, {"kp": 0.5, "ki": 0.5, "kd": 0.03}
    num, den = [200.0], np.polymul([1, 5, 0], resonance(35, 0.02))


class Drive(LoopRig):
    """A speed, measured at the far end of a soft coupling."""

    kind, dt, steps, set_points, noise, move_cost, limit = RESONANT, 0.005, 300, (100.0,), 0.3, 0.1, 130.0
    low, high, delay, load, start = -60.0, 60.0, 1, -4.0, {"kp": 0.02, "ki": 0.15, "kd": 0.0001}
    num, den = [8.0], np.polymul([0.3, 1], resonance(14, 0.04))


class Neutraliser(LoopRig):
    """A pH, which is steepest at the set point."""

    kind, dt, steps, set_points, noise, move_cost, limit = CURVED, 1.0, 300, (2.7,), 0.02, 0.01, 5.0
    num, den, delay, load, start = [1.0], [60, 23, 1], 3, -4.0, {"kp": 2.0, "ki": 0.12, "kd": 1.0}

    def curve(self, output: float) -> float:
        return math.asinh((output - 40) / 5.4) + math.asinh(40 / 5.4)


class Valve(LoopRig):
    """An equal-percentage valve."""

    kind, dt, steps, set_points, noise, move_cost, limit = CURVED, 1.0, 250, (35.0,), 0.15, 0.1, 48.0
    num, den, delay, load, start = [1.0], [15, 1], 4, -10.0, {"kp": 0.5, "ki": 0.05, "kd": 0.1}

    def valve(self, position: float) -> float:
        return 100 * 30 ** (position / 100 - 1)


class StickyFlow(LoopRig):
    kind, dt, steps, set_points, noise, move_cost, limit, rest = STICKY, 1.0, 200, (12.0,), 0.15, 0.1, 22.0, 40.0
    num, den, delay, load, stiction = [1.2], [8, 1], 2, -5.0, 3.0
    start = {"kp": 0.3, "ki": 0.03, "kd": 0.01, "bias": 40}


class StickyLevel(Level):
    kind, steps, stiction = STICKY, 350, 2.5


class Room(LoopRig):
    """Its wireless thermometer reports at every tenth step."""

    kind, dt, steps, set_points, noise, move_cost, limit = HELD, 60.0, 220, (2.0,), 0.02, 0.002, 4.0
    num, den, load, sensor_period = [0.06], [720_000, 1980, 1], -12.0, 10
    start = {"kp": 15, "ki": 0.005, "kd": 100}


class Analyser(LoopRig):
    """A composition, from a sample at every fourth step."""

    kind, dt, steps, set_points, noise, move_cost, limit = HELD, 1.0, 300, (20.0,), 0.1, 0.05, 27.0
    num, den, delay, load, sensor_period = [0.5], [100, 25, 1], 4, -8.0, 4
    start = {"kp": 0.6, "ki": 0.03, "kd": 0.3}


def heater(rig: Heater) -> list[Any]:
    z, rise = control.tf([1, 0], 1, rig.dt), rig.set_points[0] - 21
    element = 0.16 / z**2 / (z - 0.8)
    return [element / 28 * z / (z - 1 + (1 + 0.006 * rise + fan) / 28) for fan in (0, 0.25)]


def motor(rig: Motor) -> list[Any]:
    """Its states are the current, the speed and the volts."""
    return [control.ss([[0.5, -0.05, 0.5], [0.25, 0.975, 0.25], [0, 0, 0]], [[0], [0], [1]], [[0, 1, 0]], 0, rig.dt)]


def tanks(rig: Tanks) -> list[Any]:
    across = slope(lambda head: 0.06 * head / (head**2 + 0.25) ** 0.25, rig.set_points[0] - rig.set_points[1])
    found = []
    for outlets in ((0.07, 0.09), (0.07, 0.13)):
        levels = np.eye(2) - np.diag(outlets / (2 * np.sqrt(rig.set_points))) + across * np.array([[-1, 1], [1, -1]])
        states = np.block([[levels, 0.11 * np.eye(2)], [np.zeros((2, 2)), np.eye(2) * 2 / 3]])
        found.append(control.ss(states, np.eye(4)[:, 2:] / 3, np.eye(4)[:2], np.zeros((2, 2)), rig.dt))
    return found


def conveyor(rig: Conveyor) -> list[Any]:
    return [control.tf(feed / 30, [1, -29 / 30] + [0] * 90, rig.dt) for feed in (1.0, 0.8)]


LINEARISED = {Heater: heater, Motor: motor, Tanks: tanks, Conveyor: conveyor}


def true_peak(rig: Any, gains: dict[str, Any]) -> float:
    """Ms by python-control, without any stiction; infinite if the loop is unstable."""
    z = control.tf([1, 0], 1, rig.dt)
    terms = zip(*(np.atleast_1d(gains[name]) for name in ("kp", "ki", "kd")), strict=True)
    laws = [kp + ki * rig.dt * z / (z - 1) + kd / rig.dt * (z - 1) / (2 * z - 1) for kp, ki, kd in terms]
    law = control.append(*map(control.ss, laws))
    peaks = []
    for plant in LINEARISED.get(type(rig), LoopRig.linearised)(rig):
        loop = at_the_sensors_rate(law * control.ss(plant), getattr(rig, "sensor_period", 1))
        sensitivity = control.feedback(control.ss([], [], [], np.eye(len(laws)), loop.dt), loop)
        if np.abs(sensitivity.poles()).max() >= 1:
            return math.inf
        # Solved directly: python-control's faster way loses all digits on the servo's badly scaled states.
        states = np.linalg.solve(Z[:, None, None] * np.eye(loop.nstates) - sensitivity.A, sensitivity.B[None])
        peaks.append(np.abs(np.einsum("fii->fi", sensitivity.C @ states + sensitivity.D)).max())
    return float(max(peaks))


def at_the_sensors_rate(loop: Any, period: int) -> Any:
    """The loop from one reading, which is held for so many steps, to the next."""
    powers = [np.linalg.matrix_power(loop.A, step) for step in range(period + 1)]
    return control.ss(powers[-1], sum(powers[:-1]) @ loop.B, loop.C, loop.D, loop.dt * period)


RIGS: dict[str, Any] = {
    "four lags": Lags,
    "level": Level,
    "boiler": Boiler,
    "noisy pressure": Pressure,
    "long dead time": Conveyor,
    "motor drive": Motor,
    "heater": Heater,
    "coupled tanks": Tanks,
    "servo": Servo,
    "soft coupling": Drive,
    "pH": Neutraliser,
    "equal-percentage valve": Valve,
    "sticky flow": StickyFlow,
    "sticky level": StickyLevel,
    "room": Room,
    "analyser": Analyser,
}
