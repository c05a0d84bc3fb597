"""Gymnasium spaces as plain data, which can be stored, compared and exported."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from sa_control.common.errors import UsageError
from sa_control.common.limits import MAX_PARAMETERS

Description = dict[str, Any]


def _limits(values: Any) -> Any:
    """One value if all are equal. JSON has no infinity, so it is spelt out."""
    flat = np.ravel(values)
    listed = flat[:1].tolist() if flat.size and (flat == flat[0]).all() else flat.tolist()
    spelt = [str(value) if math.isinf(value) else value for value in listed]
    return spelt[0] if len(spelt) == 1 else spelt


def describe(space: Any, role: str, any_size: bool = False) -> Description:
    """With `any_size`, a space of no fixed size is named instead of refused."""
    if isinstance(space, spaces.Dict):
        keys = sorted(space.spaces, key=str)
        return {"type": "Dict", "keys": keys, "parts": [describe(space[key], role, any_size) for key in keys]}
    if isinstance(space, spaces.Tuple):
        return {"type": "Tuple", "parts": [describe(part, role, any_size) for part in space.spaces]}
    low: Any
    high: Any
    if isinstance(space, spaces.Box):
        kind, low, high = "Box", space.low, space.high
    elif isinstance(space, spaces.MultiBinary):
        kind, low, high = "MultiBinary", 0, 1
    elif isinstance(space, spaces.Discrete):
        kind, low, high = "Discrete", space.start, int(space.start) + int(space.n) - 1
    elif isinstance(space, spaces.MultiDiscrete):
        kind, low, high = "MultiDiscrete", space.start, space.start + (space.nvec - 1)
    elif any_size:
        return {"type": type(space).__name__}
    else:
        raise UsageError(
            f"The {role} space holds a {type(space).__name__}, which has no fixed size. Wrap the environment so that "
            "it uses Box, Discrete, MultiDiscrete, MultiBinary, Dict or Tuple."
        )
    shape = [int(side) for side in space.shape or ()]
    return {"type": kind, "shape": shape, "dtype": str(space.dtype), "low": _limits(low), "high": _limits(high)}


def check_size(space: Description, role: str) -> None:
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
    """One line that is equal for two spaces if a policy for one fits the other."""
    if "parts" in space:
        parts = [outline(part, limits) for part in space["parts"]]
        named = [f"{key}: {part}" for key, part in zip(space["keys"], parts, strict=True)] if "keys" in space else parts
        return f"{space['type']}({', '.join(named)})"
    if "shape" not in space:
        return str(space["type"])
    ranges = f" from {space['low']} to {space['high']}" if limits or space["type"] != "Box" else ""
    return f"{space['type']}{tuple(space['shape']) or ''}{ranges}"
