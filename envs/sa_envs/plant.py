"""A linear plant from a transfer function, state-space matrices or a python-control system."""

from __future__ import annotations

from operator import add, mul, sub
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sa_envs import timing
from sa_envs.checks import one_each, require_positive
from sa_envs.linear_systems import LinearSystem, whole_steps
from sa_envs.step_tests import StepTests
from sa_envs.tracking import Tracking

_SLOW = 1e-3  # radians in an episode: as good as steady, but an integrator's gain is still finite


class Plant(Tracking):
    """This linear plant starts at rest. `gain` multiplies its inputs, and `more` holds the arguments of `Tracking`."""

    def __init__(
        self,
        num: Any = None,
        den: Any = None,
        dead_time: ArrayLike = 0.0,
        *,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        system: Any = None,
        gain: ArrayLike = 1.0,
        dt: float | None = None,
        duration: float | None = None,
        **more: Any,
    ) -> None:
        arguments = {"num": num, "den": den, "A": A, "B": B, "C": C, "D": D, "system": system}
        given = {name for name, value in arguments.items() if value is not None}
        if given == {"num", "den"}:
            model = LinearSystem.from_transfer(num, den, dead_time)
        elif given - {"C", "D"} == {"A", "B"}:
            model = LinearSystem.from_matrices(A, B, C, D, dead_time)
        elif given == {"system"}:
            model = LinearSystem.from_control(system, dead_time, dt)
        else:
            raise ValueError("Give the plant in one form: num and den, or A and B (with C and D), or system.")
        inputs, outputs = max(model.sources) + 1, len(model.C)
        self._model, self._gain = model, one_each("gain", gain, inputs).tolist()
        dt, duration = self._timing(dt, duration, more)
        names = ["input"] if inputs == 1 else [f"input {index}" for index in range(inputs)]
        super().__init__(names, [""] * outputs, dt, duration, **more)
        self._step_matrix, self._taps = model.sampled(dt)

    def _timing(self, dt: float | None, duration: float | None, more: dict[str, Any]) -> tuple[float, float]:
        """Return the sampling period and the duration, and choose those that are not given."""
        usual_dt, settled = self._model.timing()
        dt = usual_dt if dt is None else dt
        require_positive(dt=dt)
        if duration is None:  # the last event needs as long to settle as the first
            last_event = float(np.max(more.get("set_point_time", 0.0)))
            if np.any(more.get("load", 0.0)):
                last_event = max(last_event, more.get("load_time") or last_event + settled)
            duration = last_event + settled
        return dt, duration

    def start(self) -> list[float]:
        self._state = [0.0] * len(self._model.A)
        self._past = [[0.0] * len(self._gain)] * (max(steps for _, steps in self._taps) + 1)  # a ring of the inputs
        self._newest = 0
        return [0.0] * len(self._model.C)

    def advance(self, inputs: list[float]) -> list[float]:
        past, states = self._past, len(self._state)
        newest = self._newest = (self._newest + 1) % len(past)
        past[newest] = list(map(mul, self._gain, inputs))
        acting = [past[newest - steps][source] for source, steps in self._taps]  # below zero counts from the end
        values = self._step_matrix.dot(self._state + acting).tolist()
        self._state = values[:states]
        return values[states:]


class PlantV1(Plant, StepTests):
    """This linear plant gets a set-point step and a load step, each with time to settle. See `StepTests`.

    It rests at `operating_output` under `operating_input`. Set points and the actuator's limits are in the same units.
    """

    def __init__(
        self, *args: Any, operating_input: ArrayLike = 0.0, operating_output: ArrayLike = 0.0, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self._rest_inputs = one_each("operating_input", operating_input, len(self._gain)).tolist()
        self._rest_outputs = one_each("operating_output", operating_output, len(self._model.C)).tolist()
        if "set_point" not in kwargs:
            self._targets = list(map(add, self._targets, self._rest_outputs))
        found, targets = timing.crossovers(self._model, self.dt), np.subtract(self._targets, self._rest_outputs)
        errors, gain = np.abs(targets[found.outputs]), np.array(self._gain)
        errors[errors == 0] = 1.0
        slow = _SLOW / self.duration
        steady_gains = self._model.transfer(np.array([1j * slow]))[0] @ np.eye(len(gain))[self._model.sources]
        steady = np.linalg.lstsq(steady_gains * gain, targets)[0].real + self._rest_inputs
        effect = found.gains * np.abs(gain)
        self.fit_to_inputs(errors / np.where(effect > 0, effect, 1.0), steady, errors)
        self.metadata["chosen_kwargs"]["load"] = self._load

    def start(self) -> list[float]:
        return list(map(add, super().start(), self._rest_outputs))

    def advance(self, inputs: list[float]) -> list[float]:
        return list(map(add, super().advance(list(map(sub, inputs, self._rest_inputs))), self._rest_outputs))

    def _timing(self, dt: float | None, duration: float | None, more: dict[str, Any]) -> tuple[float, float]:
        dt = timing.sampling_period(self._model) if dt is None else dt
        require_positive(dt=dt)
        if duration is None:
            times = one_each("set_point_time", more.get("set_point_time", 0.0), len(self._model.C), least=0)
            settled, last_event = timing.settling_time(self._model, dt), max(dt, float(times.max()))
            if more.get("load") is None or np.any(more["load"]):
                last_event = max(last_event, more.get("load_time") or last_event + settled)
            duration = whole_steps(last_event + settled, dt)
        return dt, duration
