import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from sa_control.core.common.paired import Criterion, Scores

FAILED, PLAIN, ONE_SPEC = -math.inf, Criterion(), Criterion([1.0])
of = Scores.of_returns


def table(returns, violations=None):
    """Scores from a row for each seed and a column for each variant, with one spec if `violations` are given."""
    returns = np.array(returns, dtype=float)
    violations = np.zeros((*returns.shape, 0)) if violations is None else np.array(violations, dtype=float)[..., None]
    return Scores(returns, np.ones_like(returns), violations)


def test_the_gain_and_its_error_are_those_of_a_paired_t_test():
    luck, noise = np.random.default_rng(0).normal(size=(2, 12)) * [[100], [1]]
    first, second = luck + 1 + noise, luck
    comparison = PLAIN.compare(of(first), of(second))
    assert comparison.gain == pytest.approx((first - second).mean())
    assert comparison.gain / comparison.standard_error == pytest.approx(stats.ttest_rel(first, second).statistic)


def test_a_clear_win_takes_two_standard_errors():
    rival = of([0, 50, 100])
    assert not PLAIN.compare(of([0.1, 51.1, 102.1]), rival).is_clear_win()  # t = 1.9
    assert PLAIN.compare(of([0.2, 51.2, 102.2]), rival).is_clear_win()  # t = 2.1
    assert not PLAIN.compare(rival, rival).is_clear_win()


def test_returns_that_never_overlap_win_despite_a_heavy_tail_but_not_on_few_seeds():
    assert PLAIN.compare(of([1, 1, 1, 1, 1e6]), of([0] * 5)).is_clear_win()  # by luck 1 time in 252
    assert not PLAIN.compare(of([1, 1, 1, 1e6]), of([0] * 4)).is_clear_win()  # 1 in 70
    assert not PLAIN.compare(of([1, 1, 1, -1, 1e6]), of([0] * 5)).is_clear_win()


def test_only_the_seeds_that_both_have_played_count():
    assert PLAIN.compare(of([2, 4, FAILED]), of([1, 1])).gain == 2


def test_failures_come_before_specs_and_specs_before_returns():
    rich_but_fails = table([[9], [FAILED]], [[-1], [np.inf]])
    breaks_much, breaks_a_little = table([[5], [5]], [[-1], [3]]), table([[1], [1]], [[0.1], [0.1]])
    on_the_limit, inside = table([[0], [0]], [[0], [0]]), table([[-1], [-1]], [[-9], [-9]])
    worst_first = [rich_but_fails, breaks_much, breaks_a_little, inside, on_the_limit]
    for worse, better in zip(worst_first, worst_first[1:], strict=False):
        assert ONE_SPEC.compare(better, worse).is_clear_win() and ONE_SPEC.compare(worse, better).gain < 0
    assert ONE_SPEC.violation(rich_but_fails) == 0


def test_violations_add_up_in_the_units_of_their_specs():
    scores = Scores(np.zeros((1, 2)), np.ones((1, 2)), np.array([[[1.0, -5.0], [0.0, 10.0]]]))
    assert Criterion([0.5, 100]).violation(scores) == pytest.approx(1 / 0.5 + 10 / 100)


def test_a_spec_that_a_variant_has_never_reported_is_broken():
    assert ONE_SPEC.violation(table([[0, 0], [0, 0]], [[-1, np.nan], [np.nan, -1]])) == 0
    assert ONE_SPEC.violation(table([[0, 0], [0, 0]], [[-1, np.nan], [-1, np.nan]])) > 1e9


def test_a_failure_counts_as_the_worst_of_its_own_variant():
    scores = table([[10, -1, FAILED], [FAILED, -3, FAILED], [20, -2, FAILED]])
    assert PLAIN.variant_means(scores).tolist() == pytest.approx([40 / 3, -2, FAILED])
    assert PLAIN.compare_with_target(scores, -1e9).gain == FAILED


def test_the_worst_case_is_the_variant_with_the_lowest_mean():
    even, uneven = table([[3, 3], [3, 3]]), table([[9, 4], [1, 0]])
    assert PLAIN.compare(uneven, even).gain == 0.5
    assert Criterion(worst_case=True).returns(uneven).tolist() == [4, 0]
    assert Criterion(worst_case=True).compare(uneven, even).gain == -1


def test_a_target_is_reached_only_within_the_specs():
    assert ONE_SPEC.compare_with_target(table([[5], [7]], [[0], [-1]]), 4)[:2] == pytest.approx((2, 1))
    assert ONE_SPEC.compare_with_target(table([[5], [7]], [[0], [0.01]]), 4).gain == FAILED
    assert PLAIN.compare_with_target(table([[5, FAILED], [7, FAILED]]), 4)[:2] == (FAILED, 0)


def test_the_earlier_contender_stands_unless_it_clearly_loses():
    first, lucky, better = of([0, 0, 0]), of([9, -1, -1]), of([1, 1, 1])
    assert PLAIN.best_of([first, lucky]) == 0 and PLAIN.best_of([first, better, lucky, of([0.5] * 3)]) == 1


RETURNS = arrays(float, (4, 2), elements=st.floats(-1e308, 1e308) | st.just(FAILED))


@given(RETURNS, RETURNS, st.booleans())
def test_a_comparison_is_antisymmetric_and_a_spec_that_holds_changes_nothing(first, second, worst_case):
    plain, limited, holds = Criterion((), worst_case), Criterion([1.0], worst_case), np.full((4, 2), -1.0)
    forward, backward = plain.compare(table(first), table(second)), plain.compare(table(second), table(first))
    assert forward.gain == -backward.gain and not (forward.is_clear_win() and backward.is_clear_win())
    assert limited.compare(table(first, holds), table(second, holds)) == forward
