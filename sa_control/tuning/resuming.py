"""A run's recipe as its checkpoint keeps it, and the settings of a run that goes on from there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sa_control.common.errors import UsageError
from sa_control.common.fields import label
from sa_control.common.files import PathLike
from sa_control.policies.controller import ControllerModel
from sa_control.policies.spaces import outline
from sa_control.tuning.config import storable
from sa_control.tuning.request import Request
from sa_control.tuning.settings import Settings
from sa_control.tuning.task import Task, names_module


def recipe(settings: Settings, task: Task) -> dict[str, Any]:
    plain, objects = storable(settings)
    model = task.model
    objects += ["env"] * (settings.env is None) + ["policy"] * (model.name == "controller")
    return {"settings": plain, "objects": objects, "identity": _identity(task), "name": task.name}


def _identity(task: Task) -> dict[str, Any]:
    model = task.model
    identity = {"env": [task.name, *(outline(space, True) for space in model.spaces), task.horizon]}
    if isinstance(model, ControllerModel):
        shape = [model.theta(np.full(model.size, side)).tolist() for side in (-1.0, 0.0, 1.0)]
        return {**identity, "policy": [model.name, model.labels(), shape]}
    return {**identity, "policy": [model.name]}


def continued_settings(request: Request, stored: Mapping[str, Any], changeable: Sequence[str]) -> Settings:
    """The stored settings, with those of the request that may change."""
    old, (given, objects, folder, _) = stored["settings"], request
    for name in objects.keys() - {*stored["objects"], "init"}:
        raise UsageError(f"{label(name)} contradicts the run in {folder}, which has {old.get(name)!r}. Leave it out.")
    for name in stored["objects"]:
        if name not in given and name not in objects:
            how = f"--policy {old[name]}" if name == "policy" and names_module(old.get(name)) else f"{name}=..."
            raise UsageError(f"{folder}: a run folder never holds or imports your code. Give {name} again: {how}")
    new = Settings.of({**old, **given})
    plain = storable(new)[0]
    for name in given.keys() - {*changeable, *stored["objects"]}:
        if plain.get(name) != old.get(name):
            was = f"has {name} = {old[name]!r}" if name in old else f"was started without {name}"
            raise UsageError(f"{label(name)} contradicts the run in {folder}, which {was}. Leave it out to resume.")
    return new


def check_identity(folder: PathLike, stored: Mapping[str, Any], task: Task) -> None:
    for name, identity in _identity(task).items():
        if identity != stored["identity"][name]:
            raise UsageError(f"{label(name)} is not the one that the run in {folder} was started with. Give that one.")
