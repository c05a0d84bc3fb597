"""What the user has given or stored is kept, or refused by name."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import LAGS, VALUE_METHODS

import sa_control as sa
from sa_control.app.cli.main import main

RUN = {"seed": 0, "workers": 1}
LOOP = {"env": "SA/Plant-v0", "env_kwargs": LAGS, "max_episodes": 50, **RUN}
BOUNDED_PI = {"kp": {"value": 0.2, "high": 0.5}, "kd": {"value": 0.0, "fixed": True}}


def files(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if "lock" not in path.name}


def test_opening_a_run_changes_no_file_until_an_update_is_made():
    result = sa.tune(specs="overshoot <= 1%", out="run", **LOOP)
    before = files("run")
    with sa.Tuner(resume="run", max_episodes=500) as tuner:
        assert np.array_equal(tuner.policy.theta, result.theta)
    assert "left as it was" in " ".join(sa.tune(resume="run").notes)
    assert files("run") == before
    with sa.Tuner(resume="run") as tuner:
        tuner.step()
    assert "result.json" not in files("run") and files("run")["history.csv"] != before["history.csv"]


@pytest.mark.parametrize("form", ["folder", "file", "object"])
def test_init_keeps_the_bounds_and_the_fixed_gains(form):
    first = sa.tune(policy_kwargs=BOUNDED_PI, out="run", **LOOP | {"max_episodes": 20})
    first.policy.save("alone.json")
    second = sa.tune(init={"folder": "run", "file": "alone.json", "object": first.policy}[form], **LOOP)
    assert second.parameters["kp"] == pytest.approx(0.5, rel=0.2) and second.history["kp"].max() <= 0.5
    assert second.parameters["kd"] == 0


def test_a_gain_that_is_described_anew_beside_init_takes_the_new_bounds():
    first = sa.tune(policy_kwargs=BOUNDED_PI, **LOOP | {"max_episodes": 20})
    second = sa.tune(init=first.policy, policy_kwargs={"kp": {"high": 5}}, **LOOP | {"max_episodes": 100})
    assert second.parameters["kp"] > 0.5 and second.parameters["kd"] == 0


@pytest.mark.parametrize("has_init", [False, True])
def test_an_init_that_contradicts_resume_is_refused_in_any_form(has_init, capfd):
    own, other = (sa.tune(out=name, **LOOP | {"seed": seed}).policy for seed, name in enumerate(["own", "other"]))
    sa.tune(init=own if has_init else None, out="run", **LOOP)
    Path("job.toml").write_text('init = "other"')
    for given in ({"init": other}, {"init": "other"}, {"init": Path("other/policy.json")}, {"config": "job.toml"}):
        with pytest.raises(sa.UsageError, match="init.* contradicts the run"):
            sa.Tuner(resume="run", **given)
    assert main(["tune", "--resume", "run", "--init", "other"]) == 2 and "contradicts" in capfd.readouterr().err
    for same in (own, "own") if has_init else ():
        with sa.Tuner(resume="run", init=same) as tuner:
            assert tuner.updates > 0


@pytest.mark.parametrize("algo", ["auto", *VALUE_METHODS])
def test_integers_work_with_every_method(algo):
    def bowl(x):
        return ((x - [4, -6]) ** 2).sum()

    values = [sa.minimize(bowl, [0, 0], algo=algo, integrality=True, budget=1000, seed=seed).fun for seed in range(3)]
    assert np.median(values) == 0 and max(values) <= 2  # a random one-measurement method may end beside the bottom


class Doors(gym.Env):
    """The door that pays most is forbidden."""

    observation_space, action_space = gym.spaces.Box(-1, 1, (1,)), gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.ones(1, np.float32), {}

    def step(self, action):
        return np.ones(1, np.float32), [9.0, 1.0, 2.0][action], True, False, {}

    def action_masks(self):
        return np.array([False, True, True])


def test_fine_tune_keeps_to_the_masks():
    model = pytest.importorskip("sb3_contrib").MaskablePPO(
        "MlpPolicy", Doors(), policy_kwargs={"net_arch": [4]}, seed=0
    )
    result = sa.fine_tune(model, Doors, max_episodes=100, **RUN)
    assert result.mean_return == 2 >= result.history["mean_return"].max()
    assert model.predict(np.ones(1), action_masks=Doors().action_masks(), deterministic=True)[0] == 2


def test_fine_tune_takes_a_model_that_was_trained_with_gsde():
    library, env = pytest.importorskip("stable_baselines3"), gym.make("Pendulum-v1", max_episode_steps=5)
    model = library.PPO("MlpPolicy", "Pendulum-v1", use_sde=True, n_steps=16, batch_size=16, seed=0).learn(16)
    result, observation = sa.fine_tune(model, env, max_steps=500, **RUN), env.reset(seed=0)[0]
    assert result.policy(observation) == pytest.approx(model.predict(observation, deterministic=True)[0], abs=1e-6)
    model.learn(16)
