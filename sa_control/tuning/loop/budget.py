"""When a run has used what it was given."""

from __future__ import annotations

import math
from typing import NamedTuple

from sa_control.common.errors import counted
from sa_control.policies.parameterisation import Parameterisation
from sa_control.settings.settings import Settings

_DEFAULT_STEPS = 1_000_000


class Room(NamedTuple):
    """What is left of a budget."""

    steps: float
    episodes: float

    def seeds(self, episodes_each: int, horizon: int) -> int:
        """How many are sure to fit, and at least one."""
        return max(1, int(min(self.steps / horizon, self.episodes, 2**31) // episodes_each))


UNLIMITED = Room(math.inf, math.inf)


class Budget(NamedTuple):
    """A limit that was not given is infinite."""

    steps: float
    episodes: float
    seconds: float
    is_default: bool

    @classmethod
    def of(cls, settings: Settings, parameterisation: Parameterisation) -> Budget:
        """The user's, or the default for this kind of policy."""
        given = settings.max_steps, settings.max_episodes, settings.max_seconds
        if any(given):
            steps, episodes, seconds = (value or math.inf for value in given)
            return cls(steps, episodes, seconds, False)
        variants = len(settings.variants or [None])
        return cls(_DEFAULT_STEPS * variants, parameterisation.defaults.episode_budget * variants, math.inf, True)

    def spent(self, steps: float, episodes_after_next: int, seconds: float) -> str | None:
        """The setting that ends the run, if one does."""
        if steps >= self.steps:
            return "max_steps"
        if episodes_after_next > self.episodes:
            return "max_episodes"
        return "max_seconds" if seconds >= self.seconds else None

    def __str__(self) -> str:
        limits = zip(self, ("step", "episode", "second"), strict=False)
        return " or ".join(counted(limit, unit) for limit, unit in limits if limit < math.inf)
