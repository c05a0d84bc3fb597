"""A policy that can act."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.files import PathLike, strict_json
from sa_control.core.common.own_files import refuse_other_document
from sa_control.core.policies.parameterisation import PolicyParts
from sa_control.core.policies.policy_file import write_policy
from sa_control.core.policies.spaces import Description


class Policy:
    """A tuned policy or controller: call it on an observation for an action. Made by `tune` and `load_policy`.

    Example:
        >>> policy = sa.tune("CartPole-v1", seed=0).policy
        >>> observation, _ = gym.make("CartPole-v1").reset(seed=0)
        >>> int(policy(observation)) in (0, 1)
        True
    """

    def __init__(self, parts: PolicyParts) -> None:
        self._parts = parts
        self._players: dict[int, Callable[..., Any]] = {}  # by the place of their episode in a batch

    def __call__(self, observation: Any, action_mask: Any = None) -> Any:
        """Return the action. A policy that was tuned with `action_mask=True` needs the mask of the allowed actions."""
        return self._act(0, observation, action_mask)

    def __repr__(self) -> str:
        return f"<Policy {self._parts.parameterisation.name}, {self._parts.parameterisation.size:,} parameters>"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_players": {}}

    @property
    def theta(self) -> Array:
        """Return a copy of the tuned parameters, as one vector."""
        return self._parts.candidate.theta.copy()

    @property
    def parameters(self) -> dict[str, Any]:
        """Return a controller's values by name, in the user's units; empty for a network."""
        return self._parts.parameterisation.parameters(self._parts.candidate.theta)

    def reset(self) -> None:
        """Start an episode: a controller forgets its state."""
        self._players = {}

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Return (action, state) as in Stable-Baselines3, for one observation or a batch.

        It is always deterministic.
        """
        batch = _unbatched(self._parts.parameterisation.spaces.observation, observation)
        for index in np.flatnonzero(episode_start if episode_start is not None else []):
            self._players.pop(int(index), None)
        if batch is None:
            return self(observation, action_masks), state
        masks = [None] * len(batch) if action_masks is None else action_masks
        actions = [self._act(index, *pair) for index, pair in enumerate(zip(batch, masks, strict=True))]
        return np.array(actions), state

    def save(self, path: PathLike) -> None:
        """Write a JSON file for `load_policy`. It may replace a policy's file, and no other."""
        refuse_other_document(path, "policy")
        write_policy(path, self._parts)

    def _act(self, index: int, observation: Any, mask: Any) -> Any:
        parameterisation = self._parts.parameterisation
        if index not in self._players:
            self._players[index] = parameterisation.player(*self._parts.candidate)
        if not parameterisation.uses_masks and mask is None:
            return self._players[index](observation)
        if mask is None:
            raise UsageError("This policy was tuned with action_mask=True. Pass it the mask of the allowed actions.")
        if not parameterisation.uses_masks:
            raise UsageError("This policy takes no mask. Tune it with action_mask=True.")
        return self._players[index](observation, mask)


def parts_of(policy: Policy) -> PolicyParts:
    """Return a policy's parameterisation, numbers and origin, for the rest of the project."""
    return policy._parts


def _unbatched(space: Description, observation: Any) -> list[Any] | None:
    """Return the observations of a batch, or None for a single one."""
    if "parts" not in space:
        return list(observation) if "shape" in space and np.ndim(observation) > len(space["shape"]) else None
    keys = space.get("keys", range(len(space["parts"])))
    columns: list[Any] = [_unbatched(part, observation[key]) for key, part in zip(keys, space["parts"], strict=True)]
    if not columns or None in columns:
        return None
    return [dict(zip(keys, row, strict=True)) if "keys" in space else row for row in zip(*columns, strict=True)]


def act_alike(first: Policy | None, second: Policy | None) -> bool:
    """Return whether both are policies, with the same numbers and settings."""
    if first is None or second is None:
        return False
    one, other = (strict_json(each.parameterisation.stored(each.candidate)) for each in map(parts_of, (first, second)))
    return one == other
