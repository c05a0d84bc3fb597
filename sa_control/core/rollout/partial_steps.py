"""Steps only the sub-environments whose episodes go on, where a simulator can, as envpool does through `env_id`."""

from __future__ import annotations

import contextlib
import inspect
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array, Mask
from sa_control.core.policies.flat import Flat

PARTIAL_SHARE = 0.8  # of the sub-environments; to pick out more would cost more than it saves


def takes_partial_steps(env: Any) -> bool:
    """Return whether `step` takes the indices of some sub-environments, and answers for exactly those."""
    with contextlib.suppress(TypeError, ValueError):  # a compiled method has no signature
        return "env_id" in inspect.signature(env.step).parameters and not getattr(env, "is_async", True)
    return False


def partial_step(env: Any, spaces: tuple[Flat, Flat], seen: Array, actions: Array, running: Mask) -> tuple[Any, ...]:
    """Step only some sub-environments, and return results for all, with flat observations. The others repeat `seen`."""
    rows = np.flatnonzero(running).astype(np.int32)
    observations, *outcome, info = env.step(spaces[1].unpack_batch(actions[rows]), env_id=rows)
    rows = info.get("env_id", rows)
    seen = seen.copy()
    seen[rows] = spaces[0].pack_batch(observations, len(rows))

    def spread(column: Any) -> Any:
        whole = np.zeros((len(running), *column.shape[1:]), column.dtype)
        whole[rows] = column
        return whole

    columns = {key: spread(column) for key, column in info.items() if isinstance(column, np.ndarray)}
    return seen, *map(spread, outcome), columns
