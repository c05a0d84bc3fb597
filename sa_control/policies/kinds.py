"""The table of policy kinds, and the way from what a user names to a parameterisation."""

from __future__ import annotations

from typing import Any

import numpy as np

from sa_control.common.errors import UsageError, unknown
from sa_control.common.imports import import_user_module
from sa_control.policies.controllers.controller import (
    OWN_CONTROLLERS,
    Controller,
    ControllerParameterisation,
    MaskedWeights,
)
from sa_control.policies.controllers.ready import READY_CONTROLLERS
from sa_control.policies.network import NETWORKS
from sa_control.policies.parameterisation import Kind, Parameterisation, PolicyParts, PolicyRequest
from sa_control.policies.spaces import Spaces, check_fit

KINDS = (NETWORKS, READY_CONTROLLERS, OWN_CONTROLLERS)


def kind_named(name: str) -> Kind:
    """Return the kind that has a policy of that name."""
    for kind in KINDS:
        if kind.has_name(name):
            return kind
    raise unknown("policy", name, [example for kind in KINDS for example in kind.examples])


def names_module(policy: str | None) -> bool:
    """Return whether a policy is given as module:name."""
    return policy is not None and ":" in policy and not any(kind.has_name(_plain(policy)) for kind in KINDS)


def _plain(name: str) -> str:
    return name.lower().replace(" ", "").strip()


def import_controller(name: str) -> Controller:
    """Import the user's controller from module:name."""
    module, _, attribute = name.strip().rpartition(":")
    members = vars(import_user_module(module))
    controllers = {key: value for key, value in members.items() if isinstance(value, Controller)}
    if attribute in controllers:
        return controllers[attribute]
    if attribute in members or not controllers:
        raise UsageError(f"{name} is not a Controller. Define {attribute} = sa.Controller(function, gain=...).")
    raise unknown(f"controller in {module}", attribute, controllers)


def parameterise(
    policy: Any,
    env: Any,
    dt: float | None,
    spaces: Spaces,
    kwargs: dict[str, Any] | None,
    start: PolicyParts | None,
    action_mask: bool | None,
    rng: np.random.Generator,
) -> Parameterisation:
    """Make a new run's parameterisation. `policy` is a name, a Controller, or None for the kind of `start` or `env`."""
    if not isinstance(policy, str | Controller | None):
        hint = " To start from a Policy, pass it as init." if hasattr(policy, "predict") else ""
        raise UsageError(f"policy must be a name or a Controller, not {type(policy).__name__}.{hint}")
    if policy is None and start is not None:
        saved = start.parameterisation
        policy = saved.controller if isinstance(saved, ControllerParameterisation) and saved.needs_code else saved.name
    policy = policy or getattr(env, "metadata", {}).get("policy", "linear")
    if isinstance(policy, str):
        policy = _plain(policy)
    name = policy if isinstance(policy, str) else "controller"
    kind = kind_named(name)
    if kwargs and not kind.takes_kwargs:
        ready = ", ".join(READY_CONTROLLERS.examples)
        raise UsageError(f"policy_kwargs is for the ready controllers ({ready}). Leave it out.")
    uses_masks = bool(start and start.parameterisation.uses_masks) if action_mask is None else action_mask
    if isinstance(policy, MaskedWeights) and action_mask is False:
        raise UsageError("This model was trained with action masks, so it is played with them. Leave action_mask out.")
    if uses_masks and not (kind.takes_masks or isinstance(policy, MaskedWeights)):
        raise UsageError("action_mask is for linear and mlp policies. A Controller chooses its own actions.")
    if start is not None:
        check_fit(start.parameterisation.spaces, spaces, "init")
        if start.parameterisation.name != name:
            raise UsageError(f"init is a {start.parameterisation.name} policy, but policy is {name}. Leave policy out.")
    return kind.make(
        PolicyRequest(policy, getattr(env, "unwrapped", env), dt, spaces, kwargs or {}, start, uses_masks, rng)
    )
