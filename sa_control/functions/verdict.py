"""What `minimize` hands over, and whether it may call that a success."""

from __future__ import annotations

import math
from typing import NamedTuple

from sa_control.common.arrays import Array
from sa_control.common.seeds import Purpose, Stream
from sa_control.functions.objective import CountedFunction
from sa_control.functions.session import Session


class Verdict(NamedTuple):
    """The point to hand over, its value, and what went wrong, if anything did."""

    x: Array
    value: float
    success: bool
    remark: str = ""


class Judge:
    """Keeps the last of the budget for measuring the answer."""

    def __init__(self, session: Session, objective: CountedFunction | None, budget: int) -> None:
        self._session, self._f = session, objective
        options = session.search.options
        self.reserve = 0 if objective is None or options.preset or options.step_size else 1

    def see(self, points: Array, values: Array) -> None:
        """Hear an update's measurements."""

    def decide(self, room: int, level: float) -> Verdict:
        """`room` is what is left of the budget, and `level` the mean of the last probes."""
        x = self._session.answer()
        if self._f is not None and room:
            level = float(self._f(x[None], Stream(self._session.recipe.seed, Purpose.SCORE).seeds(0, 1))[0])
        if level == math.inf:
            return Verdict(x, level, False, "f is infinite at x.")
        if (x == self._session.recipe.x0).all():
            return Verdict(x, level, False, "x has not moved from x0.")
        return Verdict(x, level, True)
