"""Your own environment and your own controller: cruise control on a hill."""

import gymnasium as gym
import numpy as np

import sa_control as sa


class Car(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)  # speed error, m/s
    action_space = gym.spaces.Box(-4000, 4000, (1,), np.float64)  # force, N

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)  # all randomness comes from self.np_random
        self.error, self.hill = self.np_random.uniform(-2, 2), self.np_random.uniform(-1000, 1000)
        return np.array([self.error]), {}

    def step(self, action):
        self.error -= 0.5 * (action[0] - self.hill) / 1200
        cost = self.error**2 + ((action[0] - self.hill) / 1000) ** 2
        return np.array([self.error + 0.05 * self.np_random.normal()]), -cost, False, False, {}


def cruise(kp, ki):  # called once per episode, so the integral starts at zero
    integral = 0.0

    def law(observation):
        nonlocal integral
        integral += 0.5 * observation[0]
        return [kp * observation[0] + ki * integral]

    return law


gym.register("Car-v0", Car, max_episode_steps=60)
controller = sa.Controller(cruise, kp=sa.Parameter(100.0, log=True), ki=sa.Parameter(5.0, low=0, high=2000))

if __name__ == "__main__":
    result = sa.tune("Car-v0", policy=controller, seed=0)
    print(result.parameters, f"return {result.mean_return:.1f}")
    result.policy.save("cruise.json")
    print(sa.load_policy("cruise.json", controller=controller)(np.array([1.0])))
