"""Which policies a model can be fitted for."""

from __future__ import annotations

import numpy as np

from sa_control.core.policies.flat import Flat
from sa_control.core.policies.parameterisation import Parameterisation

_MOST_ENTRIES = 1_000  # of an observation and an action; a fit's cost grows with their cube
_MOST_LOOP_ENTRIES = 16  # of an observation and an action, for which each entry gets a transfer function


def entries_of(parameterisation: Parameterisation) -> int:
    """Return how many numbers an observation and an action have, which decides what a model costs."""
    return sum(Flat(each).size for each in parameterisation.spaces)


def model_obstacle(parameterisation: Parameterisation, needs_peaks: bool) -> str | None:
    """Return why no model can be fitted for such policies, if none can."""
    seen = Flat(parameterisation.spaces.observation)
    if not seen.complete:
        return "its observation is not numbers of a fixed size"
    if parameterisation.uses_masks:
        return "a model cannot predict action masks"
    if parameterisation.has_memory or parameterisation.is_stochastic:
        return "a model cannot replay a policy that has a memory or draws its actions"
    if entries_of(parameterisation) > _MOST_ENTRIES:
        return f"its observation and action have more than {_MOST_ENTRIES:,} entries"
    if needs_peaks and not is_a_loop(parameterisation):
        return (
            f"a model tells Ms only for real-valued observations, with at most {_MOST_LOOP_ENTRIES} entries and actions"
        )
    return None if seen.size else "it has no observation"


def is_a_loop(parameterisation: Parameterisation) -> bool:
    """Return whether such policies are gains on a few measurements, whose plant a transfer function may describe."""
    seen = Flat(parameterisation.spaces.observation)
    is_measured = all(np.dtype(leaf.space["dtype"]).kind == "f" for leaf in seen.leaves)
    return parameterisation.has_margins and is_measured and entries_of(parameterisation) <= _MOST_LOOP_ENTRIES
