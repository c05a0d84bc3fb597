"""A run's first short episodes: whether a seed repeats an episode, why not, and the fingerprints."""

from __future__ import annotations

import random
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.seeds import Purpose, Stream
from sa_control.common.state import State
from sa_control.policies.parameterisation import Candidate, Parameterisation, Trace
from sa_control.rollout.episodes import Batch, Episode
from sa_control.rollout.fingerprint import Fingerprint
from sa_control.rollout.runner import ReproducibilityCheck
from sa_control.tuning.loop.meter import Meter
from sa_control.tuning.setup.task import Task

STEPS = 100  # of each episode
_OCCASION = "calibration, before update 1"
_NUDGE = 0.1  # of a first probe; a neutral start would leave the effect of actions out of the fingerprint
_CHEAP_COPY = 0.25  # seconds to make one, up to which every episode can have its own

_UNSEEDED = (
    "The environment does not repeat an episode for the same seed, so pairing the probes will not help "
    "and the run cannot be reproduced. "
)
_UNSHARED = (
    "The sub-environments cannot share a seed, so each probe is averaged over several of them. Results repeat only "
    "with the same number of sub-environments, and only if the simulator obeys a seed."
)


@dataclass
class CalibrationState(State):
    """What calibration has found."""

    done: bool = False
    repeatable: bool = True
    fingerprints: list[Fingerprint] = field(default_factory=list)  # one for each variant
    is_adjusted: bool = False  # the model has had its chance to fit itself to the plant
    adjustment: Array | None = None  # for `Parameterisation.adjusted`
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Calibration:
    """Plays in this process, whose environment is then the one that every worker must match."""

    def __init__(self, task: Task, meter: Meter) -> None:
        self._task, self._meter = task, meter
        self.state = CalibrationState()
        self.first_seed, self._other = Stream(task.seed, Purpose.CALIBRATION).seeds(0, 2)
        self._horizon = (
            task.horizon if task.goal.specs else min(task.horizon, STEPS)
        )  # some values come only at the end

    @property
    def usual_episodes(self) -> int:
        """What it takes if all is well."""
        return (4 if self._task.parameterisation.defaults.side_by_side else 3) + len(self._task.goal.variants) - 1

    def run(self) -> list[Episode]:
        """Returns the episodes from which the normaliser starts."""
        episodes = self._check_repeatability()
        if not self.state.is_adjusted and self._adjust(episodes[0].trace):
            episodes = self._play(self.first_seed) + (self._play(self._other) if len(episodes) > 1 else [])
        self.finish(episodes[0])
        return episodes

    def run_briefly(self, horizon: int) -> Episode:
        """For a surrogate: one episode that is also its first recording. The checks wait until real probes begin."""
        episode = self._play(self.first_seed, horizon=horizon)[0]
        if self._adjust(episode.trace and Trace(episode.trace[0][: STEPS + 1], episode.trace[1][:STEPS])):
            episode = self._play(self.first_seed, horizon=horizon)[0]
        fingerprint = Fingerprint.of(self.first_seed, episode, STEPS)
        self.state.fingerprints = [fingerprint._replace(is_certain=False)] if fingerprint else []
        self.state.is_adjusted = True
        self.apply()
        return episode

    def finish(self, first: Episode | None = None) -> None:
        """Take the fingerprints, from the first variant's episode if that has been played."""
        state, variants = self.state, range(len(self._task.goal.variants))
        found: list[Fingerprint] = []
        if state.repeatable or self._task.goal.specs:
            episodes = [
                first if first and not each else self._play(self.first_seed, variant=each)[0] for each in variants
            ]
            if all(episode.ended != "terminated" for episode in episodes):
                self._task.goal.check_names(episodes)
            found = [fingerprint for each in episodes if (fingerprint := Fingerprint.of(self.first_seed, each, STEPS))]
        state.fingerprints = found if state.repeatable and len(found) == len(variants) else []
        state.done = True
        self.apply()

    def apply(self) -> None:
        """Bring the model and the dispatcher into line with the state, as is also needed after a restore."""
        task, dispatcher, state = self._task, self._meter.dispatcher, self.state
        task.parameterisation = (
            task.unadjusted if state.adjustment is None else task.unadjusted.adjusted(state.adjustment)
        )
        dispatcher.runner.parameterisation = task.parameterisation
        dispatcher.expect(self.reproducibility())
        if not (state.repeatable and self._meter.state.lockstep_safe):
            dispatcher.may_add_workers = False  # it may be one device, which copies would fight over

    def reproducibility(self) -> ReproducibilityCheck:
        """For a worker, or for this process after a resume."""
        parameterisation = self._task.parameterisation
        return ReproducibilityCheck(
            self.state.fingerprints, None if parameterisation.defaults.explores else _probing_policy(parameterisation)
        )

    def _play(self, *seeds: int, variant: int = 0, fresh: bool = False, **more: Any) -> list[Episode]:
        batch, episodes = self._attempt(
            seeds, variant=variant, fresh_copies=fresh or self._meter.state.fresh_copies, **more
        )
        self._meter.count(_OCCASION, batch, episodes)
        return episodes

    def _attempt(self, seeds: tuple[int, ...], **more: Any) -> tuple[Batch, list[Episode]]:
        runner = self._meter.dispatcher.runner
        explore = more.pop("explore", runner.parameterisation.defaults.explores)
        theta, normaliser = _probing_policy(runner.parameterisation)
        usual = {
            "horizon": self._horizon,
            "trace": True,
            "side_by_side": True,
        }
        batch = self._meter.batch(np.tile(theta, (len(seeds), 1)), list(seeds), normaliser, **usual | more)
        return batch, runner.play(batch.with_random_actions() if explore else batch)

    def _check_repeatability(self) -> list[Episode]:
        """A new copy beside another, against a used copy alone."""
        if self._task.description.is_batched:
            return self._check_batch()
        if not self._task.parameterisation.defaults.side_by_side:
            episodes = self._play(self.first_seed)
        else:
            batch, episodes = self._attempt((self._other, self.first_seed))
            if batch.lockstep > 1 and any(episode.failure for episode in episodes):
                return self._check_alone()
            self._meter.count(_OCCASION, batch, episodes)
            episodes.reverse()
        self._play(self._other, horizon=1)  # some state, such as Box2D's, shows only after a second reset
        return episodes if _alike(episodes[0], self._play(self.first_seed)[0]) else self._find_cause()

    def _check_batch(self) -> list[Episode]:
        first, twin, other = self._play(self.first_seed, self.first_seed, self._other)
        if not _alike(first, twin):
            self.state.repeatable, self.state.notes = False, [*self.state.notes, _UNSHARED]
        elif not _alike(first, self._play(self.first_seed)[0]):
            self.state.repeatable, self.state.warnings = False, [_UNSEEDED + self._likely_cause()]
        return [first, other]

    def _check_alone(self) -> list[Episode]:
        """Two copies have failed, as they do where only one simulator may exist."""
        self._meter.state.lockstep_safe = False
        self._meter.dispatcher.runner.close()
        episodes = self._check_repeatability()
        if not any(episode.failure for episode in episodes):
            self.state.notes = [*self.state.notes, "Two copies of the environment fail together, so one is used."]
        return episodes

    def _find_cause(self) -> list[Episode]:
        meter, state, source = self._meter, self.state, self._task.description.sources[0]
        was_safe, meter.state.lockstep_safe = meter.state.lockstep_safe, False
        meter.dispatcher.runner.close()
        new, other, used = self._play(self.first_seed, self._other, self.first_seed)
        episodes = [new, other] if self._task.parameterisation.defaults.side_by_side else [new]
        if _alike(new, used) and was_safe and self._task.parameterisation.defaults.side_by_side:
            return episodes  # copies share a generator or a device, but one alone repeats
        cause = self._likely_cause()
        if not source.is_instance and not _outliving_parts(self._task.description.single) and self._copies_are_cheap():
            again, new_other = self._play(self.first_seed, self._other, fresh=True)
            if _alike(new, again) and not _alike(new, new_other):  # the seed decides a new copy's episode
                meter.state.lockstep_safe, meter.state.fresh_copies = was_safe, True
                state.warnings = [
                    "The environment keeps state across reset, so a used copy plays another episode than a new one. "
                    "Every episode therefore gets a new copy, and the policy is tuned for a new one."
                ]
                return episodes
        state.repeatable, state.warnings = False, [_UNSEEDED + cause]
        return episodes

    def _copies_are_cheap(self) -> bool:
        self._meter.dispatcher.runner.close()
        started = time.perf_counter()
        self._task.description.sources[0].make_copy().close()
        return time.perf_counter() - started < _CHEAP_COPY

    def _likely_cause(self) -> str:
        found = _outliving_parts(self._task.description.first_env) or _outliving_parts(self._task.description.single)
        return found or "Draw its randomness from self.np_random, and set all its state anew in reset."

    def _adjust(self, trace: Trace | None) -> bool:
        """Let the model fit itself to the plant. True if it has changed."""
        runner, parameterisation = self._meter.dispatcher.runner, self._task.parameterisation

        def play(trial: Parameterisation, explore: bool) -> Trace | None:
            runner.parameterisation = trial
            try:
                batch, episodes = self._attempt((self.first_seed,), explore=explore)
            finally:
                runner.parameterisation = parameterisation
            self._meter.count(_OCCASION, batch, episodes)
            return episodes[0].trace

        found = None if trace is None else parameterisation.fit_to_plant(trace, play)
        if found is not None:
            self.state.adjustment, self.state.notes = found.values, [*self.state.notes, found.note]
            self.apply()
        return found is not None


def _probing_policy(parameterisation: Parameterisation) -> Candidate:
    """The start, nudged by a fixed and uneven amount unless it can play random actions instead."""
    nudge = 0.0 if parameterisation.defaults.explores else _NUDGE
    nudges = nudge * parameterisation.defaults.search.scale * np.cos(np.arange(parameterisation.size))
    return Candidate(
        parameterisation.theta(np.clip(nudges, *parameterisation.bounds())), parameterisation.normaliser(None)
    )


def _alike(first: Episode, second: Episode) -> bool:
    if first.trace is None or second.trace is None:
        return True  # one has failed, so nothing is known
    return first.repeats(second)


def _outliving_parts(env: Any) -> str | None:
    """Advice about a wrapper or a generator that `reset` does not restart, if the environment has one."""
    while env is not None:
        if (name := type(env).__name__).startswith("Normalize"):
            return (
                f"Its {name} wrapper keeps statistics across reset. That wrapper is not needed here, and its "
                "statistics are not saved with the policy: remove it."
            )
        for name, value in getattr(env, "__dict__", {}).items():
            if name != "_np_random" and isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
                return f"It has a generator of its own, self.{name}. Draw from self.np_random, which reset seeds."
        env = getattr(env, "__dict__", {}).get("env")
    return None
