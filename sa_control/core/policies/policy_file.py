"""A policy's JSON file. It holds numbers and names, and never code."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sa_control.core.common.errors import UsageError, unknown
from sa_control.core.common.fields import choice, count, integer, keywords, parsed, positive, switch, text, texts
from sa_control.core.common.files import (
    PathLike,
    document_text,
    plain_keys,
    read_document,
    reading,
    strict_json,
    write_document,
)
from sa_control.core.common.values import from_plain, to_plain
from sa_control.core.common.withholding import settings_without_secrets
from sa_control.core.policies.parameterisation import Kind, PolicyParts
from sa_control.core.policies.spaces import Description, Spaces
from sa_control.core.storage.layout import POLICY, VERSIONS
from sa_control.core.storage.migrations import migrate_policy

_ORIGIN = {
    "env": text,
    "env_maker": text,
    "env_kwargs": keywords,
    "max_episode_steps": count,
    "reset_options": keywords,
    "variants": keywords,
    "aggregate": text,
    "specs": texts,
    "rig": switch,
    "interlocks": texts,
    "episode_timeout": positive,
    "max_sensitivity": choice("none", otherwise=positive),
    "vector": count,
    "observation_names": texts,
    "not_stored": texts,
    "is_unscored": switch,
    "fingerprint": text,
}
_KEYS = ("format", "format_version", "policy", *_ORIGIN, "observation_space", "action_space")
_KEYS_OF_KINDS = ("normaliser", "theta", "action_mask", "stochastic", "parameters", "settings", "gain_settings", "body")


def policy_path(path: PathLike) -> Path:
    """Return the policy file of a run folder, or the file itself."""
    return Path(path, POLICY) if Path(path).is_dir() else Path(path)


def write_policy(path: PathLike, parts: PolicyParts) -> None:
    """Store a policy and its origin."""
    write_document(path, "policy", VERSIONS["policy"], _body(parts))


def policy_text(parts: PolicyParts) -> str:
    """Return the content of its file."""
    return document_text("policy", VERSIONS["policy"], _body(parts))


def _body(parts: PolicyParts) -> dict[str, Any]:
    parameterisation = parts.parameterisation
    spaces = {"observation_space": parameterisation.spaces.observation, "action_space": parameterisation.spaces.action}
    origin = to_plain(settings_without_secrets({key: parts.origin[key] for key in _ORIGIN if key in parts.origin}))
    fingerprint = {"fingerprint": origin.pop("fingerprint")} if "fingerprint" in origin else {}  # long, so last
    gains = {"gain_settings": to_plain(parameterisation.gain_settings)} if parameterisation.gain_settings else {}
    return {
        "policy": parameterisation.name,
        **origin,
        **strict_json(spaces | parameterisation.stored(parts.candidate)),
        **gains,
        **fingerprint,
    }


def read_policy(path: PathLike, controller: Any, kind_named: Callable[[str], Kind]) -> PolicyParts:
    """Read a policy file of this release or an earlier one."""
    with reading(path := policy_path(path)):
        document = migrate_policy(read_document(path, "policy", VERSIONS["policy"]))
        for key in document.keys() - {*_KEYS, *_KEYS_OF_KINDS}:
            raise unknown("key", key, [*_KEYS, *_KEYS_OF_KINDS])
        name = document["policy"].strip().lower()
        spaces = Spaces(_space(document["observation_space"]), _space(document["action_space"]))
        stored = {key: from_plain(document[key]) for key in _ORIGIN if document.get(key) is not None}
        origin = {key: parsed(key, value, _ORIGIN[key]) for key, value in stored.items()}
        if "env" in origin and "env_kwargs" not in origin:
            raise KeyError("env_kwargs")
        if controller is not None and name != "controller":
            raise UsageError(f"it holds a {name} policy, which needs no controller. Leave the controller out.")
        return PolicyParts(
            *kind_named(name).load(name, spaces, document, controller), origin | {"read_from": path.absolute()}
        )


def _space(stored: Mapping[str, Any]) -> Description:
    space = plain_keys(stored)
    if "parts" in space:
        space["parts"] = [_space(part) for part in space["parts"]]
    elif "shape" in space:
        space["shape"] = [parsed("A side of a shape", side, integer(0)) for side in space["shape"]]
        if space["type"] not in ("Box", "Discrete", "MultiDiscrete", "MultiBinary"):
            raise ValueError(f"{space['type']!r} is not a space")
        if np.dtype(space["dtype"]).kind not in "biuf":
            raise ValueError(f"{space['dtype']!r} is not a numeric dtype")
        if not np.all(np.array(space["low"], dtype=float) <= np.array(space["high"], dtype=float)):
            raise ValueError("a space's low is above its high")
    return space
