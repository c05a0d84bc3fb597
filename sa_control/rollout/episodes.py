"""What is asked of a player, and what comes back."""

from __future__ import annotations

import math
import threading
import traceback
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

import numpy as np

from sa_control.common.arrays import Array
from sa_control.policies.normaliser import Moments, Normaliser
from sa_control.policies.parameterisation import Trace
from sa_control.rollout.contract import ContractError
from sa_control.rollout.specs import Spec

Ending = Literal["terminated", "truncated", "cut", "failed"]  # "cut" is by the batch's horizon
_OUR_CODE = (str(Path(__file__).parents[1] / "_").rstrip("_"), threading.__file__)


@dataclass(frozen=True)
class Batch:
    """Episodes to play: one for each θ, with its seed."""

    thetas: Array
    seeds: list[int]
    normaliser: Normaliser | None
    horizon: int
    variant: int = 0
    specs: tuple[Spec, ...] = ()  # to watch in `info`
    lockstep: int = 1  # the most copies of the environment to use at once
    side_by_side: bool = False  # use that many even if copies are dear
    fresh_copies: bool = False  # no copy plays twice
    timeout: float | None = None
    explore: bool = False  # random actions instead of θ's
    script: Array | None = None  # these flat actions instead of θ's
    action_noise: float = 0.0  # drifting noise on a network's outputs
    trace: bool = False  # keep observations and actions
    stop_on_error: bool = False

    def of_variant(self, variant: int) -> Batch:
        """The same episodes in another variant of the environment."""
        return self if variant == self.variant else replace(self, variant=variant)

    def part(self, indices: list[int]) -> Batch:
        """Some of its episodes."""
        return replace(self, thetas=self.thetas[indices], seeds=[self.seeds[index] for index in indices])


class Failure(NamedTuple):
    """Why an episode has no return."""

    text: str
    diverged: bool = False  # numbers overflowed, as they do in an unstable loop
    fatal: bool = False  # the environment breaks Gymnasium's contract, so every episode would fail

    @classmethod
    def of(cls, error: Exception) -> Failure:
        """With the traceback through the user's own code."""
        if isinstance(error, ContractError):
            return cls(str(error), fatal=error.fatal)
        report = traceback.TracebackException.from_exception(error)
        report.stack = traceback.StackSummary.from_list(users_part(report.stack))
        return cls("".join(report.format()).rstrip(), isinstance(error, OverflowError | FloatingPointError))


def users_part(frames: traceback.StackSummary) -> list[traceback.FrameSummary]:
    """A stack without our own frames."""
    return [frame for frame in frames if not frame.filename.startswith(_OUR_CODE)]


class Episode(NamedTuple):
    """One episode, as it was played."""

    rewards: Array
    total: float = math.nan
    survival: float = 0.0  # the part of the total that was paid for staying alive
    ended: Ending = "failed"
    moments: Moments | None = None
    failure: Failure | None = None
    trace: Trace | None = None
    violations: Array | None = None  # by how much each spec was broken at its worst step; NaN if it was never reported
    info_keys: tuple[str, ...] = ()  # given only when a spec was never reported
    reported: tuple[Array, ...] = ()  # with a trace: each spec's value at each step, or NaN

    @classmethod
    def failed(cls, failure: Failure, steps: int = 0) -> Episode:
        """Its steps still count."""
        return cls(np.zeros(steps), failure=failure)

    def repeats(self, other: Episode) -> bool:
        """Whether both were traced, and have the same rewards, observations and values of the specs."""
        if self.trace is None or other.trace is None:
            return False
        mine, theirs = (self.rewards, self.trace[0], *self.reported), (other.rewards, other.trace[0], *other.reported)
        return all(np.array_equal(first, second, equal_nan=True) for first, second in zip(mine, theirs, strict=True))


def checked_total(rewards: Array) -> float:
    """An episode's return. Raises FloatingPointError if it is not finite."""
    total = float(rewards.sum())
    if not math.isfinite(total):
        step = int(np.argmin(np.isfinite(rewards.cumsum())))
        raise FloatingPointError(f"The return is not finite: the reward at step {step + 1} is {rewards[step]}.")
    return total


class Player(Protocol):
    """Plays batches in this process, and keeps its environments between them."""

    def play(self, batch: Batch) -> list[Episode]:
        """An episode's result does not depend on its neighbours. A failure is returned, not raised."""

    def close(self) -> None:
        """Close the environments that it made. A later batch makes new ones."""
