"""The test of whether the usual search has been led astray: does it meet more of the skew's tail than the raw one?"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from statistics import NormalDist, median_high, median_low
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array
from sa_control.core.common.paired import error_with_losses
from sa_control.core.common.state import State
from sa_control.core.optim.mean.skew import TAIL_FROM, Skew

_TAIL_TO = 2.0  # of the extremes' size; a value beyond counts as no more, so that no single one decides
_LEVELS = 15  # updates, whose median is the usual value even if a few of them are losses
_LIKELY = 1.75  # standard errors, which chance reaches once in twenty-five
_LIKELY_IF_MILD = 1.0  # lower, since a mild tail blurs the raw search's answer less
_REFUTED = 2.5  # standard errors; a wrong refutation only delays, since the watch goes on
_FEWEST_EVENTS = 10  # in the tail, that the raw search may meet before it is judged, since it begins where they are
_ENOUGH_EVENTS = 40  # of the usual search; a difference that these do not show is too small to matter
_LONGEST_GAP = 5  # times the usual one between two events, which chance seldom exceeds
_LEAST_SHARE = 0.25  # of the measurements for the raw search, which must find a better place before it can show one
_MOST_SHARE = 0.85  # with the rest the usual search may yet leave the tail by itself
_MOST_SHARE_IF_MILD = 0.6  # since the usual search then sees much of the tail, and may yet find a better optimum
_WORST_CENTRE = 3.0  # times the extremes' size; worse values of the raw search would hide in their own variance
_FADING = 3  # over the updates so far, of the recent mean; so it mostly covers the last third of them


class Tail(NamedTuple):
    """How much of the tail one search has met, in units of the extremes' size."""

    measurements: float = 0.0
    total: float = 0.0
    squares: float = 0.0  # of each update's total, since the values of one seed rise together
    since_latest: int = 0  # measurements since one lay in the tail

    def with_update(self, gaps: Array, skew: Skew, kept: float = 1.0) -> Tail:
        """Return the tail with an update's values less the usual one, and with that share of the earlier ones."""
        total = float(_in_tail(gaps, skew).sum())  # a failure counts as a loss
        return Tail(
            kept * self.measurements + len(gaps),
            kept * self.total + total,
            kept * self.squares + total**2,
            0 if total else self.since_latest + len(gaps),
        )

    def counted(self) -> tuple[float, float]:
        """Return how many independent events the tail is worth, and its measurements on the same scale."""
        one_event = 1 - TAIL_FROM  # stands in while there are few
        usual_total = (self.squares + one_event**2) / (self.total + one_event)
        return self.total / usual_total, self.measurements / usual_total


class RecentMean(NamedTuple):
    """A running mean and variance of one value from each update."""

    updates: int = 0
    mean: float = 0.0
    variance: float = 0.0

    def with_value(self, value: float) -> RecentMean:
        """Return the mean with one more value, unless that is a failure."""
        if abs(value) >= LARGEST:
            return self
        rate = _FADING / (self.updates + _FADING)
        gap = value - self.mean
        return RecentMean(self.updates + 1, self.mean + rate * gap, (1 - rate) * (self.variance + rate * gap**2))

    def standard_error(self, skew: Skew) -> float:
        """Return that of the mean."""
        samples = 1 + self.updates * (2 * _FADING - 1) // _FADING**2  # of equal weight, that it is worth
        return error_with_losses(math.sqrt(self.variance / samples), skew.size, samples)


@dataclass
class TrialState(State):
    """The evidence so far."""

    skew: Skew | None = None
    usual: Tail = Tail()
    raw: Tail = Tail()
    usual_levels: list[float] = field(default_factory=list)  # the medians of its latest updates
    raw_levels: list[float] = field(default_factory=list)
    # Of each update's last value, which is at the centre of its probes if that is measured.
    usual_mean: RecentMean = RecentMean()
    raw_mean: RecentMean = RecentMean()


