"""The process engineer's standard plant: a first-order lag with dead time."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from sa_envs.checks import require_non_negative, require_positive, warn_of_rendering
from sa_envs.metrics import StepMetrics

Array = NDArray[np.float64]

_EVENT_STEPS = 75


class Process(gym.Env[Array, Array]):
    """lag·ẏ = −y + gain·(u + load), with u limited and late by `dead_time`.

    Set-point steps and load steps alternate every 75 steps. The observation is (error, measurement, set point), and
    the reward −(|true error|·dt + move_cost·(Δu)²). `info` has the worst `overshoot`, `settling_time` and
    `peak_effort` so far, and `steady_error` just before each change.
    """

    metadata = {"render_modes": [], "policy": "pid", "observation_names": ["error", "measurement", "set point"]}

    def __init__(
        self,
        gain: float = 2.0,
        lag: float = 10.0,
        dead_time: float = 2.0,
        dt: float = 0.5,
        limit: float = 2.0,
        move_cost: float = 0.1,
        process_noise: float = 0.002,
        sensor_noise: float = 0.01,
        render_mode: str | None = None,
    ) -> None:
        warn_of_rendering(render_mode)
        require_positive(gain=gain, lag=lag, dt=dt, limit=limit)
        require_non_negative(dead_time=dead_time, move_cost=move_cost)
        require_non_negative(process_noise=process_noise, sensor_noise=sensor_noise)
        self.gain, self.lag, self.dead_time, self.dt, self.limit = gain, lag, dead_time, dt, limit
        self.move_cost, self.process_noise, self.sensor_noise = move_cost, process_noise, sensor_noise
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)
        self.action_space = gym.spaces.Box(-limit, limit, (1,), np.float64)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._pipe = deque([0.0] * round(self.dead_time / self.dt))
        self._output = self._input = self._load = 0.0
        self._steps, self._set_point = 0, self._event()
        self._metrics, self._peak_effort = StepMetrics(self.dt), 0.0
        self._metrics.begin(self._set_point)
        return self._observe(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        applied = min(self.limit, max(-self.limit, float(action[0])))
        move, self._input = applied - self._input, applied
        self._pipe.append(applied)
        settled = self.gain * (self._pipe.popleft() + self._load)
        self._output = settled + (self._output - settled) * math.exp(-self.dt / self.lag)
        self._output += self.process_noise * self.np_random.standard_normal()
        error, metrics = self._set_point - self._output, self._metrics
        cost = abs(error) * self.dt + self.move_cost * move**2
        metrics.record(error)
        self._steps, self._peak_effort = self._steps + 1, max(self._peak_effort, abs(applied))
        info = {
            "overshoot": metrics.overshoot,
            "settling_time": metrics.settling_time,
            "peak_effort": self._peak_effort,
        }
        if self._steps % _EVENT_STEPS == 0:
            info["steady_error"] = abs(error)
        if self._steps % (2 * _EVENT_STEPS) == 0:
            change = -math.copysign(self._event(), self._set_point)
            self._set_point += change
            metrics.begin(change)
        elif self._steps % _EVENT_STEPS == 0:
            self._load -= math.copysign(self._event() / self.gain, self._load or self._event())
            metrics.begin(0.0)
        return self._observe(), -cost, False, False, info

    def _event(self) -> float:
        return float(self.np_random.uniform(0.5, 1.0) * self.np_random.choice([-1, 1]))

    def _observe(self) -> Array:
        measured = self._output + self.sensor_noise * self.np_random.standard_normal()
        return np.array([self._set_point - measured, measured, self._set_point])
