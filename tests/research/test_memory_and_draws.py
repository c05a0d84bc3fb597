"""Recurrent and stochastic networks."""

import pickle
import runpy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from support import Point, assert_same_run

import sa_control as sa
from sa_control.core.policies.policy import parts_of

POINT = {"env": "support:Point-v0", "seed": 0, "workers": 1}
KINDS = [{"policy": "rnn:4"}, {"stochastic": True}, {"policy": "rnn:4", "stochastic": True}]


class Cue(gym.Env):
    """A cue is shown once, and must be named seven steps later. The third action is never allowed."""

    observation_space, action_space = spaces.Box(-1, 1, (1,), np.float64), spaces.Discrete(3)
    metadata = {"max_episode_steps": 8}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.steps = int(self.np_random.integers(2)), 0
        return np.array([2.0 * self.cue - 1]), {}

    def action_masks(self):
        return [True, True, False]

    def step(self, action):
        assert action != 2
        self.steps += 1
        return np.zeros(1), float(self.steps == 8 and action == self.cue), self.steps == 8, False, {}


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_recurrent_policy_recalls_a_cue_and_keeps_to_the_mask(stochastic):
    job = {"action_mask": True, "stochastic": stochastic, "max_steps": 60_000, "target": 0.85, "workers": 1}
    assert sa.tune(Cue, policy="rnn:8", seed=0, **job).stop_reason == "target"


def test_the_recurrence_is_elmans():
    with sa.objective("support:Point-v0", "rnn:3", 0) as J:
        policy = J.policy(theta := J.start + np.random.default_rng(0).normal(0, 0.2, len(J.start)))
    first, bias, last, offset = np.split(theta, [15, 18, 24])
    start = J.start[:15].reshape(3, 5)[:, 2:]
    assert start @ start.T == pytest.approx(np.eye(3))
    centre, gain = parts_of(policy).candidate.normaliser
    for _ in range(2):
        memory = np.zeros(3)
        policy.reset()
        for seen in np.random.default_rng(1).normal(size=(6, 2)):
            memory = np.tanh(first.reshape(3, 5) @ np.append((seen - centre) * gain, memory) + bias)
            assert policy(seen) == pytest.approx(np.clip(last.reshape(2, 3) @ memory + offset, -1, 1))


def test_choices_are_drawn_from_the_softmax_and_numbers_from_a_gaussian():
    with sa.objective("CartPole-v1", stochastic=True, seed=0) as J:
        policy = J.policy([0, 0, 0, 0, 1.0])  # the two logits then lie √2 apart
    policy.reset(seed=0)
    assert np.mean([policy(np.zeros(4)) for _ in range(4000)]) == pytest.approx(1 / (1 + np.exp(-(2**0.5))), abs=0.02)
    assert all(policy.predict(np.zeros(4), deterministic=True)[0] == 1 for _ in range(50))
    with sa.objective("Pendulum-v1", stochastic=True, seed=0) as J:
        policy = J.policy([0, 0, 0, 0, np.log(0.5)])
    policy.reset(seed=0)
    assert np.std([policy(np.zeros(3)) for _ in range(4000)]) == pytest.approx(2 * 0.3 * 0.5, rel=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_is_the_same_in_workers_and_after_a_resume(kind):
    whole = sa.tune(**POINT, **kind, max_episodes=250)
    assert whole.mean_return > -9 and not any("repeat" in note for note in whole.notes)
    sa.tune(**POINT | {"workers": 2}, **kind, max_episodes=250, out="run", callback=lambda tuner: tuner.updates == 4)
    assert_same_run(sa.tune(resume="run", workers=1), whole)
    batch = gym.vector.SyncVectorEnv([Point] * 3)
    assert sa.evaluate(whole.policy, batch, episodes=5).returns == sa.evaluate("run", episodes=5).returns


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("env", ["support:Point-v0", "Acrobot-v1"])
def test_files_pickles_and_python_act_alike(kind, env):
    with sa.objective(env, seed=0, **kind) as J:
        policy = J.policy(J.start + np.random.default_rng(0).normal(0, 0.3, len(J.start)))
    policy.save("policy.json")
    sa.export("policy.json", "exported.py")
    module = runpy.run_path("exported.py")
    observations = np.random.default_rng(0).normal(size=(70, *gym.make(env).observation_space.shape))

    def actions(act, reset, seed):
        reset(seed) if "stochastic" in kind else reset()
        return np.array([act(each) for each in observations]).tolist()

    expected = actions(policy, policy.reset, 5)
    for other in (policy, sa.load_policy("policy.json"), pickle.loads(pickle.dumps(policy))):
        assert actions(other, other.reset, 5) == expected
    assert actions(module["act"], module["reset"], 5) == expected
    assert (actions(policy, policy.reset, 6) != expected) == ("stochastic" in kind)
    with pytest.raises(sa.UsageError, match="stochastic|rnn:4"):
        sa.export(policy, "policy.c" if "stochastic" in kind else "policy.onnx")


def test_predict_keeps_a_memory_for_each_row():
    with sa.objective("support:Point-v0", "rnn:3", 0) as J:
        policy, alone = J.policy(J.start + 0.1), J.policy(J.start + 0.1)
    for step, rows in enumerate(np.random.default_rng(0).normal(size=(6, 2, 2))):
        alone.reset() if step == 3 else None
        assert np.array_equal(policy.predict(rows, episode_start=[False, step == 3])[0][1], alone(rows[1]))


def test_init_hands_the_draws_on_unless_told_otherwise():
    plain = sa.tune(**POINT, max_episodes=40).policy
    with sa.objective(init=plain, stochastic=True) as J:
        drawing = J.policy(J.start)
    assert drawing.theta.tolist() == [*plain.theta, 0, 0]
    assert len(sa.tune(init=drawing, max_episodes=40).theta) == 8
    assert len(sa.tune(init=drawing, max_episodes=40, stochastic=False).theta) == 6


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_surrogate_says_that_it_does_not_serve_them(kind):
    assert "goes on without a surrogate" in " ".join(sa.tune(**POINT, **kind, surrogate=True, max_episodes=40).notes)


def test_mistakes_are_named():
    with pytest.raises(sa.UsageError, match="as in rnn:8"):
        sa.tune(**POINT, policy="rnn:4,4")
    with pytest.raises(sa.UsageError, match="stochastic is for"):
        sa.tune("SA/Process-v0", stochastic=True)
