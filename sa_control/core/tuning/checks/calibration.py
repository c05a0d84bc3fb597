"""A run's first episodes: whether a seed repeats an episode, why not, and the fingerprints."""

from __future__ import annotations

import random
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.common.state import State
from sa_control.core.policies.parameterisation import Adjustment, Candidate, Parameterisation, Trace
from sa_control.core.rollout.environments import layers_of
from sa_control.core.rollout.episodes import Batch, Episode
from sa_control.core.rollout.fingerprint import TESTED_STEPS, Fingerprint, fingerprints_of
from sa_control.core.rollout.runner import ReproducibilityCheck
from sa_control.core.tuning.budget import Budget
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.task import Task

_OCCASION = "calibration, before update 1"
_NUDGE = 0.1  # of a first probe; a neutral start would leave the effect of actions out of the fingerprint
_CHEAP_COPY = 0.25  # seconds to make one, up to which every episode can have its own

_UNSHARED = (
    "The sub-environments cannot share a seed, so each probe is averaged over several of them. Results repeat only "
    "with the same number of sub-environments, and only if the simulator obeys a seed."
)
_KEEPS_STATE = (
    "The environment keeps state across reset, so a used copy plays another episode than a new one. Every episode "
    "therefore gets a new copy, and the policy is tuned for a new one."
)


