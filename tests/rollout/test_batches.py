"""Batched simulators whose sub-environments cannot share a seed: replicas, checks, and steps that wait."""

import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from support import bench_of

import sa_control as sa
from sa_control.app.tuner import run_of
from sa_control.core.policies.normaliser import Observed
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.probes.replicas import noise_share, without_effect_of_the_start


class Pool(VectorEnv):
    """Steers points, with one generator for all of them. Sub-environment i ends after 3 + i % 5 steps."""

    single_observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    single_action_space = spaces.Box(-1, 1, (1,), np.float64)
    is_async = False

    def __init__(self, noise=0.0, width=96):
        self.num_envs, self.noise, self.steps, self.waves = width, noise, 0, 0
        self.observation_space = batch_space(self.single_observation_space, width)
        self.action_space = batch_space(self.single_action_space, width)

    def reset(self, *, seed=None, options=None):
        self.rng, self.waves = np.random.default_rng(int(seed)), self.waves + 1
        self.x, self.left = self.rng.uniform(-1, 1, (self.num_envs, 1)), 3 + np.arange(self.num_envs) % 5
        self.luck = self.noise * self.rng.normal(size=self.num_envs)
        return self.x.copy(), {}

    def step(self, actions):
        return self.step_some(actions, np.arange(self.num_envs))

    def step_some(self, actions, rows):
        self.steps += len(rows)
        self.x[rows] += 0.3 * actions
        self.left[rows] -= 1
        rewards = self.luck[rows] - 10 * (actions[:, 0] + self.x[rows, 0]) ** 2
        info = {"env_id": rows, "effort": np.abs(actions[:, 0])}
        return self.x[rows], rewards, self.left[rows] == 0, np.zeros(len(rows), bool), info


class PartialPool(Pool):
    """It can step some sub-environments, as envpool can, and answers for them in another order."""

    def step(self, actions, env_id=None):
        if env_id is None:
            return super().step(actions)
        return self.step_some(actions[::-1], env_id[::-1])


def after(env, updates, **settings):
    with sa.Tuner(env, seed=0, max_episode_steps=10, **settings) as tuner:
        for _ in range(updates):
            tuner.step()
        return tuner


@pytest.mark.parametrize("specs", [None, "effort <= 0.5"])
def test_most_sub_environments_that_have_ended_are_not_stepped_and_nothing_else_changes(specs):
    whole, partial = Pool(), PartialPool()
    first, second = after(whole, 4, specs=specs), after(partial, 4, specs=specs)
    assert first.history.equals(second.history) and np.array_equal(first.policy.theta, second.policy.theta)
    assert second.steps <= partial.steps < min(second.steps / 0.8, 0.75 * whole.steps)


def test_a_noisier_simulator_gets_more_replicas_of_fewer_probes():
    quiet, noisy = (run_of(after(Pool(noise), 4)).referee.bench.training for noise in (0.0, 100.0))
    assert quiet.state.replicas <= 3 and noisy.state.replicas >= 8
    assert all(80 <= each.probe_episodes() <= 96 for each in (quiet, noisy))


def test_checks_take_a_small_share_of_the_waves():
    env = Pool()
    tuner = after(env, 80)
    assert bench_of(tuner).best.state.scores.seeds >= 40 and env.waves < 80 * 1.15


def test_the_share_of_noise_is_that_of_the_variances():
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(4000, 1)) + 2 * rng.normal(size=(4000, 2))
    assert noise_share(returns, None) == pytest.approx(4 / 5, abs=0.03)
    assert noise_share(np.full((5, 2), np.nan), 0.3) == noise_share(np.ones((5, 2)), 0.3) == 0.3


def test_what_a_start_predicts_is_taken_out_of_the_return_and_the_rest_stays():
    rng = np.random.default_rng(0)
    starts, merit = rng.uniform(-1, 1, (256, 1, 2)) * [1, 1000], rng.normal(size=256)
    episodes = [Episode(np.zeros(1), observed=Observed.of(start)) for start in starts]
    returns = merit + 5 * np.cos(3 * starts[:, 0, 0])
    assert (
        np.corrcoef(returns, merit)[0, 1]
        < 0.4
        < 0.75
        < np.corrcoef(without_effect_of_the_start(returns, episodes), merit)[0, 1]
    )
    assert np.corrcoef(without_effect_of_the_start(merit, episodes), merit)[0, 1] > 0.98
