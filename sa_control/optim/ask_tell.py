"""An optimiser for other people's loops: it asks for measurements and is told their values."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sa_control.common.arrays import Array, finite_array, length
from sa_control.common.errors import UsageError
from sa_control.common.fields import count, parsed, switch, whole
from sa_control.common.files import PathLike, reading
from sa_control.common.seeds import draw_seed
from sa_control.common.state import read_state, write_state
from sa_control.optim.box import Box, Coordinates
from sa_control.optim.build import build, for_plain_function
from sa_control.optim.methods import canonical
from sa_control.optim.options import Options
from sa_control.optim.search import Problem

FORMAT_VERSION = 1


class Probes(NamedTuple):
    points: Array  # (k, N)
    seeds: NDArray[np.int64]  # (k,); equal where points should share their noise


def as_start(x0: ArrayLike) -> Array:
    start = np.atleast_1d(finite_array("x0", x0))
    if start.ndim != 1 or not start.size:
        raise UsageError(f"x0 must be a vector of at least one number, not of shape {start.shape}.")
    return start


class Optimizer:
    """Minimises. Made by `optimizer` and `load_optimizer`."""

    def __init__(
        self, algo: str, x0: Array, box: Box, seed: int | None, budget: int | None, root: bool, options: Options
    ) -> None:
        self.seed: int = draw_seed() if seed is None else parsed("seed", seed, whole(0))
        typical = max(1.0, length(x0) / math.sqrt(len(x0)))
        in_own_units = options.step_size or options.preset or options.prior_hessian is not None
        self._coordinates = Coordinates(x0, box, None if in_own_units else typical)
        start = self._coordinates.start
        if not start.size:
            raise UsageError("Every coordinate has low == high, so there is nothing to optimise.")
        self.algo = canonical(algo)
        if self.algo == "auto":
            self.algo = for_plain_function(len(start), budget, options, gradients=root)
        affordable = budget and max(1, budget // 3)
        problem = Problem(start, self._coordinates.box, self.seed, 0.1 * typical, budget, affordable, root=root)
        self._search = build(self.algo, problem, options)
        if root and not self._search.takes_gradients:
            raise UsageError(f"Root finding needs algo '1sg' or '2sg', not {self.algo!r}.")
        self._recipe = {"algo": self.algo, "x0": x0, "low": box.low, "high": box.high, "seed": self.seed}
        self._recipe |= {"budget": budget, "root": root, "options": options.given()}
        self._asked = 0  # how many values are awaited

    @property
    def x(self) -> Array:
        return self._coordinates.point(self._search.answer)

    @property
    def gradient(self) -> Array | None:
        """The latest estimate."""
        return None if self._search.gradient is None else self._coordinates.gradient(self._search.gradient)

    @property
    def hessian(self) -> Array | None:
        """The raw running average, N×N; None for a first-order method and before the first estimate."""
        inner = self._search.hessian()
        return None if inner is None else self._coordinates.hessian(inner)

    @property
    def updates(self) -> int:
        return self._search.updates

    @property
    def form(self) -> str:
        """Which cycle and blocks are in use."""
        return self._search.form

    def ask(self) -> Probes:
        """The points to measure next. Asking again before `tell` gives the same ones."""
        plan = self._search.plan()
        self._asked = len(plan.points)
        return Probes(self._coordinates.point(plan.points), np.array(plan.seeds, dtype=np.int64))

    def tell(self, values: ArrayLike) -> None:
        """One value per point, in order; for `1sg` and `2sg`, one gradient. A refused call changes nothing."""
        if not self._asked:
            raise UsageError("tell() has no probes to answer. Call ask() first, and tell() once for each.")
        measured = finite_array("values", values)
        before = self._search.snapshot()
        try:
            self._advance(measured)
        except BaseException:
            self._search.restore(before)
            raise

    def save(self, path: PathLike) -> None:
        """Store everything, a pending `ask` included, for `load_optimizer`."""
        state = {"recipe": self._recipe, "asked": self._asked, "search": self._search.snapshot()}
        write_state(path, "optimizer", FORMAT_VERSION, state)

    def _advance(self, values: Array) -> None:
        gradients = self._search.takes_gradients
        shape = (self._asked, len(self.x)) if gradients else (self._asked,)
        if values.shape != shape:
            kind = "gradients" if gradients else "values"
            raise UsageError(f"Expected {self._asked} {kind}, one per point (shape {shape}), but got {values.shape}.")
        self._search.update(values[:, self._coordinates.free] * self._coordinates.unit if gradients else values)
        self._asked = 0


def optimizer(
    algo: str,
    x0: ArrayLike,
    *,
    seed: int | None = None,
    bounds: Any = None,
    budget: int | None = None,
    root: bool = False,
    **options: Any,
) -> Optimizer:
    """An ask/tell optimiser that minimises from `x0`.

    `budget` is how many measurements you plan: it sizes blocks and the warm-up, and stops nothing. With `root`,
    `1sg` and `2sg` solve G(x) = 0. docs/reference.md lists the options.
    """
    start = as_start(x0)
    budget = None if budget is None else parsed("budget", budget, count)
    box = Box.around(start, bounds)
    return Optimizer(algo, start, box, seed, budget, parsed("root", root, switch), Options.of(options))


def load_optimizer(path: PathLike) -> Optimizer:
    """The optimiser as `save` left it."""
    with reading(path):
        state = read_state(path, "optimizer", FORMAT_VERSION)
        recipe = state["recipe"]
        box, options = Box(recipe["low"], recipe["high"]), Options.of(recipe["options"])
        loaded = Optimizer(recipe["algo"], recipe["x0"], box, recipe["seed"], recipe["budget"], recipe["root"], options)
        loaded._search.restore(state["search"])
        loaded._asked = state["asked"]
    return loaded
