"""The table of policy kinds, and the way from a name or a file to a policy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from sa_control.core.common.errors import UsageError, unknown
from sa_control.core.common.files import PathLike
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.policies.controllers.controller import (
    OWN_CONTROLLERS,
    Controller,
    ControllerParameterisation,
    MaskedWeights,
)
from sa_control.core.policies.names import plain_name
from sa_control.core.policies.network import NETWORKS
from sa_control.core.policies.parameterisation import Kind, Parameterisation, PolicyParts, PolicyRequest
from sa_control.core.policies.policy import Policy
from sa_control.core.policies.policy_file import read_policy
from sa_control.core.policies.recurrent import RECURRENT_NETWORKS
from sa_control.core.policies.spaces import check_fit
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning.description import EnvDescription


def _kinds() -> Iterator[Kind]:
    """Yield the kinds. The control ring is imported only if the search through them gets that far."""
    yield NETWORKS
    yield RECURRENT_NETWORKS
    yield OWN_CONTROLLERS
    from sa_control.control.controllers.ready import READY_CONTROLLERS

    yield READY_CONTROLLERS


def kind_named(name: str) -> Kind:
    """Return the kind that has a policy of that name."""
    for kind in _kinds():
        if kind.has_name(name):
            return kind
    raise unknown("policy", name, [example for kind in _kinds() for example in kind.examples])


def parameterise(
    policy: Any,
    description: EnvDescription,
    dt: float | None,
    start: PolicyParts | None,
    settings: Settings,
    seed: int,
) -> Parameterisation:
    """Make a new run's parameterisation.

    `policy` is a name, a Controller, or None for the kind of `start` or of the environment.
    """
    env = description.single
    kwargs = settings.policy_kwargs
    action_mask = settings.action_mask
    spaces = description.spaces
    if not isinstance(policy, str | Controller | None):
        raise UsageError(f"policy must be a name or a Controller, not {type(policy).__name__}.{_hint(policy)}")
    if policy is None and start is not None:
        saved = start.parameterisation
        policy = (
            saved.controller if isinstance(saved, ControllerParameterisation) and saved.is_users_code else saved.name
        )
    policy = policy or getattr(env, "metadata", {}).get("policy", "linear")
    if isinstance(policy, str):
        policy = plain_name(policy)
    name = policy if isinstance(policy, str) else "controller"
    kind = kind_named(name)
    if kwargs and not kind.takes_kwargs:
        ready = ", ".join(name for each in _kinds() if each.takes_kwargs for name in each.examples)
        raise UsageError(f"policy_kwargs is for the ready controllers ({ready}). Leave it out.")
    uses_masks = bool(start and start.parameterisation.uses_masks) if action_mask is None else action_mask
    if isinstance(policy, MaskedWeights) and action_mask is False:
        raise UsageError("This model was trained with action masks, so it is played with them. Leave action_mask out.")
    if uses_masks and not (kind.is_network or isinstance(policy, MaskedWeights)):
        raise UsageError("action_mask is for linear, mlp and rnn policies. A Controller chooses its own actions.")
    is_stochastic = (
        bool(start and start.parameterisation.is_stochastic) if settings.stochastic is None else settings.stochastic
    )
    if is_stochastic and not kind.is_network:
        raise UsageError("stochastic is for linear, mlp and rnn policies. A controller chooses its own actions.")
    if start is not None:
        check_fit(start.parameterisation.spaces, spaces, "init")
        if start.parameterisation.name != name:
            raise UsageError(f"init is a {start.parameterisation.name} policy, but policy is {name}. Leave policy out.")
    rng = Stream(seed, Purpose.CALIBRATION).generator(0)
    return kind.make(
        PolicyRequest(
            policy, getattr(env, "unwrapped", env), dt, spaces, kwargs or {}, start, uses_masks, is_stochastic, rng
        )
    )


def at_its_period(parameterisation: Parameterisation, dt: float | None) -> Parameterisation:
    """Return a controller that runs at its own period in an environment with steps of `dt`, or refuse it."""
    held = parameterisation if dt is None else parameterisation.stepped_every(dt)
    if held is None:
        raise UsageError(
            f"The controller's dt is {parameterisation.period:g}, so it cannot run in an environment with steps of "
            f"{dt:g}. Give all its loops the same multiple of that, or give the environment that period as its own dt."
        )
    return held


def about_the_period(parameterisation: Parameterisation, dt: float | None) -> list[str]:
    """Return a note if a controller's period is not the environment's."""
    period = parameterisation.period
    if not (period and dt) or math.isclose(period, dt, rel_tol=1e-3):
        return []
    if parameterisation.hold > 1:
        steps = parameterisation.hold
        return [f"The policy assumes dt = {period:g}, so each action is held for {steps:,} of the environment's steps."]
    return [
        f"The policy assumes dt = {period:g}, but the environment has {dt:g}, and its results hold only for that. "
        "Convert it by tuning with init."
    ]


def _hint(policy: Any) -> str:
    if isinstance(policy, Policy):
        return " To start from a Policy, pass it as init."
    if hasattr(policy, "predict"):
        return " For a Stable-Baselines3 model, use sa.fine_tune."
    if hasattr(policy, "named_parameters"):
        return " Give sa.torch_controller(module)."
    return " Wrap a function in sa.Controller, with a Parameter for each gain." if callable(policy) else ""


def load_policy(path: PathLike, controller: Controller | None = None) -> Policy:
    """Open a saved policy. This runs no code from the file.

    Args:
        path: a policy file or a run folder, from this release or an earlier one.
        controller: your own controller, if the policy is one: the file holds only its values.

    Returns:
        The policy.

    Raises:
        UsageError: if the file is missing, damaged or from a newer release, or needs its controller.

    Example:
        >>> sa.tune("SA/Process-v0", seed=0, max_episodes=30).policy.save("pid.json")
        >>> list(sa.load_policy("pid.json").parameters)
        ['kp', 'ki', 'kd']
    """
    return Policy(read_policy(path, controller, kind_named))
