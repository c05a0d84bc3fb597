"""The search for a network's weights, on functions whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import VALUE_METHODS

from sa_control.core.optim.box import Box
from sa_control.core.optim.build import build
from sa_control.core.optim.options import Options
from sa_control.core.optim.papers.methods import METHODS
from sa_control.core.optim.search import Problem, UpdateContext
from sa_control.core.optim.weights.metric import Metric

NEWTON_METHODS = [name for name in VALUE_METHODS if METHODS[name].twin]


def search_for(size, algo="auto", options=None, **changes):
    problem = Problem(np.zeros(size), Box.of(None, size), 0, 1.0, widest=1.5, is_network=True, restarts=True)
    changes = {"may_be_skewed": False} | changes  # the search alone, without the watch over its mean
    return build(algo, replace(problem, **changes), options or Options())


def run(search, f, updates, **context):
    for _ in range(updates):
        search.update(np.array([f(point) for point in search.plan().points], dtype=float), UpdateContext(**context))
    return search.state


def distance_to(goal):
    return lambda x: float(np.sum((x - goal) ** 2))


@given(st.integers(0, 1000))
def test_whitened_directions_move_the_outputs_as_much_but_are_stretched_only_where_they_do_little(seed):
    rng = np.random.default_rng(seed)
    axes, values = np.linalg.qr(rng.normal(size=(5, 5)))[0], np.array([0.0001, 0.02, 0.05, 0.9299, 4.0])
    metric, matrix = Metric((5,)), 7 * (axes * values) @ axes.T
    metric.include(matrix, rows=64)
    whitener = metric.whitened(np.eye(5))
    assert np.trace(whitener @ matrix @ whitener.T) == pytest.approx(np.trace(matrix))
    variances = np.square(whitener @ axes).sum(axis=0)
    assert variances / variances[-1] == pytest.approx([500, 5, 2, 1, 1])


def test_a_layer_that_changes_nothing_yet_keeps_its_directions():
    metric, rows = Metric((2, 2)), np.arange(8.0).reshape(2, 4)
    metric.include(np.diag([0.0, 0.0, 1.0, 100.0]), rows=64)
    assert np.array_equal(metric.whitened(rows)[:, :2], rows[:, :2]) and metric.whitened(rows)[0, 2] > rows[0, 2]


def test_a_step_is_kept_where_it_was_judged_and_mostly_dropped_elsewhere():
    here, elsewhere = np.diag([1.0, 1.0, 0.0, 0.0]), np.diag([0.0, 0.0, 1.0, 1.0])
    # With a ridge of 0.2, the shares that are kept are 1.5·(1 + 0.04) / 1.6 and 1.5·0.04 / 0.6.
    for layers, kept in (((2, 2), [0.975, 0.975, 0.1, 0.1]), ((4,), [1, 1, 1, 1])):
        metric = Metric(layers)
        metric.include(here + elsewhere, rows=64)
        assert metric.localised(np.ones(4), here) == pytest.approx(kept)


@pytest.mark.parametrize("algo", ["auto", "2rdsa-lex-dp"])
def test_jacobians_let_it_find_the_difference_of_two_nearly_equal_inputs(algo):
    inputs = np.random.default_rng(0).normal(size=(100, 8))
    inputs[:, 1] = inputs[:, 0] + 0.03 * inputs[:, 1]
    goal = 30 * (inputs[:, 1] - inputs[:, 0])

    def error(jacobian):
        search = search_for(8, algo, layers=(8,), restarts=False)
        x = run(search, lambda x: np.mean((inputs @ x - goal) ** 2), 200, jacobian=jacobian).x
        return np.mean((inputs @ x - goal) ** 2) / np.mean(goal**2)

    assert error(inputs) < 0.1 and error(None) > 0.5


@pytest.mark.parametrize("algo", ["auto", *NEWTON_METHODS])
def test_it_descends_in_forty_weights_whatever_the_values_scale(algo):
    f = distance_to(2.0)
    plain, scaled = run(search_for(40, algo), f, 150), run(search_for(40, algo), lambda x: 1024 * f(x), 150)
    assert f(plain.x) < 0.05 * f(np.zeros(40)) and np.allclose(plain.x, scaled.x)


def test_the_lexicographic_cycle_is_the_papers_in_three_orthogonal_directions():
    search = search_for(30, "2rdsa-lex-dp")
    points = search.plan().points
    forward = points[:8]
    directions = (forward[[4, 2, 1]] - forward[0]) / 3  # from a component of −1 to one of 2
    assert len(points) == 17 and not points[-1].any() and np.allclose(points[8:16], -forward)
    assert np.allclose(directions @ directions.T, np.eye(3) * 30 / 6)
    components = np.linalg.lstsq(directions.T, forward.T)[0].T.round(9)
    assert sorted(map(tuple, components)) == [(a, b, c) for a in (-1, 2) for b in (-1, 2) for c in (-1, 2)]


def test_a_few_weights_or_a_setting_of_the_recursion_keep_the_papers_own_coordinates():
    assert search_for(5, "2rdsa-lex-dp").form == "the 2^5 distinct rows"
    assert "blocks" in search_for(30, "2rdsa-lex-dp", Options(block=3)).form
    assert "subspace" not in search_for(30, "2spsa", Options(step_size=0.1)).form


def test_noise_that_the_probes_share_is_no_stall():
    rng, search = np.random.default_rng(0), search_for(10)
    for _ in range(150):
        search.update(1e6 * rng.normal() - search.plan().points.sum(axis=1), UpdateContext())
    assert search.state.stalls.count == 0 and search.state.stalls.due > 100


@pytest.mark.parametrize("restarts", [None, False])
def test_stalls_shorten_the_steps_before_the_search_starts_again(restarts):
    rng, search, shares = (
        np.random.default_rng(0),
        search_for(10, options=Options(restarts=restarts, directions_per_update=5)),
        [],
    )
    while not search.state.restarts and search.state.updates < 600:
        shares.append(search.gains()["step_share"])
        values = rng.normal(size=len(search.plan().points))
        values[10:] = 0.0  # the iterate is neither ahead of an earlier one nor behind it
        search.update(values, UpdateContext())
    assert shares == sorted(shares, reverse=True) and sorted(set(shares))[::-1][:5] == [0.7**k for k in range(5)]
    if restarts is False:
        assert search.state.restarts == 0 and search.state.x.any()
    else:
        assert search.state.restarts == 1 and not search.state.x.any() and search.gains()["step_share"] == 1


def test_a_search_that_has_fallen_behind_its_start_goes_back_with_shorter_steps_until_it_gains():
    rng, search = np.random.default_rng(0), search_for(10, options=Options(directions_per_update=5))
    while not search.state.restarts:
        points = search.plan().points
        values = np.square(points).sum(axis=1)
        values[:10] += 1e3 * rng.normal(size=10)  # only the probes are noisy
        search.update(values, UpdateContext())
    assert search.state.updates < 20 and not search.answer.any() and search.gains()["step_share"] == 0.3
    run(search, np.sum, 70)
    assert search.gains()["step_share"] == 1


def test_few_distinct_observations_do_not_pass_for_directions_that_do_nothing():
    rng, metric = np.random.default_rng(0), Metric((30,))
    for update in range(300):
        row = rng.normal(size=30)
        metric.include(np.outer(row, row), rows=1)
        if update % 20 == 0:
            assert np.linalg.norm(metric.whitened(np.eye(30)), 2) < 2


def overshoots(search):
    """The sum of the weights is an action, which is clipped at −1."""
    beyond = np.maximum(0.0, -1 - search.plan().points.sum(axis=1))
    return lambda: beyond


@pytest.mark.parametrize("algo", ["auto", "2rdsa-lex-dp", "1spsa"])
def test_it_comes_back_from_where_every_action_is_clipped(algo):
    search = search_for(8, algo, scale=0.1, restarts=False)
    search.move_to(np.full(8, -2.0))
    for _ in range(400):
        actions = np.maximum(-1, search.plan().points.sum(axis=1))
        search.update(np.minimum(1, (actions - 0.5) ** 2 / 2.25), UpdateContext(overshoots=overshoots(search)))
    assert search.answer.sum() == pytest.approx(0.5, abs=0.2)


def test_a_blank_network_that_finds_no_reward_widens_its_probes_although_some_are_clipped():
    search = search_for(10)
    assert run(search, lambda x: 0, 4, overshoots=overshoots(search)).delta == pytest.approx(1.5**4)


@pytest.mark.parametrize("narrowing", [1.0, 0.25])
def test_ties_widen_the_probes_beyond_their_usual_limit(narrowing):
    search = search_for(10)
    assert run(search, lambda x: 0, 4, narrowing=narrowing).delta == pytest.approx(1.5**4) and not search.state.x.any()


def test_it_goes_back_from_where_every_episode_fails():
    search, f = search_for(10), distance_to(2.0)
    before = run(search, f, 3).x
    assert not np.array_equal(run(search, f, 1).x, before)
    assert np.array_equal(run(search, lambda x: np.inf, 1).x, before)


def test_max_move_limits_each_step():
    search = search_for(10, options=Options(max_move=0.01))
    assert [run(search, distance_to(2.0), 1).step_length for _ in range(5)] == pytest.approx([0.01] * 5)
