"""A plant whose outputs should follow set points: the part that `SA/Plant` and `SA/FMU` share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import add, mul, sub
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sa_envs.checks import one_each, require_non_negative, require_positive, warn_of_rendering
from sa_envs.metrics import StepMetrics

Array = NDArray[np.float64]

_MOST_STEPS = 10**7


class Tracking(gym.Env[Array, Array]):
    """The observation holds every error, then every measurement, then every set point.

    The reward is −(Σ|true error|·dt + move_cost·Σ(Δu)²). `info` has `overshoot`, `settling_time` and `peak_effort` at
    each step and `steady_error` at the last: the worst of all the outputs, and with several also as `overshoot[0]`.
    """

    metrics_type = StepMetrics
    action_space: Any  # a Box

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
        render_mode: str | None = None,
    ) -> None:
        warn_of_rendering(render_mode)
        require_positive(dt=dt, duration=duration)
        require_non_negative(move_cost=move_cost, load_time=load_time or 0)
        self.dt, self.duration, self.move_cost = float(dt), float(duration), move_cost
        self._steps_in_all = round(duration / dt)
        if not 1 <= self._steps_in_all <= _MOST_STEPS:
            raise ValueError(f"duration / dt must be from 1 to {_MOST_STEPS:,} steps, not {duration / dt:.3g}.")
        self._targets = one_each("set_point", set_point, len(outputs)).tolist()
        self._target_steps = np.rint(one_each("set_point_time", set_point_time, len(outputs), least=0) / dt)
        self._load = one_each("load", load, len(inputs)).tolist()
        self._load_step = round((duration / 2 if load_time is None else load_time) / dt) if any(self._load) else None
        self._rest_inputs = [0.0] * len(inputs)  # which have acted until the reset
        self._sensor_noise = one_each("sensor_noise", sensor_noise, len(outputs), least=0)
        self._process_noise = one_each("process_noise", process_noise, len(inputs), least=0)
        self._is_noisy = bool(self._sensor_noise.any() or self._process_noise.any())
        self._event_steps = {*self._target_steps.tolist(), self._load_step}
        self._last_steps = {self._steps_in_all}  # of the responses
        reach = one_each("limit", limit, len(inputs), least=0, infinite=True)
        lowest = -reach if low is None else one_each("low", low, len(inputs), infinite=True)
        highest = reach if high is None else one_each("high", high, len(inputs), infinite=True)
        if not (lowest < highest).all():
            raise ValueError("Each input's low must be below its high, and its limit above zero.")
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (3 * len(outputs),), np.float64)
        self.action_space = gym.spaces.Box(lowest, highest, dtype=np.float64)
        self._low, self._high = lowest.tolist(), highest.tolist()
        numbers = [""] if len(outputs) == 1 else [f" {index}" for index in range(len(outputs))]
        self.metadata = {
            "render_modes": [],
            "policy": "pid" if len(inputs) == len(outputs) else "linear",
            "observation_names": [kind + each for kind in ("error", "measurement", "set point") for each in numbers],
            "action_names": list(inputs),
            "max_episode_steps": self._steps_in_all,
            "chosen_kwargs": {"dt": self.dt, "duration": self.duration},
        }

    def start(self) -> list[float]:
        """Put the plant at its first state, and give its outputs."""
        raise NotImplementedError

    def advance(self, inputs: list[float]) -> list[float]:
        """Hold the inputs for one `dt`, and give the outputs. Set `has_stopped` if the plant cannot go on."""
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.has_stopped = False
        self._outputs = self.start()
        self._first_outputs, self._set_points = self._outputs, self._outputs.copy()  # until each one's step
        self._metrics = [self.metrics_type(self.dt) for _ in self._outputs]
        self._steps, self._peak_effort = 0, 0.0
        self._applied, self._acting_load = self._rest_inputs, [0.0] * len(self._load)
        self._events()
        return self._observe(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        # Lists of a few numbers are several times quicker than arrays.
        applied = list(map(min, map(max, np.asarray(action, dtype=float).ravel().tolist(), self._low), self._high))
        if len(applied) != len(self._low):
            raise ValueError(f"The action must have {len(self._low)} entries, not {len(applied)}.")
        moves, self._applied = list(map(sub, applied, self._applied)), applied
        inputs = list(map(add, applied, self._acting_load))
        self._outputs = self.advance(self._with_noise(inputs, self._process_noise) if self._is_noisy else inputs)
        errors = list(map(sub, self._set_points, self._outputs))
        cost = sum(map(abs, errors)) * self.dt + self._cost_of_moves(moves)
        self._steps += 1
        self._peak_effort = max(self._peak_effort, *map(abs, applied))
        for metrics, error in zip(self._metrics, errors, strict=True):
            metrics.record(error)
        is_last = self._steps >= self._steps_in_all
        info = self._info(errors if self.has_stopped or self._steps in self._last_steps else None)
        if self.has_stopped:
            cost += self._cost_of_stopping(errors)
        if self._steps in self._event_steps:
            self._events()
        return self._observe(), -cost, self.has_stopped, is_last, info

    def _cost_of_moves(self, moves: list[float]) -> float:
        return self.move_cost * sum(map(mul, moves, moves)) if self.move_cost else 0.0

    def _cost_of_stopping(self, errors: list[float]) -> float:
        """Return the cost of the time that is left, at an error of at least the step, so that a trip never pays."""
        steps = map(sub, self._targets, self._first_outputs)
        return sum(map(max, map(abs, errors), map(abs, steps))) * self.dt * (self._steps_in_all - self._steps)

    def _events(self) -> None:
        """Move the set points and loads that are due. A step response lasts until the load arrives."""
        if self._steps == self._load_step:
            self._acting_load = self._load
            for metrics in self._metrics:
                metrics.begin(0.0)
        for index in np.flatnonzero(self._target_steps == self._steps).tolist():
            self._metrics[index].begin(self._targets[index] - self._set_points[index])
            self._set_points[index] = self._targets[index]

    def _info(self, last_errors: list[float] | None) -> dict[str, Any]:
        """Return the metrics. `last_errors` are given where a response ends."""
        for metrics in self._metrics if last_errors is not None else ():
            metrics.end()
        each = [{"overshoot": own.overshoot, "settling_time": own.settling_time} for own in self._metrics]
        for own, error in zip(each, last_errors, strict=True) if last_errors is not None else ():
            own["steady_error"] = abs(error)
        info = each[0]
        if len(each) > 1:
            info = {name: float(np.max([own[name] for own in each])) for name in each[0]}
            info |= {f"{name}[{index}]": own[name] for name in each[0] for index, own in enumerate(each)}
        info["peak_effort"] = self._peak_effort
        return info

    def _with_noise(self, values: list[float], sizes: Array) -> list[float]:
        return list(map(add, values, (sizes * self.np_random.standard_normal(len(sizes))).tolist()))

    def _observe(self) -> Array:
        measured = self._with_noise(self._outputs, self._sensor_noise) if self._is_noisy else self._outputs
        return np.array([*map(sub, self._set_points, measured), *measured, *self._set_points])
