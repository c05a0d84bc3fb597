"""The gains that run now, their responses, and a PID whose filter and weight are tuned."""

import json
import math
from pathlib import Path

import control
import gymnasium as gym
import numpy as np
import pytest
from linear_loops import expected, gains, law, sampled
from support import LAGS

import sa_control as sa
from sa_control.app.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::sa_control.TuningWarning")
RUN = {"seed": 0, "workers": 1}
PLANT = LAGS | {"dt": 0.25, "duration": 300, "load": 0.5}
NOW = {"Kc": 1.2, "Ti": 8, "Td": 1.5}
FREE = {"derivative_filter": {"value": 1, "low": 0.5, "high": 2}, "set_point_weight": {}}


def judged(values=NOW, plant=PLANT, env="SA/Plant-v1"):
    return sa.evaluate("pid", env, env_kwargs=plant, policy_kwargs=values, episodes=1)


@pytest.mark.parametrize(
    ("given", "values", "sign"),
    [
        (NOW, (1.2, 0.15, 1.8), 1),
        ({"kc": 1.2, "TI": 8}, (1.2, 0.15, 0), 1),
        ({"kp": 1.2}, (1.2, 0, 0), 1),
        (NOW | {"Kc": -1.2}, (1.2, 0.15, 1.8), -1),
    ],
)
def test_given_gains_have_python_controls_margins_and_a_missing_one_is_zero(given, values, sign):
    margins = judged(given, PLANT | {"gain": sign}).margins
    assert margins.max_sensitivity == pytest.approx(expected(law(*values) * sampled(**PLANT))[0], rel=0.005)


@pytest.mark.parametrize(
    ("given", "words"),
    [({"Kc": 1, "ki": 2}, "one form"), ({"Ti": 3}, "one form"), ({"Kc": 1, "Ti": 0}, "leave Ti out"), ({}, "no gains")],
)
def test_gains_that_are_ambiguous_are_refused(given, words):
    with pytest.raises(sa.UsageError, match=words):
        judged(given)


def test_without_gains_pid_is_a_file():
    with pytest.raises(sa.UsageError, match="policy_kwargs"):
        sa.evaluate("pid", "SA/Plant-v1")
    sa.tune("SA/Process-v0", max_episodes=14, out="pid", **RUN)
    assert sa.evaluate("pid", episodes=1).episodes == 1


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.01), (0.01, 0.08)])
@pytest.mark.parametrize("names_its_steps", [True, False])
def test_the_responses_are_python_controls(noise, tolerance, names_its_steps):
    def make(**plant):
        env = gym.make("SA/Plant-v1", **plant)
        if not names_its_steps:
            del env.unwrapped.metadata["events"]
        return env

    (found,) = judged(plant=PLANT | {"sensor_noise": noise}, env=make).responses
    plant, pid, times = sampled(**PLANT), law(1.2, 0.15, 1.8), np.arange(0, 150, 0.25)
    step = control.step_info(control.feedback(pid * plant), times)
    load = np.array(control.step_response(control.feedback(plant, pid), times).outputs)
    drive = np.array(control.step_response(control.feedback(pid, plant), times).outputs)
    truth = step["Overshoot"] / 100, 0.5 * load.max(), drive.max(), 0.5, drive[0]
    figures = found.overshoot, found.load_peak, found.actuator_peak, found.actuator_steady, found.noise_gain
    assert figures == pytest.approx(truth, rel=tolerance)
    assert found.settling_time == pytest.approx(step["SettlingTime"], rel=3 * tolerance)
    assert found.actuator_noise == pytest.approx(noise * np.linalg.norm(np.diff(drive, prepend=0)), rel=0.2)


def test_what_is_alarming_comes_with_its_cure_and_the_cure_works():
    job = {"env_kwargs": {"num": [2], "den": [30, 13, 1]}, "max_episodes": 300, **RUN}
    (wild,) = sa.tune("SA/Plant-v1", **job).responses
    assert wild.overshoot > 0.2 and wild.actuator_peak > 30
    assert "set_point_weight = {}" in wild.advice[0] and 'derivative_on = "measurement"' in wild.advice[1]
    cure = {"set_point_weight": {}, "derivative_on": "measurement", "output_low": -2, "output_high": 2}
    (calm,) = sa.tune("SA/Plant-v1", **job, policy_kwargs=cure, specs=["overshoot <= 0.05"]).responses
    assert calm.overshoot <= 0.05 and calm.actuator_peak <= 2 and not calm.advice
    (slow,) = judged({"kp": 0.1, "ki": 0.001}).responses
    assert slow.settling_time == math.inf and "not settled" in slow.advice[0]
    assert "derivative_filter" in judged(plant=PLANT | {"sensor_noise": 0.03}).responses[0].advice[-1]


