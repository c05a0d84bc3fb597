"""What a checkpoint keeps about how its run was set up, and the check that a resumed run is set up alike."""

from __future__ import annotations

from typing import Any

from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import label
from sa_control.core.common.files import PathLike
from sa_control.core.policies.spaces import outline
from sa_control.core.settings.config import storable
from sa_control.core.storage.run_folder import Recipe
from sa_control.core.tuning.task import Task


def recipe(task: Task, planned_episodes: int | None) -> Recipe:
    """Return the recipe. `planned_episodes` is the run's first budget, of which a warm-up may be a share."""
    settings = task.settings
    plain, given_in_code = storable(settings)
    if settings.env is None:
        given_in_code.append("env")
    if task.parameterisation.is_users_code:
        given_in_code.append("policy")
    return Recipe(plain, given_in_code, identity(task), task.description.name, task.has_init, planned_episodes)


def identity(task: Task) -> dict[str, list[Any]]:
    """Return what can be told about the environment and the policy without playing them."""
    spaces = (outline(space, True) for space in task.parameterisation.spaces)
    body = getattr(getattr(task.unadjusted, "controller", None), "body", None)
    return {"env": [task.description.name, *spaces, task.horizon], "policy": task.unadjusted.identity(), "body": [body]}


def check_identity(folder: PathLike, stored: dict[str, list[Any]], task: Task) -> None:
    """Refuse an environment or a policy that is plainly another one."""
    for name, own in identity(task).items():
        if name in stored and own != stored[name]:
            what = "The untuned part of the network" if name == "body" else label(name)
            raise UsageError(f"{what} is not the one that the run in {folder} was started with. Give that one.")
