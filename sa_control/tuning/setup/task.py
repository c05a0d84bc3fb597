"""What a run is to do: a scene, a model for it, and the goal."""

from __future__ import annotations

import math
import os
from typing import Any

from sa_control.common.errors import UsageError
from sa_control.common.seeds import Purpose, Stream
from sa_control.policies.kinds import names_module, parameterise
from sa_control.policies.parameterisation import PolicyParts
from sa_control.settings.settings import Settings
from sa_control.tuning.loop.goal import Goal
from sa_control.tuning.setup.description import EnvDescription


class Task:
    """Fixed for the whole run, except that calibration may adjust the model to the plant."""

    def __init__(
        self, description: EnvDescription, policy: Any, start: PolicyParts | None, settings: Settings, seed: int
    ) -> None:
        self.description, self.seed, self.has_init = description, seed, start is not None
        uses_masks = (
            bool(start and start.parameterisation.uses_masks) if settings.action_mask is None else settings.action_mask
        )
        rng = Stream(seed, Purpose.CALIBRATION).generator(0)
        self.parameterisation = parameterise(
            policy, description.single, description.spaces, settings.policy_kwargs, start, uses_masks, rng
        )
        self.unadjusted = self.parameterisation
        if not self.parameterisation.size:
            raise UsageError("Every parameter is fixed, so there is nothing to tune. Free one.")
        self.horizon, self.capped = description.full_episode(self.parameterisation)
        self.origin = description.origin(self.horizon, self.capped)
        self.goal = Goal(settings, description.variant_names)
        threshold, applies = description.threshold(self.horizon, self.capped)
        self.dropped_threshold = threshold if settings.target is None and not applies else None
        self.target = (threshold if applies else math.inf) if settings.target is None else settings.target
        # The user's modules may import their neighbours at any time.
        self.folder = os.getcwd() if names_module(settings.policy) else description.sources[0].folder
        # A test function knows its optimum, and the box in which the papers keep their iterates.
        self.nmse = getattr(description.inner, "nmse", None) if self.parameterisation.acts_theta else None
        self.iterate_bounds = (
            getattr(description.inner, "iterate_bounds", None) if self.parameterisation.acts_theta else None
        )
