"""What is asked of a player, and what comes back."""

from __future__ import annotations

import math
import os
import threading
import traceback
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.normaliser import Normaliser, Observed
from sa_control.core.policies.parameterisation import ActionNoise, Trace
from sa_control.core.rollout.contract import ContractError, UnknownInterlock
from sa_control.core.rollout.specs import Spec

# It is "cut" by the batch, even if it has diverged. Only a rig's episode ends at an "interlock", or is "tripped".
Ending = Literal["terminated", "truncated", "cut", "failed", "interlock", "tripped"]
OUR_FOLDER = f"{Path(__file__).parents[2]}{os.sep}"  # with which the path of each of our source files begins
_OUR_CODE = (OUR_FOLDER, threading.__file__)


class Pulse(NamedTuple):
    """An amount that is added to one entry of the flat action, for `length` steps from `step` on."""

    step: int
    action: int
    size: float
    length: int = 1
    again: tuple[int, ...] = ()  # later steps at which it begins once more

    def is_on(self, step: int) -> bool:
        """Return whether it acts at a step."""
        return any(first <= step < first + self.length for first in (self.step, *self.again))

    def added_to(self, actions: Array, step: int) -> Array:
        """Return a flat action, or rows of them, as they are applied at a step."""
        return actions + self.size * (np.arange(actions.shape[-1]) == self.action) if self.is_on(step) else actions


@dataclass(frozen=True)
class Batch:
    """Episodes to play: one for each θ, with its seed."""

    thetas: Array
    seeds: list[int]
    normaliser: Normaliser | None
    horizon: int
    variant: int = 0
    specs: tuple[Spec, ...] = ()  # to watch in `info`
    metrics: tuple[str, ...] = ()  # keys of `info` whose last values to keep
    lockstep: int = 1  # the most copies of the environment to use at once
    side_by_side: bool = False  # play them all at once and in this process, even if copies are dear
    fresh_copies: bool = False  # no copy plays twice
    is_exclusive: bool = False  # only one copy is ever open, and it is kept after a failure
    trips_before: int = 0  # on a rig, a whole episode's steps: a device that terminates one sooner has tripped
    timeout: float | None = None
    script: Array | None = None  # these flat actions instead of θ's
    action_noise: float = 0.0  # on a network's outputs
    pulse: Pulse | None = None
    trace: bool = False  # keep observations and actions
    stop_on_error: bool = False
    step_limit: float = math.inf  # of all the episodes together, which must then be played at once

    def part(self, rows: Any, **changes: Any) -> Batch:
        """Return the episodes that a slice or some indices select."""
        return replace(self, thetas=self.thetas[rows], seeds=np.array(self.seeds)[rows].tolist(), **changes)

    def with_random_actions(self) -> Batch:
        """Return the same episodes with nothing but noise as their actions. Only a network can play them."""
        return replace(self, thetas=np.zeros_like(self.thetas), normaliser=None, action_noise=1.0)

    def noise(self) -> ActionNoise:
        """Return what decides the randomness of the episodes' actions."""
        return ActionNoise(self.seeds, self.action_noise)


@dataclass
class Tally:
    """What the environments have been through, for whatever purpose."""

    resets: int = 0
    steps: int = 0

    def add(self, other: Tally) -> None:
        """Add what another process has counted."""
        self.resets += other.resets
        self.steps += other.steps

    def take(self) -> Tally:
        """Return the counts so far, and start again from zero."""
        taken = replace(self)
        self.resets = 0
        self.steps = 0
        return taken


class Failure(NamedTuple):
    """Why an episode has no return."""

    text: str
    diverged: bool = False  # numbers overflowed, as they do in an unstable loop
    fatal: bool = False  # the environment breaks Gymnasium's contract, so every episode would fail
    is_a_mistake: bool = False  # in the run's settings, which only an episode could show

    @classmethod
    def of(cls, error: Exception) -> Failure:
        """Describe an error, with the traceback through the user's own code."""
        if isinstance(error, ContractError):
            return cls(str(error), fatal=error.fatal, is_a_mistake=isinstance(error, UnknownInterlock))
        report = traceback.TracebackException.from_exception(error)
        report.stack = traceback.StackSummary.from_list(users_part(report.stack))
        return cls("".join(report.format()).rstrip(), isinstance(error, OverflowError | FloatingPointError))


def users_part(frames: traceback.StackSummary) -> list[traceback.FrameSummary]:
    """Return a stack without our own frames."""
    return [frame for frame in frames if not frame.filename.startswith(_OUR_CODE)]


class Episode(NamedTuple):
    """One episode, as it was played."""

    rewards: Array  # zeros if it has failed, since its steps still count
    total: float = math.nan
    survival: float = 0.0  # the part of the total that was paid for staying alive
    ended: Ending = "failed"
    observed: Observed | None = None
    failure: Failure | None = None
    violations: Array = np.zeros(0)  # how far beyond each spec's limit its worst step was; NaN if never reported
    info_keys: tuple[str, ...] = ()  # given only with specs or metrics
    trace: Trace | None = None
    reported: tuple[Array, ...] = ()  # with a trace: each spec's value at each step, or NaN
    seed: int | None = None  # set by the budget, if the episode is traced
    variant: int = 0
    has_plain_reward: bool = True  # as far as is known, no wrapper has changed it
    metrics: tuple[float, ...] = ()  # the last value of each, or NaN

    @classmethod
    def failed(cls, failure: Failure) -> Episode:
        """Return an episode that has failed before its first step."""
        return cls(np.zeros(0), failure=failure)

    def first(self, steps: int) -> Episode:
        """Return the episode with only the first steps of its rewards, its trace and its specs' values."""
        trace = self.trace and Trace(self.trace.observations[: steps + 1], self.trace.actions[:steps])
        reported = tuple(values[:steps] for values in self.reported)
        return self._replace(rewards=self.rewards[:steps], trace=trace, reported=reported)

    def repeats(self, other: Episode) -> bool:
        """Return whether both were traced, and have the same rewards, observations and values of the specs."""
        if self.trace is None or other.trace is None:
            return False
        mine, theirs = (self.rewards, self.trace[0], *self.reported), (other.rewards, other.trace[0], *other.reported)
        return all(np.array_equal(first, second, equal_nan=True) for first, second in zip(mine, theirs, strict=True))


def steps_of(episodes: Iterable[Episode]) -> int:
    """Return how many steps some episodes took together."""
    return sum(len(episode.rewards) for episode in episodes)
