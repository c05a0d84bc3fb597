"""The limit on Ms, and the step test with which a PID begins."""

import gymnasium as gym
import numpy as np
import pytest
from linear_loops import FOUR_LAGS, OWN_LAW, WOOD_BERRY, expected, gains, law, own_law, sampled
from support import LAGS, Drift, assert_same_run

import sa_control as sa
from sa_control.app.tuner import run_of
from sa_control.control.margins import pid_design
from sa_control.control.margins.peak_limit import INSIDE_FACTOR

RUN = {"seed": 0, "workers": 1}


def tuned(plant, **more):
    return sa.tune("SA/Plant-v1", env_kwargs=plant, **{"max_episodes": 40, **RUN, **more})


@pytest.mark.parametrize(("given", "limit"), [(None, 1.6), (1.3, 1.3), (2.0, 2.0)])
def test_a_pid_sits_at_its_limit(given, limit):
    result = tuned(FOUR_LAGS, max_sensitivity=given)
    peak = expected(law(*result.theta) * sampled(**FOUR_LAGS))[0]
    assert (
        0.97 * limit < peak <= limit and result.specs_met and result.specs["value"][0] == pytest.approx(peak, rel=0.005)
    )


def test_none_turns_the_limit_off_and_version_0_has_none():
    with pytest.warns(sa.TuningWarning, match="fragile"):
        result = tuned(FOUR_LAGS, max_sensitivity="none", max_episodes=100, out="run")
    assert result.margins.max_sensitivity > 2 and result.specs_met is None
    with sa.Tuner(init="run") as again, sa.Tuner("SA/Plant-v0", env_kwargs=LAGS) as old:
        assert run_of(again).task.goal.specs == run_of(old).task.goal.specs == ()


def test_a_users_own_law_keeps_the_limit_in_every_variant():
    result = tuned(
        FOUR_LAGS, policy=OWN_LAW, variants={"a": {}, "b": {"gain": 1.4}}, max_sensitivity=1.5, max_episodes=300
    )
    assert 1.42 < expected(1.4 * own_law(*result.theta) * sampled(**FOUR_LAGS))[0] <= 1.5 and result.specs_met


@pytest.mark.parametrize("policy", ["pid", OWN_LAW])
def test_one_measurement_predicts_the_peak_of_other_gains(policy):
    with sa.Tuner("SA/Plant-v1", policy=policy, env_kwargs={**FOUR_LAGS, "sensor_noise": 0.02}, **RUN) as tuner:
        run = run_of(tuner)
        (limit,) = run.task.goal.constraints
        limit.refresh(run.budget, run.task.start(), 0)
        assert tuner.episodes == 3  # one of which finds the other levels alike
        for theta in ([0.4, 0.3, 0.2], [1.5, 0.3, 2.0]) if policy == "pid" else ([0.3, 0.06], [1.2, 0.07]):
            loop = (law if policy == "pid" else own_law)(*theta) * sampled(**FOUR_LAGS)
            found = limit.peak(np.array(theta), 0) / INSIDE_FACTOR
            assert found == pytest.approx(expected(loop)[0], rel=0.01)
        assert limit.peak(20 * run.task.start().theta, 0) > 100


def test_the_limit_follows_a_nonlinear_plant():
    def valve():
        env = gym.make("SA/Plant-v1", **FOUR_LAGS, set_point=4, load=0.3)
        return gym.wrappers.TransformAction(env, np.square, gym.spaces.Box(0, 4, (1,), np.float64))

    result = sa.tune(valve, max_episodes=200, **RUN)
    assert result.specs_met and 1.4 < expected(4 * law(*result.theta) * sampled(**FOUR_LAGS))[0] <= 1.6 * 1.03


def test_both_loops_of_a_column_keep_it():
    result = tuned(WOOD_BERRY, max_episodes=30)
    assert result.specs_met and result.margins.max_sensitivity > 1.55 and "[1, -1]" in " ".join(result.notes)


def test_where_no_gains_reach_the_limit_the_most_robust_are_handed_over():
    plant = {"num": [1], "den": [1, -1], "dead_time": 0.5, "dt": 0.05}
    with pytest.warns(sa.TuningWarning, match="No gains were found that keep Ms within 1.6"):
        result = tuned(plant)
    assert result.margins.stable and result.specs_met is False and 1.6 < result.margins.max_sensitivity < 2.6


def test_a_limit_that_cannot_be_measured_is_not_met():
    class Unseeded(Drift):
        def reset(self, *, seed=None, options=None):
            return super().reset()

    with pytest.warns(sa.TuningWarning) as caught:
        result = sa.tune(Unseeded, policy="pid", max_sensitivity=1.6, max_episode_steps=30, max_episodes=40, **RUN)
    assert result.specs_met is False and any("could not keep to it" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"policy": "linear"}, "only a controller"),
        ({"max_sensitivity": 1}, "above 1"),
    ],
)
def test_a_limit_that_cannot_apply_is_refused(change, words):
    with pytest.raises(sa.UsageError, match=words):
        tuned(LAGS, **{"max_sensitivity": 1.5} | change)


@pytest.mark.parametrize("policy", ["pid", OWN_LAW])
def test_workers_and_resuming_change_nothing(policy):
    job = {"policy": policy, "specs": "overshoot <= 0.1"}
    tuned(LAGS, max_episodes=25, out="run", **job)
    assert_same_run(
        sa.tune(resume="run", policy=policy, max_episodes=70, workers=2), tuned(LAGS, max_episodes=70, **job)
    )


