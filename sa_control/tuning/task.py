"""An environment and a policy model, made from what the user gave and checked against each other."""

from __future__ import annotations

import math
from typing import Any

from gymnasium.utils import EzPickle

from sa_control.common.errors import UsageError, unknown
from sa_control.common.imports import import_user_module
from sa_control.common.seeds import Purpose, Stream
from sa_control.policies.controller import Controller, ControllerModel
from sa_control.policies.laws import LAWS
from sa_control.policies.model import Model, Spaces
from sa_control.policies.network import Network, names_network
from sa_control.policies.normaliser import Normaliser
from sa_control.policies.policy import Policy, check_fit
from sa_control.policies.ready import ready_controller
from sa_control.policies.spaces import describe
from sa_control.rollout.environments import EnvSource, time_limit
from sa_control.tuning.settings import Settings

_CAP_FOR_NETWORKS, _CAP_FOR_CONTROLLERS = 1_000, 10_000


def names_module(policy: str | None) -> bool:
    return policy is not None and ":" in policy and not names_network(policy)


def import_controller(name: str) -> Controller:
    module, _, attribute = name.strip().rpartition(":")
    members = vars(import_user_module(module))
    controllers = {key: value for key, value in members.items() if isinstance(value, Controller)}
    if attribute in controllers:
        return controllers[attribute]
    if attribute in members or not controllers:
        raise UsageError(f"{name} is not a Controller. Define {attribute} = sa.Controller(function, gain=...).")
    raise unknown(f"controller in {module}", attribute, controllers)


def spaces_of(env: Any, raw_observations: bool) -> Spaces:
    return Spaces(
        describe(env.observation_space, "observation", raw_observations), describe(env.action_space, "action")
    )


def whole_episode(env: Any, wanted: int | None, batched: bool) -> tuple[int, bool]:
    """Its length, and whether that is our own cap."""
    own = time_limit(env)
    if wanted and own and wanted > own:
        raise UsageError(f"max_episode_steps is {wanted}, but the environment ends at {own}. Change its TimeLimit.")
    return wanted or own or (_CAP_FOR_NETWORKS if batched else _CAP_FOR_CONTROLLERS), not (wanted or own)


class Task:
    def __init__(
        self, source: EnvSource, env: Any, policy: Any, init: Policy | None, settings: Settings, seed: int
    ) -> None:
        self.seed, self.has_start = seed, init is not None
        self.normaliser: Normaliser | None = None  # a starting policy's, which stays as it is
        self.model = self._model(env, policy, init, settings, seed)
        if not self.model.size:
            raise UsageError("Every parameter is fixed, so there is nothing to tune. Free one.")
        self.horizon, self.capped = whole_episode(env, settings.max_episode_steps, self.model.batched)
        self.origin = source.origin(env)
        if settings.max_episode_steps or (self.origin and (self.capped or source.id is None)):
            self.origin["max_episode_steps"] = self.horizon
        spec, inner = getattr(env, "spec", None), getattr(env, "unwrapped", env)
        self.name: str = source.id or (spec.id if spec else type(inner).__name__)
        threshold = spec.reward_threshold if spec and spec.reward_threshold is not None else math.inf
        self.target = float(threshold if settings.target is None else settings.target)
        self.observation_names = list(getattr(env, "metadata", {}).get("observation_names", []))
        self.copies_lose_changes = source.is_instance and isinstance(inner, EzPickle)
        # A test function knows its optimum, and the box in which the papers keep their iterates.
        constant = self.model.name == "constant"
        self.nmse = getattr(inner, "nmse", None) if constant else None
        self.iterate_bounds = getattr(inner, "iterate_bounds", None) if constant else None

    def _model(self, env: Any, policy: Any, start: Any, settings: Settings, seed: int) -> Model:
        if isinstance(policy, str):
            policy = policy.strip().lower()
        elif not isinstance(policy, Controller | None):
            hint = "To start from a Policy, pass it as init. " if isinstance(policy, Policy) else ""
            raise UsageError(f"policy must be a name or a Controller, not {type(policy).__name__}. {hint}".strip())
        saved = start._model if start else None
        if policy is None and isinstance(saved, ControllerModel) and saved.name == "controller":
            policy = saved.controller
        policy = policy or (saved.name if saved else getattr(env, "metadata", {}).get("policy", "linear"))
        spaces = spaces_of(env, raw_observations=isinstance(policy, Controller))
        if settings.policy_kwargs and policy not in LAWS:
            raise UsageError(f"policy_kwargs is for the ready controllers ({', '.join(LAWS)}). Leave it out.")
        if saved is not None:
            check_fit(start, spaces, settings.init or "init")
            if saved.name != (name := policy._name if isinstance(policy, Controller) else policy.replace(" ", "")):
                raise UsageError(f"init is a {saved.name} policy, but policy is {name}. Leave policy out.")
        if isinstance(policy, str) and names_network(policy):
            network = Network(policy, spaces)
            if start is None:
                network.randomise_start(Stream(seed, Purpose.CALIBRATION).generator(0))
            else:
                network.start, self.normaliser = start.theta, start._normaliser
            return network
        if isinstance(policy, str):
            if policy not in LAWS:
                raise unknown("policy", policy, ["linear", "mlp:16", *LAWS, "module:name"])
            given, inner = settings.policy_kwargs or {}, getattr(env, "unwrapped", env)
            inherited = {**(saved.settings or {}), **start.parameters} if isinstance(saved, ControllerModel) else {}
            return ControllerModel(ready_controller(policy, spaces, given, inner, inherited), spaces)
        return ControllerModel(policy, spaces, start.parameters if start else None)
