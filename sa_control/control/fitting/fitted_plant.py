"""`fit_plant`: from a log to a model, and to a job that tunes a PID for it."""

from __future__ import annotations

import io
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sa_control.control.fitting import diagnosis, wording
from sa_control.control.fitting.findings import Findings, Simulation, findings_of
from sa_control.control.fitting.job import ActuatorLimits, job_text
from sa_control.control.logs.log import Log
from sa_control.control.logs.notes import Notes
from sa_control.control.logs.reading import ColumnChoice, name_of, read_log
from sa_control.control.logs.stretch import Moment
from sa_control.core.common.errors import TuningWarning, UsageError
from sa_control.core.common.fields import Expected, label, parsed, real
from sa_control.core.common.files import PathLike, write_atomically
from sa_control.core.common.own_files import content_of, keep_copy, write_sealed

if TYPE_CHECKING:
    import pandas as pd

_BEYOND_LIMITS = 0.05  # of the actuator's range, by which a measured input may lie outside it
_PICTURES = (".png", ".svg", ".pdf")


class FittedPlant:
    """The model num(s)·e^(−dead_time·s) / den(s), in the log's units and in seconds. Print it for its time constants.

    Attributes:
        num, den: coefficients, the highest power first.
        dead_time: in seconds.
        gain: the steady change of the output for a unit of input. For an integrator, that change in each second.
        fit: 100·(1 − ‖y − ŷ‖/‖y − mean‖) of a simulation from the input alone.
        check_fit: the same on the second log, or None without one.
        notes: first any warning, and then what was assumed or skipped.
    """

    def __init__(
        self,
        findings: Findings,
        check: Simulation | None,
        limits: ActuatorLimits | None,
        names: Sequence[str],
        notes: Notes,
    ) -> None:
        self._findings = findings
        self._check = check
        self._limits = limits
        self._names = names
        self._notes = notes
        self.num: list[float] = findings.model.num.tolist()
        self.den: list[float] = findings.model.den.tolist()
        self.dead_time = findings.model.dead_time
        self.gain = findings.model.gain
        self.check_fit = check.fit if check else None
        self.fit = findings.simulation.fit
        self.notes = [*notes.warnings, *notes.remarks]

    def __repr__(self) -> str:
        rows = [*(["Warning", each] for each in self._notes.warnings), *facts_of(self)]
        width = max(len(name) for name, _ in rows) + 2
        return "\n".join(name.ljust(width) + value for name, value in rows)

    def save(self, path: PathLike) -> None:
        """Write a job for `sa.tune(config=path)`. It is refused if the log does not show the sign of the gain."""
        if not self._findings.estimate.sign_is_known:
            raise UsageError(f"No job is written. {' '.join(self._notes.warnings)}")
        job = job_text(self._findings, self._limits, self._names[0], self._notes.warnings)
        if content_of(Path(path)) not in (b"", job.encode()):  # a job is there to be edited
            keep_copy(Path(path))
        write_atomically(path, job)

    def plot(self, path: PathLike) -> None:
        """Draw the log against the model, with the residuals, as .png, .svg or .pdf. It needs the `plot` extra."""
        from sa_control.control.fitting.drawing import figure_of

        if (ending := Path(path).suffix.lower()) not in _PICTURES:
            raise UsageError(f"A plot's name must end in one of {', '.join(_PICTURES)}, not {Path(path).name!r}.")
        simulations = {f"Fit to {self._names[0]}": self._findings.simulation}
        if self._check:
            simulations[f"Check on {self._names[1]}"] = self._check
        picture = io.BytesIO()
        figure_of(simulations).savefig(picture, format=ending[1:])
        write_sealed(path, picture.getvalue())


def facts_of(plant: FittedPlant) -> list[list[str]]:
    """Return what is printed of a plant, as rows of a name and its value."""
    findings = plant._findings
    rows = [*wording.facts(findings.model, findings.simulation.log), ["Fit", f"{plant.fit:.1f}%"]]
    if plant.check_fit is not None:
        rows.append(["Check", f"{plant.check_fit:.1f}%"])
    if alternatives := findings.alternatives.models:
        rows += [[f"Or, {name}", wording.formula(each)] for name, each in alternatives.items()]
    return rows


