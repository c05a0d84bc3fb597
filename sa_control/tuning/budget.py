"""When a run has used what it was given."""

from __future__ import annotations

import math
from typing import NamedTuple

from sa_control.policies.model import Model
from sa_control.tuning.settings import Settings


class Budget(NamedTuple):
    steps: float
    episodes: float
    seconds: float
    is_default: bool

    @classmethod
    def of(cls, settings: Settings, model: Model) -> Budget:
        given = settings.max_steps, settings.max_episodes, settings.max_seconds
        if any(given):
            steps, episodes, seconds = (value or math.inf for value in given)
            return cls(steps, episodes, seconds, False)
        episodes = 20_000 if model.rugged else min(20_000, max(300, 25 * model.size * (model.size + 1)))
        return cls(1_000_000, episodes, math.inf, True)

    def spent(self, steps: int, episodes_after_next: int, seconds: float) -> str | None:
        if steps >= self.steps:
            return "max_steps"
        if episodes_after_next > self.episodes:
            return "max_episodes"
        return "max_seconds" if seconds >= self.seconds else None

    def __str__(self) -> str:
        limits = zip(self, ("steps", "episodes", "seconds"), strict=False)
        return " or ".join(f"{limit:,.10g} {unit}" for limit, unit in limits if limit < math.inf)