class Trial:
    """If the tail is the same everywhere, each search meets it in proportion to its measurements.

    That shows a difference far sooner than the two means would.
    """

    def __init__(self) -> None:
        self.state = TrialState()

    @property
    def _skew(self) -> Skew:
        assert self.state.skew is not None
        return self.state.skew

    def begin(self, skew: Skew, extreme_updates: list[Array]) -> None:
        """Begin with the updates that have shown the skew. One is left out, since the watch had waited for it."""
        usual = Tail()
        for values in extreme_updates[1:]:
            usual = usual.with_update(values - skew.usual, skew)
        usual = usual._replace(measurements=skew.measurements, since_latest=0)
        levels = [skew.usual] * 3  # which outvote a loss in the first update
        self.state.restore(TrialState(skew, usual, Tail(), levels, levels))

    def see_usual(self, values: Array) -> None:
        """Take the values of the usual search's probes."""
        state = self.state
        state.usual_levels = self._with_level(state.usual_levels, values)
        level = median_low(state.usual_levels) if self._skew.excess > 0 else self._worse_level()
        state.usual = state.usual.with_update(values - level, self._skew)
        state.usual_mean = state.usual_mean.with_value(float(values[-1]))

    def see_raw(self, values: Array) -> None:
        """Take the values of the raw search's probes. Its first ones fade, since it began where the usual one is."""
        state = self.state
        state.raw_levels = self._with_level(state.raw_levels, values)
        kept = 1 - 1 / (state.raw_mean.updates + 1)
        state.raw = state.raw.with_update(values - self._worse_level(), self._skew, kept)
        highest = self._skew.usual + _WORST_CENTRE * self._skew.size
        state.raw_mean = state.raw_mean.with_value(min(float(values[-1]), highest))

    def raw_share(self) -> float:
        """Return the share of the measurements that the raw search deserves. It has the benefit of the doubt."""
        most = _MOST_SHARE_IF_MILD if self._skew.is_mild() else _MOST_SHARE
        return min(most, max(_LEAST_SHARE, NormalDist().cdf(self._certainty() + 1)))

    def favours_raw(self, noise_is_shared: bool) -> bool:
        """Return whether the raw search's answer is the better bet.

        A tail that comes whatever x is would blur it, so it must be well ahead, unless each pair shares its noise.
        """
        needed = 0.0 if noise_is_shared else _LIKELY_IF_MILD if self._skew.is_mild() else _LIKELY
        return self._certainty() > needed and self._usual_lead() < _LIKELY

    def lasting_skew(self) -> Skew | None:
        """Return the skew that the latest trial began with, unless its tail has gone."""
        return None if self._tail_has_gone() else self.state.skew

    def is_refuted(self) -> bool:
        """Return whether the raw search has the worse mean, or has met more of the tail, or as much for long."""
        if self.state.raw.counted()[0] > _FEWEST_EVENTS:
            has_seen_enough = self.state.usual.counted()[0] > _ENOUGH_EVENTS
            if self._certainty() < (0.0 if has_seen_enough else -_REFUTED):
                return True
        return self._usual_lead() > _REFUTED or self._tail_has_gone()

    def _tail_has_gone(self) -> bool:
        """Return whether the usual search has left the tail by itself, as it does once its probes are narrower."""
        usual = self.state.usual
        events = usual.counted()[0]
        longest_gap = _LONGEST_GAP + events / 2  # since among many gaps some are long
        return events * usual.since_latest > longest_gap * (usual.measurements - usual.since_latest)

    def _certainty(self) -> float:
        """Return by how many standard errors the usual search has met more of the losses, or less of the gains."""
        events, exposures = np.transpose([self.state.usual.counted(), self.state.raw.counted()])
        if not (events.any() and exposures.all()):
            return 0.0
        expected = events.sum() * exposures / exposures.sum()
        met = events > 0
        deviance = 2 * max(0.0, float(events[met] @ np.log(events[met] / expected[met])))  # a likelihood-ratio test
        return math.copysign(math.sqrt(deviance), (events[0] - expected[0]) * self._skew.excess)

    def _usual_lead(self) -> float:
        """Return by how many standard errors the usual search's recent mean is the better one."""
        usual = self.state.usual_mean
        raw = self.state.raw_mean
        if not (usual.updates and raw.updates):
            return 0.0
        return (raw.mean - usual.mean) / math.hypot(raw.standard_error(self._skew), usual.standard_error(self._skew))

    def _with_level(self, levels: list[float], values: Array) -> list[float]:
        outside_the_tail = median_low if self._skew.excess > 0 else median_high
        return [*levels[1 - _LEVELS :], min(LARGEST, outside_the_tail(values.tolist()))]

    def _worse_level(self) -> float:
        """Return the higher usual value. Wide probes are no losses, and gains that have become usual still count."""
        return max(median_low(self.state.usual_levels), median_low(self.state.raw_levels))


def _in_tail(gaps: Array, skew: Skew) -> Array:
    side = math.copysign(1.0, skew.excess)
    return np.clip(side * gaps / skew.size, TAIL_FROM, _TAIL_TO) - TAIL_FROM