def remarks_of(plant: FittedPlant) -> list[str]:
    """Return the notes that are no warnings."""
    return plant._notes.remarks


def fit_plant(
    log: PathLike | pd.DataFrame,
    input: str | int | None = None,
    output: str | int | None = None,
    *,
    time: str | int | None = None,
    dt: float | None = None,
    input_before: float | None = None,
    check: PathLike | pd.DataFrame | None = None,
    limits: tuple[float, float] | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
) -> FittedPlant:
    """Fit a process model to a logged input and output: a gain, lags, dead time, an integrator, a resonance or a zero.

    Args:
        log: a text file with columns, such as a CSV, or a DataFrame.
        input: the signal that drives the plant: a column's name or its number from 0, or a tag.
        output: the signal that is measured. Without either, the error lists the log's signals.
        time: the column of the time. By default it is found by its name or its cells.
        dt: the seconds between two rows, if the log has no time, or its time has no unit.
        input_before: the input before the log began. By default it is the first row's.
        check: a second log with the same columns, on which the model is scored.
        limits: the actuator's lowest and highest value, for the job.
        start: of the stretch to fit, in seconds from the first row or as a date. It does not apply to `check`.
        end: likewise.

    Returns:
        The plant, whose `save` writes a job. Each of its warnings is also given as a `TuningWarning`.

    Raises:
        UsageError: if the log cannot be read, is ambiguous, or shows no change of the input or the output.

    Example:
        >>> import numpy as np, pandas as pd
        >>> time = np.arange(100.0)
        >>> log = pd.DataFrame({"time": time, "Q": 10, "T": 25 - 5 * np.exp(-np.maximum(0, time - 3) / 12)})
        >>> plant = sa.fit_plant(log, input="Q", output="T", input_before=0)
        >>> round(plant.gain, 2), round(plant.den[0], 1), round(plant.dead_time, 1)
        (0.5, 12.0, 3.0)
    """
    dt = _given("dt", dt, real("a positive number of seconds", lambda value: 0 < value < math.inf))
    before = _given("input_before", input_before, real("a number", math.isfinite))
    request = ColumnChoice(input, output, time, dt, before)
    limits = _given("limits", limits, _limits)
    notes = Notes()
    of_reading = Notes()
    of_check = Notes()
    first = read_log(log, request._replace(start=start, end=end), of_reading)
    second = None if check is None else read_log(check, request, of_check)
    if limits:
        _check_limits(first, limits)
    findings = findings_of(first)
    diagnosis.diagnose(findings, of_reading.suspects, notes)
    if checked := second and findings.checked_on(second):
        diagnosis.diagnose_check(findings, checked, notes)
    notes.add(of_reading)
    notes.add(of_check, "In the check's log: ")
    for warning in notes.warnings:
        warnings.warn(warning, TuningWarning, stacklevel=2)
    return FittedPlant(findings, checked, limits, [name_of(each) for each in (log, check) if each is not None], notes)


def _given(name: str, value: Any, parse: Any) -> Any:
    return None if value is None else parsed(label(name), value, parse)


def _limits(value: Any) -> ActuatorLimits:
    """Parse two numbers, which a flag may give as "0 100", "0,100" or "[0, 100]"."""
    wanted = "two numbers, the actuator's lowest and highest value"
    words = re.findall(r"[^\s,;:()\[\]]+", value if isinstance(value, str) else " ".join(map(str, _entries(value))))
    numbers = [real(wanted, math.isfinite)(each) for each in words]
    if len(numbers) != 2 or not numbers[0] < numbers[1]:
        raise Expected(wanted)
    return numbers[0], numbers[1]


def _entries(value: Any) -> list[Any]:
    return list(value) if hasattr(value, "__iter__") else [value]


def _check_limits(log: Log, limits: ActuatorLimits) -> None:
    low, high = limits
    least, most = log.input_range
    if least < low - _BEYOND_LIMITS * (high - low) or most > high + _BEYOND_LIMITS * (high - low):
        raise UsageError(
            f"{label('limits')} are {low:g} to {high:g}, but in the log {log.input_name!r} runs from {least:g} to "
            f"{most:g}. Give them in that column's units."
        )
