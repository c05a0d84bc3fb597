"""Margins from pulses, against python-control's from the transfer functions."""

import json

import control
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from linear_loops import DT, FOUR_LAGS, OWN_LAW, WOOD_BERRY, expected, gains, law, own_law, sampled
from support import LAGS, Drift

import sa_control as sa
from sa_control.app.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")


def numbers(margins):
    return margins.max_sensitivity, margins.gain_margin, margins.phase_margin, margins.delay_margin


def measured(env="SA/Plant-v1", policy="pid", **given):
    """The margins of a controller's start."""
    with sa.Tuner(env, policy=policy, max_sensitivity="none", **given) as tuner:
        vector = given.get("vector")
        return sa.evaluate(
            tuner.policy, None if isinstance(env, str) else env, episodes=1, margins=True, vector=vector
        ).margins


@pytest.mark.parametrize(
    ("plant", "values"),
    [
        (FOUR_LAGS, (1.0, 0.4, 1.0)),
        ({**FOUR_LAGS, "sensor_noise": 0.05, "process_noise": 0.05}, (1.0, 0.4, 1.0)),
        ({**FOUR_LAGS, "limit": 1.3}, (1.0, 0.4, 1.0)),  # the first steps saturate
        ({"num": [1], "den": [1, 0], "dead_time": 1, "dt": DT}, (0.45, 0.1, 0.1)),
        ({"num": [-2, 1], "den": [1, 3, 3, 1], "dt": DT}, (0.3, 0.15, 0.2)),
        ({"num": [1], "den": [5, -1], "dead_time": 1, "dt": DT}, (2.0, 0.15, 0.5)),  # less gain is what breaks it
    ],
)
def test_the_margins_are_python_controls(plant, values):
    margins = measured(env_kwargs=plant, policy_kwargs=gains(*values))
    assert margins.stable and numbers(margins) == pytest.approx(expected(law(*values) * sampled(**plant)), rel=0.01)


@settings(max_examples=30)
@given(st.floats(0.05, 5), st.floats(0.02, 1.5), st.floats(0, 3), st.sampled_from([0, 1, 3]))
def test_a_verdict_is_never_wrong(kp, ki, kd, dead_time):
    plant = {**FOUR_LAGS, "dead_time": dead_time}
    loop = law(kp, ki, kd) * sampled(**plant)
    radius, margins = (
        np.abs(control.feedback(loop).poles()).max(),
        measured(env_kwargs=plant, policy_kwargs=gains(kp, ki, kd)),
    )
    assume(abs(radius - 1) > 1e-4)
    assert margins.stable in (radius < 1, None)
    assert margins.stable is not None or (margins.max_sensitivity is None and abs(radius - 1) < 0.02)
    assert not margins.stable or margins.max_sensitivity == pytest.approx(expected(loop)[0], rel=0.03)


def in_float32():
    env = gym.make("SA/Plant-v1", **FOUR_LAGS, sensor_noise=0.01)
    env = gym.wrappers.DtypeObservation(env, np.float32)
    return gym.wrappers.TransformAction(env, np.float64, gym.spaces.Box(-50, 50, (1,), np.float32))


@pytest.mark.parametrize(
    "where",
    [
        {"env_kwargs": FOUR_LAGS},
        {"env": in_float32},
        {"env": lambda: gym.make_vec("SA/Plant-v1", 3, **FOUR_LAGS, sensor_noise=0.01)},
    ],
)
def test_a_users_own_law_has_margins_however_it_is_played(where):
    assert numbers(measured(policy=OWN_LAW, **where)) == pytest.approx(
        expected(own_law(0.5, 0.05) * sampled(**FOUR_LAGS)), rel=0.01
    )


def test_each_loop_of_the_wood_berry_column_with_the_other_closed():
    values = {"kp": [0.375, 0.075], "ki": [0.0452, 0.00318], "kd": [0.0, 0.0]}
    margins = measured(env_kwargs=WOOD_BERRY, policy_kwargs=values | {"error_sign": [1, -1]})
    laws = [sign * law(*own, dt=0.5) for sign, own in zip((1, -1), zip(*values.values(), strict=True), strict=True)]
    plant = {
        (i, j): sampled(*(WOOD_BERRY[key][i][j] for key in ("num", "den", "dead_time")), 0.5)
        for i, j in np.ndindex(2, 2)
    }
    found = []
    for own, other in ((0, 1), (1, 0)):

        def loop(z, own=own, other=other):
            closed = laws[other](z) / (1 + laws[other](z) * plant[other, other](z))
            return laws[own](z) * (plant[own, own](z) - plant[own, other](z) * closed * plant[other, own](z))

        found.append(expected(loop, 0.5))
        assert numbers(margins.loops["default", f"input {own}"]) == pytest.approx(found[-1], rel=0.02)
    assert numbers(margins) == pytest.approx([np.max(found, axis=0)[0], *np.min(found, axis=0)[1:]], rel=0.02)


def test_the_weakest_variant_counts_and_is_named():
    margins = measured(env_kwargs=FOUR_LAGS, policy_kwargs=gains(1, 0.4, 1), variants={"a": {}, "b": {"gain": 1.5}})
    assert numbers(margins) == pytest.approx(expected(1.5 * law(1, 0.4, 1) * sampled(**FOUR_LAGS)), rel=0.01)
    assert "variant b" in margins.note


