"""Makes a `Search` of any object with `ask`, `tell` and `x`.

That object is never stored. Whenever the state is not the one that it has reached, as after a resume or an undo, a new
one is made and told the stored costs again.
"""

from __future__ import annotations

import math
import traceback
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, finite_array, length
from sa_control.core.common.errors import SearchError, UsageError
from sa_control.core.optim.options import Options
from sa_control.core.optim.search import Plan, Problem, Search, SearchState, UpdateContext, check_probe_count

Maker = Callable[[Array, int], Any]  # from a start and a seed to an object with `ask`, `tell` and `x`
_MOST_PIECES = 200  # of the costs, before they are joined, so that adding one stays quick
_SEEDS = 2**31  # which every library takes


@dataclass(kw_only=True)
class ReplayedState(SearchState):
    """All that is needed to make the object again."""

    origin: Array  # at which it was made
    made_at: int = 0  # updates; added to its seed, so that a new one does not repeat the old one's draws
    costs: list[Array] = field(default_factory=list)  # all that it has been told, in order
    checksum: int = 0  # of all the points that it has been told of, and of its answers
    has_strayed: bool = False  # in a replay


class _Live(NamedTuple):
    """The object, and the state that it has reached."""

    search: Any
    origin: Array
    costs: list[Array]
    checksum: int
    asked: Asked | None = None  # and not yet told


class Asked(NamedTuple):
    """What an `ask` has given, in the problem's coordinates."""

    points: Array
    seeds: list[int] | None


class Replayed(Search):
    """Asks exactly once before each `tell`, and checks whatever comes back."""

    state: ReplayedState

    def __init__(self, problem: Problem, options: Options, make: Maker, name: str, units: Array | float = 1.0) -> None:
        """The object sees each coordinate multiplied by its entry of `units`."""
        super().__init__(problem, options)
        self._make = make
        self._name = name
        self._units = units
        self._live: _Live | None = None
        self.form = f"the points that {name} asks for"
        self.state = ReplayedState(problem.start, origin=problem.start)

    def plan(self) -> Plan:
        live = self._caught_up()
        asked = live.asked or self._ask(live.search)
        self._live = live._replace(asked=asked)
        return Plan(asked.points, asked.seeds or self._seeds_for(1, len(asked.points)))

    def update(self, values: Array, context: UpdateContext) -> None:
        state = self.state
        points = self.plan().points
        search = self._caught_up().search
        x = self._tell(search, values)
        earlier = state.costs if len(state.costs) < _MOST_PIECES else [np.concatenate(state.costs)]
        state.costs = [*earlier, values]
        state.checksum = _checksum(state.checksum, points, x)
        state.measurements += len(values)
        state.probe_size = length(points - state.x) / math.sqrt(points.size)
        self._finish(x)
        self._live = _Live(search, state.origin, state.costs, state.checksum)

    def move_to(self, x: Array) -> None:
        super().move_to(x)
        state = self.state
        state.origin = x
        state.made_at = state.updates
        state.costs = []
        state.checksum = 0

    def warnings(self) -> list[str]:
        if not self.state.has_strayed:
            return []
        return [
            f"{self._name} did not replay the same from its start, its seed and its costs, so it goes on anew from its "
            "answer, and the run cannot be reproduced. Unless it was edited, it has other state or randomness: draw "
            "only from np.random.default_rng(seed)."
        ]

    def _caught_up(self) -> _Live:
        """Return an object that has been told all that the state holds."""
        state = self.state
        live = self._live
        if live is None or live.origin is not state.origin or live.costs is not state.costs:
            live = self._replayed()
            if live.checksum != state.checksum:
                state.has_strayed = True
                self.move_to(state.x)
                live = self._replayed()
            self._live = live
        return live

    def _replayed(self) -> _Live:
        state = self.state
        search = self._made()
        costs = np.concatenate([np.zeros(0), *state.costs])
        told = 0
        checksum = 0
        while told < len(costs):
            points = self._ask(search).points
            if told + len(points) > len(costs):
                break
            checksum = _checksum(checksum, points, self._tell(search, costs[told : told + len(points)]))
            told += len(points)
        return _Live(search, state.origin, state.costs, checksum)

    def _made(self) -> Any:
        state = self.state
        seed = (self.problem.seed + state.made_at) % _SEEDS
        search = self._call("called with (start, seed)", self._make, state.origin * self._units, seed)
        for method in ("ask", "tell"):
            if not callable(getattr(search, method, None)):
                raise UsageError(f"{self._name} has no method {method}. A search needs ask(), tell(costs) and x.")
        return search

    def _ask(self, search: Any) -> Asked:
        given = self._call("asked", search.ask)
        size = len(self.problem.start)
        points = finite_array(f"The points from {self._name}.ask()", getattr(given, "points", given))
        if points.ndim != 2 or points.shape[1] != size or not len(points):
            raise UsageError(
                f"{self._name}.ask() gave shape {points.shape}, but must give (k, {size}): a row for each point."
            )
        check_probe_count(self._name, len(points), size, "Ask for fewer points.")
        seeds = self._checked_seeds(given.seeds, len(points)) if hasattr(given, "seeds") else None
        return Asked(self.problem.box.clip(points / self._units), seeds)

    def _checked_seeds(self, given: Any, count: int) -> list[int] | None:
        if given is None:
            return None
        seeds = np.asarray(given)
        if seeds.shape != (count,) or seeds.dtype.kind not in "iu" or seeds.min() < 0:
            raise UsageError(f"The seeds from {self._name}.ask() must be {count} whole numbers from 0 up: {given!r}.")
        if self.options.paired is not None:
            raise UsageError(f"{self._name} chooses its own seeds, so paired does not apply. Leave it out.")
        return seeds.tolist()

    def _tell(self, search: Any, costs: Array) -> Array:
        """Return its answer after that."""
        self._live = None  # if this fails, it may be in any state
        self._call("told the costs", search.tell, costs.copy())
        given = self._call("read for its answer, x", getattr, search, "x")
        try:
            x = finite_array(f"{self._name}.x", given)
        except UsageError as error:
            hint = " It was told inf, which is the cost of a failed episode." if np.isinf(costs).any() else ""
            raise UsageError(f"After update {self.state.updates + 1}: {error}{hint}") from None
        if x.shape != self.problem.start.shape:
            raise UsageError(f"{self._name}.x has shape {x.shape}, but must be {self.problem.start.shape}.")
        return self.problem.box.clip(x / self._units)

    def _call(self, when: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            own_frames = error.__traceback__ and error.__traceback__.tb_next
            report = "".join(traceback.format_exception(type(error), error, own_frames)).rstrip()
            update = self.state.updates + 1
            raise SearchError(f"In update {update}, {self._name} failed when it was {when}:\n{report}") from error


def _checksum(earlier: int, points: Array, x: Array) -> int:
    return zlib.crc32(x.tobytes(), zlib.crc32(points.tobytes(), earlier))
