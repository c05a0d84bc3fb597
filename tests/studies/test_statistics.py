"""A study's statistics, against SciPy's and against simulations."""

import numpy as np
import pytest
from scipy import stats

from sa_control.app.study import statistics
from sa_control.app.study.statistics import with_interval

RNG = np.random.default_rng(0)
FIRST, SECOND = (list(RNG.normal(shift, size=(3, 11)).round(1)) for shift in (0.4, 0))
SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "skewed": lambda rng, size: rng.lognormal(0, 1.5, size),
    "solved or not": lambda rng, size: (rng.random(size) < 0.7) + 0.02 * rng.normal(size=size),
}


@pytest.mark.parametrize("count", range(1, 12))
def test_the_interquartile_mean_is_scipys_trimmed_mean(count):
    assert with_interval([FIRST[0][:count]]).value == pytest.approx(stats.trim_mean(FIRST[0][:count], 0.25))


def test_the_interval_is_scipys_stratified_bootstrap_widened():
    def pooled(*strata, axis):
        return stats.trim_mean(np.concatenate(strata, axis=axis), 0.25, axis=axis)

    ends = stats.bootstrap(FIRST, pooled, method="percentile", random_state=0).confidence_interval
    middle, low, high = with_interval(FIRST)
    widening = stats.t.ppf(0.975, 10) / 1.96 * np.sqrt(11 / 10)
    assert [low - middle, high - middle] == pytest.approx(widening * (np.array(ends) - middle), rel=0.1)


def test_improvement_is_mann_and_whitneys_and_a_profile_counts_runs():
    by_scipy = [stats.mannwhitneyu(*pair).statistic / 11**2 for pair in zip(FIRST, SECOND, strict=True)]
    assert statistics.probability_of_improvement(FIRST, SECOND) == pytest.approx(np.mean(by_scipy))
    thresholds = np.array([-1, 0.3, 0.4, 9])
    assert statistics.performance_profile(FIRST, thresholds) == pytest.approx([np.mean(t < FIRST) for t in thresholds])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("envs", "seeds"), [(1, 8), (1, 10), (1, 20), (3, 8), (5, 3), (5, 5)])
def test_the_interval_covers_the_truth_nine_times_in_ten(shape, envs, seeds, monkeypatch):
    monkeypatch.setattr(statistics, "_RESAMPLES", 400)
    rng, offsets = np.random.default_rng(0), 0.3 * np.arange(envs)[:, None]
    truth = stats.trim_mean((SHAPES[shape](rng, (envs, 100_000)) + offsets).ravel(), 0.25)
    intervals = [with_interval(list(SHAPES[shape](rng, (envs, seeds)) + offsets)) for _ in range(300)]
    assert np.mean([low <= truth <= high for _, low, high in intervals]) >= 0.9


@pytest.mark.parametrize(("envs", "seeds"), [(1, 2), (1, 7), (4, 7), (9, 2)])
def test_too_few_seeds_get_no_interval(envs, seeds):
    assert np.isnan(with_interval(list(RNG.normal(size=(envs, seeds))))[1:]).all()


def test_a_method_is_worse_only_beyond_noise():
    noise = np.random.default_rng(0).normal(size=(3, 10)) + [[0.1], [0], [-9]]
    found = statistics.verdicts({name: dict(enumerate(own)) for name, own in zip("abc", noise, strict=True)}, np.mean)
    assert sorted([found["a"], found["b"]]) == ["best", "within noise"] and found["c"] == "worse"
