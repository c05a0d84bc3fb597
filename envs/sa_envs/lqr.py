"""A linear plant with a quadratic cost, whose best gain is known."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sa_envs.checks import matrix, require_non_negative, warn_of_rendering

Array = NDArray[np.float64]

# Two lightly damped masses joined by a spring, sampled every 0.2 s; each has a force, which also pushes the other.
_A = [[0.96, 0.19, 0.02, 0.0], [-0.38, 0.92, 0.19, 0.02], [0.02, 0.0, 0.98, 0.19], [0.19, 0.02, -0.19, 0.94]]
_B = [[0.02, 0.0], [0.2, 0.05], [0.0, 0.02], [0.05, 0.2]]


class LQR(gym.Env[Array, Array]):
    """x' = Ax + Bu + w from x ~ N(0, I). The observation is x + v, and the reward −(xᵀQx + uᵀRu)."""

    metadata = {"render_modes": [], "policy": "state-feedback"}

    def __init__(
        self,
        A: ArrayLike = _A,
        B: ArrayLike = _B,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        process_noise: float = 0.1,
        sensor_noise: float = 0.01,
        render_mode: str | None = None,
    ) -> None:
        warn_of_rendering(render_mode)
        require_non_negative(process_noise=process_noise, sensor_noise=sensor_noise)
        states = len(matrix("A", A))
        self.A, self.B = matrix("A", A, states, states), matrix("B", B, states)
        inputs = self.B.shape[1]
        self.Q = matrix("Q", np.eye(states) if Q is None else Q, states, states)
        self.R = matrix("R", np.eye(inputs) if R is None else R, inputs, inputs)
        self.process_noise, self.sensor_noise = process_noise, sensor_noise
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (states,), np.float64)
        self.action_space = gym.spaces.Box(-np.inf, np.inf, (inputs,), np.float64)
        self._state = np.zeros(states)

    @property
    def optimal_gain(self) -> Array:
        """Return K of u = −Kx, from the discrete algebraic Riccati equation."""
        from scipy.linalg import solve_discrete_are

        cost_to_go = solve_discrete_are(self.A, self.B, self.Q, self.R)
        return np.linalg.solve(self.R + self.B.T @ cost_to_go @ self.B, self.B.T @ cost_to_go @ self.A)

    def expected_cost(self, gain: ArrayLike, steps: int = 100) -> float:
        """Return the exact expected cost of an episode under u = −K·observation."""
        gain = matrix("The gain", gain, *self.B.T.shape)
        closed, identity = self.A - self.B @ gain, np.eye(len(self.A))
        effort, push = gain.T @ self.R @ gain, self.B @ gain
        covariance, cost = identity, 0.0
        for _ in range(steps):
            cost += np.trace((self.Q + effort) @ covariance) + self.sensor_noise**2 * np.trace(effort)
            covariance = closed @ covariance @ closed.T + self.process_noise**2 * identity
            covariance += self.sensor_noise**2 * push @ push.T
        return float(cost)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self._noise(1.0)
        return self._state + self._noise(self.sensor_noise), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        x, u = self._state, np.asarray(action, dtype=float)
        cost = float(x @ self.Q @ x + u @ self.R @ u)
        self._state = self.A @ x + self.B @ u + self._noise(self.process_noise)
        return self._state + self._noise(self.sensor_noise), -cost, False, False, {}

    def _noise(self, size: float) -> Array:
        return size * self.np_random.standard_normal(len(self.A))
