"""A named method's probe length and first step, from a function's noise, slope and departure from a parabola."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array, length
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.functions.objective import CountedFunction
from sa_control.core.functions.session import Session
from sa_control.core.optim.box import Box

_REPEATS = 6  # measurements at x; enough to tell the noise within a factor of about two
_RUNGS = 7  # doublings or halvings of the probe, which span a factor of 128
_RECHECKS = 2  # of the noise, which may grow with distance
_LARGEST_COST = _REPEATS + 1 + 2 * (_RUNGS + 2) + 4 * _RECHECKS
_MISFIT_IN_NOISE = 5  # standard deviations that noise alone will not reach
_MISFIT_IN_CURVATURE = 1e-6  # a share of the curvature that no step would notice
_THIRD_DIFFERENCE_NOISE = math.sqrt(10)  # the norm of the coefficients 1, −2, 2, −1
_FOURTH_DIFFERENCE_NOISE = math.sqrt(70)  # the norm of the coefficients 1, −4, 6, −4, 1
_PROBES_ACROSS_BOX = 8  # so that the four-fold probe of a recheck fits on both sides
_BUDGET_DIVISOR = 4  # calibration may take a quarter of the budget at most
_REPEAT_DIVISOR = 10  # and is not repeated within the first tenth of it
_SHORTEST_PROBE = 1 / 128  # in first probes; as far as the halvings go
_LONGEST_PROBE = 32  # in first probes
_LONGEST_ONE_SIDED = 4  # less, since with one measurement the curvature acts as noise, which grows with the probe
_MOST_LENGTHENING = 8.0  # of the first step, so that a wrong calibration cannot throw x far away

Measure = Callable[[Array, bool], Array]  # f at some points, with shared or with independent noise


class LineProfile(NamedTuple):
    """What was found along one line through x."""

    noise: float
    slope: float
    reach: float  # the longest probe over which f is a parabola, within its noise
    first_step: float


class Calibrator:
    """Calibrates the default rule at the start, and again when x has left the region that was measured."""

    def __init__(self, session: Session, f: CountedFunction, budget: int) -> None:
        self._session = session
        self._f = f
        self._budget = budget
        self._stream = Stream(session.recipe.seed, Purpose.CALIBRATION)
        self._place: Array | None = None
        self._due = self._spent = 0
        self._found: LineProfile | None = None

    def report(self) -> dict[str, float]:
        """Return what was measured and what it cost, or nothing if the search takes no calibration."""
        if self._session.search.probing() is None:
            return {}
        found = {"noise": self._found.noise, "slope": self._found.slope} if self._found else {}
        return {"calibration_measurements": self._spent, **found}

    def refresh(self) -> None:
        """Call it before each update."""
        search = self._session.search
        before = self._f.calls
        if before < self._due or (probing := search.probing()) is None:
            return
        x = search.state.x
        allowed = min(self._budget // _BUDGET_DIVISOR - self._spent, self._budget - before - 2 * probing.cost)
        if allowed < _LARGEST_COST or (self._place is not None and length(x - self._place) < 2 * probing.reach):
            return
        shared_seed = self._stream.seed(before)

        def measure(points: Array, shared: bool) -> Array:
            shared = shared and search.options.paired is not False
            seeds = [shared_seed] * len(points) if shared else self._stream.seeds(self._f.calls + 1, len(points))
            return self._f(self._session.coordinates.point(points), seeds)

        # An uneven line with mixed signs, which no symmetry of f is likely to hide.
        line = self._stream.generator(before).uniform(0.5, 1, len(x)) * np.resize([1, 1, -1], len(x))
        natural = search.problem.scale * math.sqrt(len(x))
        longest = natural * (_LONGEST_ONE_SIDED if probing.one_sided else _LONGEST_PROBE)
        found = _calibrate(measure, x, search.problem.box, line, max(probing.reach, natural * _SHORTEST_PROBE), longest)
        self._spent += self._f.calls - before
        is_first = self._place is None
        self._place = x
        self._due = max(2 * self._f.calls, self._budget // _REPEAT_DIVISOR)
        if found is not None:
            self._found = found
            lengthening = min(_MOST_LENGTHENING, max(1.0, found.first_step / natural))
            has_integers = self._session.coordinates.integer_steps is not None  # whose rounding looks like curvature
            search.adopt_lengths(
                max(found.reach, natural) if has_integers else found.reach, lengthening if is_first else 1.0
            )


def _calibrate(measure: Measure, x: Array, box: Box, line: Array, reach: float, longest: float) -> LineProfile | None:
    """Calibrate along one line through x. Return None if f is not finite."""
    repeats = measure(np.tile(x, (_REPEATS, 1)), False)
    if not np.isfinite(repeats).all():
        return None
    noise = noise_here = float(np.std(repeats - repeats[0], ddof=1))
    rounding = 4 * float(np.spacing(abs(repeats[0])))
    direction = line / length(line)
    longest = min(longest, float(((box.high - box.low) / np.abs(direction)).min()) / _PROBES_ACROSS_BOX)
    reach = min(reach, longest)
    centre = box.centre_for(x, np.abs(direction) * min(4 * reach, 2 * longest))
    longest = min(longest, float((np.minimum(centre - box.low, box.high - centre) / np.abs(direction)).min()) / 2)
    middle = float(measure(centre[None], True)[0])
    pairs: dict[float, tuple[float, float]] = {}

    def odd_and_even(distance: float) -> tuple[float, float]:
        if distance not in pairs:
            plus, minus = measure(box.clip(centre + np.outer([distance, -distance], direction)), True).tolist()
            pairs[distance] = plus - minus, (plus - middle) + (minus - middle)
        return pairs[distance]

    def misfit(distance: float) -> float:
        """Return third and fourth differences, scaled to one measurement's noise."""
        odd, even = odd_and_even(distance)
        far_odd, far_even = odd_and_even(2 * distance)
        third = far_odd - 2 * odd
        fourth = far_even - 4 * even
        size = math.hypot(third / _THIRD_DIFFERENCE_NOISE, fourth / _FOURTH_DIFFERENCE_NOISE)
        return size if math.isfinite(size) else math.inf

    def fits(distance: float) -> bool:
        size = misfit(distance)
        tolerance = _MISFIT_IN_NOISE * noise + rounding + _MISFIT_IN_CURVATURE * abs(pairs[distance][1])
        return size < math.inf and size <= tolerance

    def noise_at(distance: float) -> float:
        again = measure(box.clip(centre + np.outer([distance, -distance] * 2, direction)), False)
        return math.hypot(*(again[:2] - again[2:])) / 2 if np.isfinite(again).all() else 0.0

    grow = fits(reach)
    rechecks = _RECHECKS if noise > 0 else 0
    for _ in range(_RUNGS):
        may_double = grow and 2 * reach <= longest
        if may_double and rechecks and not fits(2 * reach):
            noise = max(noise, noise_at(4 * reach))
            rechecks -= 1
        if may_double and fits(2 * reach):
            reach *= 2
        elif not grow and not fits(reach) and misfit(reach / 2) <= misfit(reach) / 2:  # else it is rough, not curved
            reach /= 2
        else:
            break
    odd, even = pairs[reach]
    if not math.isfinite(odd + even):
        return None
    slope = abs(odd) / (2 * reach)
    curvature = (abs(even) + 2 * noise + rounding) / reach**2
    return LineProfile(noise_here, slope, reach, slope * math.sqrt(len(x)) / curvature if curvature else 0.0)
