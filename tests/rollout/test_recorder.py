"""An episode comes out the same however it is played, and is what a plain loop over the environment gives."""

import contextlib
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import DictInfoToList
from support import Counting, Tensor

import sa_control as sa
from sa_control.app.tuner import run_of
from sa_control.core.rollout.recorder import EpisodeRecorder

SPECS, SEEDS = ["spill <= 0.25", "landing >= 0", "levels <= 2"], list(range(1, 11))


class Untidy(gym.Env):
    """Its `info` holds ints beside floats, None, arrays, and a key of the last step alone. Its masks keep changing."""

    observation_space, action_space = spaces.Box(-9, 9, (2,), np.float64), spaces.MultiDiscrete([3, 2])

    def __init__(self, mask_as=list):
        self.mask_as = mask_as

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = int(self.np_random.integers(1, 7))
        return self.np_random.normal(size=2), {"action_mask": self.masks()}

    def masks(self):
        self.allowed = [np.arange(3) != self.left % 3, np.arange(2) == self.left % 2]
        return np.concatenate(self.allowed) if self.mask_as is np.ndarray else self.mask_as(self.allowed)

    def step(self, action):
        assert self.allowed[0][action[0]] and self.allowed[1][action[1]]
        self.left, seen = self.left - 1, self.np_random.normal(size=2)
        info = {"spill": max(0, seen[0] / 3), "landing": None if self.left else seen[1], "levels": seen}
        info |= {"reward_survive": 1 if self.left else 0.5, "action_mask": self.masks()}
        return seen, float(seen @ action), self.left == 0, False, info


class TensorInfo(gym.vector.VectorWrapper):
    def step(self, actions):
        *rest, info = self.env.step(actions)
        return *rest, {key: Tensor(value) for key, value in info.items()}


def batch_of(mode=AutoresetMode.NEXT_STEP, kind=SyncVectorEnv, **kwargs):
    return kind([lambda: Untidy(**kwargs)] * 4, autoreset_mode=mode)


PLAYERS = {
    "single": {"env": Untidy, "lockstep": 1},
    "lockstep": {"env": Untidy},
    "masks as a tuple": {"env": lambda: Untidy(tuple)},
    "copies for a vector": {"env": Untidy, "vector": 4},
    **{mode.value: {"env": lambda mode=mode: batch_of(mode)} for mode in AutoresetMode},
    "async": {"env": lambda: batch_of(AutoresetMode.SAME_STEP, AsyncVectorEnv)},
    "a list of dicts": {"env": lambda: DictInfoToList(batch_of(mask_as=np.ndarray))},
    "tensors": {"env": lambda: TensorInfo(batch_of(mask_as=np.ndarray))},
}


def plain_loop(policy, seed):
    env, steps, over = Untidy(np.ndarray), [], False
    observation, info = env.reset(seed=seed)
    while not over:
        action, _ = policy.predict(observation, action_masks=info["action_mask"])
        observation, reward, over, _, info = env.step(action)
        steps.append({"reward": reward, "observation": observation, **info})
    return {key: [step[key] for step in steps] for key in steps[0]}


def played(theta, seeds, env, **settings):
    """The policy with this θ, and its traced episodes."""
    with sa.Tuner(env, max_episode_steps=9, workers=1, **settings) as tuner:
        run = run_of(tuner)
        candidate = run.referee.bench.training.current()._replace(theta=theta)
        return run.policy(candidate), run.budget.episodes_of("a test", candidate, seeds, trace=True)[0]


@pytest.mark.parametrize("player", PLAYERS)
def test_every_player_records_what_a_plain_loop_sees(player):
    theta = np.random.default_rng(0).normal(size=15)
    policy, episodes = played(theta, SEEDS, specs=SPECS, action_mask=True, **PLAYERS[player])
    for seed, episode in zip(SEEDS, episodes, strict=True):
        seen = plain_loop(policy, seed)
        assert episode.rewards.tolist() == seen["reward"] and episode.ended == "terminated"
        assert episode.total == pytest.approx(sum(seen["reward"])) and episode.survival == sum(seen["reward_survive"])
        worst = [max(seen["spill"]) - 0.25, -seen["landing"][-1], np.max(seen["levels"]) - 2]
        assert episode.violations == pytest.approx(worst) and episode.reported[0] == pytest.approx(seen["spill"])
        assert np.array_equal(episode.trace.observations[1:], seen["observation"])


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize("fault", ["reset", "reward"])
def test_a_failure_costs_only_its_own_episode(fault, vectorised):
    def make(fault):
        return SyncVectorEnv([lambda: Counting(fault=fault)] * 4) if vectorised else Counting(fault=fault)

    seeds, theta = [5, 6, 7, 8, 9, 14, 15], np.array([-1.0, 0.0])
    sound, faulty = (played(theta, seeds, lambda each=each: make(each), on_error="worst")[1] for each in (None, fault))
    assert [each.failure is not None for each in faulty] == [seed % 7 == 0 for seed in seeds]
    assert all(each.failure or each.repeats(twin) for each, twin in zip(faulty, sound, strict=True))


