"""What `minimize` hands over, and whether it may call that a success."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from sa_control.core.common.arrays import Array
from sa_control.core.common.paired import FALSE_ALARM, Criterion, Scores
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.functions.objective import CountedFunction
from sa_control.core.functions.session import Session

_VERDICT_SHARE = 0.02  # of the budget, that is kept for choosing the answer
_MOST_MEASUREMENTS = 30  # of each contender; more would hardly change the choice
_CONTENDERS = 3  # the search's answer, the best point measured, and the start


class Verdict(NamedTuple):
    """The point to hand over, its value, and what went wrong, if anything did."""

    x: Array
    value: float
    success: bool
    remark: str = ""


class Judge:
    """Reserves the end of the budget, to compare the search's answer with the start and the best point measured."""

    def __init__(self, session: Session, objective: CountedFunction | None, budget: int) -> None:
        self._session = session
        self._f = objective
        options = session.search.options
        self._stream = Stream(session.recipe.seed, Purpose.SCORE)
        self._keeps_answer = bool(options.preset or options.step_size or session.recipe.root)
        self._rounds = int(min(_MOST_MEASUREMENTS, max(2, _VERDICT_SHARE * budget / _CONTENDERS)))
        self.reserve = min(_CONTENDERS * self._rounds, budget // _CONTENDERS)
        if objective is None or self._keeps_answer:  # a published budget is matched exactly
            self.reserve = int(objective is not None and not (options.preset or options.step_size))
        self._best: tuple[float, Array] = math.inf, session.recipe.x0
        self._has_signal = False

    def see(self, points: Array, values: Array) -> None:
        """Hear an update's measurements."""
        if values.ndim == 1 and values.min() < self._best[0]:
            self._has_signal |= self._best[0] < math.inf
            self._best = values.min(), points[values.argmin()]
        self._has_signal |= values.ndim > 1 or values.max() != self._best[0]

    def decide(self, room: int, level: float) -> Verdict:
        """Choose the point to hand over.

        `room` is what is left of the budget, and `level` the mean of the last probes.
        """
        x = self._session.answer()
        start = self._session.recipe.x0
        if self._f is not None and not self._keeps_answer and room >= _CONTENDERS:
            x, level = self._choose([x, self._best[1], start], min(self._rounds, room // _CONTENDERS))
        elif self._f is not None and room:
            level = float(self._f(x[None], self._stream.seeds(0, 1))[0])
        if level == math.inf:
            return Verdict(x, level, False, "f is infinite at x.")
        if not self._session.search.state.updates:
            return Verdict(x, level, False, "It was too small for a single update, so x is x0.")
        if not self._has_signal:
            return Verdict(x, level, False, "Every measurement gave the same value, so nothing was learnt.")
        if (x == start).all():
            return Verdict(x, level, False, "Nothing better than x0 was found, so x is x0.")
        return Verdict(x, level, True)

    def _choose(self, contenders: list[Array], rounds: int) -> tuple[Array, float]:
        """Return the first contender, unless a later one is clearly better, and its median value."""
        assert self._f is not None
        shares_seeds = self._session.search.options.paired is not False
        rows = []
        for number in range(rounds):
            seeds = self._stream.seeds(number * _CONTENDERS, _CONTENDERS)
            rows.append(self._f(np.array(contenders), [seeds[0]] * _CONTENDERS if shares_seeds else seeds))
            if number == 1 and np.array_equal(rows[0], rows[1]):  # there is no noise
                break
        values = np.array(rows).T
        medians = np.sort(values, axis=1)[:, (len(rows) - 1) // 2]
        # The points need not share their noise, so an occasional failure may be chance. A round with one is left out.
        mostly_works = np.median(values, axis=1) < np.inf
        counted = np.isfinite(values[mostly_works]).all(axis=0)
        if counted.sum() < min(2, len(rows)):
            chosen = int(mostly_works.argmax())
        else:
            students_quantile = float(stdtrit(max(1, counted.sum() - 1), 1 - FALSE_ALARM))
            chosen = Criterion().best_of([Scores.of_returns(-own[counted]) for own in values], students_quantile)
        return contenders[chosen], float(medians[chosen])