def test_a_run_from_the_users_gains_shows_them_beside_its_own(capsys):
    job = ["--env", "SA/Plant-v1", "--env-kwargs", json.dumps(PLANT), "--max-episodes", "30", "--seed", "0"]
    assert main(["tune", *job, "--policy-kwargs", json.dumps(NOW), "--out", "run"]) == 0
    old, document = judged(), json.loads(Path("run/result.json").read_text())
    assert document["before"]["margins"]["max_sensitivity"] == pytest.approx(old.margins.max_sensitivity, rel=1e-3)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["Ms", f"{old.margins.max_sensitivity:.2f}", f"{document['margins']['max_sensitivity']:.2f}"] in rows
    assert "Before and after" in sa.report("run").read_text()
    assert sa.tune("SA/Plant-v1", env_kwargs=PLANT, max_episodes=14, **RUN).before is None


def test_gains_are_judged_on_a_jobs_plant_with_its_variants_and_bias(capsys):
    Path("job.toml").write_text("""env = "SA/Plant-v1"
max_episodes = 80
env_kwargs = {num = [2], den = [30, 13, 1], dead_time = 2, dt = 0.25, operating_input = 40}
policy_kwargs = {bias = 40, kp = 9}
variants = {low = {}, high = {gain = 1.3}}
""")
    words = ["evaluate", "pid", "--config", "job.toml", "--policy-kwargs", json.dumps(NOW), "--episodes", "1"]
    assert main([*words, "--env-kwargs", '{"dead_time": 3}', "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    truth = expected(1.3 * law(1.2, 0.15, 1.8) * sampled(**PLANT | {"dead_time": 3}))[0]
    assert found["margins"]["max_sensitivity"] == pytest.approx(truth, rel=0.01)
    assert [each["actuator_steady"] for each in found["responses"]] == pytest.approx([40.5, 40.385], abs=0.03)


@pytest.mark.parametrize("how", [{}, {"surrogate": True, "max_episodes": 12}, {"vector": 4, "workers": None}])
def test_a_tuned_filter_and_weight_keep_their_bounds_and_go_with_the_policy(how):
    job = {"env_kwargs": LAGS | {"dt": 0.5}, "specs": ["overshoot <= 0.05"], "max_episodes": 250, **RUN} | how
    result = sa.tune("SA/Plant-v1", policy_kwargs=FREE, out="run", **job)
    values = result.parameters
    assert result.history["derivative_filter"].between(0.5, 2).all() and values["derivative_filter"] != 1
    assert 0 <= values["set_point_weight"] < 1 and result.specs_met
    plain = judged(values, LAGS | {"dt": 0.5})  # as fixed settings
    assert plain.margins.max_sensitivity == pytest.approx(result.margins.max_sensitivity, rel=1e-3)
    assert plain.mean_return == pytest.approx(result.mean_return) == sa.evaluate("run", episodes=1).mean_return
    with sa.Tuner(init="run") as again, sa.Tuner(init="run", policy_kwargs={"set_point_weight": 1}) as fixed:
        assert again.policy.parameters == pytest.approx(values) and "set_point_weight" not in fixed.policy.parameters
    sa.export("run", "loop.c")
    assert repr(1 - values["set_point_weight"]) in Path("loop.c").read_text()


def test_a_freed_filter_is_never_shorter_than_the_usual_one():
    result = sa.tune("SA/Plant-v1", env_kwargs=PLANT, policy_kwargs={"derivative_filter": {}}, max_episodes=80, **RUN)
    assert result.history["derivative_filter"].min() >= 0.25
    with pytest.raises(sa.UsageError, match="negative"):
        judged(gains(1, 0, 0) | {"set_point_weight": {"low": -1}})
