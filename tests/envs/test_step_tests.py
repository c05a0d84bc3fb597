"""Version 1 of the plants, and what is stored of an id."""

import json
import shutil
from pathlib import Path

import control
import gymnasium as gym
import numpy as np
import pytest
from support import LAGS, ROOT, assert_same_run

import sa_control as sa
import sa_envs  # noqa: F401  (registers the plants)


def played(env, law):
    """The observations from the reset on, the return, and the last info."""
    seen, total, over = [env.reset(seed=0)[0]], 0.0, False
    while not over:
        observation, reward, _, over, info = env.step([law(seen[-1])])
        seen, total = [*seen, observation], total + reward
    return np.array(seen), total, info


@pytest.mark.parametrize(
    "plant",
    [
        {"num": [1], "den": np.poly([-1] * 12)},
        {"num": [-5, 1], "den": [1, 3, 3, 1]},
        {"num": [1], "den": [0.5, 50.01, 1]},
        {"num": [1], "den": [1, 1], "dead_time": 30},
        {"system": control.tf([0.5], [1, -0.5] + [0] * 30, 0.1)},
    ],
)
def test_each_step_comes_from_rest_and_gets_time_to_settle(plant):
    env = gym.make("SA/Plant-v1", **plant)
    seen, (load,) = played(env, lambda seen: seen[2])[0], env.metadata["chosen_kwargs"]["load"]
    assert not seen[0].any() and seen[1].tolist() == [1, 0, 1]  # so a derivative sees the step
    assert seen[env.metadata["events"]["load step"], 1] == pytest.approx(1, abs=0.05)
    assert seen[-1, 1] == pytest.approx(1 + load, rel=0.05) and load > 0.3


@pytest.mark.parametrize(("low", "high", "gain"), [(0, 0.6, 1), (-0.6, 0, -1), (0, 9, 1), (-0.6, 0.6, 1)])
def test_the_load_is_one_that_the_actuator_can_answer(low, high, gain):
    (load,) = gym.make("SA/Plant-v1", **LAGS, low=low, high=high, gain=gain).metadata["chosen_kwargs"]["load"]
    assert low < 0.5 * gain - load < high and abs(load) > 0.2


def test_a_response_that_has_not_settled_has_no_settling_time():
    env = gym.make("SA/Plant-v1", num=[1], den=[1, 1], dt=0.01, duration=20)
    assert played(env, lambda seen: seen[2])[2]["settling_time"] == pytest.approx(-np.log(0.02), abs=0.011)
    assert np.isnan(played(env, lambda seen: 0.9 * seen[2])[2]["settling_time"])


def test_a_step_beyond_the_duration_is_refused():
    with pytest.raises(ValueError, match="load step at 60 is not within"):
        gym.make("SA/Plant-v1", **LAGS, load_time=60)


@pytest.mark.parametrize("env_id", ["SA/Plant-v0", "SA/Plant-v1"])
@pytest.mark.parametrize("period", [0.1, True])
@pytest.mark.parametrize("samples", [1, 3])
def test_a_sampled_system_with_a_direct_term_is_python_controls(env_id, period, samples):
    tustin, inputs = control.c2d(control.tf([2], [1, 1.5, 1]), 0.1, "tustin"), np.random.default_rng(0).normal(size=20)
    system = control.tf(tustin.num, tustin.den, period)
    env = gym.make(env_id, system=system, dt=0.1, dead_time=0.1 * samples, duration=2, load=0)
    rows = iter(inputs)
    right = control.forced_response(tustin * control.tf([1], [1] + [0] * samples, 0.1), U=[*inputs, 0]).outputs
    assert played(env, lambda _: next(rows))[0][:, 1] == pytest.approx(right)
    with pytest.raises(ValueError, match="direct term.*dead_time=0.1"):
        gym.make(env_id, system=system, dt=0.1)


def test_a_run_stores_its_id_with_the_version_and_a_bare_id_finds_it_again():
    sa.tune("SA/Plant", env_kwargs=LAGS, seed=0, max_episodes=20, out="new")
    assert json.loads(Path("new/policy.json").read_text())["env"] == "SA/Plant-v1"
    assert 'env = "SA/Plant-v1"' in Path("new/settings.toml").read_text()
    old = sa.tune("SA/Plant-v0", env_kwargs=LAGS, seed=0, max_episodes=20, out="old")
    assert sa.evaluate("old", "SA/Plant", episodes=1).mean_return == old.mean_return
    assert sa.tune("SA/Plant", resume="old").mean_return == old.mean_return


def test_a_bare_id_in_a_released_file_means_version_0():
    shutil.copytree(ROOT / "tests/samples/version-2-bare-id", "copy")
    stored = json.loads(Path("copy/run/result.json").read_text())
    assert sa.evaluate("copy/run", episodes=1).mean_return == pytest.approx(stored["mean_return"])
    assert sa.tune("SA/Plant", resume="copy/run", max_episodes=50).start_return == pytest.approx(stored["start_return"])
    again = sa.tune(config=ROOT / "tests/samples/version-2-bare-id/run")
    assert_same_run(again, sa.tune("SA/Plant-v0", env_kwargs=LAGS, seed=0, max_episodes=20))
    assert len(sa.compare(resume="copy/comparison", seeds=2, workers=1).runs) == 2
