"""Each rule that keeps gains off a rig, on gains that no other rule would stop."""

import numpy as np
import pytest
from devices import JOB, Oven
from linear_loops import oven_margins

import sa_control as sa
from sa_control.app.tuner import run_of
from sa_control.control.margins.model_margins import ModelMargins
from sa_control.control.margins.prediction import peaks_of
from sa_control.control.rig.cautious_cost import CautiousCost
from sa_control.control.rig.trials import TRIPPED
from sa_control.control.rig.vetting import Vetting


def after(episodes, oven=None, **more):
    """A run whose model has been fitted to the oven."""
    with sa.Tuner(oven or Oven(), **JOB, max_episodes=9, **more) as tuner:
        for _ in range(episodes):
            tuner.step()
    return run_of(tuner)


def allowed(cost, *thetas):
    thetas = np.array(thetas, dtype=float)
    return cost.allows(thetas, cost(thetas)).tolist()


def passes(run, theta):
    played = run.policy().theta
    return Vetting(
        run.strategy.modelling, run.strategy.planner._cost(), played, run.strategy.planner._forecaster
    ).passes(np.array(theta))


def test_gains_above_the_ceiling_on_ms_are_not_allowed_and_the_search_is_kept_below_it():
    cost, below, above = after(2).strategy.planner._cost(), [35, 0.2, 1], [70, 0.2, 1]
    peaks = [oven_margins(dict(zip(("kp", "ki", "kd"), each, strict=True)))[0] for each in (below, above)]
    assert peaks[0] < 3.6 and 4.4 < peaks[1] < 9, peaks
    assert allowed(cost, below, above) == [True, False]
    thetas = np.array([below, above], dtype=float)
    judged = cost(thetas)
    assert (cost._excess(thetas, judged.forecast).max(axis=1) > 0).tolist() == [False, True]


def test_gains_that_the_cost_does_not_allow_are_not_played(monkeypatch):
    monkeypatch.setattr(CautiousCost, "allows", lambda self, thetas, judged: np.zeros(len(thetas), bool))
    first, second = after(2).strategy.state.trials
    assert np.array_equal(first.x, second.x)


def test_a_loop_that_diverges_slowly_does_not_pass_though_its_ms_is_small():
    run, drifting = after(2), [2, -0.005, 1]
    assert peaks_of(run.task.parameterisation, np.array([drifting]), run.strategy.planner._cost().responses).max() < 4
    assert passes(run, [2, 0.005, 1]) and not passes(run, drifting)


def test_gains_nearer_to_some_that_tripped_than_to_sound_ones_are_avoided():
    run = after(2)
    points = run.strategy.planner.x + np.array([[0.2, 0, 0], [0.3, 0, 0], [0.6, 0, 0]])
    thetas = run.task.parameterisation.theta(points)
    assert allowed(run.strategy.planner._cost(), *thetas) == [True] * 3
    run.strategy.state.trials = [
        *run.strategy.state.trials,
        run.strategy.state.trials[0]._replace(x=run.strategy.planner.x + [0.5, 0, 0], ended=TRIPPED, seed=-1),
    ]
    cost = run.strategy.planner._cost()
    judged = cost(thetas)
    assert allowed(cost, *thetas) == [True, False, False]
    assert (cost._excess(thetas, judged.forecast).max(axis=1) > 0).tolist() == [False, True, True]


def room_kept(run, scatter=0.0):
    """The least room to the interlock that the model predicts for gains that are allowed."""
    thetas, cost = np.column_stack([np.linspace(2, 4, 400), [0.02] * 400, [1] * 400]), run.strategy.planner._cost()
    judged = cost(thetas)
    judged = judged._replace(forecast=judged.forecast._replace(scatter=judged.forecast.scatter + scatter))
    return -judged.forecast.violations[cost.allows(thetas, judged)].max()


def test_the_margin_before_an_interlock_covers_doubt_surprises_and_scatter():
    run = after(1, interlocks="core <= 52.5")
    room_at_first, doubting = -run.strategy.planner._cost().current.violations.item(), room_kept(run)
    run.strategy.state.kept_promises = 10**6
    trusting = room_kept(run)
    assert 0.1 < trusting < 0.5
    # An untried model may be wrong by the whole rise that it predicts, so half of the room is used.
    assert doubting == pytest.approx((room_at_first + trusting) / 2, abs=0.1)
    assert room_kept(run, scatter=1) == pytest.approx(trusting + 1, abs=0.1)
    run.strategy.state.surprises = np.array([1.5])
    assert room_kept(run) == pytest.approx(trusting + 1.5, abs=0.1)
    run.strategy.state.surprises = None
    cost = run.strategy.planner._cost()
    usual = cost._violations(cost.current)
    cost.current = cost.current._replace(scatter=cost.current.scatter + 1)
    assert cost._violations(cost.current) - usual == pytest.approx(2.5)  # standard deviations, beyond the worst start


def test_an_episode_that_comes_out_hotter_than_predicted_is_a_surprise():
    oven = Oven()
    oven.misbehave = lambda: setattr(oven, "gain", 0.6 if oven.resets == 1 else 0.75)
    run = after(2, oven, interlocks="core <= 120")
    assert run.strategy.state.surprises[0] == pytest.approx(
        run.strategy.state.trials[1].violations[0] - run.strategy.state.plan.violations[0, 0]
    )
    assert run.strategy.state.surprises[0] > 3


def test_an_alternative_model_that_is_unstable_with_the_gains_stops_them(monkeypatch):
    run, bold = after(2), [12, 0.1, 1]
    assert passes(run, bold)
    in_models = ModelMargins(run.strategy.modelling)
    other = in_models.alternatives(run.strategy.planner._cost().responses)[0]
    stronger = [each._replace(observations=12 * each.observations) for each in other.responses]
    monkeypatch.setattr(ModelMargins, "alternatives", lambda *_: [other._replace(responses=stronger)])
    assert passes(run, run.policy().theta) and not passes(run, bold)
    assert in_models.margins(np.array(bold, float), run.policy().theta).stable is None


def test_an_alternative_model_that_breaks_an_interlock_stops_the_gains():
    run, theta = after(1, interlocks="core <= 60"), np.array([2.1, 0.02, 1])
    cost = run.strategy.planner._cost()

    def hotter(thetas):
        forecast = cost.forecaster(thetas)
        return forecast._replace(violations=forecast.violations + 20)

    assert cost.alternative_allows(theta, cost.forecaster, cost.responses)
    assert not cost.alternative_allows(theta, hotter, cost.responses)


def test_gains_that_were_safe_are_not_played_again_once_they_are_predicted_to_break_an_interlock(monkeypatch):
    run = after(1, interlocks="core <= 52.5")
    cost = run.strategy.planner._cost()
    assert cost.allows_again(cost(np.array([[2, 0.02, 1], [5, 0.02, 1]]))).tolist() == [True, False]
    monkeypatch.setattr(CautiousCost, "allows", lambda self, thetas, judged: np.zeros(len(thetas), bool))
    assert run.strategy.planner.plan() is not None
    monkeypatch.setattr(CautiousCost, "allows_again", lambda self, judged: np.zeros(len(judged.costs), bool))
    assert run.strategy.planner.plan() is None
