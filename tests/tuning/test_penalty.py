import numpy as np
import pytest

from sa_control.core.common.paired import Scores
from sa_control.core.rollout.episodes import Episode, Failure
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning.constraint import info_specs
from sa_control.core.tuning.goal import Goal
from sa_control.core.tuning.probes.penalty import Measured, Penalty

THETAS = np.array([[0.0], [1.0]])


def goal_of(*specs):
    settings = Settings.of({"specs": list(specs)})
    return Goal(settings, ["default"], info_specs(settings))


def penalty_for(*specs):
    return Penalty(goal_of(*specs))


def probes(costs, violations):
    """One variant's probes, with a row of violations for each."""
    return Measured(np.array([costs], dtype=float), np.array([violations], dtype=float))


def test_there_is_no_penalty_until_a_spec_binds_and_then_it_has_the_size_of_the_return():
    penalty = penalty_for("a <= 1")
    assert penalty.costs(probes([10, 12], [[-0.1], [0]])).tolist() == [10, 12] and not penalty.is_active
    assert penalty.costs(probes([10, 12], [[3], [-1]])) == pytest.approx([10 + 10 * np.log(4), 12])


def test_a_spec_binds_if_one_probe_escapes_it_but_not_while_none_has_reported_it():
    penalty = penalty_for("a <= 1")
    assert penalty.costs(probes([10, 12], [[np.inf], [np.inf]])).tolist() == [10, 12] and not penalty.is_active
    escaping, reporting = penalty.costs(probes([10, 12], [[np.inf], [5]]))
    assert escaping > reporting > 12


def test_each_weight_rises_while_the_best_probe_breaks_its_spec_and_falls_while_it_keeps_it():
    penalty, measured = penalty_for("a <= 1", "b <= 1"), probes([1e4, 10], [[-1, 1], [0.01, -1]])
    penalty.costs(measured)
    first = penalty.state.weights
    penalty.learn(measured, THETAS, None)
    assert penalty.state.weights / first == pytest.approx([1.6, 0.85])


def test_the_weights_stay_within_a_thousand_times_the_return():
    penalty = penalty_for("a <= 1", "b <= 1")
    for _ in range(60):
        penalty.learn(probes([10, 10], [[1, -1], [2, -1]]), THETAS, None)
    assert penalty.state.weights == pytest.approx([1e4, 1e-2])


def test_the_best_feasible_probe_of_each_recent_update_is_kept():
    penalty = penalty_for("a <= 1")
    for update in range(6):
        measured = probes([1, 7, 5, np.inf], [[1e-9], [-1], [0], [-1]])
        penalty.learn(measured, 10 * update + np.arange(4.0)[:, None], None)
    assert [each.theta[0] for each in penalty.state.feasible] == [52, 42, 32, 22]


def test_a_check_that_breaks_a_spec_makes_it_bind_with_a_margin_for_its_scatter():
    def scores(*violations):
        return Scores(np.full((3, 1), -4.0), np.ones((3, 1)), np.reshape(violations, (3, 1, 1)))

    penalty = penalty_for("a <= 2")
    penalty.learn_from_check(scores(-0.3, -0.2, -0.1))
    assert penalty.state.weights is None and penalty.state.margins is None
    penalty.learn_from_check(scores(-0.1, 0.0, 0.1))
    assert penalty.state.weights.tolist() == [4] and penalty.state.margins == pytest.approx([2.5 * 0.1 / 2])
    assert penalty.costs(probes([1, 1], [[-0.2], [0]])) == pytest.approx([1, 1 + 4 * np.log(1.125)])


def test_only_an_episode_that_ran_to_its_end_has_escaped_a_spec():
    unreported, reward = np.array([np.nan]), np.ones(1)
    episodes = [
        Episode(reward, ended="terminated", violations=unreported),
        Episode(reward, ended="cut", violations=unreported),
        Episode(reward, ended="failed", failure=Failure("")),
        Episode(reward, ended="cut", violations=np.array([1.0])),
    ]
    measured = penalty_for("a <= 2").measure(episodes, np.array([1, 2, np.nan, 3]), variants=1, replicas=1)
    assert measured.costs.tolist() == [[-1, -2, np.inf, -3]]
    np.testing.assert_array_equal(measured.violations.ravel(), [np.inf, np.nan, np.nan, 0.5])


def test_a_failed_episode_keeps_no_spec_and_one_report_shows_that_a_key_exists():
    goal, reward = goal_of("a <= 1", "b <= 1"), np.ones(1)
    both, only_a = (Episode(reward, 1.0, violations=np.array([-1, b])) for b in (-1, np.nan))
    assert goal.specs_met(goal.scores([[both, only_a]])) and not goal.unreported([both, only_a])
    assert goal.specs_met(goal.scores([[both, Episode.failed(Failure(""))]])) is False
    assert goal.unreported([only_a]) == ["b"]
