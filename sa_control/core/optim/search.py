"""What every search shares: a start, a plan of probes, and an update from their values."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, length
from sa_control.core.common.errors import UsageError
from sa_control.core.common.limits import MAX_PROBE_VALUES
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.common.state import State, stored_as
from sa_control.core.optim.box import Box
from sa_control.core.optim.options import Options


@dataclass(frozen=True)
class Problem:
    """What the caller knows about its objective."""

    start: Array
    box: Box
    seed: int
    scale: float  # a change of about this much in each coordinate is worth measuring
    budget: int | None = None  # measurements
    affordable: int | None = None  # measurements per update, above which a cycle goes into blocks
    # A lexicographic cycle is shortened until the budget holds this many sweeps over all coordinates.
    fewest_sweeps: int = 0
    outlier_ratio: float = 1e8  # a value this many times further from the best than usual is clipped
    longest_step: float | None = None  # in probe lengths, where values say little of what lies beyond the probes
    avoids_failures: bool = True  # while measurements fail, the answer is a point around which none did
    may_be_skewed: bool = True  # by chance, so that the mean and the usual value can disagree
    # What `auto` may do
    narrowest: float = 0.0  # δ, to which Newton steps may shrink the probes
    widest: float = 4.0  # times the first δ, until x has moved further than that
    # The factor by which each coordinate's scale may be too small; None if the scales are known.
    most_stretch: Array | None = None
    least_probe: Callable[[Array], Array | None] | None = None  # along each coordinate at a point, for whole numbers
    units: Array | float = 1.0  # of each coordinate, in the units of `max_move`
    root: bool = False  # the measurements are a system to solve, not a gradient
    # Where the coordinates are a network's weights
    is_network: bool = False
    layers: tuple[int, ...] = ()  # the number of weights in each, if the caller can give Jacobians
    weight_units: Array | float = 1.0  # the change of each weight for one of its coordinate
    weight_decay: float = 0.0  # how strongly x is drawn back to the start
    # Whether to look for stalls and restart after them, which needs a caller that keeps the best point.
    restarts: bool = False


class UpdateContext(NamedTuple):
    """What the caller knows about one update's values."""

    objective: str = ""  # names what they measure; values under different names cannot be compared
    narrowing: float = 1.0  # a factor on the problem's narrowest δ, and on a network's widest
    jacobian: Array | None = None  # of a network's outputs at x, on some of that update's observations
    # How far beyond their bounds each point's actions lay, or 0 unless most were clipped. Only ties need it.
    overshoots: Callable[[], Array] | None = None


class Plan(NamedTuple):
    """The points to measure next, and a seed for each."""

    points: Array
    seeds: list[int]


class ProbeShape(NamedTuple):
    """What a caller must know to calibrate a search's probes."""

    reach: float  # the length of an offset
    cost: int  # measurements in an update
    one_sided: bool


@stored_as(recent_iterates="recent", step_length="moved")
@dataclass
class SearchState(State):
    """Where a search stands, and what its latest update did."""

    x: Array
    updates: int = 0
    measurements: int = 0
    gradient: Array | None = None
    recent_iterates: list[Array] = field(default_factory=list)
    probe_size: float = 0.0
    step_length: float = 0.0
    restarts: int = 0


class Search:
    """Minimises by turns of `plan` and `update`. A plan depends on nothing but `state`."""

    state: SearchState
    form: str  # how it probes, in words
    takes_gradients = False
    compares_updates = False  # it learns only from how one update's values differ from earlier ones

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem = problem
        self.options = options
        self._seeds = Stream(problem.seed, Purpose.PROBES)

    def plan(self) -> Plan:
        """Return the points to measure next. They stay the same until `update` is called."""
        raise NotImplementedError

    def update(self, values: Array, context: UpdateContext) -> None:
        """Take the values of the planned points; +inf marks a measurement that failed.

        Once it has its next iterate, it calls `_finish`. Until then, each call takes another batch of the same update.
        """
        raise NotImplementedError

    def takes_jacobian(self) -> bool:
        """Return whether the next call of `update` has a use for one."""
        return False

    def most_trials(self) -> int:
        """Return the most measurements that the next update takes after its first batch, as to prove a step."""
        return 0

    def hessian(self) -> Array | None:
        """Return the raw estimate as an N×N matrix, if the search has one."""
        return None

    def expect_shared_noise(self) -> None:
        """Take note that probes with one seed see the same noise."""

    def expect_batch(self, points: int) -> None:
        """Take note that the caller can measure that many points in the time of one."""

    def has_stalled(self) -> bool:
        """Return whether it has found, since its start, that it had stopped gaining."""
        return False

    def is_settling(self) -> bool:
        """Return whether its probes may still be far too wide, so that their losses would pass for chance."""
        return False

    def has_run_its_course(self) -> bool:
        """Return whether it has tried all that it does about a stall."""
        return True

    def rare_loss(self) -> float:
        """Return the size of the rare losses that chance has brought, which is negative for gains, or 0 if none."""
        return 0.0

    def has_left_the_usual(self) -> bool:
        """Return whether its answer gives up something in the usual case, for a better mean."""
        return False

    def warnings(self) -> list[str]:
        """Return what the user should know has gone wrong in it."""
        return []

    def gains(self) -> dict[str, float]:
        """Return the numbers in use, by the names of their options."""
        return {"probe_size": self.state.probe_size}

    def probing(self) -> ProbeShape | None:
        """Return how it probes, or None if it takes no calibration."""
        return None

    def adopt_lengths(self, probe: float, step_factor: float) -> None:
        """Take a calibrated length for the probes' offsets, and lengthen the steps by a factor."""

    def resize_probes(self, size: float) -> None:
        """Take the δ that the caller knows to suit, unless the user has given one or it follows a schedule."""

    def move_to(self, x: Array) -> None:
        """Go on from a better point that the caller has found."""
        self.state.x = x
        self.state.recent_iterates = []

    @property
    def answer(self) -> Array:
        """Return the best guess at the minimum."""
        recent = self.state.recent_iterates
        return self.problem.box.clip(np.mean(recent, axis=0)) if recent else self.state.x

    def _too_long(self, step: Array) -> bool:
        return self.options.max_move is not None and length(step * self.problem.units) > self.options.max_move

    def _within_reach(self, x: Array) -> Array:
        """Return the nearest point to x that the bounds and `max_move` allow."""
        old = self.state.x
        x = self.problem.box.clip(x)
        most = self.options.max_move
        if most and self._too_long(x - old):
            return old + (x - old) * (most / length((x - old) * self.problem.units))
        return x

    def _finish(self, x: Array) -> None:
        """End an update at `x`."""
        state = self.state
        state.step_length = length(x - state.x)
        state.x = x
        state.updates += 1
        if self.options.average_iterates:
            state.recent_iterates = [*state.recent_iterates, x][-self.options.average_iterates :]

    def _seeds_for(self, comparisons: int, each: int) -> list[int]:
        if self.options.paired is False:
            return self._seeds.seeds(self.state.measurements, comparisons * each)
        return [seed for seed in self._seeds.seeds(self.state.measurements, comparisons) for _ in range(each)]


def check_probe_count(name: str, probes: int, size: int, remedy: str) -> None:
    """Refuse an update whose points would not fit into memory."""
    if probes * size > MAX_PROBE_VALUES:
        amount = f"{probes:,}" if probes < 10**15 else f"about 10^{math.log10(probes):.0f}"
        raise UsageError(
            f"One update of {name} would hold {amount} points of {size:,} parameters, "
            f"above the limit of {MAX_PROBE_VALUES:,} numbers. {remedy}"
        )
