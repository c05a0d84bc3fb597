"""A policy as the user names it: by its kind, or as module:name for their own controller."""

from __future__ import annotations

from sa_control.core.common.errors import UsageError, unknown
from sa_control.core.common.imports import import_user_module
from sa_control.core.policies.controllers.controller import (
    Controller,
)
from sa_control.core.policies.network import NETWORKS
from sa_control.core.policies.recurrent import RECURRENT_NETWORKS

_WITH_COLONS = NETWORKS, RECURRENT_NETWORKS


def names_module(policy: str | None) -> bool:
    """Return whether a policy is given as module:name. Only a network's name has a colon too."""
    return policy is not None and ":" in policy and not any(each.has_name(plain_name(policy)) for each in _WITH_COLONS)


def plain_name(name: str) -> str:
    """Return a kind's name without capitals or spaces."""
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
