"""What a run is to do: a scene, a model for it, and the goal."""

from __future__ import annotations

import math
import os
from typing import Any

from sa_control.common.errors import UsageError
from sa_control.common.seeds import Purpose, Stream
from sa_control.policies.kinds import make_model, names_module
from sa_control.policies.model import PolicyParts
from sa_control.settings.settings import Settings
from sa_control.tuning.loop.goal import Goal
from sa_control.tuning.setup.scene import Scene


class Task:
    """Fixed for the whole run, except that calibration may adjust the model to the plant."""

    def __init__(self, scene: Scene, policy: Any, start: PolicyParts | None, settings: Settings, seed: int) -> None:
        self.scene, self.seed, self.has_init = scene, seed, start is not None
        uses_masks = bool(start and start.model.uses_masks) if settings.action_mask is None else settings.action_mask
        rng = Stream(seed, Purpose.CALIBRATION).generator(0)
        self.model = make_model(policy, scene.single, scene.spaces, settings.policy_kwargs, start, uses_masks, rng)
        self.first_model = self.model
        if not self.model.size:
            raise UsageError("Every parameter is fixed, so there is nothing to tune. Free one.")
        self.horizon, self.capped = scene.whole_episode(self.model)
        self.origin = scene.origin(self.horizon, self.capped)
        self.goal = Goal(settings, scene.variant_names)
        threshold, applies = scene.threshold(self.horizon, self.capped)
        self.dropped_threshold = threshold if settings.target is None and not applies else None
        self.target = (threshold if applies else math.inf) if settings.target is None else settings.target
        # The user's modules may import their neighbours at any time.
        self.folder = os.getcwd() if names_module(settings.policy) else scene.sources[0].folder
        # A test function knows its optimum, and the box in which the papers keep their iterates.
        self.nmse = getattr(scene.inner, "nmse", None) if self.model.acts_theta else None
        self.iterate_bounds = getattr(scene.inner, "iterate_bounds", None) if self.model.acts_theta else None