@dataclass
class CalibrationState(State):
    """What calibration has found."""

    done: bool = False
    repeatable: bool = True
    fingerprints: list[Fingerprint] = field(default_factory=list)  # one for each variant
    is_adjusted: bool = False  # the parameterisation has had its chance to fit itself to the plant
    adjustment: Array | None = None  # for `Parameterisation.adjusted`
    adjustment_note: str = ""
    owes_fingerprints: bool = False  # all else is done, and they are still to be taken
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Calibration(Part):
    """Plays in this process, whose environment is then the one that every worker must match."""

    key = "calibration"
    state: CalibrationState

    def __init__(self, task: Task, budget: Budget, records_whole: bool) -> None:
        """A network's first episodes are few and short. So is its fingerprint, unless it `records_whole`."""
        self._task = task
        self._budget = budget
        self._runner = budget.dispatcher.runner
        self.state = CalibrationState()
        self.first_seed, self._other_seed = Stream(task.seed, Purpose.CALIBRATION).seeds(0, 2)
        self.horizon = min(task.horizon, TESTED_STEPS)  # of each episode, but for the whole one of a fingerprint
        self._records_whole = records_whole or task.defaults.episode_length == "full"
        first_variant = 4 if task.defaults.side_by_side or task.description.is_batched else 3
        self.usual_episodes = first_variant + 2 * (len(task.goal.variants) - 1)  # what it takes if all is well

    def notes(self) -> list[str]:
        adjustment = [self.state.adjustment_note] if self.state.adjustment_note else []
        return [*self.state.notes, *adjustment]

    def warnings(self) -> list[str]:
        return self.state.warnings

    def restored(self) -> None:
        self._apply()

    def plays_beyond_the_test(self) -> bool:
        """Return whether a fingerprint's episode outlasts the steps that count towards the budget."""
        return self._records_whole and self._task.horizon > self.horizon

    def most_trial_episodes(self) -> int:
        """Return what fitting the parameterisation to the plant may still add: its trials, and the start once more."""
        trials = 0 if self.state.done or self.state.is_adjusted else self._task.parameterisation.most_trials
        return trials + 1 if trials else 0

    def run(self, records_whole: bool = False) -> list[Episode]:
        """Calibrate, and return the episodes from which the normaliser starts."""
        self._records_whole |= records_whole
        whole, episodes = self._check_batch() if self._task.description.is_batched else self._check_copies()
        if not self.state.is_adjusted and self._adjust(episodes[0].trace):
            if self._task.defaults.explores:  # the normaliser is to start from the adjusted actions
                episodes = self._play(self.first_seed) + self._play(self._other_seed)
                with self._budget.apart():
                    whole = self._play_whole() if self._records_whole else episodes[0]
            else:
                whole = self._play_whole()
        self.take_fingerprints(whole)
        return episodes

    def run_briefly(self, horizon: int) -> list[Episode]:
        """Play each variant once, and fit the policy to the plant. The other tests wait until they are needed."""
        (episode,) = self._play(self.first_seed, horizon=horizon)
        if self._adjust(episode.first(TESTED_STEPS).trace):
            (episode,) = self._play(self.first_seed, horizon=horizon)
        others = range(1, len(self._task.goal.variants))
        episodes = [episode, *(self._play(self.first_seed, horizon=horizon, variant=each)[0] for each in others)]
        self.state.fingerprints = fingerprints_of(
            self.first_seed, episodes, self._task.goal.info_specs, is_certain=False
        )
        self.state.is_adjusted = True
        self._apply()
        return episodes

    def take_fingerprints(self, first: Episode | None = None) -> None:
        """Take one for each variant, if they all repeat. `first` is the first variant's episode, if it was played."""
        state = self.state
        episodes = []
        for variant in range(len(self._task.goal.variants)):
            if state.repeatable:
                episodes.append(first if first and not variant else self._play_whole(variant))
                if variant and not _alike(episodes[-1], self._play(self.first_seed, variant=variant)[0]):
                    self._find_cause(variant)
        specs = self._task.goal.info_specs
        state.fingerprints = (
            fingerprints_of(self.first_seed, episodes, specs, is_certain=True) if state.repeatable else []
        )
        state.done = True
        state.owes_fingerprints = False
        self._apply()

    def readjust(self, found: Adjustment) -> None:
        """Take a later and better adjustment in place of calibration's own."""
        self._take(found)
        self.take_fingerprints()

    def _take(self, found: Adjustment) -> None:
        self.state.adjustment = found.values
        self.state.adjustment_note = found.note
        self._apply()

    def _apply(self) -> None:
        """Bring the parameterisation and the dispatcher into line with the state, as is also needed after a restore."""
        task = self._task
        dispatcher = self._budget.dispatcher
        state = self.state
        adjusted = task.unadjusted if state.adjustment is None else task.unadjusted.adjusted(state.adjustment)
        self._runner.parameterisation = adjusted
        dispatcher.expect(self.reproducibility(), task.horizon)
        if not (state.repeatable and self._budget.state.lockstep_safe):
            dispatcher.may_add_workers = False  # it may be one device, which copies would fight over

    def reproducibility(self) -> ReproducibilityCheck:
        """Return the check that a worker must pass, and this process after a resume."""
        policy = None if self._task.defaults.explores else _nudged_start(self._task.parameterisation)
        return ReproducibilityCheck(self.state.fingerprints, policy)

    def _batch(self, *seeds: int, explore: bool = True, **more: Any) -> Batch:
        theta, normaliser = _nudged_start(self._runner.parameterisation)
        more = {"horizon": self.horizon, "trace": True, "side_by_side": True} | more
        batch = self._budget.batch(np.tile(theta, (len(seeds), 1)), list(seeds), normaliser, **more)
        return batch.with_random_actions() if explore and self._task.defaults.explores else batch

    def _play(self, *seeds: int, **more: Any) -> list[Episode]:
        return self._budget.play(_OCCASION, self._batch(*seeds, **more))

    def _play_whole(self, variant: int = 0) -> Episode:
        """Play a whole episode for a fingerprint, or a short one if the untuned start does not last that long.

        Only its tested steps serve the tuning, so the rest is counted apart from the budget.
        """
        budget = self._budget
        left = self._budget.left()
        if self._records_whole and left.episodes >= 1 and left.steps >= self.horizon:
            batch = self._batch(self.first_seed, variant=variant, horizon=self._task.horizon)
            before = budget.state.snapshot()
            with budget.without_limits():
                (episode,) = budget.play(_OCCASION, batch, may_fail=True)
            if not episode.failure or len(episode.rewards) <= self.horizon:
                budget.state.steps = min(budget.state.steps, before.steps + self.horizon)
                budget.count_failures(_OCCASION, batch, [episode])
                return episode
            budget.state.restore(before)
        return self._play(self.first_seed, variant=variant)[0]

    def _check_copies(self) -> tuple[Episode, list[Episode]]:
        """Compare a new copy that plays alone with a used copy that plays beside another.

        Return the new copy's episode, and the others.
        """
        whole = self._play_whole()
        self._play(self._other_seed, horizon=1)  # some state, such as Box2D's, shows only after a second reset
        seeds = (self.first_seed, self._other_seed) if self._task.defaults.side_by_side else (self.first_seed,)
        batch = self._batch(*seeds)
        episodes = self._budget.play(_OCCASION, batch, may_fail=True)
        if len(seeds) > 1 and batch.lockstep > 1 and any(episode.failure for episode in episodes):
            self._budget.state.lockstep_safe = False  # perhaps only one simulator may exist
            self._runner.close()
            episodes = self._play(*seeds)
            if not any(episode.failure for episode in episodes):
                self.state.notes = [*self.state.notes, "Two copies of the environment fail together, so one is used."]
        else:
            self._budget.count_failures(_OCCASION, batch, episodes)
        return whole, episodes if _alike(whole, episodes[0]) else self._find_cause(0)

    def _check_batch(self) -> tuple[Episode, list[Episode]]:
        """Test whether sub-environments share a seed, and repeat it. Return a whole episode if so, and the others."""
        first, again, other = self._play(self.first_seed, self.first_seed, self._other_seed)
        if not _alike(first, again):
            self.state.repeatable = False
            self.state.notes = [*self.state.notes, _UNSHARED]
            return first, [first, other]
        whole = self._play_whole()
        if not _alike(first, whole):
            self._give_up_on_seeds(0)
        return whole, [first, other]

    def _find_cause(self, variant: int) -> list[Episode]:
        """Try to make a variant repeat an episode: with only one copy, or with a new one each time."""
        used = self._budget.state
        source = self._runner.sources[variant]
        side_by_side = self._task.defaults.side_by_side
        was_safe = used.lockstep_safe
        used.lockstep_safe = False
        self._runner.close()
        new, other, again = self._play(self.first_seed, self._other_seed, self.first_seed, variant=variant)
        episodes = [new, other] if side_by_side else [new]
        if _alike(new, again) and was_safe and side_by_side:
            return episodes  # copies share a generator or a device, but one alone repeats
        if not (source.is_instance or self._outliving_part()) and self._copies_are_cheap():
            again, other = self._play(self.first_seed, self._other_seed, variant=variant, fresh_copies=True)
            if _alike(new, again) and not _alike(new, other):  # the seed decides a new copy's episode
                used.lockstep_safe = was_safe
                used.fresh_copies = True
                self.state.warnings = [_KEEPS_STATE]
                return episodes
        self._give_up_on_seeds(variant)
        return episodes

    def _give_up_on_seeds(self, variant: int) -> None:
        what = f"The variant {self._task.goal.variants[variant]!r}" if variant else "The environment"
        cause = (
            self._outliving_part() or "Draw its randomness from self.np_random, and set all its state anew in reset."
        )
        if self._is_the_policys_doing(variant):
            what = "The controller"
            cause = (
                "It has state or randomness of its own. A network with stochastic=True draws from the episode's seed."
            )
        self.state.repeatable = False
        self.state.warnings = [
            f"{what} does not repeat an episode for the same seed, so pairing the probes will not help and the run "
            f"cannot be reproduced. {cause}"
        ]

    def _is_the_policys_doing(self, variant: int) -> bool:
        """Return whether the environment does repeat an episode, if the user's law is replaced by its own actions."""
        if not self._task.parameterisation.is_users_code:
            return False
        (first,) = self._play(self.first_seed, variant=variant)
        if first.trace is None:
            return False
        actions = first.trace.actions
        (again,) = self._play(self.first_seed, variant=variant, script=actions, horizon=len(actions))
        return _alike(first, again)

    def _copies_are_cheap(self) -> bool:
        self._runner.close()
        started = time.perf_counter()
        self._runner.sources[0].make_copy().close()
        return time.perf_counter() - started < _CHEAP_COPY

    def _outliving_part(self) -> str | None:
        """Return advice about a wrapper or a generator that `reset` does not restart, if the environment has one."""
        if wrapper := self._task.description.normalising_wrapper:
            return f"Its {wrapper} wrapper keeps statistics across reset."
        for layer in layers_of(self._task.description.first_env):
            for name, value in getattr(layer, "__dict__", {}).items():
                if name != "_np_random" and isinstance(
                    value, np.random.Generator | np.random.RandomState | random.Random
                ):
                    return f"It has a generator of its own, self.{name}. Draw from self.np_random, which reset seeds."
        return None

    def _adjust(self, trace: Trace | None) -> bool:
        """Let the parameterisation fit itself to the plant, and return whether it has changed."""

        def play(trial: Parameterisation, explore: bool) -> Trace | None:
            usual = self._runner.parameterisation
            self._runner.parameterisation = trial
            try:
                return self._play(self.first_seed, explore=explore)[0].trace
            finally:
                self._runner.parameterisation = usual

        found = None if trace is None else self._task.parameterisation.fit_to_plant(trace, play)
        if found is not None:
            self._take(found)
        return found is not None


def _nudged_start(parameterisation: Parameterisation) -> Candidate:
    """Return the start, moved by a fixed and uneven amount unless it can play random actions instead."""
    nudge = 0.0 if parameterisation.defaults.explores else _NUDGE
    nudges = nudge * parameterisation.defaults.search.scale * np.cos(np.arange(parameterisation.size))
    theta = parameterisation.theta(np.clip(nudges, *parameterisation.bounds()))
    return Candidate(theta, parameterisation.normaliser(None))


def _alike(first: Episode, second: Episode) -> bool:
    """Return whether two episodes agree in the tested steps. A failure shows nothing either way."""
    return bool(first.failure or second.failure) or first.first(TESTED_STEPS).repeats(second.first(TESTED_STEPS))
