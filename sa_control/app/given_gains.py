"""What `evaluate` needs for gains that have not been tuned here: their policy, and a job's plant."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sa_control.app.policy_kinds import at_its_period, parameterise
from sa_control.control.controllers.ready import as_they_run
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import keywords, label, parsed
from sa_control.core.common.files import PathLike
from sa_control.core.policies.names import plain_name
from sa_control.core.policies.parameterisation import Candidate, PolicyParts
from sa_control.core.policies.policy import Policy
from sa_control.core.settings.request import Request
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning.description import EnvDescription


def from_config(config: PathLike, env: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any], Mapping[str, Any]]:
    """Return a job's environment and those of its settings that `given` has keys for, and its `policy_kwargs`.

    What is given comes before the job, and an entry of `env_kwargs` replaces only that entry.
    """
    request = Request.of({**given, "env": env, "env_kwargs": None}, config, resume=None)
    job = request.given | request.objects
    if given.get("env_kwargs") is not None:
        job["env_kwargs"] = {**job.get("env_kwargs", {}), **parsed(label("env_kwargs"), given["env_kwargs"], keywords)}
    return job.get("env"), {name: job.get(name) for name in given}, job.get("policy_kwargs", {})


def policy_of_gains(name: Any, policy_kwargs: Any, of_job: Mapping[str, Any], env: Any, settings: Settings) -> Policy:
    """Return the PID with these gains, for the environment. It takes the job's other settings, such as the bias."""
    if not (isinstance(name, str) and plain_name(name) == "pid"):
        raise UsageError(f'{label("policy_kwargs")} is for the policy "pid". A saved policy has its own gains.')
    if env is None:
        raise UsageError("Gains do not say which plant they are for. Give env (--env), or a job as config (--config).")
    kwargs = as_they_run(parsed(label("policy_kwargs"), policy_kwargs, keywords), of_job)
    description = EnvDescription(env, settings)
    try:
        pid = parameterise("pid", description, description.dt, None, replace(settings, policy_kwargs=kwargs), seed=0)
    finally:
        description.close()
    pid = at_its_period(pid, description.dt)
    return Policy(PolicyParts(pid, Candidate(pid.theta(np.zeros(pid.size)), None), {}))
