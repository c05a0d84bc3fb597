import subprocess
import sys
from pathlib import Path

import control
import gymnasium as gym
import numpy as np
import pytest
from support import LAGS, ROOT, played

import sa_control as sa

TRANSFER = control.tf([3, 2], [4, 3, 2, 1.5])
TWO_LOOPS = control.tf([[[2], [1, 0]], [[0.5], [3]]], [[[10, 1], [2, 1]], [[1, 1, 1], [6, 1]]])


def response(env, action):
    env.reset(seed=0)
    steps = [env.step(np.array(action)) for _ in range(env.metadata["max_episode_steps"])]
    assert [step[3] for step in steps] == [False] * (len(steps) - 1) + [True]
    return env.unwrapped.dt * np.arange(len(steps) + 1), np.array([step[0] for step in steps]), steps[-1][4]


@pytest.mark.parametrize(
    ("kwargs", "system"),
    [
        ({"num": [3, 2], "den": [4, 3, 2, 1.5]}, TRANSFER),
        ({"system": TRANSFER}, TRANSFER),
        ({"system": control.ss(TRANSFER)}, TRANSFER),
        ({"system": control.c2d(TRANSFER, 0.1)}, TRANSFER),
        ({"A": [[0, 1], [-2, -1]], "B": [0, 1], "C": [1, 0], "D": 0.1}, control.tf([1], [1, 1, 2]) + 0.1),
        ({"num": 1, "den": [2, 1, 0]}, control.tf([1], [2, 1, 0])),
    ],
)
def test_step_responses_agree_with_python_control(kwargs, system):
    times, seen, _ = response(gym.make("SA/Plant-v0", **kwargs), [1.0])
    assert seen[:, 1] == pytest.approx(control.step_response(system, times).outputs[1:], abs=1e-8)


def test_several_inputs_and_outputs():
    times, seen, info = response(gym.make("SA/Plant-v0", system=TWO_LOOPS, limit=[5, 0.5]), [1.0, 2.0])
    for output in range(2):
        parts = [control.step_response(TWO_LOOPS[output, k], times).outputs[1:] for k in range(2)]
        assert seen[:, 2 + output] == pytest.approx(parts[0] + 0.5 * parts[1], abs=1e-8)
    assert info["steady_error"] == max(info["steady_error[0]"], info["steady_error[1]"])


def test_a_dead_time_between_two_samples_and_a_load():
    env = gym.make("SA/Plant-v0", num=[2], den=[5, 1], dead_time=1.3, dt=0.5, load=-1, load_time=20, duration=40)
    times, seen, _ = response(env, [1.0])
    step, load = (2 * (1 - np.exp(-np.maximum(0, times[1:] - start) / 5)) for start in (1.3, 21.3))
    assert seen[:, 1] == pytest.approx(step - load)


def test_metrics_agree_with_python_control():
    system = control.tf([1], [1, 0.6, 1])
    times, _, info = response(gym.make("SA/Plant-v0", system=system), [1.0])
    expected = control.step_info(system, times)
    assert info["overshoot"] == pytest.approx(expected["Overshoot"] / 100)
    assert info["settling_time"] == pytest.approx(expected["SettlingTime"])
    assert info["steady_error"] < 0.01 and info["peak_effort"] == 1


def test_the_process_reports_its_metrics_too():
    with sa.Tuner("SA/Process-v0", policy_kwargs={"kp": 1, "ki": 0.5}) as tuner:
        info = played(tuner.policy, gym.make("SA/Process-v0"))[1]
    assert (
        0.2 < info["overshoot"] < 1
        and 10 < info["settling_time"] <= 38
        and info["steady_error"] < 0.2 < info["peak_effort"]
    )


def test_the_chosen_period_holds_for_variants_and_in_evaluate():
    kwargs, slow = {"num": [1], "den": [1, 1], "dead_time": 0.2}, {"den": [9, 1]}
    result = sa.tune("SA/Plant-v0", env_kwargs=kwargs, variants={"quick": {}, "slow": slow}, seed=0, max_episodes=40)
    assert sa.evaluate(result.policy, env_kwargs=slow, variants={}).mean_return == pytest.approx(
        result.variant_returns["slow"]
    )


@pytest.mark.parametrize(
    ("kwargs", "words"),
    [
        ({}, "num and den"),
        ({"num": [1, 0, 0], "den": [1, 1]}, "degree"),
        ({"num": "s", "den": [1]}, "coefficients"),
        ({**LAGS, "dead_time": -1}, "dead_time"),
        ({**LAGS, "set_point": [1, 2]}, "set_point"),
        ({**LAGS, "A": [[1]]}, "one form"),
    ],
)
def test_a_wrong_plant_is_refused(kwargs, words):
    with pytest.raises(sa.UsageError, match=words):
        sa.tune("SA/Plant-v0", env_kwargs=kwargs)


@pytest.fixture(scope="module")
def heater(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    source = ROOT / "docs/examples/jobs/heater.py"
    subprocess.run([sys.executable, "-m", "pythonfmu", "build", "-f", source, "-d", folder], check=True)
    return folder / "Heater.fmu"


def test_an_fmu_follows_its_equations(heater):
    with gym.make("SA/FMU-v0", path=heater, parameters={"loss": 4.0}, capacity=100.0, dt=1, duration=50) as env:
        for _ in range(2):
            times, seen, _ = response(env, [40.0])
            assert seen[:, 1] == pytest.approx(
                20 + 10 * (1 - (25 * np.exp(-times[1:] / 25) - 5 * np.exp(-times[1:] / 5)) / 20), abs=0.05
            )


@pytest.mark.parametrize(
    ("kwargs", "words"),
    [
        ({"inputs": "heat"}, "It has: power"),
        ({"outputs": ["T"]}, "It has: temperature"),
        ({"los": 1}, "It has: .*loss"),
    ],
)
def test_a_wrong_name_lists_the_models_own(heater, kwargs, words):
    with pytest.raises(sa.UsageError, match=words):
        sa.tune("SA/FMU-v0", env_kwargs={"path": heater, "duration": 10, **kwargs})


@pytest.mark.parametrize("job", ["lags", "heater"])
def test_the_manuals_jobs_run_from_one_file(heater, job):
    Path("Heater.fmu").symlink_to(heater)
    flags = ["tune", "--config", ROOT / f"docs/examples/jobs/{job}.toml", "--workers", "1"]
    printed = subprocess.run([sys.executable, "-m", "sa_control", *flags], capture_output=True, text=True, check=True)
    assert printed.stdout.split()[:2] == ["Specs", "met"]
