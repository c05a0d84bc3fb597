"""Which policies a model can be fitted for."""

from __future__ import annotations

import numpy as np

from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import Parameterisation

_MOST_ENTRIES = 1_000  # of an observation and an action; a fit's cost grows with their cube
_MOST_LOOP_ENTRIES = 16  # of an observation and an action, for which each entry gets a transfer function


def model_obstacle(parameterisation: Parameterisation, needs_peaks: bool) -> str | None:
    """Return why no model can be fitted for such policies, if none can."""
    seen, done = Flat(parameterisation.spaces.observation), Flat(parameterisation.spaces.action)
    if not seen.complete:
        return "its observation is not numbers of a fixed size"
    if parameterisation.uses_masks:
        return "a model cannot predict action masks"
    if parameterisation.has_memory or parameterisation.is_stochastic:
        return "a model cannot replay a policy that has a memory or draws its actions"
    if seen.size + done.size > _MOST_ENTRIES:
        return f"its observation and action have more than {_MOST_ENTRIES:,} entries"
    if needs_peaks and not is_a_loop(parameterisation):
        return (
            f"a model tells Ms only for real-valued observations, with at most {_MOST_LOOP_ENTRIES} entries and actions"
        )
    return None if seen.size else "it has no observation"


def is_a_loop(parameterisation: Parameterisation) -> bool:
    """Return whether such policies are gains on a few measurements, whose plant a transfer function may describe."""
    seen, done = map(Flat, parameterisation.spaces)
    is_measured = all(np.dtype(leaf.space["dtype"]).kind == "f" for leaf in seen.leaves)
    return parameterisation.has_margins and is_measured and seen.size + done.size <= _MOST_LOOP_ENTRIES
