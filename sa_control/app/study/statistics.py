"""The statistics of a study, after Agarwal et al. (2021), "Deep RL at the edge of the statistical precipice".

A method's runs come in strata: one array for each environment.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from sa_control.core.common.arrays import Array, ceiling_division

BEST = "best"
WITHIN_NOISE = "within noise"
WORSE = "worse"
FEWEST_TO_TEST = 6  # seeds, below which a signed-rank test cannot reject
# Where runs either succeed or fail, fewer seeds than these too often all do the same, and no interval can be trusted.
FEWEST_FOR_INTERVAL = 8
FEWEST_IN_MANY_ENVIRONMENTS = 3
MANY_ENVIRONMENTS = 5
_TAIL_PROBABILITY = 0.025  # of a 95% interval
_RESAMPLES = 2000  # of the bootstrap; more would hardly move its ends
_MOST_AT_ONCE = 4_000_000  # resampled values, which bounds the memory


class Estimate(NamedTuple):
    """An interquartile mean and its 95% interval, whose ends are NaN if there are too few seeds."""

    value: float
    low: float = math.nan
    high: float = math.nan


def interquartile_mean(values: Any) -> Any:
    """Return the mean of the middle half, along the last axis."""
    count = np.shape(values)[-1]
    return np.sort(values)[..., count // 4 : count - count // 4].mean(axis=-1)


def with_interval(strata: Sequence[Array]) -> Estimate:
    """Return the interquartile mean of all the runs, with an interval from resampling each stratum on its own.

    A bootstrap of n seeds is too narrow, by √((n−1)/n) and by the ratio of the normal quantile to Student's
    (Hesterberg, 2015). So each side of the percentile interval is widened by those, up to the runs' own range.
    """
    pooled = np.concatenate(strata)
    middle = float(interquartile_mean(pooled))
    seeds = min(map(len, strata))
    if seeds < (FEWEST_IN_MANY_ENVIRONMENTS if len(strata) >= MANY_ENVIRONMENTS else FEWEST_FOR_INTERVAL):
        return Estimate(middle)
    rng = np.random.default_rng(0)
    batches = ceiling_division(_RESAMPLES * len(pooled), _MOST_AT_ONCE)
    size = ceiling_division(_RESAMPLES, batches)
    resampled = [
        interquartile_mean(np.hstack([rng.choice(each, (size, len(each))) for each in strata])) for _ in range(batches)
    ]
    low, high = np.quantile(resampled, [_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY]).tolist()
    quantiles = stats.t.ppf(_TAIL_PROBABILITY, seeds - 1) / stats.norm.ppf(_TAIL_PROBABILITY)
    widening = float(quantiles) * math.sqrt(seeds / (seeds - 1))
    low = max(float(pooled.min()), middle - widening * max(0.0, middle - low))
    high = min(float(pooled.max()), middle + widening * max(0.0, high - middle))
    return Estimate(middle, low, high)


def probability_of_improvement(first: Sequence[Array], second: Sequence[Array]) -> float:
    """Return the chance that a run of the first beats one of the second, in a random environment. A tie counts half."""
    chances = []
    for own, other in zip(first, second, strict=True):
        ordered = np.sort(other)
        beaten = np.searchsorted(ordered, own, "left") + np.searchsorted(ordered, own, "right")
        chances.append(beaten.mean() / (2 * len(other)))
    return float(np.mean(chances))


def performance_profile(strata: Sequence[Array], thresholds: Array) -> Array:
    """Return the share of the runs above each threshold, with each environment counting alike."""
    return np.mean([1 - np.searchsorted(np.sort(each), thresholds, "right") / len(each) for each in strata], axis=0)


def verdicts(by_method: Mapping[str, Mapping[int, float]], typical: Callable[[Any], float]) -> dict[str, str]:
    """Test each method against the highest, by a signed-rank test over the seeds that both have."""
    best = max(by_method, key=lambda algo: typical(list(by_method[algo].values())))
    found = {}
    for algo, own in by_method.items():
        gaps = [value - own[seed] for seed, value in by_method[best].items() if own.get(seed, value) != value]
        is_clear = (
            len(gaps) >= FEWEST_TO_TEST and stats.wilcoxon(gaps, alternative="greater").pvalue < _TAIL_PROBABILITY
        )
        found[algo] = WORSE if is_clear else WITHIN_NOISE
    return found | {best: BEST}
