"""A plant whose outputs should follow set points: the part that `SA/Plant-v0` and `SA/FMU-v0` share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sa_envs.checks import one_each, require_non_negative, require_positive
from sa_envs.metrics import StepMetrics

Array = NDArray[np.float64]

_MOST_STEPS = 10**7


class Tracking(gym.Env[Array, Array]):
    """The observation holds every error, then every measurement, then every set point.

    The reward is −(Σ|true error|·dt + move_cost·Σ(Δu)²). `info` has `overshoot`, `settling_time` and `peak_effort` at
    each step and `steady_error` at the last: the worst of all the outputs, and with several also as `overshoot[0]`.
    """

    def __init__(
        self,
        inputs: Sequence[str],
        outputs: Sequence[str],
        dt: float,
        duration: float,
        *,
        set_point: ArrayLike = 1.0,
        set_point_time: ArrayLike = 0.0,
        load: ArrayLike = 0.0,
        load_time: float | None = None,
        limit: ArrayLike = math.inf,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        sensor_noise: ArrayLike = 0.0,
        process_noise: ArrayLike = 0.0,
        move_cost: float = 0.0,
    ) -> None:
        require_positive(dt=dt, duration=duration)
        require_non_negative(move_cost=move_cost, load_time=load_time or 0)
        self.dt, self.duration, self.move_cost = float(dt), float(duration), move_cost
        self._steps_in_all = round(duration / dt)
        if not 1 <= self._steps_in_all <= _MOST_STEPS:
            raise ValueError(f"duration / dt must be from 1 to {_MOST_STEPS:,} steps, not {duration / dt:.3g}.")
        self._targets = one_each("set_point", set_point, len(outputs))
        self._target_steps = np.rint(one_each("set_point_time", set_point_time, len(outputs), least=0) / dt)
        self._load = one_each("load", load, len(inputs))
        self._load_step = round((duration / 2 if load_time is None else load_time) / dt) if self._load.any() else None
        self._sensor_noise = one_each("sensor_noise", sensor_noise, len(outputs), least=0)
        self._process_noise = one_each("process_noise", process_noise, len(inputs), least=0)
        self._is_noisy = bool(self._sensor_noise.any() or self._process_noise.any())
        self._event_steps = {*self._target_steps.tolist(), self._load_step}
        reach = one_each("limit", limit, len(inputs), least=0, infinite=True)
        self._low = -reach if low is None else one_each("low", low, len(inputs), infinite=True)
        self._high = reach if high is None else one_each("high", high, len(inputs), infinite=True)
        if not (self._low < self._high).all():
            raise ValueError("Each input's low must be below its high, and its limit above zero.")
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (3 * len(outputs),), np.float64)
        self.action_space = gym.spaces.Box(self._low, self._high, dtype=np.float64)
        numbers = [""] if len(outputs) == 1 else [f" {index}" for index in range(len(outputs))]
        self.metadata = {
            "render_modes": [],
            "policy": "pid" if len(inputs) == len(outputs) else "linear",
            "observation_names": [kind + each for kind in ("error", "measurement", "set point") for each in numbers],
            "action_names": list(inputs),
            "max_episode_steps": self._steps_in_all,
            "chosen_kwargs": {"dt": self.dt, "duration": self.duration},
        }

    def start(self) -> Array:
        """Put the plant at its first state, and give its outputs."""
        raise NotImplementedError

    def advance(self, inputs: Array) -> Array:
        """Hold the inputs for one `dt`, and give the outputs."""
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._outputs = self.start()
        self._set_points = self._outputs.copy()  # until each one's step
        self._metrics = [StepMetrics(self.dt) for _ in self._outputs]
        self._steps, self._peak_effort = 0, 0.0
        self._applied = self._acting_load = np.zeros(len(self._load))
        self._events()
        return self._observe(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        applied = np.minimum(np.maximum(np.ravel(action), self._low), self._high)
        move, self._applied = applied - self._applied, applied
        inputs = applied + self._acting_load
        if self._is_noisy:
            inputs += self._process_noise * self.np_random.standard_normal(len(inputs))
        self._outputs = self.advance(inputs)
        errors = (self._set_points - self._outputs).tolist()
        self._steps += 1
        self._peak_effort = max(self._peak_effort, *map(abs, applied.tolist()))
        for metrics, error in zip(self._metrics, errors, strict=True):
            metrics.record(error)
        cost = sum(map(abs, errors)) * self.dt + self.move_cost * float(move @ move)
        is_last = self._steps >= self._steps_in_all
        info = self._info(errors if is_last else None)
        if self._steps in self._event_steps:
            self._events()
        return self._observe(), -cost, False, is_last, info

    def _events(self) -> None:
        """Move the set points and loads that are due. A step response lasts until the load arrives."""
        if self._steps == self._load_step:
            self._acting_load = self._load
            for metrics in self._metrics:
                metrics.begin(0.0)
        for index in np.flatnonzero(self._target_steps == self._steps):
            self._metrics[index].begin(float(self._targets[index] - self._set_points[index]))
            self._set_points[index] = self._targets[index]

    def _info(self, last_errors: list[float] | None) -> dict[str, Any]:
        by_output = {
            "overshoot": [each.overshoot for each in self._metrics],
            "settling_time": [each.settling_time for each in self._metrics],
        }
        if last_errors is not None:
            by_output["steady_error"] = [abs(error) for error in last_errors]
        info = {name: max(values) for name, values in by_output.items()}
        if len(self._metrics) > 1:
            info |= {f"{name}[{k}]": value for name, values in by_output.items() for k, value in enumerate(values)}
        return info | {"peak_effort": self._peak_effort}

    def _observe(self) -> Array:
        measured = self._outputs
        if self._is_noisy:
            measured = measured + self._sensor_noise * self.np_random.standard_normal(len(measured))
        return np.concatenate([self._set_points - measured, measured, self._set_points])
