"""`sa-control fit`: its flags and config file, what it prints, and the folder that it writes."""

from __future__ import annotations

import importlib.util
import inspect
from pathlib import Path
from typing import Any

from sa_control.app.display.terminal import Screen
from sa_control.control.fitting.fitted_plant import FittedPlant, facts_of, fit_plant, remarks_of
from sa_control.core.common.errors import UsageError, missing_extra, unknown
from sa_control.core.common.files import plain_keys, reading
from sa_control.core.settings.config import check_out, read_toml

_JOB = "job.toml"
_PLOT = "fit.png"
_KEYS = [*inspect.signature(fit_plant).parameters, "out"]


def run(screen: Screen, flags: dict[str, Any]) -> Path | None:
    """Fit and print. Return the job's path, if one was asked for."""
    arguments = _read_config(flags.pop("config")) | {key: value for key, value in flags.items() if value is not None}
    if "log" not in arguments:
        raise UsageError("Give the log's file, as in: sa-control fit step.csv --input Q1 --output T1 --out heater")
    out = arguments.pop("out", None)
    if out is not None and Path(out).is_file():
        raise UsageError(f"--out names a folder, but {out} is a file. Choose another name.")
    plant = fit_plant(**arguments)
    names = "num", "den", "dead_time", "gain", "fit", "check_fit", "notes"
    screen.answer = {name: getattr(plant, name) for name in names} | {"job": None}
    screen.facts(facts_of(plant))
    screen.line("\n" + "\n".join(remarks_of(plant)))
    if out is None:
        screen.line("\nAdd --out DIR to write the plot, and a job that tunes a PID for this model.")
        return None
    job = _write(screen, plant, Path(out))
    screen.answer["job"] = str(job)
    return job


def _read_config(path: str | None) -> dict[str, Any]:
    if path is None:
        return {}
    with reading(path):
        values = plain_keys(read_toml(path))
        for key in values.keys() - set(_KEYS):
            raise unknown("setting", key, _KEYS)
        check_out(values)
        return values


def _write(screen: Screen, plant: FittedPlant, folder: Path) -> Path:
    """Write the plot first, since it also explains a model that gets no job."""
    screen.line("")
    if importlib.util.find_spec("matplotlib"):
        plant.plot(folder / _PLOT)
        screen.line(f"Wrote {folder / _PLOT}")
    else:
        screen.line(str(missing_extra("The plot", "plot")))
    job = folder / _JOB
    plant.save(job)
    screen.line(f"Wrote {job}")
    return job
