"""Mock devices. As on real ones, no seed repeats their noise, and an episode begins where the last has left them."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np


class MockRig(gym.Env[Any, Any]):
    """The observation is each loop's measured error. The cost is the absolute error, and a little for each move."""

    dt: float
    steps: int  # in an episode; a load arrives after 60% of them
    pause: int  # steps with the drive off before an episode
    set_points: tuple[float, ...]
    low, high, noise, move_cost = 0.0, 100.0, 0.1, 0.0
    watched: str  # the key of info
    limit: float  # of its interlock
    start: dict[str, Any]  # cautious gains

    def __init__(self, luck: int | None = None) -> None:
        """`luck` seeds the noise once, so that a benchmark can be repeated. `reset` never does."""
        loops = (len(self.set_points),)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, loops, np.float64)
        self.action_space = gym.spaces.Box(self.low, self.high, loops, np.float64)
        self.rng, self.resets, self.peak = np.random.default_rng(luck), 0, -math.inf
        self.make_safe()
        self.switch_on()

    def switch_on(self) -> None:
        raise NotImplementedError

    def advance(self, drive: list[float], loaded: bool) -> tuple[list[float], float]:
        """Return the true outputs one step later, and the watched value."""
        raise NotImplementedError

    def has_tripped(self, watched: float) -> bool:
        return False

    def make_safe(self) -> None:
        self.drive = [0.0] * len(self.set_points)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.make_safe()
        self.resets, self.time = self.resets + 1, 0
        for _ in range(self.pause):
            outputs, _ = self.advance(self.drive, loaded=False)
        return self.errors(outputs), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        before, self.drive, self.time = self.drive, [float(each) for each in action], self.time + 1
        outputs, watched = self.advance(self.drive, loaded=self.time > 0.6 * self.steps)
        errors, self.peak = self.errors(outputs), max(self.peak, watched)
        cost = sum(map(abs, errors.tolist())) + self.move_cost * math.dist(before, self.drive)
        if tripped := self.has_tripped(watched):
            cost += sum(self.set_points) * (self.steps - self.time)
        return errors, -cost, tripped, self.time >= self.steps, {self.watched: watched}

    def errors(self, outputs: list[float]) -> Any:
        pairs = zip(self.set_points, outputs, strict=True)
        return np.array([wanted - output + self.noise * self.rng.standard_normal() for wanted, output in pairs])


class Heater(MockRig):
    """An element warms a block, which also radiates. The room drifts, and the load is a fan."""

    dt, steps, pause, set_points, move_cost = 5.0, 120, 60, (50.0,), 0.05
    watched, limit, start = "temperature", 53.0, {"kp": 1.5, "ki": 0.005, "kd": 2.0}

    def switch_on(self) -> None:
        self.room = self.element = self.block = 21.0
        self.pipe = deque([0.0] * 2)

    def advance(self, drive: list[float], loaded: bool) -> tuple[list[float], float]:
        self.pipe.append(drive[0])
        self.room += 0.01 * (21 - self.room) + 0.05 * self.rng.standard_normal()
        self.element += (self.room + 0.8 * self.pipe.popleft() - self.element) / 5
        loss = (self.block - self.room) * (0.003 * (self.block - self.room) + 0.25 * loaded)
        self.block += (self.element - self.block - loss) / 28
        return [self.block], self.block


class Motor(MockRig):
    """The speed of a DC motor with friction. Its drive trips at 14 A, and the best gains without a limit trip it."""

    dt, steps, pause, set_points = 0.01, 150, 40, (100.0,)
    low, high, noise, move_cost = -24.0, 24.0, 0.4, 0.5
    watched, limit, start = "current", 12.0, {"kp": 0.02, "ki": 0.1, "kd": 0.0001}

    def switch_on(self) -> None:
        self.speed = self.current = self.volts = 0.0

    def advance(self, drive: list[float], loaded: bool) -> tuple[list[float], float]:
        self.current += 0.5 * (self.volts - 0.1 * self.speed - self.current)
        torque = self.current - 0.3 * math.tanh(self.speed / 5) - 3.0 * loaded + 0.1 * self.rng.standard_normal()
        self.speed, self.volts = self.speed + 0.5 * torque, drive[0]
        return [self.speed], abs(self.current)

    def has_tripped(self, watched: float) -> bool:
        return watched > 14


class Tanks(MockRig):
    """Two pumps fill two tanks that are joined by a pipe, and drain by the square root. The load is a leak."""

    dt, steps, pause, set_points = 2.0, 150, 25, (20.0, 15.0)
    high, noise, move_cost = 10.0, 0.05, 0.2
    watched, limit, start = "level", 22.0, {"kp": 0.3, "ki": 0.002, "kd": 0.1}

    def switch_on(self) -> None:
        self.levels, self.flows = [5.0, 5.0], [0.0, 0.0]

    def advance(self, drive: list[float], loaded: bool) -> tuple[list[float], float]:
        head = self.levels[0] - self.levels[1]
        across = 0.06 * head / (head**2 + 0.25) ** 0.25
        for tank, (inflow, outlet) in enumerate(((-across, 0.07), (across, 0.09 + 0.04 * loaded))):
            change = 0.11 * self.flows[tank] + inflow - outlet * math.sqrt(self.levels[tank])
            self.levels[tank] = max(0.0, self.levels[tank] + change + 0.005 * self.rng.standard_normal())
            self.flows[tank] += (drive[tank] - self.flows[tank]) / 3
        return self.levels, max(self.levels)


class Conveyor(MockRig):
    """A feeder whose material is weighed 90 steps later. The load is a change in the feed."""

    dt, steps, pause, set_points, noise, move_cost = 1.0, 900, 130, (40.0,), 0.3, 0.5
    watched, limit, start = "weight", 50.0, {"kp": 0.1, "ki": 0.002, "kd": 0.5}

    def switch_on(self) -> None:
        self.belt, self.weight = deque([0.0] * 90), 0.0

    def advance(self, drive: list[float], loaded: bool) -> tuple[list[float], float]:
        self.belt.append(drive[0] * (0.8 if loaded else 1.0) + 0.5 * self.rng.standard_normal())
        self.weight += (self.belt.popleft() - self.weight) / 30
        return [self.weight], self.weight


RIGS = {"heater": Heater, "motor drive": Motor, "coupled tanks": Tanks, "long dead time": Conveyor}