USUAL_UNITS = {"num": [2], "den": [30, 13, 1], "dead_time": 2}
OTHER_UNITS = {"num": [-2e-4], "den": [30e6, 13e3, 1], "dead_time": 2e3, "set_point": 50}
GAIN_FACTORS = np.array([1e4, 10, 1e7])  # of kp, ki and kd, from the usual units to the others


def test_the_step_test_and_the_design_problem_do_not_depend_on_the_plants_units(monkeypatch):
    def posed(plant):
        """The measured step response, and each first guess of the design with its cost and its Ms."""
        calls = []
        monkeypatch.setattr(pid_design, "design", lambda *arguments: calls.append(arguments))
        with sa.Tuner("SA/Plant-v1", env_kwargs=plant, **RUN) as tuner:
            tuner.step()
        ((pid, (response,), priced_steps, *_),) = calls
        model = pid_design._PlantUnderDesign(pid, response, priced_steps)
        guesses = np.array([pid_design._guess(pid, model, *each) for each in pid_design._GUESSES])
        costs, peaks = zip(*(model.judge(each[None]) for each in guesses), strict=True)
        step = pid_design.error_response(pid, response).cumsum()
        return step, guesses, np.array(costs), np.max(peaks, axis=1)

    factors = 1e-4, GAIN_FACTORS, 50, 1
    for usual, other, factor in zip(posed(USUAL_UNITS), posed(OTHER_UNITS), factors, strict=True):
        assert other / factor == pytest.approx(usual, rel=1e-6, abs=1e-9)  # the design keeps 34 bits of the response


def test_the_result_does_not_depend_on_the_plants_units():
    """Rounding steers the design's search, so each bound is the range over 60 seeds, each with units of its own."""
    usual, other = tuned(USUAL_UNITS), tuned(OTHER_UNITS)
    assert (np.abs(other.theta / GAIN_FACTORS / usual.theta - 1) <= [0.011, 0.092, 0.023]).all()
    assert other.mean_return == pytest.approx(usual.mean_return * 50e3, rel=0.015)


def cooler():
    return gym.make("SA/Plant-v0", **LAGS, gain=-1, set_point=-1, low=0, high=1, sensor_noise=0.01)


@pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")
@pytest.mark.parametrize(
    ("make", "more", "is_reverse"),
    [
        (cooler, {}, True),
        (cooler, {"surrogate": True, "max_episodes": 6}, True),
        (lambda: gym.make("SA/Plant-v1", num=[-2], den=[8, 1], dead_time=1, dt=0.2, set_point_time=30), {}, True),
        (lambda: gym.make("SA/Plant-v1", num=[-4, 1], den=[1, 3, 3, 1], dt=0.05, duration=60), {}, False),
        (lambda: gym.make("SA/Plant-v1", num=[4, -1], den=[1, 3, 3, 1], dt=0.05, duration=60), {}, True),
    ],
)
def test_the_sign_is_found(make, more, is_reverse):
    result = sa.tune(make, out="run", **{"max_episodes": 15, **RUN, **more})
    assert ("reverse-acting" in " ".join(result.notes)) == is_reverse and result.margins.stable is not False
    assert sa.tune(make, resume="run").parameters == result.parameters


def test_a_given_sign_that_the_step_test_contradicts_is_kept_and_warned_about():
    with pytest.warns(sa.TuningWarning) as caught:
        result = tuned(FOUR_LAGS, policy_kwargs={"error_sign": -1})
    assert any("Check the sign" in str(each.message) for each in caught)
    assert result.policy([1.0, 0.0, 1.0])[0] < 0


def test_a_design_that_the_search_cannot_beat_ends_at_an_early_plateau():
    result = sa.tune("SA/Plant-v1", env_kwargs={"num": [2], "den": [30, 13, 1], "dead_time": 2}, **RUN)
    assert result.stop_reason == "plateau" and result.episodes < 200


def test_the_design_keeps_to_bounds_and_fixed_gains():
    result = tuned(FOUR_LAGS, policy_kwargs={"kp": {"value": 0.1, "high": 0.3}, "kd": {"value": 0, "fixed": True}})
    assert result.history["kp"].iloc[0] == pytest.approx(0.3) and result.parameters["kd"] == 0 and result.specs_met


@pytest.mark.parametrize("more", [{"max_move": 0.1}, {"algo": "1spsa", "step_size": 1e-4}])
def test_there_is_no_step_test_where_the_user_has_said_how_the_gains_move(more):
    first = tuned(FOUR_LAGS, policy_kwargs=gains(0.3, 0.05, 0.1), **more).history.iloc[0]
    assert first[["kp", "ki", "kd"]].tolist() == pytest.approx([0.3, 0.05, 0.1], rel=0.2)


def test_with_sensor_noise_a_little_error_is_accepted_for_a_much_quieter_actuator():
    plant = {"num": [2], "den": [30, 13, 1], "dead_time": 2}

    def error_and_travel(policy):
        env, actions, error = gym.make("SA/Plant-v1", **plant, sensor_noise=0.03, chatter_cost=0), [], 0.0
        observation, over = env.reset(seed=0)[0], policy.reset()
        while not over:
            actions.append(policy(observation)[0])
            observation, reward, _, over, _ = env.step([actions[-1]])
            error -= reward
        return error, np.abs(np.diff(actions)).sum()

    quiet, keen = (
        error_and_travel(tuned({**plant, "sensor_noise": noise}, max_episodes=100).policy) for noise in (0.03, 0)
    )
    assert quiet[1] < 0.7 * keen[1] and quiet[0] < 1.25 * keen[0]
