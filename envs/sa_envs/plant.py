"""A linear plant from a transfer function, state-space matrices or a python-control system."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sa_envs.checks import one_each, require_positive
from sa_envs.linear_systems import LinearSystem
from sa_envs.tracking import Array, Tracking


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
            model = LinearSystem.from_control(system, dead_time)
        else:
            raise ValueError("Give the plant in one form: num and den, or A and B (with C and D), or system.")
        usual_dt, settled = model.timing()
        dt = usual_dt if dt is None else dt
        require_positive(dt=dt)
        if duration is None:  # the last event needs as long to settle as the first
            last_event = float(np.max(more.get("set_point_time", 0.0)))
            if np.any(more.get("load", 0.0)):
                last_event = max(last_event, more.get("load_time") or last_event + settled)
            duration = last_event + settled
        inputs, outputs = max(model.sources) + 1, len(model.C)
        names = ["input"] if inputs == 1 else [f"input {index}" for index in range(inputs)]
        super().__init__(names, [""] * outputs, dt, duration, **more)
        self._model, self._gain = model, one_each("gain", gain, inputs)
        self._transition, self._newer, self._older, self._lags = model.sampled(dt)
        self._sources = np.array(model.sources)

    def start(self) -> Array:
        self._state = np.zeros(len(self._transition))
        self._past = np.zeros((self._lags.max() + 2, len(self._gain)))  # a ring of the recent inputs
        self._newest = 0
        return np.zeros(len(self._model.C))

    def advance(self, inputs: Array) -> Array:
        self._newest = (self._newest + 1) % len(self._past)
        self._past[self._newest] = self._gain * inputs
        rows = self._newest - self._lags  # a negative one counts from the ring's end
        newer, older = self._past[rows, self._sources], self._past[rows - 1, self._sources]
        self._state = self._transition @ self._state + self._newer @ newer + self._older @ older
        return self._model.C @ self._state + self._model.D @ newer
