"""A co-simulation FMU, from Simulink or Modelica, as a plant. An FMU is native code: load only those that you trust."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sa_envs.checks import require_positive
from sa_envs.cosimulation import CoSimulation, attribute, entry_names
from sa_envs.step_tests import StepTests
from sa_envs.tracking import Array, Tracking

_USUAL_STEPS = 500  # where neither the user nor the model gives a step size
_TEST_STEP = 0.1  # of an input's range, in the step test that sizes the load
_OUR_NAMES = {
    name
    for plant in (Tracking, StepTests)
    for name, parameter in inspect.signature(plant).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
}


class FMU(Tracking):
    """This plant is an FMU of FMI 2 or 3.

    `inputs` and `outputs` name its variables, and are by default all that it declares as such. An array has one entry
    for each element.

    `parameters` holds start values by name. `more` holds the arguments of `Tracking`, and further start values,
    so that a variant can change one alone. If the model ends the simulation, the episode terminates.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        inputs: str | Sequence[str] | None = None,
        outputs: str | Sequence[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        dt: float | None = None,
        duration: float | None = None,
        **more: Any,
    ) -> None:
        own = {name: more.pop(name) for name in list(more) if name not in _OUR_NAMES}
        self._model = model = CoSimulation(path, inputs, outputs, {**(parameters or {}), **own})
        for name in (more.keys() & model.settable) - (parameters or {}).keys():
            raise ValueError(
                f"{name} is both a parameter of the FMU and an argument of this environment. Give the FMU's in "
                f"parameters, as in parameters={{{name!r}: ...}}; then {name} beside it is the environment's."
            )
        duration = model.usual_duration if duration is None else duration
        if duration is None:
            raise ValueError("The FMU does not say how long to run. Give duration.")
        require_positive(duration=duration)
        if "limit" not in more:  # the model's own bounds
            more.setdefault("low", attribute(model.inputs, "min", -math.inf))
            more.setdefault("high", attribute(model.inputs, "max", math.inf))
        super().__init__(
            entry_names(model.inputs), entry_names(model.outputs), self._period(dt, duration), duration, **more
        )

    def _period(self, dt: float | None, duration: float) -> float:
        """Return the sampling period, which is a multiple of the model's own step if that is fixed."""
        wanted, fixed = self._model.usual_step or duration / _USUAL_STEPS if dt is None else dt, self._model.fixed_step
        require_positive(dt=wanted)
        if not fixed:
            return wanted
        nearest = float(f"{max(1, round(wanted / fixed)) * fixed:.12g}")
        if dt is not None and not math.isclose(dt, nearest):
            raise ValueError(f"The FMU moves in steps of {fixed:g}, so dt must be a multiple, such as {nearest:g}.")
        return nearest

    def start(self) -> list[float]:
        return self._model.start()

    def advance(self, inputs: list[float]) -> list[float]:
        outputs, self.has_stopped = self._model.step(inputs, self.dt)
        return outputs

    def close(self) -> None:
        self._model.close()


class FMUV1(FMU, StepTests):
    """This FMU gets a set-point step and a load step. See `StepTests`.

    To choose the load or to price chatter, its first reset simulates it once at rest and once for each input.
    """

    _is_fitted = False

    def start(self) -> list[float]:
        if not self._is_fitted and (self._chooses_load or self._is_noisy):
            self._fit_by_step_test()
        self._is_fitted = True
        return super().start()

    def _fit_by_step_test(self) -> None:
        low, high = self.action_space.low, self.action_space.high
        rest = np.clip(0.0, low, high)
        sizes = np.where(
            np.isfinite(high - low), _TEST_STEP * (high - low), attribute(self._model.inputs, "nominal", 1)
        )
        sizes = np.where(high - rest >= rest - low, sizes, -sizes)
        at_rest, steady, typical, errors = self._response(rest), [], [], []
        for index, step in enumerate(np.diag(sizes)):
            stepped = self._response(rest + step)
            changes = stepped[: len(at_rest)] - at_rest[: len(stepped)]
            output = index if changes.shape[1] == len(sizes) else int(np.abs(changes).max(axis=0).argmax())
            gain = max(changes[:, output].tolist(), key=abs) / sizes[index] or 1.0
            errors.append(abs(self._targets[output] - at_rest[0, output]) or 1.0)
            typical.append(errors[-1] / abs(gain))
            steady.append(rest[index] + (self._targets[output] - at_rest[-1, output]) / gain)
        self.fit_to_inputs(np.array(typical), np.array(steady), np.array(errors))

    def _response(self, inputs: Array) -> Array:
        """Return the outputs under constant inputs, over the time of one response."""
        outputs, has_stopped = [self._model.start()], False
        while not has_stopped and len(outputs) <= self._steps_in_all // 2:
            latest, has_stopped = self._model.step(inputs.tolist(), self.dt)
            outputs.append(latest)
        return np.array(outputs)
