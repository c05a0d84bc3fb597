"""A policy that can act."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError
from sa_control.core.common.fields import integer, parsed
from sa_control.core.common.files import PathLike, strict_json
from sa_control.core.common.own_files import refuse_other_document
from sa_control.core.common.seeds import draw_seed
from sa_control.core.policies.codec import leaves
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
        # By the place of their episode in a batch, and by whether they draw.
        self._players: dict[tuple[int, bool], Callable[..., Any]] = {}
        self._seeds: Iterator[int] = iter(())  # for the draws of the episodes that begin next

    def __call__(self, observation: Any, action_mask: Any = None) -> Any:
        """Return the action. A policy that was tuned with `action_mask=True` needs the mask of the allowed actions."""
        return self._act(0, observation, action_mask)

    def __repr__(self) -> str:
        return f"<Policy {self._parts.parameterisation.name}, {self._parts.parameterisation.size:,} parameters>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(state["_parts"])  # type: ignore[misc]

    def __getstate__(self) -> dict[str, Any]:
        return {"_parts": self._parts}

    @property
    def theta(self) -> Array:
        """Return a copy of the tuned parameters, as one vector."""
        return self._parts.candidate.theta.copy()

    @property
    def parameters(self) -> dict[str, Any]:
        """Return a controller's values by name, in the user's units; empty for a network."""
        return self._parts.parameterisation.parameters(self._parts.candidate.theta)

    def reset(self, seed: int | None = None) -> None:
        """Start an episode: a controller or a recurrent network forgets its state.

        A stochastic policy draws as it did in a run's episode with this seed, or with none, from a fresh one. Any
        further episodes that `predict` begins take the seeds that follow.
        """
        self._players = {}
        self._seeds = iter(()) if seed is None else count(parsed("seed", seed, integer(0)))

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Return (action, state) as in Stable-Baselines3, for one observation or a batch.

        With `deterministic=True`, a stochastic policy takes its likeliest action. An image may have its channels first.
        """
        observation = _with_channels_last(self._parts.parameterisation.spaces.observation, observation)
        batch = _unbatched(self._parts.parameterisation.spaces.observation, observation)
        for index in np.flatnonzero(episode_start if episode_start is not None else []):
            for draws in (False, True):
                self._players.pop((int(index), draws), None)
        if batch is None:
            return self._act(0, observation, action_masks, deterministic), state
        masks = [None] * len(batch) if action_masks is None else action_masks
        actions = [self._act(index, *pair, deterministic) for index, pair in enumerate(zip(batch, masks, strict=True))]
        return np.array(actions), state

    def save(self, path: PathLike) -> None:
        """Write a JSON file for `load_policy`. It may replace a policy's file, and no other."""
        refuse_other_document(path, "policy")
        write_policy(path, self._parts)

    def _player(self, index: int, deterministic: bool) -> Callable[..., Any]:
        """Return the player of an episode, which begins now if it has none."""
        parameterisation, candidate, _ = self._parts
        draws = parameterisation.is_stochastic and not deterministic
        if (index, draws) not in self._players:
            if parameterisation.has_memory and (index, not draws) in self._players:
                raise UsageError("deterministic cannot change within a recurrent policy's episode. Call reset() first.")
            if draws:
                player = parameterisation.drawing_player(*candidate, next(self._seeds, draw_seed()))
            else:
                player = parameterisation.player(*candidate)
            self._players[index, draws] = player
        return self._players[index, draws]

    def _act(self, index: int, observation: Any, mask: Any, deterministic: bool = False) -> Any:
        parameterisation = self._parts.parameterisation
        player = self._player(index, deterministic)
        if not parameterisation.uses_masks and mask is None:
            return player(observation)
        if mask is None:
            raise UsageError("This policy was tuned with action_mask=True. Pass it the mask of the allowed actions.")
        if not parameterisation.uses_masks:
            raise UsageError("This policy takes no mask. Tune it with action_mask=True.")
        return player(observation, mask)


def parts_of(policy: Policy) -> PolicyParts:
    """Return a policy's parameterisation, numbers and origin, for the rest of the project."""
    return policy._parts


def _with_channels_last(space: Description, observation: Any) -> Any:
    """Undo Stable-Baselines3's `VecTransposeImage`, and refuse an array whose axes are in any other order."""
    if not any(len(leaf.get("shape", ())) > 1 for _, leaf in leaves(space)):
        return observation
    if "parts" in space:
        keys = space.get("keys", range(len(space["parts"])))
        parts = [_with_channels_last(part, observation[key]) for key, part in zip(keys, space["parts"], strict=True)]
        return dict(zip(keys, parts, strict=True)) if "keys" in space else tuple(parts)
    declared = tuple(space["shape"])
    given = np.shape(observation)
    if len(given) < len(declared) or given[-len(declared) :] == declared:  # a flat one has only one order
        return observation
    if len(declared) == 3 and given[-3:] == (declared[2], *declared[:2]):
        return np.moveaxis(observation, -3, -1)
    raise UsageError(f"The observation has shape {given}, but the policy is for {declared}.")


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
