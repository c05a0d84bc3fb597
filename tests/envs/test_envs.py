import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.optimize import approx_fprime

from sa_envs.functions import FourthOrder, Quadratic, Rastrigin
from sa_envs.lqr import LQR
from sa_envs.process import Process


@pytest.mark.filterwarnings("ignore:.*Box")
@pytest.mark.parametrize("name", ["Quadratic", "FourthOrder", "Rastrigin", "LQR", "Process"])
def test_gymnasium_accepts_it(name):
    env = gym.make(f"SA/{name}-v0")
    check_env(env.unwrapped)
    assert env.spec.max_episode_steps


def test_functions_match_their_formulas():
    x, a = np.array([0.3, -1.2, 2.0]), np.triu(np.ones((3, 3))) / 3
    z = a @ x
    assert Quadratic(3).value(x) == pytest.approx(x @ a @ x + x.sum())
    assert FourthOrder(3).value(x) == pytest.approx(np.sum(z**2 + 0.1 * z**3 + 0.01 * z**4))
    assert Rastrigin(3).value(np.array([1.0, 0, 0.5])) == pytest.approx(1.25 - 10 + 31)
    for env in (Quadratic(3, 0.5), FourthOrder(3, 0.5), Rastrigin(3, 0.5)):
        assert approx_fprime(env.x_star, env.value) == pytest.approx(0, abs=1e-4)
        env.reset(seed=0)
        rewards = [env.step(x)[1] for _ in range(3000)]
        assert np.mean(rewards) == pytest.approx(-env.value(x), abs=0.1)
        assert np.std(rewards) == pytest.approx(0.5 * np.sqrt(x @ x + 1), rel=0.05)


def test_lqr_cost_and_gain():
    assert LQR(1, 1, 1, 1).optimal_gain[0, 0] == pytest.approx((np.sqrt(5) - 1) / 2)
    env, costs = LQR(), np.zeros(300)
    gain = env.optimal_gain
    for seed in range(300):
        observation, _ = env.reset(seed=seed)
        for _ in range(100):
            observation, reward, *_ = env.step(-gain @ observation)
            costs[seed] -= reward
    assert costs.mean() == pytest.approx(env.expected_cost(gain), abs=3 * costs.std() / np.sqrt(300))
    with pytest.raises(ValueError, match="B must be"):
        LQR(B=[[1.0]])


def test_the_process_has_its_step_response():
    env = Process(process_noise=0, sensor_noise=0)
    env.reset(seed=0)
    outputs = [env.step(np.array([5.0]))[0][1] for _ in range(60)]
    times = np.maximum(0, 0.5 * np.arange(1, 61) - 2)
    assert outputs == pytest.approx(2 * 2 * (1 - np.exp(-times / 10)))
