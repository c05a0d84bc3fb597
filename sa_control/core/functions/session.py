"""A search on a plain function, in the caller's coordinates. `minimize` and ask/tell are both built on it."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sa_control.core.common.arrays import Array, length
from sa_control.core.common.errors import TuningWarning, UsageError
from sa_control.core.common.fields import integer, parsed
from sa_control.core.common.seeds import draw_seed
from sa_control.core.common.state import stored_as
from sa_control.core.functions.coordinates import Coordinates, default_units, given_units
from sa_control.core.optim.advice import size_advice
from sa_control.core.optim.box import Box
from sa_control.core.optim.build import build, for_gradients
from sa_control.core.optim.options import Options
from sa_control.core.optim.search import Plan, Problem, UpdateContext
from sa_control.core.optim.searches import Algo, canonical, is_ours, name_of, takes_gradients

_FIRST_PROBE = 0.1  # of a coordinate's unit
_FIRST_PROBE_OF_AUTO = 0.2  # wider, since auto can shrink its probes quickly
_FIRST_INTEGER_PROBE = 2.0  # steps, so that rounding does not hide the slope
_MOST_STRETCH = 1e9  # of a unit that was only guessed; in effect no limit
_FEWEST_UPDATES = 3  # that a budget must hold before a cycle goes into blocks


@stored_as(is_integer="whole")
class FunctionRecipe(NamedTuple):
    """All that is needed to make the same search again."""

    algo: Algo
    x0: Array
    low: Array
    high: Array
    seed: int
    budget: int | None
    root: bool
    options: dict[str, Any]
    units: Array
    first_probe: float  # in those units
    is_integer: Array  # 1 for a coordinate that takes whole numbers
    has_scale: bool  # the caller has given the units


def function_recipe(
    algo: Algo,
    x0: Array,
    box: Box,
    seed: int | None,
    budget: int | None,
    root: bool,
    options: Options,
    scale: ArrayLike | None,
    is_integer: Array,
) -> FunctionRecipe:
    """Make the choices that the caller has left open: the seed, the units, and what `auto` means."""
    seed = draw_seed() if seed is None else parsed("seed", seed, integer(0))
    free = int(np.count_nonzero(box.low < box.high))
    if not free:
        raise UsageError("Every coordinate has low == high, so there is nothing to optimise.")
    algo = canonical(algo)
    if algo == "auto" and root:
        algo = for_gradients(free)
    if is_integer.any() and (options.preset or takes_gradients(algo)):
        raise UsageError("integrality does not go with gradients or preset='paper'. Leave out one or the other.")
    lengths = options.probe_size, options.trust_radius, options.step_size, options.preset, options.prior_hessian
    first_probe = _FIRST_PROBE_OF_AUTO if algo == "auto" else _FIRST_PROBE
    if scale is not None:
        if options.preset or options.prior_hessian is not None:
            raise UsageError("preset and prior_hessian are in your own units, so they do not go with scale.")
        units = given_units(scale, len(x0))
    elif any(each is not None for each in lengths) or root:  # the caller's units are the only ones
        units = np.ones(len(x0))
        first_probe = first_probe * max(1.0, length(x0) / math.sqrt(len(x0)))
    else:
        units = default_units(x0, box)
    if algo != "auto" and not (options.probe_size or options.has_fixed_gains):  # its steps follow its probes' length
        first_probe = max(first_probe, _FIRST_INTEGER_PROBE * float((is_integer / units).max()))
    return FunctionRecipe(
        algo,
        x0,
        box.low,
        box.high,
        seed,
        budget,
        root,
        options.given(),
        units,
        first_probe,
        is_integer,
        has_scale=scale is not None,
    )


class Session:
    """Translates between the caller's points and the search's."""

    def __init__(self, recipe: FunctionRecipe, fewest_sweeps: int = 0) -> None:
        self.recipe = recipe
        self.name = name_of(recipe.algo)
        coordinates = Coordinates(recipe.x0, Box(recipe.low, recipe.high), recipe.units, recipe.is_integer)
        self.coordinates = coordinates
        problem = Problem(
            coordinates.start,
            coordinates.box,
            recipe.seed,
            recipe.first_probe,
            budget=recipe.budget,
            affordable=recipe.budget and max(1, recipe.budget // _FEWEST_UPDATES),
            fewest_sweeps=fewest_sweeps,
            most_stretch=None if recipe.has_scale else np.full(len(coordinates.start), _MOST_STRETCH),
            least_probe=lambda _: coordinates.integer_steps,
            units=coordinates.units,
            root=recipe.root,
        )
        self.search = build(recipe.algo, problem, Options.of(recipe.options))
        if recipe.root and not self.search.takes_gradients:
            raise UsageError(f"Root finding needs algo '1sg' or '2sg', not {self.name!r}.")

    def warn_of_size(self) -> None:
        """Warn the caller of a public function if the method does not suit the problem's size."""
        if advice := size_advice(self.name, self.search, self.recipe.budget or math.inf):
            warnings.warn(advice, TuningWarning, stacklevel=3)

    def warn_of_replay(self) -> None:
        """Warn the caller of a public function if a search that was not stored has not become the same again."""
        if not is_ours(self.recipe.algo):
            self.search.plan()
        for message in self.search.warnings():
            warnings.warn(message, TuningWarning, stacklevel=3)

    def answer(self) -> Array:
        """Return the best guess at the minimum."""
        return self.coordinates.point(self.search.answer)

    def gradient(self) -> Array | None:
        """Return the latest estimate."""
        inner = self.search.state.gradient
        return None if inner is None else self.coordinates.gradient(inner)

    def hessian(self) -> Array | None:
        """Return the raw estimate, N×N."""
        inner = self.search.hessian()
        return None if inner is None else self.coordinates.hessian(inner)

    def plan(self) -> Plan:
        """Return the points to measure next."""
        points, seeds = self.search.plan()
        return Plan(self.coordinates.point(points), seeds)

    def update(self, values: Array) -> None:
        """Take a value, or a gradient, for each planned point."""
        if self.search.takes_gradients:
            values = values[:, self.coordinates.free] * self.coordinates.units
        self.search.update(values, UpdateContext())
