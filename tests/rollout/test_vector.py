import runpy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from support import AnySpaces, Point, Tensor, assert_same_run, bench_of

import sa_control as sa

RUN = {"seed": 0, "score_episodes": 3, "target": "none", "callback": lambda tuner: tuner.updates == 5}
SCORED = ["mean_return", "median_return", "training_return", "step_length"]


class Paid(gym.Wrapper):
    """Its episodes differ in length, and its last step's info matters."""

    def __init__(self):
        super().__init__(gym.make("CartPole-v1"))

    def step(self, action):
        observation, reward, terminated, truncated, _ = self.env.step(action)
        info = {"reward_survive": 0.5 + terminated, "angle": abs(observation[2])}
        return observation, reward + observation[0], terminated, truncated, info


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("width", [3, 16])
@pytest.mark.parametrize("more", [{}, {"policy": "mlp:3", "specs": ["angle <= 0.3"]}])
def test_a_batch_gives_what_its_environments_give_singly(mode, width, more):
    settings = {"directions_per_update": 3, **RUN, **more}
    batched, single = (
        sa.tune(lambda: SyncVectorEnv([Paid] * width, autoreset_mode=mode), **settings),
        sa.tune(Paid, **settings),
    )
    assert batched.history[SCORED].equals(single.history[SCORED])
    assert np.array_equal(batched.theta, single.theta) and batched.mean_return == single.mean_return
    assert batched.specs.equals(single.specs)


@pytest.mark.parametrize(
    ("env", "policy"),
    [
        ("SA/Process-v0", "pid"),
        ("SA/LQR-v0", "state-feedback"),
        ("Point-v0", sa.Controller(lambda k: lambda seen: -k * seen, k=sa.Parameter(1.0))),
        ("Blackjack-v1", "linear"),
    ],
)
def test_controllers_nested_spaces_evaluate_and_resume(env, policy):
    settings = {"policy": policy, "directions_per_update": 2, **RUN}
    result = sa.tune(env, vector=4, **settings)
    assert result.theta == pytest.approx(sa.tune(env, **settings).theta)
    assert sa.evaluate(result.policy, vector=3, episodes=4).returns == pytest.approx(
        sa.evaluate(result.policy, episodes=4).returns
    )
    settings = {"env": env, "vector": 4, "policy": policy, "seed": 0}
    sa.tune(max_episodes=30, out="run", **settings)
    assert_same_run(sa.tune(max_episodes=60, resume="run", **settings), sa.tune(max_episodes=60, **settings))


def test_auto_fills_the_batch_and_averages_where_seeds_cannot_be_shared():
    own = sa.tune("CartPole-v1", vector=64, seed=0)
    assert any("cannot share a seed" in note for note in own.notes) and 56 <= own.history["probes"].min() <= 64
    assert own.stop_reason == "target" and sa.evaluate(own.policy).mean_return > 450
    assert set(sa.tune("Point-v0", vector=32, **RUN).history["probes"]) == {31}
    assert len(sa.compare("CartPole-v1", "auto,1spsa", 1, vector=8, max_steps=500, workers=1).runs) == 2
    with pytest.raises(sa.UsageError, match="vector environment.*workers"):
        sa.tune("CartPole-v1", vector=4, workers=2)


def test_tensors_are_taken_as_arrays():
    class OnDevice(gym.vector.VectorWrapper):
        def step(self, actions):
            *arrays, info = self.env.step(actions)
            return *map(Tensor, arrays), info

    def make():
        return SyncVectorEnv([Point] * 4)

    assert_same_run(sa.tune(lambda: OnDevice(make()), **RUN), sa.tune(make, **RUN))


class Masked(AnySpaces):
    def __init__(self, in_info=True):
        super().__init__(gym.spaces.Box(-1, 1, (2,)), gym.spaces.Discrete(4))
        self.in_info = in_info

    def action_masks(self):
        return np.arange(4) != 3 - self.left % 2

    def reset(self, **how):
        return super().reset(**how)[0], self.info()

    def step(self, action):
        assert self.action_masks()[action]
        return *super().step(action)[:4], self.info()

    def info(self):
        return {"action_mask": self.action_masks()} if self.in_info else {}


@pytest.mark.parametrize("in_info", [True, False])
@pytest.mark.parametrize("vector", [None, 4])
def test_a_masked_policy_keeps_to_the_allowed_actions(in_info, vector):
    import onnxruntime

    sa.tune(Masked, env_kwargs={"in_info": in_info}, action_mask=True, vector=vector, out="run", **RUN)
    policy, seen, masks = sa.load_policy("run"), np.zeros((4, 2), np.float32), np.eye(4, dtype=bool)
    sa.export(policy, "policy.py"), sa.export(policy, "policy.onnx")
    assert policy.predict(seen, action_masks=masks)[0].tolist() == [0, 1, 2, 3]
    assert list(map(runpy.run_path("policy.py")["act"], seen, masks)) == [0, 1, 2, 3]
    inputs = {"observation": seen, "action_mask": masks}
    assert onnxruntime.InferenceSession("policy.onnx").run(None, inputs)[0].tolist() == [0, 1, 2, 3]
    with pytest.raises(sa.UsageError, match="mask"):
        policy(seen[0])


def test_a_missing_mask_is_named():
    with pytest.raises(sa.EpisodeError, match="action_masks"):
        sa.tune("CartPole-v1", action_mask=True)


@pytest.mark.parametrize("vector", [None, 4])
def test_reset_options_reach_every_reset_and_are_saved(vector):
    result = sa.tune("Point-v0", reset_options={"shift": 100}, vector=vector, out="run", **RUN)
    assert max(result.history["upper_quartile"].max(), result.mean_return, sa.evaluate("run").mean_return) < -1e5


def test_a_batch_samples_the_same_steps_of_an_episode_as_a_single_environment():
    def samples(**settings):
        job = {"seed": 0, "workers": 1, "episode_length": "full", "directions_per_update": 3}
        with sa.Tuner(lambda: gym.make("CartPole-v1"), **job, **settings) as tuner:
            found = []
            while not found or max(map(len, found)) <= 16:  # until an episode has outlasted one buffer
                tuner.step()
                found += [episode.observed.sample for episode in bench_of(tuner).training.played]
            return found

    single = samples()
    assert all(np.array_equal(*pair) for pair in zip(single, samples(vector=8), strict=True))
    assert len(np.unique(single[0], axis=0)) > 5
