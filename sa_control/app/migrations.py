"""The migrations that need a policy to have been made, which `core/storage/migrations.py` cannot do on plain data."""

from __future__ import annotations

import contextlib
from pathlib import Path

from sa_control.core.common.files import PathLike
from sa_control.core.policies.controllers.controller import ControllerParameterisation
from sa_control.core.policies.policy import Policy, act_alike, parts_of
from sa_control.core.settings.config import read_config
from sa_control.core.storage.layout import SETTINGS
from sa_control.core.tuning.run import Run


def add_stored_bounds(policy: Policy, folder: PathLike) -> None:
    """Give a ready controller the bounds that, before version 3, only its run's settings.toml held."""
    parameterisation = parts_of(policy).parameterisation
    if parameterisation.gain_settings or not Path(folder, SETTINGS).exists():
        return
    if policy_kwargs := read_config(folder).settings.get("policy_kwargs"):
        from sa_control.control.controllers.ready import gain_settings

        parameterisation.gain_settings = gain_settings(parameterisation.name, policy_kwargs)


def verified_before_version_4(run: Run, saved: Policy) -> Policy | None:
    """Return the folder's policy as the run's verified one, or None if it is another's.

    Such a checkpoint did not hold it. The run's own θ leaves fixed gains out, and the file's does not.
    """
    own = run.task.parameterisation
    candidate = parts_of(saved).candidate
    with contextlib.suppress(LookupError, ValueError):
        if isinstance(own, ControllerParameterisation):
            candidate = candidate._replace(theta=own.theta_of(saved.parameters))
        if len(candidate.theta) == own.size and act_alike(saved, run.policy(candidate)):
            return run.policy(candidate)
    return None
