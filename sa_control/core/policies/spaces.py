"""Gymnasium spaces as plain data, which can be stored, compared and exported."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sa_control.core.common.errors import UsageError
from sa_control.core.common.limits import MAX_PARAMETERS
from sa_control.core.policies.codec import leaves

Description = dict[str, Any]
_LONGEST_OUTLINE = 150  # characters of a space, so that its message stays readable


class Spaces(NamedTuple):
    """What a policy sees and does."""

    observation: Description
    action: Description

    @property
    def are_boxes(self) -> bool:
        """Return whether each is a single array of numbers."""
        return all(space["type"] == "Box" for space in self)


def _limits(values: Any) -> Any:
    """Return the limits as data, and as one value if all are equal. JSON has no infinity, so it is spelt out."""
    flat = np.ravel(values)
    listed = flat[:1].tolist() if flat.size and (flat == flat[0]).all() else flat.tolist()
    spelt = [str(value) if math.isinf(value) else value for value in listed]
    return spelt[0] if len(spelt) == 1 else spelt


def describe(space: Any, role: str) -> Description:
    """Return a space as plain data. A space of no fixed size, such as Text, is only named."""
    if isinstance(space, spaces.Dict):
        keys = sorted(space.spaces, key=str)
        return {"type": "Dict", "keys": keys, "parts": [describe(space[key], role) for key in keys]}
    if isinstance(space, spaces.Tuple):
        return {"type": "Tuple", "parts": [describe(part, role) for part in space.spaces]}
    low: Any
    high: Any
    if isinstance(space, spaces.Box):
        kind = "Box"
        low = space.low
        high = space.high
    elif isinstance(space, spaces.MultiBinary):
        kind = "MultiBinary"
        low = 0
        high = 1
    elif isinstance(space, spaces.Discrete):
        kind = "Discrete"
        low = space.start
        high = int(space.start) + int(space.n) - 1
    elif isinstance(space, spaces.MultiDiscrete):
        kind = "MultiDiscrete"
        low = space.start
        high = space.start + (space.nvec - 1)
    elif type(space).__module__.startswith("gym."):
        raise UsageError(
            f"The {role} space comes from the old gym package. Use gymnasium.spaces, or wrap the environment in "
            "shimmy's GymV21CompatibilityV0."
        )
    else:
        return {"type": type(space).__name__}
    shape = [int(side) for side in space.shape or ()]
    return {"type": kind, "shape": shape, "dtype": str(space.dtype), "low": _limits(low), "high": _limits(high)}


def spaces_of(observation: Any, action: Any) -> Spaces:
    """Describe Gymnasium's spaces. Only a controller can take an observation of no fixed size."""
    described = Spaces(describe(observation, "observation"), describe(action, "action"))
    check_fixed(described.action, "action")
    return described


def check_fixed(space: Description, role: str) -> None:
    """Refuse a space of no fixed size."""
    for _, leaf in leaves(space):
        if "shape" not in leaf:
            raise UsageError(
                f"The {role} space holds a {leaf['type']}, which has no fixed size. Wrap the environment so that "
                "it uses Box, Discrete, MultiDiscrete, MultiBinary, Dict or Tuple."
            )


def check_maskable(action: Description) -> None:
    """Refuse an action space for which there are no masks."""
    if action["type"] not in ("Discrete", "MultiDiscrete"):
        raise UsageError(f"action_mask needs a Discrete or MultiDiscrete action, not a {action['type']}.")


def check_fit(made_for: Spaces, found: Spaces, source: object) -> None:
    """Refuse a policy from `source` in an environment with other spaces."""
    for role, own, other in zip(Spaces._fields, made_for, found, strict=True):
        wanted = outline(own, role == "action")
        given = outline(other, role == "action")
        if wanted != given:
            raise UsageError(
                f"{source}: the policy is for the {role} space {wanted[:_LONGEST_OUTLINE]}, but the environment's is "
                f"{given[:_LONGEST_OUTLINE]}. Use it in an environment with the same spaces."
            )


def check_size(space: Description, role: str) -> None:
    """Refuse a space that is too large to tune for."""
    if _size(space) > MAX_PARAMETERS:
        raise UsageError(
            f"The {role} space has more than {MAX_PARAMETERS:,} numbers or categories, the limit on parameters. "
            "Reduce it with a wrapper."
        )


def _size(space: Description) -> float:
    if "parts" in space:
        return sum(map(_size, space["parts"]))
    elements = math.prod(space.get("shape", ()))
    if "Discrete" not in space["type"] or not elements:
        return elements
    counts = np.array(space["high"], dtype=float) - np.array(space["low"], dtype=float) + 1
    return elements * float(counts.sum()) / max(1, counts.size)


def outline(space: Description, limits: bool) -> str:
    """Return one line that is equal for two spaces if a policy for one fits the other."""
    if "parts" in space:
        parts = [outline(part, limits) for part in space["parts"]]
        named = [f"{key}: {part}" for key, part in zip(space["keys"], parts, strict=True)] if "keys" in space else parts
        return f"{space['type']}({', '.join(named)})"
    if "shape" not in space:
        return str(space["type"])
    ranges = f" from {space['low']} to {space['high']}" if limits or space["type"] != "Box" else ""
    return f"{space['type']}{tuple(space['shape']) or ''}{ranges}"
