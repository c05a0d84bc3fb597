"""What `minimize` hands over, and whether it may call that a success."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit
from scipy.stats import rankdata

from sa_control.core.common.arrays import Array
from sa_control.core.common.paired import FALSE_ALARM, Criterion, Scores, describe_rare_losses, error_of_mean
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.functions.objective import CountedFunction
from sa_control.core.functions.session import Session
from sa_control.core.optim.mean.search import TURNED_TO_THE_MEAN

_DUEL_SHARE = 0.1  # of the budget, that the comparison with the start may take; the search gets back what is left
_DUEL_SHARE_AFTER_TURNING = 0.03  # to the mean; only a gross error then shows, and the search needs every loss
_FEWEST_DUELS = 3  # rounds, for a standard error to mean something
_FEW_VALUES = 8  # that differ, as wins, draws and losses are; a smooth function gives more in its first updates
_FEWEST_DUELS_IF_FEW_VALUES = 10  # rounds, which are then seldom all alike by chance
_DUEL_GROWTH = 1.3  # of the rounds between two looks
_DECISIVE = 3.0  # standard errors, since the duel is looked at again and again
_CONVINCING = 1.0  # standard errors, by which the answer must lead a duel that nothing has decided
_VERDICT_SHARE = 0.02  # of the budget, that is kept for choosing the answer
_MOST_MEASUREMENTS = 30  # of each contender; more would hardly change the choice
_CONTENDERS = 3  # the search's answer, the best point measured, and the start
_SCORE_SHARE = 0.1  # of the budget, for the answer's mean where there are rare losses, of which it must meet several


class Verdict(NamedTuple):
    """The point to hand over, its mean value, and what went wrong, if anything did."""

    x: Array
    value: float
    standard_error: float
    success: bool
    remark: str = ""


class Judge:
    """Reserves the end of the budget, to compare the search's answer with the start and the best point measured."""

    def __init__(self, session: Session, objective: CountedFunction | None, budget: int) -> None:
        self._session = session
        self._f = objective
        options = session.search.options
        self._stream = Stream(session.recipe.seed, Purpose.SCORE)
        self._keeps_answer = options.has_fixed_gains or session.recipe.root
        self._rounds = int(min(_MOST_MEASUREMENTS, max(2, _VERDICT_SHARE * budget / _CONTENDERS)))
        self._budget = budget
        self.spent = 0  # measurements
        self._start_leads: bool | None = None  # None until the duel
        self._best: tuple[float, Array] = math.inf, session.recipe.x0
        self._has_signal = False
        self._distinct: set[float] = set()  # the first values that differ
        self._has_noise = False  # one point has had different values

    def reserve(self) -> int:
        """Return the measurements that the search must leave."""
        options = self._session.search.options
        if self._f is None or self._keeps_answer:  # a published budget is matched exactly
            return int(self._f is not None and not options.has_fixed_gains)
        return self._final_reserve() + (self._duel_reserve() if self._start_leads is None else 0)

    def owes_duel(self) -> bool:
        """Return whether a part of the reserve is for `duel`."""
        return self._f is not None and not self._keeps_answer and self._start_leads is None

    def duel(self, room: int) -> None:
        """Compare the answer with the start until one leads clearly. `room` is what is left of the budget."""
        search = self._session.search
        contenders = [self._session.answer(), self._session.recipe.x0]
        most = min(self._duel_reserve(), room - self._final_reserve()) // 2
        self._start_leads = False
        if most < _FEWEST_DUELS:
            return
        values = self._measure(
            contenders, min(most, _FEWEST_DUELS_IF_FEW_VALUES if self._has_few_values() else _FEWEST_DUELS)
        )
        while abs(lead := self._lead(values)) < _DECISIVE and self._may_be_noisy() and (done := values.shape[1]) < most:
            values = np.hstack([values, self._measure(contenders, min(most, math.ceil(_DUEL_GROWTH * done)) - done)])
        # A search that has turned to the mean has weighed far more losses than a duel can meet.
        self._start_leads = lead < (-_CONVINCING if search.has_left_the_usual() else _CONVINCING)

    def see(self, points: Array, values: Array) -> None:
        """Hear an update's measurements."""
        if values.ndim == 1 and values.min() < self._best[0]:
            self._has_signal |= self._best[0] < math.inf
            self._best = values.min(), points[values.argmin()]
        if values.ndim == 1 and len(self._distinct) < _FEW_VALUES:
            self._distinct.update(values.tolist())
        self._has_signal |= values.ndim > 1 or values.max() != self._best[0]

    def decide(self, room: int, level: float) -> Verdict:
        """Choose the point to hand over.

        `room` is what is left of the budget, and `level` the mean of the last probes.
        """
        x = self._session.answer()
        start = self._session.recipe.x0
        own = np.zeros(0)
        if self._f is not None and not self._keeps_answer and room >= _CONTENDERS:
            x, own = self._choose(room)
        elif self._f is not None and room:
            own = self._measure([x], 1)[0]
        rare_loss = self._session.search.rare_loss()
        level, error = _mean_and_error(own, rare_loss or self._unseen_change()) if own.size else (level, math.nan)
        fault = ""
        if level == math.inf:
            fault = "f is infinite at x."
        elif not self._session.search.state.updates:
            fault = "It was too small for a single update, so x is x0."
        elif not self._has_signal:
            fault = "Every measurement gave the same value, so nothing was learnt."
        elif (x == start).all():
            fault = "Nothing better than x0 was found, so x is x0."
        remarks = [fault] if fault else [TURNED_TO_THE_MEAN] * self._session.search.has_left_the_usual()
        remarks += [describe_rare_losses(own, rare_loss, "measurement")] if rare_loss and own.size else []
        return Verdict(x, level, error, not fault, " ".join(remarks))

    def _final_reserve(self) -> int:
        scoring = int(_SCORE_SHARE * self._budget) if self._session.search.rare_loss() else 0
        return min(_CONTENDERS * self._rounds, self._budget // _CONTENDERS) + scoring

    def _duel_reserve(self) -> int:
        share = _DUEL_SHARE_AFTER_TURNING if self._session.search.has_left_the_usual() else _DUEL_SHARE
        return int(share * self._budget)

    def _measure(self, points: list[Array], rounds: int) -> Array:
        """Return a row of new values for each point."""
        assert self._f is not None
        seeds = self._stream.seeds(self.spent, rounds * len(points))
        self.spent += len(seeds)
        if self._session.search.options.paired is not False:
            seeds = np.repeat(seeds[:rounds], len(points)).tolist()
        values = self._f(np.tile(points, (rounds, 1)), seeds).reshape(rounds, -1).T
        self._has_noise |= bool((values != values[:, :1]).any())
        return values

    def _has_few_values(self) -> bool:
        """Return whether the function gives only a few values, which may then repeat by chance."""
        return self._has_signal and len(self._distinct) < _FEW_VALUES

    def _unseen_change(self) -> float:
        """Return the span of a noisy function's few values, since its last measurements may all be alike by chance."""
        known = [each for each in self._distinct if each < math.inf]
        return max(known) - min(known) if known and self._has_noise and self._has_few_values() else 0.0

    def _may_be_noisy(self) -> bool:
        return self._has_noise or self._has_few_values() or bool(self._session.search.rare_loss())

    def _lead(self, values: Array) -> float:
        """Return by how many standard errors the first row is lower.

        Ranks show that sooner under wild noise, and count while nothing suggests that the mean disagrees.
        """
        search = self._session.search
        by_mean = _in_standard_errors(values[:, np.isfinite(values).all(axis=0)], search.rare_loss())
        if search.has_left_the_usual() or abs(by_mean) > _DECISIVE:
            return by_mean
        return _in_standard_errors(rankdata(values).reshape(2, -1), 0.0)

    def _choose(self, room: int) -> tuple[Array, Array]:
        """Return the duel's winner, unless another point is clearly better, and its new values."""
        answer = self._session.answer()
        start = self._session.recipe.x0
        contenders = [start, answer, self._best[1]] if self._start_leads else [answer, self._best[1], start]
        rounds = min(self._rounds, room // _CONTENDERS)
        rare_loss = self._session.search.rare_loss()
        values = self._measure(contenders, min(2, rounds))
        if rounds > 2 and self._may_be_noisy():
            values = np.hstack([values, self._measure(contenders, rounds - 2)])
        chosen = _best_of(values, rare_loss)
        own = values[chosen]
        if rare_loss and (more := min(room, self._final_reserve()) - values.size) > 0:
            own = np.append(own, self._measure([contenders[chosen]], more))
        return contenders[chosen], own


def _mean_and_error(values: Array, rare_loss: float) -> tuple[float, float]:
    """Return the mean of the values that did not fail and its standard error, or infinity if half have failed."""
    if np.median(values) == np.inf:
        return math.inf, math.nan
    good = values[values < np.inf]
    gaps = good - good[0]  # so that the mean is exact without noise
    return float(good[0] + gaps.mean()), error_of_mean(gaps, rare_loss)


def _in_standard_errors(values: Array, rare_loss: float) -> float:
    if not values.size:
        return 0.0
    comparison = Criterion().compare(Scores.of_returns(-values[0]), Scores.of_returns(-values[1]), rare_loss)
    if not comparison.standard_error:
        return math.copysign(math.inf, comparison.gain) if comparison.gain else 0.0
    chance = stdtr(max(1, values.shape[1] - 1), comparison.gain / comparison.standard_error)
    return float(ndtri(chance))  # few rounds count for less


def _best_of(values: Array, rare_loss: float) -> int:
    """Return the first row, unless a later one is clearly lower."""
    # The points need not share their noise, so an occasional failure may be chance. A round with one is left out.
    mostly_works = np.median(values, axis=1) < np.inf
    counted = np.isfinite(values[mostly_works]).all(axis=0)
    if counted.sum() < min(2, values.shape[1]):
        return int(mostly_works.argmax())
    students_quantile = float(stdtrit(max(1, counted.sum() - 1), 1 - FALSE_ALARM))
    return Criterion().best_of([Scores.of_returns(-own[counted]) for own in values], students_quantile, rare_loss)
