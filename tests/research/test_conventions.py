"""Habits from other libraries work, or are named with their remedy."""

from collections import UserDict, UserList

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from support import Point

import sa_control as sa

QUICK = {"seed": 0, "max_episodes": 40, "score_episodes": 2}


def test_an_asynchronous_pool_is_named():
    class Pool(gym.vector.SyncVectorEnv):
        def reset(self, **arguments):
            return super().reset(**arguments)[0][:2], {}

    with pytest.raises(sa.EpisodeError, match="batch_size to num_envs"):
        sa.tune(Pool([Point] * 4), **QUICK)


def test_a_multi_agent_environment_is_named():
    with pytest.raises(sa.UsageError, match="PettingZoo"):
        sa.tune(
            type("Pair", (Point,), {"possible_agents": ["a", "b"], "action_space": lambda self, agent: None}), **QUICK
        )


def test_vector_steps_plain_copies_of_an_id_with_registered_wrappers(monkeypatch):
    monkeypatch.setattr(
        gym.spec("CartPole-v1"), "additional_wrappers", (gym.wrappers.TimeAwareObservation.wrapper_spec(),)
    )
    assert len(sa.tune("CartPole-v1", vector=4, **QUICK).theta) == 6


def test_evaluate_takes_other_arguments_that_no_file_holds(monkeypatch):
    spec = gym.envs.registration.EnvSpec("Table-v0", lambda table, row: Point(table.iloc[row]), max_episode_steps=20)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    table = pd.DataFrame([[0.0, 0.0], [5.0, 5.0]])
    policy = sa.tune(spec.id, env_kwargs={"table": table, "row": 0}, workers=1, **QUICK).policy
    assert sa.evaluate(policy, env_kwargs={"table": table, "row": 1}, episodes=2).mean_return < -200


def test_a_law_that_draws_is_blamed_and_not_the_environment():
    rng = np.random.default_rng(0)
    law = sa.Controller(lambda w: lambda seen: w * seen + rng.normal(size=2), w=sa.Parameter(0.0))
    with pytest.warns(sa.TuningWarning, match="The controller does not repeat.*stochastic=True"):
        sa.tune("support:Point-v0", policy=law, workers=1, **QUICK)


def test_logits_in_place_of_a_choice_are_named():
    with pytest.raises(sa.EpisodeError, match="argmax"):
        sa.evaluate(lambda seen: seen[:2], "CartPole-v1")


def test_predict_takes_an_image_with_its_channels_first_and_no_other_order():
    class Picture(Point):
        observation_space = spaces.Box(-1, 1, (4, 5, 3), np.float64)

        def observe(self):
            return self.np_random.uniform(-1, 1, (4, 5, 3))

    with sa.objective(Picture, seed=0) as J:
        policy = J.policy(np.random.default_rng(0).normal(0, 0.05, len(J.start)))
    pictures = np.random.default_rng(1).uniform(-1, 1, (2, 4, 5, 3))
    assert np.array_equal(policy.predict(pictures.transpose(0, 3, 1, 2))[0], policy.predict(pictures)[0])
    assert np.array_equal(policy.predict(pictures[0].transpose(2, 0, 1))[0], policy(pictures[0]))
    with pytest.raises(sa.UsageError, match=r"shape \(5, 4, 3\)"):
        policy.predict(pictures[0].transpose(1, 0, 2))
    Picture.observe = lambda self: np.zeros((3, 4, 5))  # which `predict` would take for the other layout
    with pytest.raises(sa.EpisodeError, match="declares shape"):
        sa.objective(Picture)


def test_stable_baselines_models_and_callbacks_in_the_wrong_place_are_named():
    library = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.callbacks import CallbackList
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    model = library.PPO("MlpPolicy", VecFrameStack(DummyVecEnv([lambda: gym.make("CartPole-v1")]), 3))
    with pytest.raises(sa.UsageError, match="observation space.*VecFrameStack"):
        sa.fine_tune(model, "CartPole-v1")
    with pytest.raises(sa.UsageError, match="model.predict"):
        sa.evaluate(model, "CartPole-v1")
    with pytest.raises(sa.UsageError, match="function of the tuner"):
        sa.tune("CartPole-v1", callback=CallbackList([]))


def test_a_configs_own_lists_and_mappings_are_stored_as_plain_ones():
    plant = UserDict(num=UserList([2]), den=UserList([30, 13, 1]))
    gains = UserDict(kp=UserDict(value=1.0, low=0.1))
    result = sa.tune("SA/Plant-v0", env_kwargs=plant, policy_kwargs=gains, out="run", **QUICK)
    assert sa.tune(resume="run").mean_return == result.mean_return
    with pytest.raises(sa.UsageError, match=r"\*\*settings"):
        sa.tune(UserDict(env="CartPole-v1"))
    with pytest.raises(sa.UsageError, match="Here it is called max_steps"):
        sa.tune("CartPole-v1", total_timesteps=1000)


def test_tensors_with_gradients_and_modules_are_taken():
    torch = pytest.importorskip("torch")
    ones, module = torch.ones(2, requires_grad=True), torch.nn.Linear(3, 1)
    found = sa.minimize(lambda x: (torch.tensor(x) - 2 * ones).square().sum(), ones, seed=torch.tensor(0))
    assert found.x == pytest.approx([2, 2])
    laws = module, lambda seen: module(torch.tensor(seen))
    assert len({sa.evaluate(law, "Pendulum-v1", episodes=1).mean_return for law in laws}) == 1
    with pytest.raises(sa.UsageError, match="torch_controller"):
        sa.tune("Pendulum-v1", policy=module)
