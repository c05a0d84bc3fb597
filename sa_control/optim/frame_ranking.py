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
K0 = 0.5
KT = 10
TOP = 0.45
LR = 1.0
NEG = 0.0
AVG = 0.03
WIN = 6
WINN = 1.0
GROW = 1.5
WIDEN = 0.6
STRIKES = 2
COV = 0.0
MOM = 0.0
DECAY = 0.05
SIG = 1.0
KMAX = 4
SEQ = "wnR"
KEEP = 0.5
NARROW = 0.15
SUC = 0.1
ANN = 1.0
EM = 0.8
PT = 0.3
UPS = 1.0
NOISY = 0.05
SPREAD = 1.0
SA = 0.0


class FrameRanking(Search):
    saved = (*Search.saved, "delta", "path", "row", "pairs")

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        size = len(problem.start)
        self._frame = RotatingFrame(size, Stream(problem.seed, Purpose.DIRECTIONS))
        self.form = self._frame.form
        self.base = K * (2 + 1.5 * math.log(size))
        self.row = 0
        self.boost = 1.0
        self.dbg = ""
        self._restart()

    def _restart(self):
        size = len(self.x)
        self.x = self.mean = self.problem.start
        self.delta = self.problem.scale
        self.path = np.zeros(size)
        self.velocity = np.zeros(size)
        self.age = 0
        self.levels = []
        self.strikes = 0
        self.since = 0
        self.ema = np.zeros(3)
        self.A = np.eye(size)
        self.pc = np.zeros(size)

    @property
    def pairs(self):
        return max(2, int(self.base * self.boost * (K0 + (1 - K0) * min(1, self.age / KT))))

    @pairs.setter
    def pairs(self, v):
        pass

    @property
    def answer(self):
        return self.mean

    def _rows(self) -> Array:
        return np.concatenate([self._frame.draw(self.row + k).vectors for k in range(self.pairs)])

    def _sizes(self):
        return np.linspace(-1, 1, self.pairs)

    def plan(self) -> Plan:
        offsets = self._rows() @ self.A.T * self.delta * SPREAD ** self._sizes()[:, None]
        points = self.problem.box.clip(
            self.x + np.concatenate([offsets, -offsets] + [offsets[:1] * 0] * (SUC > 0 and self.age >= 3))
        )
        return Plan(points, self._seeds_for(1, len(points)))

    def progress(self, level):
        if not WIN or self.flat:
            return
        self.levels.append((self.age, level, self.objective))
        levels = [(a, l) for a, l, o in self.levels if o == self.objective]
        w = max(WIN + WINN * len(self.x) / self.base, 0.25 * self.age)
        if self.age - self.since < w or self.age < 2 * w:
            return
        new = [l for a, l in levels if a > self.age - w]
        old = [l for a, l in levels if self.age - 2 * w < a <= self.age - w]
        if min(len(new), len(old)) < 2:
            return
        gain = np.mean(old) - np.mean(new)
        err = math.sqrt(np.var(new, ddof=1) / len(new) + np.var(old, ddof=1) / len(old))
        total = np.mean([l for a, l in levels[:3]]) - np.mean(new)
        if gain > max(SIG * err, 0.03 * total):
            return
        self.since = self.age
        self.strikes += 1
        self.dbg += "s"
        act = SEQ[(self.strikes - 1) % len(SEQ)]
        self.dbg += act
        rms = length(self.x) / math.sqrt(len(self.x))
        if act == "R":
            self.boost = self.boost**KEEP
            self._restart()
            return
        self.boost = min(KMAX, self.boost * GROW)
        self.delta = max(self.delta, WIDEN * rms) if act == "w" else min(self.delta, NARROW * rms)

    def update(self, values: Array) -> None:
        rows, k, n = self._rows(), self.pairs, len(self.x)
        self.row += k
        sizes = self._sizes()
        self.measurements += len(values)
        self.probe_size = self.delta
        self.flat = values.min() == values.max()
        if self.flat:
            self.delta *= 1.5
            self._finish(self.x)
            return
        if len(values) % 2:
            values, centre = values[:-1], values[-1]
            lo, mid, hi = np.sort(values)[[k // 2, k, -1 - k // 2]]
            self.ema = self.ema * EM + np.array([mid - centre, self.reference - centre, hi - lo])
            r = self.ema[0] / (max(0, self.ema[1]) + self.ema[2] + 1e-300)
            want = PT * ANN**self.strikes
            gain = SUC * min(1, max(-1.5, 1 - r / want)) * (UPS if r < want else 1)
        else:
            gain = 0
        self.age += 1
        w = np.maximum(0, np.log(2 * k * TOP + 0.5) - np.log(np.arange(1, 2 * k + 1)))
        w /= w.sum()
        w = (w - NEG * w[::-1]) / (1 + NEG)
        order = np.sort(values)
        cum = np.concatenate([[0], w.cumsum()])
        lo, hi = np.searchsorted(order, values, "left"), np.searchsorted(order, values, "right")
        w = (cum[hi] - cum[lo]) / (hi - lo)
        y = (w[:k] - w[k:]) @ rows
        var = w @ w - (w.sum() ** 2 - w @ w) / (2 * k - 1)
        mu = 1 / var
        c = (mu + 2) / (n + mu + 5)
        self.path = (1 - c) * self.path + math.sqrt(c * (2 - c) / var) * y
        self.velocity = MOM * self.velocity + LR * self.delta * (self.A @ (((w[:k] - w[k:]) * SPREAD**sizes) @ rows))
        x = self.problem.box.clip(self.x * (1 - DECAY * var) + self.velocity)
        if COV:
            even = w[:k] + w[k:]
            even = even - even.mean()
            rate = min(0.5, COV * 2 * mu / ((n + 2) ** 2 + mu))
            G = (rows.T * even) @ rows * rate + COV * 2 / ((n + 1.3) ** 2 + mu) * (
                np.outer(self.path, self.path) - np.eye(n) * (self.path @ self.path) / n
            )
            self.A = self.A + self.A @ G / 2
        self.delta *= math.exp(CSA * c / (1 + c) * (length(self.path) ** 2 / n - 1) / 2)
        self.delta *= math.exp(SA * (w[:k] + w[k:]) @ sizes)
        self.delta *= math.exp(gain)
        self.moved = length(x - self.x)
        self.mean = self.mean + (x - self.mean) / (1 + AVG * self.age)
        self._finish(x)
        self.progress(order[k // 2])
