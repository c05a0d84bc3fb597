"""What a run is to do: its environment, its kind of policy, its goal and its limits."""

from __future__ import annotations

import math
import os
from typing import NamedTuple

import numpy as np

from sa_control.core.common.errors import UsageError
from sa_control.core.policies.names import names_module
from sa_control.core.policies.parameterisation import Candidate, Parameterisation
from sa_control.core.rollout.runner import RolloutRunner
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning.budget import BudgetState, Limits
from sa_control.core.tuning.description import EnvDescription
from sa_control.core.tuning.goal import Goal

_DEFAULT_STEPS = 1_000_000  # for each variant; about a minute of a simulator like MuJoCo's


class Aim(NamedTuple):
    """Where a run stops, short of its budget."""

    target: float
    stops_at_plateau: bool
    threshold_misfit: str | None  # what the environment's threshold was set for, if that is not this task


class Task:
    """A task is fixed for the whole run."""

    def __init__(
        self, settings: Settings, description: EnvDescription, runner: RolloutRunner, goal: Goal, has_init: bool
    ) -> None:
        assert settings.seed is not None
        self.settings = settings
        self.seed = settings.seed
        self.description = description
        self.goal = goal
        self.has_init = has_init
        self.unadjusted = runner.parameterisation  # as it was before calibration fitted it to the plant
        self.defaults = self.unadjusted.defaults
        self.horizon, self.capped = description.full_episode(self.unadjusted)
        self.runner = runner
        self._refuse_contradictions()
        self.origin = description.origin(self.horizon, self.capped)
        for constraint in goal.constraints:
            self.origin |= constraint.origin()
        variants = len(goal.variants)
        self.default_limits = Limits(_DEFAULT_STEPS * variants, self.defaults.episode_budget * variants)
        given = settings.max_steps, settings.max_episodes, settings.max_seconds
        self.limits = Limits(*(each or math.inf for each in given)) if any(given) else self.default_limits
        self._aims = {is_changed: self._aim(is_changed) for is_changed in (False, True)}
        # The user's modules may import their neighbours at any time.
        has_own_module = names_module(settings.policy) or ":" in settings.algo_name
        self.folder = os.getcwd() if has_own_module else description.sources[0].folder
        # A test function knows its optimum, and the box in which the papers keep their iterates.
        function = description.inner if self.unadjusted.acts_theta else None
        self.nmse = getattr(function, "nmse", None)
        self.iterate_bounds = getattr(function, "iterate_bounds", None)

    @property
    def parameterisation(self) -> Parameterisation:
        """Return the one that episodes are played with."""
        return self.runner.parameterisation

    def start(self) -> Candidate:
        """Return the policy before tuning."""
        theta = self.parameterisation.theta(np.zeros(self.parameterisation.size))
        return Candidate(theta, self.parameterisation.normaliser(None))

    def aim(self, used: BudgetState) -> Aim:
        """Return where the run stops. Only its episodes can show that a wrapper of the user's changes the reward."""
        return self._aims[used.is_reward_changed]

    def _aim(self, is_reward_changed: bool) -> Aim:
        settings = self.settings
        threshold = self.description.threshold
        misfit = None
        if settings.target is not None:
            target = settings.target
        elif threshold < math.inf:
            misfit = self.description.threshold_misfit(self.horizon, self.capped, is_reward_changed)
            target = math.inf if misfit else threshold
        else:
            target = math.inf
        if settings.stop_at_plateau is not None:
            return Aim(target, settings.stop_at_plateau, misfit)
        # A budget and fixed gains are there to be run out, and a target to be reached.
        has_budget = self.limits is not self.default_limits
        has_an_end = has_budget or settings.has_fixed_gains or target < math.inf
        return Aim(target, not has_an_end, misfit)

    def _refuse_contradictions(self) -> None:
        for constraint in self.goal.constraints:
            if constraint.obstacle:
                raise UsageError(constraint.obstacle)
        if not self.unadjusted.size:
            raise UsageError("Every parameter is fixed, so there is nothing to tune. Free one.")
        length = self.settings.episode_length
        if isinstance(length, int) and length > self.horizon:
            raise UsageError(f"episode_length is longer than a full episode, {self.horizon} steps. Lower it.")
