"""What one update's own probes say: a step, as a weight for each direction, and the size of the next probes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array, length

_SELECTED_SHARE = 0.45  # of the probes, that pull a rank step; about the better half, as in CMA-ES
_LONGEST_NEWTON_PROBES = 2.5  # a Newton step's length in probe lengths; a parabola says little beyond that
WANTED_WINS = 0.22  # the share of probes that should beat the centre: near the one-fifth rule of evolution strategies
_WINS_RATE = 1.4  # how strongly δ follows that share


class Parabolas(NamedTuple):
    """The slope and the curvature along each direction, in probe lengths."""

    slopes: Array
    curvatures: Array

    @classmethod
    def through(cls, probes: Array, centre: float) -> Parabolas:
        """Fit the parabolas. `probes` holds the values at x + δd, and then those at x − δd."""
        values = compressed(np.append(probes, centre))
        plus, minus = values[:-1].reshape(2, -1)
        return cls((plus - minus) / 2, (plus - values[-1]) + (minus - values[-1]))

    def bends(self) -> Array:
        """Return the curvatures, raised where a parabola's lowest point would be out of reach."""
        return np.maximum(self.curvatures, np.abs(self.slopes) / _LONGEST_NEWTON_PROBES)

    def newton_step(self) -> Array:
        """Return the step to the lowest point of each parabola, within a radius."""
        bend = self.bends()
        step = -self.slopes / np.where(bend > 0, bend, 1.0)
        return step * _LONGEST_NEWTON_PROBES / max(_LONGEST_NEWTON_PROBES, length(step))


def pairs_for(size: int) -> int:
    """Return the pairs of probes in an update, which are half of CMA-ES's population."""
    return int(2 + 1.5 * math.log(size))


def share_of_wins(probes: Array, centre: float) -> float:
    """Return the share of the probes that beat the centre. A tie counts half."""
    return float(np.mean(probes < centre) + np.mean(probes == centre) / 2)


def probe_growth(excess_wins: float, size: int, step_share: float = 1.0) -> float:
    """Return the factor for δ, from the share of wins less the share that is wanted.

    It changes more slowly in many dimensions, and with short steps.
    """
    return math.exp(_WINS_RATE * math.sqrt(step_share * min(1, 5 / size)) * excess_wins)


def compressed(values: Array) -> Array:
    """Compress the worse values, since on the way to instability a cost climbs much faster than a parabola."""
    finite = np.clip(values[values < np.inf], -LARGEST, LARGEST)
    gaps = np.clip(values, -LARGEST, finite.max()) - finite.min()
    typical = np.sort(gaps[gaps > 0])[(np.count_nonzero(gaps) - 1) // 3] if gaps.any() else 1.0
    return np.log1p(gaps / (2 * typical)) + np.where(values == np.inf, 1.0, 0.0)


def rank_weights(probes: Array) -> Array:
    """Return a weight for each probe, larger for a better one. They sum to 1, and equal values share theirs."""
    by_rank = np.maximum(0, np.log((_SELECTED_SHARE * len(probes) + 0.5) / np.arange(1, len(probes) + 1)))
    running = np.append(0, by_rank.cumsum() / by_rank.sum())
    ordered = np.sort(probes)
    first, last = np.searchsorted(ordered, probes, "left"), np.searchsorted(ordered, probes, "right")
    return (running[last] - running[first]) / (last - first)


def rank_step(probes: Array) -> Array:
    """Return the step to a weighted mean of the better probes, as a share of each direction."""
    plus, minus = rank_weights(probes).reshape(2, -1)
    return plus - minus
