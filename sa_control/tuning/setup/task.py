"""What a run is to do: its environment, its kind of policy, its goal and its limits."""

from __future__ import annotations

import math
import os
from typing import Any

from sa_control.common.errors import UsageError
from sa_control.common.fields import label
from sa_control.common.seeds import Purpose, Stream
from sa_control.margins import pulse_test
from sa_control.policies.kinds import names_module, parameterise
from sa_control.policies.parameterisation import PolicyParts
from sa_control.settings.settings import Settings
from sa_control.surrogate.plant_model import obstacle
from sa_control.tuning.loop.budget import Limits
from sa_control.tuning.loop.goal import Goal
from sa_control.tuning.setup.description import EnvDescription

_DEFAULT_STEPS = 1_000_000  # for each variant; about a minute of a simulator like MuJoCo's
NO_GAINS = "only a controller with gains has margins."


class Task:
    """A task is fixed for the whole run, except that episodes may adjust its policy or rule its target out."""

    def __init__(
        self,
        description: EnvDescription,
        policy: Any,
        start: PolicyParts | None,
        settings: Settings,
        seed: int,
        dt: float | None,
    ) -> None:
        self.description, self.seed, self.has_init = description, seed, start is not None
        rng, env, kwargs = Stream(seed, Purpose.CALIBRATION).generator(0), description.single, settings.policy_kwargs
        parameterisation = parameterise(policy, env, dt, description.spaces, kwargs, start, settings.action_mask, rng)
        self.converted_from = start.parameterisation.period if start else None  # the `dt` of `init`, if it had another
        self.converted_from = None if self.converted_from == parameterisation.period else self.converted_from
        self.parameterisation = self.unadjusted = parameterisation
        self.horizon, self.capped = description.full_episode(parameterisation)
        self.margins_obstacle = pulse_test.obstacle(parameterisation, self.horizon)
        self.defaults = parameterisation.defaults
        max_sensitivity = self._max_sensitivity()
        self.goal = Goal(settings, description.variant_names, max_sensitivity)
        self._refuse_contradictions(settings)
        self.origin = description.origin(self.horizon, self.capped, max_sensitivity)
        self.surrogate_obstacle = obstacle(
            parameterisation, needs_peaks=self.goal.limit is not None and not settings.rig
        )
        self.has_surrogate = bool(settings.surrogate) and self.surrogate_obstacle is None

        self._settings = settings
        given, variants = (settings.max_steps, settings.max_episodes, settings.max_seconds), len(self.goal.variants)
        self.default_limits = Limits(_DEFAULT_STEPS * variants, self.defaults.episode_budget * variants)
        self.limits = Limits(*(each or math.inf for each in given)) if any(given) else self.default_limits
        self.choose_target(is_reward_changed=False)

        # The user's modules may import their neighbours at any time.
        self.folder = os.getcwd() if names_module(settings.policy) else description.sources[0].folder
        # A test function knows its optimum, and the box in which the papers keep their iterates.
        function = description.inner if parameterisation.acts_theta else None
        self.nmse, self.iterate_bounds = getattr(function, "nmse", None), getattr(function, "iterate_bounds", None)

    def choose_target(self, is_reward_changed: bool) -> None:
        """Choose where the run stops. Only episodes can show that a wrapper of the user's changes the reward."""
        settings, threshold = self._settings, self.description.threshold
        self.threshold_misfit = None
        if settings.target is None and threshold < math.inf:
            self.threshold_misfit = self.description.threshold_misfit(self.horizon, self.capped, is_reward_changed)
        default = math.inf if self.threshold_misfit else threshold
        self.target = default if settings.target is None else settings.target
        # A budget and fixed gains are there to be run out, and a target to be reached.
        has_budget = self.limits is not self.default_limits
        has_an_end = has_budget or settings.preset or settings.step_size or self.target < math.inf
        self.stops_at_plateau = not has_an_end if settings.stop_at_plateau is None else settings.stop_at_plateau

    def _max_sensitivity(self) -> float:
        """Return the limit on Ms, and refuse one that cannot be kept."""
        obstacle = self.margins_obstacle if self.parameterisation.has_margins else NO_GAINS
        limit = self.description.max_sensitivity(obstacle)
        if obstacle and limit < math.inf:
            raise UsageError(f"{label('max_sensitivity')} does not apply, since {obstacle} Give none, or leave it out.")
        return limit

    def _refuse_contradictions(self, settings: Settings) -> None:
        if not self.parameterisation.size:
            raise UsageError("Every parameter is fixed, so there is nothing to tune. Free one.")
        if isinstance(settings.episode_length, int) and settings.episode_length > self.horizon:
            raise UsageError(f"episode_length is longer than a full episode, {self.horizon} steps. Lower it.")
        if settings.specs and settings.score_episodes == 0 and not settings.rig:
            raise UsageError("specs are verified on the final score's episodes, so score_episodes cannot be 0.")
