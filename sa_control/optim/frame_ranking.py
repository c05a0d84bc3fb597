"""`auto` for a network's weights."""

from __future__ import annotations

import math

import numpy as np

from sa_control.common.arrays import Array, length
from sa_control.common.seeds import Purpose, Stream
from sa_control.optim.directions import RotatingFrame
from sa_control.optim.options import Options
from sa_control.optim.search import Plan, Problem, Search

CSA = 0.3
K = 1.0
TOP = 0.5
LR = 1.0


class FrameRanking(Search):
    saved = (*Search.saved, "delta", "path", "row", "pairs")

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        size = len(problem.start)
        self._frame = RotatingFrame(size, Stream(problem.seed, Purpose.DIRECTIONS))
        self.form = self._frame.form
        self.delta = options.probe_size or problem.scale
        self.pairs = options.directions_per_update or round(K * (2 + int(1.5 * math.log(size))))
        self.path = np.zeros(size)
        self.row = 0

    def _rows(self) -> Array:
        return np.concatenate([self._frame.draw(self.row + k).vectors for k in range(self.pairs)])

    def plan(self) -> Plan:
        offsets = self._rows() * self.delta
        points = self.problem.box.clip(self.x + np.concatenate([offsets, -offsets]))
        return Plan(points, self._seeds_for(1, len(points)))

    def update(self, values: Array) -> None:
        rows, k, n = self._rows(), self.pairs, len(self.x)
        self.row += k
        self.measurements += len(values)
        self.probe_size = self.delta
        if values.min() == values.max():
            self.delta *= 1.5
            self._finish(self.x)
            return
        w = np.maximum(0, np.log(2 * k * TOP + 0.5) - np.log(np.arange(1, 2 * k + 1)))
        w /= w.sum()
        order = np.sort(values)
        cum = np.concatenate([[0], w.cumsum()])
        lo, hi = np.searchsorted(order, values, "left"), np.searchsorted(order, values, "right")
        w = (cum[hi] - cum[lo]) / (hi - lo)
        y = (w[:k] - w[k:]) @ rows
        var = w @ w - (1 - w @ w) / (2 * k - 1)
        mu = 1 / (w @ w)
        c = (mu + 2) / (n + mu + 5)
        self.path = (1 - c) * self.path + math.sqrt(c * (2 - c) / var) * y
        x = self.problem.box.clip(self.x + LR * self.delta * y)
        self.delta *= math.exp(CSA * c / (1 + c) * (length(self.path) ** 2 / n - 1) / 2)
        self.moved = length(x - self.x)
        self._finish(x)
