"""A co-simulation FMU, from Simulink or Modelica, as a plant. An FMU is native code: load only those that you trust."""

from __future__ import annotations

import os
import shutil
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sa_envs.tracking import Array, Tracking

_USUAL_STEPS = 500  # where neither the user nor the model gives a step size
_FMI_2_TYPES = {
    "Real": "Real",
    "Integer": "Integer",
    "Enumeration": "Integer",
    "Boolean": "Boolean",
    "String": "String",
}


class FMU(Tracking):
    """This plant is an FMU of FMI 2 or 3.

    `inputs` and `outputs` name its variables, and are by default all that it declares as such.

    `parameters` holds start values by name. `more` holds the arguments of `Tracking`, and further start values,
    so that a variant can change one alone.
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
        import fmpy

        if not os.path.isfile(path):
            raise ValueError(f"There is no file {os.fspath(path)!r}.")
        try:
            self._description = description = fmpy.read_model_description(os.fspath(path))
        except Exception as error:  # FMPy raises whatever its zip and XML readers do
            raise ValueError(f"{os.fspath(path)!r} cannot be read as an FMU: {error}") from error
        if description.coSimulation is None or description.fmiVersion.startswith("1"):
            raise ValueError("This FMU cannot be co-simulated. Export it for co-simulation, with FMI 2 or 3.")
        self._variables = {variable.name: variable for variable in description.modelVariables}
        self._inputs, self._measured = self._signals("input", inputs), self._signals("output", outputs)
        own = {name: more.pop(name) for name in list(more) if name not in (Tracking.__init__.__kwdefaults__ or {})}
        self._start_values = {**(parameters or {}), **own}
        settable = [
            name for name, each in self._variables.items() if each.causality == "parameter" or each.initial == "exact"
        ]
        for name in self._start_values.keys() - set(settable):
            raise ValueError(f"The FMU has no parameter {name!r}. It has: {', '.join(settable) or 'none'}.")
        usual = description.defaultExperiment
        self._start_time = float(getattr(usual, "startTime", None) or 0)
        if duration is None and getattr(usual, "stopTime", None) is None:
            raise ValueError("The FMU does not say how long to run. Give duration.")
        duration = float(usual.stopTime) - self._start_time if duration is None else duration
        dt = float(getattr(usual, "stepSize", None) or duration / _USUAL_STEPS) if dt is None else dt
        if "limit" not in more:  # the model's own bounds
            more.setdefault("low", [float("-inf" if each.min is None else each.min) for each in self._inputs])
            more.setdefault("high", [float("inf" if each.max is None else each.max) for each in self._inputs])
        super().__init__(
            [each.name for each in self._inputs], [each.name for each in self._measured], dt, duration, **more
        )
        self._folder = fmpy.extract(os.fspath(path))
        self._remove_folder = weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._instance: Any = None

    def _signals(self, role: str, names: str | Sequence[str] | None) -> list[Any]:
        """Return the variables behind some inputs or outputs. Any real variable can be measured."""
        reals = {name: each for name, each in self._variables.items() if each.type in ("Real", "Float64")}
        declared = [name for name, each in reals.items() if each.causality == role]
        chosen = declared if names is None else [names] if isinstance(names, str) else list(names)
        for name in chosen:
            if name not in (declared if role == "input" else reals):
                raise ValueError(f"The FMU has no real {role} {name!r}. It has: {', '.join(declared) or 'none'}.")
        if not chosen:
            raise ValueError(f"The FMU declares no real {role}.")
        return [reals[name] for name in chosen]

    def start(self) -> Array:
        """Make a new instance for each episode, since many FMUs do not forget everything in their own reset."""
        from fmpy.simulation import instantiate_fmu

        self._free()
        self._instance = instance = instantiate_fmu(self._folder, self._description, "CoSimulation")
        is_fmi_2 = self._description.fmiVersion.startswith("2")
        self._write, self._read = (
            (instance.setReal, instance.getReal) if is_fmi_2 else (instance.setFloat64, instance.getFloat64)
        )
        for name, value in self._start_values.items():
            variable = self._variables[name]
            kind = _FMI_2_TYPES[variable.type] if is_fmi_2 else variable.type.replace("Enumeration", "Int64")
            getattr(instance, f"set{kind}")([variable.valueReference], [value])
        if is_fmi_2:
            instance.setupExperiment(startTime=self._start_time)
            instance.enterInitializationMode()
        else:
            instance.enterInitializationMode(startTime=self._start_time)
        instance.exitInitializationMode()
        self._done_steps = 0
        return self._outputs_now()

    def advance(self, inputs: Array) -> Array:
        self._write([each.valueReference for each in self._inputs], inputs.tolist())
        self._instance.doStep(self._start_time + self._done_steps * self.dt, self.dt)
        self._done_steps += 1
        return self._outputs_now()

    def close(self) -> None:
        self._free()
        self._remove_folder()

    def _outputs_now(self) -> Array:
        return np.array(self._read([each.valueReference for each in self._measured]), dtype=float)

    def _free(self) -> None:
        instance, self._instance = self._instance, None
        if instance is not None:
            instance.freeInstance()