def test_a_nonlinear_plants_margins_hold_at_the_operating_point_that_they_name():
    for set_point in (1.0, 4.0):  # the valve is u², so its slope is 2·√(set point)

        def valve(set_point=set_point):
            env = gym.make("SA/Plant-v1", **FOUR_LAGS, set_point=set_point, load=0, duration=200)
            return gym.wrappers.TransformAction(env, np.square, gym.spaces.Box(0, 9, (1,), np.float64))

        margins, loop = measured(valve, policy_kwargs=gains(0.25, 0.1, 0.2)), law(0.25, 0.1, 0.2) * sampled(**FOUR_LAGS)
        assert numbers(margins) == pytest.approx(expected(2 * set_point**0.5 * loop), rel=0.02)
        assert f"input = {set_point**0.5:g}," in margins.note and "operating point" in margins.note


class Unseeded(Drift):
    def reset(self, *, seed=None, options=None):
        return super().reset()


def coarse_sensor():
    env = gym.make("SA/Plant-v1", **FOUR_LAGS, sensor_noise=0.01)
    return gym.wrappers.TransformObservation(env, lambda seen: np.round(seen, 2), None)


def rectified(k, seen):
    """At its operating point it has another gain for each sign of the error."""
    return [1 + (0.5 if seen[0] > 0 else 1.5) * seen[0]]


def own(function):
    return sa.Controller(lambda k: lambda seen: function(k, seen), k=sa.Parameter(2.0))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"env_kwargs": {**FOUR_LAGS, "duration": 30}, "policy_kwargs": gains(2.5, 0.5, 0)}, "not died away"),
        ({"env_kwargs": {**FOUR_LAGS, "limit": 0.5, "load": 0}}, "saturated"),
        ({"env_kwargs": FOUR_LAGS, "policy": own(lambda k, seen: [k * (seen[0] > 0)])}, "on-off"),
        ({"env_kwargs": FOUR_LAGS, "policy": own(lambda k, seen: [k])}, "does not answer"),
        ({"env": coarse_sensor}, "coarse"),
        ({"env_kwargs": {**FOUR_LAGS, "load": 0, "duration": 300}, "policy": own(rectified)}, "not smooth"),
        ({"env": Unseeded, "max_episode_steps": 50, "policy": own(lambda k, seen: [-0.1 * seen.sum()])}, "not repeat"),
        ({"env": "CartPole-v1", "policy": own(lambda k, seen: int(seen[2] > 0))}, "whole numbers"),
        ({"env": "SA/Process-v0", "max_episode_steps": 5}, "too short"),
    ],
)
def test_what_cannot_be_told_is_not_known_with_its_reason(given, words):
    margins = measured(**given)
    assert margins.stable is None and numbers(margins) == (None,) * 4 and words in margins.note


@pytest.mark.parametrize(
    ("plant", "values"),
    [
        (FOUR_LAGS, gains(6, 1, 0)),
        (FOUR_LAGS, gains(0.5, 0.1, 0) | {"error_sign": -1}),
        ({"num": [1], "den": [1, -1], "dead_time": 0.2}, gains(0.5, 0.01, 0)),
        ({"num": [1], "den": [1, -1], "dead_time": 0.2}, gains(0, 0, 0)),  # the actions alone would show nothing
    ],
)
def test_an_unstable_loop_is_called_so(plant, values):
    margins = measured(env_kwargs=plant, policy_kwargs=values)
    assert margins.stable is False and numbers(margins) == (None,) * 4


def test_an_unstable_loop_is_said_first_everywhere_and_meets_no_specs(capfd):
    held = json.dumps({"kp": {"value": 6, "low": 5.9, "high": 6.1}, "kd": {"value": 0, "fixed": True}, "error_sign": 1})
    flags = ["tune", "--env", "SA/Plant-v0", "--env-kwargs", json.dumps({**FOUR_LAGS, "duration": 60}), "--seed", "0"]
    flags += ["--policy-kwargs", held, "--spec", "peak_effort <= 1e9", "--max-episodes", "30"]
    assert main([*flags, "--out", "run"]) == 0
    printed = capfd.readouterr()
    assert printed.out.split()[:2] == ["Loop", "UNSTABLE."] and "NOT MET" in printed.out
    for words in ([*flags, "--json"], ["evaluate", "run", "--margins", "--episodes", "1", "--json"]):
        assert main(words) == 0
        found = json.loads(capfd.readouterr().out)
        assert next(iter(found)) == "margins" and found["margins"]["stable"] is False and found["specs_met"] is False
    page = sa.report("run").read_text()
    assert page.index("UNSTABLE") < page.index("Specs")


def test_a_fragile_loop_gets_a_warning_and_a_network_no_margins():
    with pytest.warns(sa.TuningWarning, match="fragile.*max_sensitivity"):
        result = sa.tune(
            "SA/Plant-v0", env_kwargs={"num": [1], "den": FOUR_LAGS["den"], "duration": 60}, seed=0, max_episodes=100
        )
    assert result.margins.stable and result.margins.max_sensitivity > 2 and result.specs_met is None
    network = sa.tune("SA/Plant-v1", policy="linear", env_kwargs=LAGS, seed=0, max_episodes=20)
    assert network.margins is None and sa.evaluate(network.policy, episodes=1, margins=True).margins is None
    assert "score_episodes" in sa.tune("SA/Plant-v1", env_kwargs=LAGS, max_episodes=20, score_episodes=0).margins.note
