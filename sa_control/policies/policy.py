"""A policy that can act, and its file."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sa_control.common.arrays import Array, finite_array
from sa_control.common.errors import UsageError, unknown
from sa_control.common.fields import count, keywords, parsed, text, whole
from sa_control.common.files import PathLike, plain_keys, read_document, reading, strict_json, write_document
from sa_control.policies.controller import Controller, ControllerModel
from sa_control.policies.laws import LAWS
from sa_control.policies.model import Model, Spaces
from sa_control.policies.network import Network, names_network
from sa_control.policies.normaliser import Normaliser
from sa_control.policies.ready import ready_controller
from sa_control.policies.spaces import Description, outline

FORMAT_VERSION = 1
_ORIGIN = {"env": text, "env_kwargs": keywords, "max_episode_steps": count}


class Policy:
    """Call it on an observation for an action. Made by `tune` and `load_policy`."""

    def __init__(self, model: Model, theta: Array, normaliser: Normaliser | None, origin: Mapping[str, Any]) -> None:
        self._model, self._theta, self._normaliser = model, theta.copy(), normaliser
        self._origin = dict(origin)  # the environment it was tuned in, as far as a file can say
        self._players: dict[int, Any] = {}

    def __call__(self, observation: Any) -> Any:
        return self._player(0)(observation)

    def __repr__(self) -> str:
        return f"<Policy {self._model.name}, {self._model.size:,} parameters>"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_players": {}}

    @property
    def theta(self) -> Array:
        return self._theta.copy()

    @property
    def parameters(self) -> dict[str, Any]:
        """A controller's values by name, in the user's units; empty for a network."""
        return self._model.parameters(self._theta)

    def reset(self) -> None:
        """Start an episode: a controller forgets its state."""
        self._players = {}

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """As in Stable-Baselines3, for one observation or a batch. The policy is always deterministic."""
        batch = _unbatched(self._model.spaces.observation, observation)
        for index in np.flatnonzero(episode_start if episode_start is not None else []):
            self._players.pop(int(index), None)
        if batch is None:
            return self(observation), state
        return np.array([self._player(index)(each) for index, each in enumerate(batch)]), state

    def save(self, path: PathLike) -> None:
        model = self._model
        body: dict[str, Any] = {"policy": model.name, **self._origin}
        if isinstance(model, ControllerModel):
            body |= {"parameters": self.parameters, "settings": model.settings}
        body |= {"observation_space": model.spaces.observation, "action_space": model.spaces.action}
        if self._normaliser is not None:
            body |= {"normaliser": self._normaliser._asdict(), "theta": self._theta}
        write_document(path, "policy", FORMAT_VERSION, strict_json(body))

    def _player(self, index: int) -> Any:
        if index not in self._players:
            self._players[index] = self._model.player(self._theta, self._normaliser)
        return self._players[index]


def _unbatched(space: Description, observation: Any) -> list[Any] | None:
    """The observations of a batch, or None for a single one."""
    if "parts" not in space:
        return list(observation) if "shape" in space and np.ndim(observation) > len(space["shape"]) else None
    keys = space.get("keys", range(len(space["parts"])))
    columns: list[Any] = [_unbatched(part, observation[key]) for key, part in zip(keys, space["parts"], strict=True)]
    if not columns or None in columns:
        return None
    return [dict(zip(keys, row, strict=True)) if "keys" in space else row for row in zip(*columns, strict=True)]


def check_fit(policy: Policy, spaces: Spaces, source: object) -> None:
    for role, own, other in zip(Spaces._fields, policy._model.spaces, spaces, strict=True):
        made_for, found = outline(own, role == "action"), outline(other, role == "action")
        if made_for != found:
            raise UsageError(
                f"{source}: the policy is for the {role} space {made_for[:150]}, but the environment's is "
                f"{found[:150]}. Use it in an environment with the same spaces."
            )


def policy_file(path: PathLike) -> Path:
    return Path(path, "policy.json") if Path(path).is_dir() else Path(path)


def load_policy(path: PathLike, controller: Controller | None = None) -> Policy:
    """From a policy file or a run folder. A file holds no code, so pass your own `controller` again."""
    path = policy_file(path)
    with reading(path):
        document = read_document(path, "policy", FORMAT_VERSION)
        known = ["format", "format_version", "policy", *_ORIGIN, "observation_space", "action_space"]
        known += ["normaliser", "theta", "parameters", "settings"]
        for key in document.keys() - set(known):
            raise unknown("key", key, known)
        name = document["policy"].strip().lower()
        spaces = Spaces(_space(document["observation_space"]), _space(document["action_space"]))
        origin = {key: parsed(key, document[key], parse) for key, parse in _ORIGIN.items() if document.get(key)}
        if controller is not None and name != "controller":
            raise UsageError(f"it holds a {name} policy, which needs no controller. Leave the controller out.")
        if names_network(name):
            return _network_policy(Network(name, spaces), document, origin)
        values = document["parameters"]
        if name in LAWS:
            starts = {key: finite_array(key, value) for key, value in values.items()}
            controller = ready_controller(name, spaces, {**document["settings"], **starts})
            model = ControllerModel(controller, spaces, _spelt_as(starts, controller))
        elif name != "controller":
            raise unknown("policy", name, ["linear", "mlp:16", *LAWS, "controller"])
        elif not isinstance(controller, Controller):
            raise UsageError(
                f"it holds the values of your own controller ({', '.join(values)}) and never its code. Pass the "
                "controller again: load_policy(path, controller=...), or --policy module:name."
            )
        else:
            model = ControllerModel(controller, spaces, _spelt_as(values, controller))
        return Policy(model, model.start, None, origin)


def _spelt_as(values: Mapping[str, Any], controller: Controller) -> dict[str, Any]:
    spelling = {name.lower(): name for name in controller.parameters}
    return {
        name if name in controller.parameters else spelling.get(name.lower().replace("-", "_"), name): value
        for name, value in values.items()
    }


def _space(stored: Mapping[str, Any]) -> Description:
    space = plain_keys(stored)
    if "parts" in space:
        space["parts"] = [_space(part) for part in space["parts"]]
    elif "shape" in space:
        space["shape"] = [parsed("A side of a shape", side, whole(0)) for side in space["shape"]]
        if space["type"] not in ("Box", "Discrete", "MultiDiscrete", "MultiBinary"):
            raise ValueError(f"{space['type']!r} is not a space")
        if np.dtype(space["dtype"]).kind not in "biuf":
            raise ValueError(f"{space['dtype']!r} is not a numeric dtype")
        if not np.all(np.array(space["low"], dtype=float) <= np.array(space["high"], dtype=float)):
            raise ValueError("a space's low is above its high")
    return space


def _network_policy(network: Network, document: Mapping[str, Any], origin: Mapping[str, Any]) -> Policy:
    def vector(name: str, values: Any, size: int) -> Array:
        array = finite_array(name, values)
        if array.shape != (size,):
            raise UsageError(f"{name} holds {array.size} numbers, but this policy and its spaces need {size}.")
        return array

    stored = plain_keys(document["normaliser"])
    normaliser = Normaliser(*(vector(name, stored[name], network.encoder.size) for name in Normaliser._fields))
    return Policy(network, vector("theta", document["theta"], network.size), normaliser, origin)
