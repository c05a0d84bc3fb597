"""What every search shares: a start, a plan of probes, and an update from their values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.seeds import Purpose, Stream
from sa_control.common.state import Stateful
from sa_control.optim.box import Box
from sa_control.optim.options import Options


@dataclass(frozen=True)
class Problem:
    """What the caller knows about its objective."""

    start: Array
    box: Box
    seed: int
    scale: float  # a change of about this much in each coordinate is worth measuring
    budget: int | None = None  # measurements
    affordable: int | None = None  # measurements per update, above which a cycle goes into blocks
    episodic: bool = False  # returns of episodes, which may be wild
    rugged: bool = False  # a network's weights, whose return is smooth only on average
    linear: bool = False  # a linear policy's weights, which only saturate when they are large
    root: bool = False  # the measurements are a system to solve, not a gradient


class Objective(NamedTuple):
    name: str = ""  # values under different names cannot be compared
    start: float = 0.0  # the value of the starting point
    fragile: bool = False  # bad probes end their episodes early


class Plan(NamedTuple):
    points: Array
    seeds: list[int]


class Search(Stateful):
    """`plan` depends only on the saved state, so it is the same after a restore."""

    saved: ClassVar[tuple[str, ...]] = (
        "x",
        "updates",
        "measurements",
        "gradient",
        "recent",
        "probe_size",
        "moved",
        "restarts",
    )
    form: str  # how it probes, in words
    takes_gradients = False
    objective = Objective()  # the caller may set it before each update

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.x = problem.start
        self.updates = 0
        self.measurements = 0
        self.gradient: Array | None = None
        self.recent: list[Array] = []
        self.probe_size = 0.0
        self.moved = 0.0
        self.restarts = 0
        self._seeds = Stream(problem.seed, Purpose.PROBES)

    def plan(self) -> Plan:
        raise NotImplementedError

    def update(self, values: Array) -> None:
        """Take the values of the planned points; +inf marks a measurement that failed."""
        raise NotImplementedError

    def hessian(self) -> Array | None:
        return None

    def expect_shared_noise(self) -> None:
        """The caller has found that probes with one seed see the same noise."""

    @property
    def answer(self) -> Array:
        return self.problem.box.clip(np.mean(self.recent, axis=0)) if self.recent else self.x

    def _finish(self, x: Array) -> None:
        self.x = x
        self.updates += 1
        if self.options.average_iterates:
            self.recent = [*self.recent, x][-self.options.average_iterates :]

    def _seeds_for(self, comparisons: int, each: int) -> list[int]:
        if self.options.paired is False:
            return self._seeds.seeds(self.measurements, comparisons * each)
        return [seed for seed in self._seeds.seeds(self.measurements, comparisons) for _ in range(each)]
