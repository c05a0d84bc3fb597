"""An FMU of FMI 2 or 3 as something to start and step, through FMPy."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import shutil
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_FMI_2_TYPES = {"Enumeration": "Integer"}  # the others have the names of their setters
_FMI_3_TYPES = {"Enumeration": "Int64"}
_FMI_2_DISCARD, _FMI_2_TERMINATED = 2, 3  # a status, and a kind of status to ask for


class CoSimulation:
    """`inputs` and `outputs` hold FMPy's variables. A mistake in the file or in a name raises ValueError."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        inputs: str | Sequence[str] | None,
        outputs: str | Sequence[str] | None,
        start_values: Mapping[str, Any],
    ) -> None:
        import fmpy

        self._description = description = _read(os.fspath(path))
        self._is_fmi_2 = description.fmiVersion.startswith("2")
        self._variables = {variable.name: variable for variable in description.modelVariables}
        self.inputs, self.outputs = self._signals("input", inputs), self._signals("output", outputs)
        self._input_groups, self._output_groups = _by_type(self.inputs), _by_type(self.outputs)
        self.settable = {
            name for name, each in self._variables.items() if each.causality == "parameter" or each.initial == "exact"
        }
        self._start_values = {name: self._elements(name, value) for name, value in start_values.items()}
        usual = description.defaultExperiment
        self._start_time = float(getattr(usual, "startTime", None) or 0)
        stop_time = getattr(usual, "stopTime", None)
        self.usual_duration = None if stop_time is None else float(stop_time) - self._start_time
        self.usual_step = float(getattr(usual, "stepSize", None) or 0)
        self.fixed_step = float(description.coSimulation.fixedInternalStepSize or 0)
        self._folder = fmpy.extract(os.fspath(path))
        self._remove_folder = weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        self._instance: Any = None
        try:
            self._instantiate()
        except Exception as error:  # FMPy raises nothing narrower
            self.close()
            raise ValueError(_why_it_does_not_load(path, str(error).replace(f"{self._folder}{os.sep}", ""))) from error

    def start(self) -> list[float]:
        """Start at the first state, and return the outputs.

        Each simulation has a new instance, since many FMUs do not forget everything in their own reset.
        """
        instance = self._instantiate()
        for name, values in self._start_values.items():
            variable = self._variables[name]
            kind = (_FMI_2_TYPES if self._is_fmi_2 else _FMI_3_TYPES).get(variable.type, variable.type)
            getattr(instance, f"set{kind}")([variable.valueReference], values)
        if self._is_fmi_2:
            instance.setupExperiment(startTime=self._start_time)
            instance.enterInitializationMode()
        else:
            instance.enterInitializationMode(startTime=self._start_time)
        instance.exitInitializationMode()
        self._done_steps = 0
        return self._outputs_now()

    def step(self, inputs: list[float], dt: float) -> tuple[list[float], bool]:
        """Hold the inputs for `dt`. Return the outputs, and whether the model has ended the simulation."""
        from fmpy.fmi1 import FMICallException

        instance, time, has_stopped = self._instance, self._start_time + self._done_steps * dt, False
        for kind, references, entries in self._input_groups:
            getattr(instance, f"set{kind}")(references, inputs[entries])
        self._done_steps += 1
        try:
            flags = instance.doStep(time, dt)
            has_stopped = not self._is_fmi_2 and bool(flags[1])  # terminateSimulation
        except FMICallException as error:
            is_discarded = self._is_fmi_2 and error.status == _FMI_2_DISCARD
            if not (has_stopped := is_discarded and bool(instance.getBooleanStatus(_FMI_2_TERMINATED))):
                raise
        return self._outputs_now(), has_stopped

    def close(self) -> None:
        """Free the instance, and remove the unpacked files."""
        self._free()
        self._remove_folder()

    def _signals(self, role: str, names: str | Sequence[str] | None) -> list[Any]:
        """Return the variables behind some inputs or outputs. Any real variable can be measured."""
        reals = {name: each for name, each in self._variables.items() if each.type in ("Real", "Float64", "Float32")}
        declared = [name for name, each in reals.items() if each.causality == role]
        chosen = declared if names is None else [names] if isinstance(names, str) else list(names)
        for name in chosen:
            if name not in (declared if role == "input" else reals):
                raise ValueError(f"The FMU has no real {role} {name!r}. It has: {', '.join(declared) or 'none'}.")
        if not chosen:
            raise ValueError(f"The FMU declares no real {role}.")
        return [reals[name] for name in chosen]

    def _elements(self, name: str, value: Any) -> list[Any]:
        """Return a start value for each element of a parameter, from one for all or one for each."""
        if name not in self.settable:
            raise ValueError(
                f"The FMU has no parameter {name!r}. It has: {', '.join(sorted(self.settable)) or 'none'}."
            )
        values, size = np.ravel(value).tolist(), _size(self._variables[name])
        if len(values) not in (1, size):
            raise ValueError(f"The FMU's parameter {name!r} has {size} element(s), not {len(values)}.")
        return values * (size // len(values))

    def _instantiate(self) -> Any:
        from fmpy.simulation import instantiate_fmu

        self._free()
        with contextlib.chdir(os.curdir):  # FMPy goes into the library's folder, and stays there after an error
            self._instance = instantiate_fmu(self._folder, self._description, "CoSimulation")
        return self._instance

    def _outputs_now(self) -> list[float]:
        outputs = []
        for kind, references, entries in self._output_groups:
            count = [] if self._is_fmi_2 else [entries.stop - entries.start]
            outputs += getattr(self._instance, f"get{kind}")(references, *count)
        return outputs

    def _free(self) -> None:
        instance, self._instance = self._instance, None
        if instance is None:
            return
        # Unless it is asked to now, a library from PythonFMU frees its state twice at exit, which can abort Python.
        if finalise := getattr(instance.dll, "finalizePythonInterpreter", None):
            finalise()
        instance.freeInstance()


def entry_names(variables: Sequence[Any]) -> list[str]:
    """Return a name for each element of the variables."""
    return [each.name + (f"[{index}]" if each.shape else "") for each in variables for index in range(_size(each))]


def attribute(variables: Sequence[Any], name: str, default: float) -> list[float]:
    """Return an attribute such as `min` for each element of the variables: their own, or their declared type's."""
    values = []
    for each in variables:
        found = (getattr(each, name, None), getattr(each.declaredType, name, None), default)
        values += [float(next(value for value in found if value is not None))] * _size(each)
    return values


def _by_type(variables: Sequence[Any]) -> list[tuple[str, list[int], slice]]:
    """Return each run of variables of one type, which one call can pass: the type, their references, their entries."""
    groups = []
    first = 0
    for kind, run in itertools.groupby(variables, lambda each: each.type):
        own = list(run)
        end = first + sum(map(_size, own))
        groups.append((kind, [each.valueReference for each in own], slice(first, end)))
        first = end
    return groups


def _size(variable: Any) -> int:
    return math.prod(variable.shape or ())


def _read(path: str) -> Any:
    """Return the description of an FMU that can be co-simulated."""
    import fmpy

    if not os.path.isfile(path):
        raise ValueError(f"There is no file {path!r} in {os.getcwd()}. Give its full path.")
    try:
        description = fmpy.read_model_description(path)
    except Exception as error:  # FMPy raises whatever its zip and XML readers do
        raise ValueError(f"{path!r} cannot be read as an FMU: {error}") from error
    if description.coSimulation is None or description.fmiVersion.startswith("1"):
        raise ValueError("This FMU cannot be co-simulated. Export it for co-simulation, with FMI 2 or 3.")
    return description


def _why_it_does_not_load(path: str | os.PathLike[str], cause: str) -> str:
    import fmpy

    platforms = fmpy.supported_platforms(os.fspath(path))
    if fmpy.platform in platforms:
        return (
            f"The FMU's library cannot be loaded or started: {cause}. Install the libraries and the licence that it "
            "needs, or export it again for this machine."
        )
    remedy = "Compile it with `fmpy compile`" if "c-code" in platforms else "Export it again"
    return (
        f"This FMU has no library for {fmpy.platform}, only: {', '.join(platforms) or 'none'}. {remedy} for this one."
    )