@pytest.mark.parametrize("vectorised", [False, True])
@pytest.mark.parametrize(("value", "words"), [(np.nan, None), ("high", "a spec needs numbers")])
def test_a_value_that_is_no_number_keeps_no_spec(value, words, vectorised):
    class Reporting(Counting):
        def step(self, action):
            return *super().step(action)[:4], {"effort": value}

    env = (lambda: SyncVectorEnv([Reporting] * 2)) if vectorised else Reporting
    with pytest.raises(sa.EpisodeError, match=words) if words else contextlib.nullcontext():
        assert played(np.zeros(2), [1, 2], env, specs=["effort <= 1"])[1][0].violations.tolist() == [np.inf]


@pytest.mark.filterwarnings("ignore:.*does not repeat")
@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.NormalizeReward(gym.make("CartPole-v1")),
        lambda: gym.wrappers.vector.NormalizeObservation(gym.make_vec("CartPole-v1", 8)),
        lambda: SyncVectorEnv([lambda: gym.wrappers.NormalizeObservation(gym.make("CartPole-v1"))] * 2),
    ],
)
def test_a_normalising_wrapper_is_warned_about_everywhere(make):
    with pytest.warns(sa.TuningWarning, match="Normalize"):
        policy = sa.tune(make, seed=0, max_episodes=40, workers=1).policy
    with pytest.warns(sa.TuningWarning, match="Normalize"):
        sa.evaluate(policy, make, episodes=2)
    with pytest.warns(sa.TuningWarning, match="Normalize"):
        sa.compare(make, "auto", 1, max_steps=300, workers=1)


def test_an_id_that_exists_only_as_a_batch_is_evaluated_as_one(monkeypatch):
    spec = gym.envs.registration.EnvSpec(
        "Batched-v0", vector_entry_point=lambda num_envs, **_: SyncVectorEnv([Counting] * num_envs)
    )
    monkeypatch.setitem(gym.registry, spec.id, spec)
    result = sa.tune(spec.id, vector=3, max_episode_steps=8, seed=0, max_episodes=30, out="run")
    assert sa.evaluate("run", episodes=4).returns == pytest.approx(
        sa.evaluate(result.policy, Counting, episodes=4).returns
    )
    with pytest.raises(sa.UsageError, match="vector"):
        sa.tune(spec.id)


@pytest.fixture
def recorder():
    with sa.Tuner(Untidy, action_mask=True) as tuner:
        return EpisodeRecorder(run_of(tuner).task.parameterisation, rows=2)


def test_an_error_fails_only_an_episode_that_is_still_running(recorder):
    recorder.rewards.append([1.0, 2.0])
    recorder.fail(1, RuntimeError("at once"))
    assert recorder.returns().tolist() == [1, -np.inf]
    recorder.end(0, terminated=True)
    recorder.fail(0, RuntimeError("while it waits"))
    recorder.fail_all(RuntimeError("of the whole batch"))
    assert [each.ended for each in recorder.episodes([None, None])] == ["terminated", "failed"]


def test_masks_that_info_holds_for_only_some_rows_are_asked_for(recorder):
    allowed = np.array([[1, 0, 0, 1, 0], [0, 1, 0, 0, 1]], dtype=bool)
    infos = {"action_mask": allowed & [[True], [False]], "_action_mask": np.array([True, False])}
    recorder.add_masks(np.ones(2, dtype=bool), infos, SimpleNamespace(action_masks=lambda: allowed))
    assert np.array_equal(recorder.masks, allowed)
