"""`auto` for a few smooth parameters: 2RDSA-Perm-DP in a rotating frame that the measured curvature reshapes.

Once the frame makes the Hessian round, its diagonal is all of it, so 2N + 1 measurements give a full Newton step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.common.seeds import Purpose, Stream
from sa_control.optim.options import Options
from sa_control.optim.papers.directions import RotatingFrame
from sa_control.optim.safeguards.trust_radius import MOST_WIDENING, WIDENING
from sa_control.optim.search import Plan, Problem, Search, SearchState

_RADIUS = 2.5  # the longest step, in probe lengths
_WANTED_STEP = 0.8  # per axis, in probe lengths; the probes grow or shrink towards it
_ALIGNED_CYCLES = 2  # named gains often act almost separately, so their own axes come first
_MOST_CONTRAST = math.log(10)  # between one axis's curvature and the typical one, in one update


@dataclass(kw_only=True)
class NewtonState(SearchState):
    delta: float = 0.0
    shape: Array | None = None
    row: int = 0
    heading: Array | None = None
    damping: float = 1.0
    reversals: float = 0.0
    mean: Array | None = None
    shared: bool = False


class FrameNewton(Search):
    form = "axes of a rotating frame that curvature reshapes"

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        size = len(problem.start)
        self.state = NewtonState(problem.start)
        self._frame = RotatingFrame(size, Stream(problem.seed, Purpose.DIRECTIONS))
        self._pairs = options.directions_per_update or size
        self.state.delta = self._first_delta = options.probe_size or 1.7 * problem.scale
        self.state.shape = np.eye(size)  # of determinant 1
        self.state.row = 0
        self.state.heading = np.zeros(size)
        self.state.damping, self.state.reversals = 1.0, 0.0
        self.state.mean = self.state.x
        self.state.shared = False

    def expect_shared_noise(self) -> None:
        self.state.shared = True

    @property
    def answer(self) -> Array:
        return super().answer if self.options.average_iterates else self.state.mean

    def plan(self) -> Plan:
        _, centre, offsets = self._layout()
        points = self.problem.box.clip(np.concatenate([centre + offsets, centre - offsets, [centre]]))
        return Plan(points, self._seeds_for(1, len(points)))

    def update(self, values: Array) -> None:
        axes, centre, offsets = self._layout()
        self.state.row += self._pairs
        self.state.measurements += len(values)
        self.state.probe_size, self.state.step_length = self.state.delta, 0.0
        if values.min() == values.max():
            if values[0] < np.inf and False not in (self.options.adapt_probe, self.options.restarts):
                self.state.delta = min(WIDENING * self.state.delta, MOST_WIDENING * self._first_delta)
            self._finish(self.state.x)
            return
        values = _compressed(values)
        plus, minus, middle = values[: self._pairs], values[self._pairs : -1], values[-1]
        slope, curvature = (plus - minus) / 2, (plus - middle) + (minus - middle)
        bend = np.maximum(curvature, np.abs(slope) / _RADIUS)
        steps = -slope / np.where(bend > 0, bend, 1.0) / max(1.0, self._pairs / len(self.state.x))
        steps *= _RADIUS / max(_RADIUS, length(steps))
        goal = self._inside(centre, offsets, steps)
        steps = np.linalg.lstsq(offsets.T, goal - self.state.x)[0].astype(float)
        agrees = self._agreement(steps @ axes) > 0
        x = self.problem.box.clip(self.state.x + self.state.damping * (goal - self.state.x))
        self._reshape(axes, bend)
        if self.options.adapt_probe is not False:
            wanted = math.sqrt(length(steps) / math.sqrt(len(steps)) / _WANTED_STEP)
            self.state.delta *= min(1.5 if agrees else 1.0, max(0.6, wanted))
        self._limit_probes(x)
        self.state.step_length = length(x - self.state.x)
        self.state.mean = self.problem.box.clip(
            self.state.mean + (x - self.state.mean) / max(1.0, (self.state.reversals + 2) / 4)
        )
        self._finish(x)

    def _layout(self) -> tuple[Array, Array, Array]:
        size = len(self.state.x)
        axes = np.array(
            [
                np.eye(size)[row % size]
                if row < _ALIGNED_CYCLES * size
                else self._frame.draw(row).vectors[0] / size**0.5
                for row in range(self.state.row, self.state.row + self._pairs)
            ]
        )
        offsets = self.state.delta * math.sqrt(size) * axes @ self.state.shape.T
        centre, factor = self.problem.box.fit(self.state.x, offsets, 0.5)
        return axes, centre, offsets * factor

    def _inside(self, centre: Array, offsets: Array, steps: Array) -> Array:
        """The Newton point, or the point within the bounds that is nearest to it as the frame measures."""
        box, goal = self.problem.box, centre + steps @ offsets
        if (box.clip(goal) == goal).all():
            return goal
        from scipy.optimize import lsq_linear

        metric = np.linalg.inv(self.state.shape)
        return box.clip(lsq_linear(metric, metric @ goal, (box.low, box.high), method="bvls").x)

    def _agreement(self, heading: Array) -> float:
        """Steps that keep turning back are noise: damp them, and average the answer over more of them."""
        cosine = float(heading @ self.state.heading) / (length(heading) * length(self.state.heading) or 1.0)
        self.state.heading = heading
        self.state.reversals = self.state.reversals + 1 if cosine < 0 else self.state.reversals * 0.95
        self.state.damping = min(
            1.0, self.state.damping * math.exp(0.4 * cosine / math.sqrt(1 + self.state.reversals / 4))
        )
        return cosine

    def _reshape(self, axes: Array, bend: Array) -> None:
        if (bend > 0).any():
            contrast = np.log(np.maximum(bend, bend[bend > 0].min()))
            contrast = np.clip(contrast - np.median(contrast), -_MOST_CONTRAST, _MOST_CONTRAST)
            rate = 0.5 if self.state.shared else 0.5 / (1 + self.state.reversals)
            stretch = np.exp(-rate / 2 * (contrast - contrast.mean()) / max(1.0, self._pairs / len(self.state.x)))
            self.state.shape = self.state.shape + self.state.shape @ (axes.T * (stretch - 1)) @ axes

    def _limit_probes(self, x: Array) -> None:
        """A flat direction would stretch without end, and a sharp optimum would shrink every probe to nothing."""
        left, sizes, right = np.linalg.svd(self.state.shape)
        longest = max(self._first_delta, 0.15 * min(1e6, length(x)) / math.sqrt(len(x)))
        sizes = np.clip(sizes * self.state.delta, 1e-3 * longest, longest)
        typical = math.exp(np.log(sizes).mean())
        self.state.shape = (left * (sizes / typical)) @ right
        if self.options.adapt_probe is not False:
            # Noise would drown shorter probes, sooner if it does not cancel.
            self.state.delta = max(typical, (0.2 if self.state.shared else 0.4) * self._first_delta)


def _compressed(values: Array) -> Array:
    """The worse half is drawn in, since a cost climbs much faster than a parabola on the way to instability."""
    finite = np.clip(values[values < np.inf], -1e100, 1e100)
    gaps = np.clip(values, -1e100, finite.max()) - finite.min()
    typical = np.sort(gaps[gaps > 0])[(np.count_nonzero(gaps) - 1) // 3] if gaps.any() else 1.0
    return np.log1p(gaps / (2 * typical)) + (values == np.inf)
