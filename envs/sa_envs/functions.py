"""The papers' test functions. An episode is one step: the action is θ and the reward is −(f(θ) + noise)."""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sa_envs.checks import require_non_negative

Array = NDArray[np.float64]


class NoisyFunction(gym.Env[Array, Array]):
    """A step measures a test function at the action. The noise is [xᵀ, 1]·z with z ~ N(0, σ²I)."""

    metadata = {"render_modes": [], "policy": "constant"}
    iterate_bounds = (-2.048, 2.047)  # the papers clip iterates to this, and not probes
    dim: int
    sigma: float
    x0: Array
    x_star: Array

    def __init__(self, dim: int = 10, sigma: float = 0.001) -> None:
        if not isinstance(dim, Integral) or not 1 <= dim <= 10**6:
            raise ValueError(f"dim must be a whole number from 1 to 1,000,000, not {dim!r}.")
        require_non_negative(sigma=sigma)
        self.dim, self.sigma = int(dim), sigma
        self.observation_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float64)
        self.action_space = gym.spaces.Box(-np.inf, np.inf, (self.dim,), np.float64)
        self.x0, self.x_star = np.ones(self.dim), np.zeros(self.dim)

    def value(self, x: ArrayLike) -> Any:
        """Return f without noise, of one point or of each row."""
        raise NotImplementedError

    def measure(self, x: ArrayLike) -> Any:
        """Return f with fresh noise, of one point or of each row."""
        x = np.asarray(x, dtype=float)
        z = self.np_random.standard_normal((*x.shape[:-1], self.dim + 1))
        return self.value(x) + self.sigma * ((x * z[..., :-1]).sum(axis=-1) + z[..., -1])

    def nmse(self, x: ArrayLike) -> float:
        """Return the squared distance to the minimum, as a share of the start's."""
        return float(np.sum((np.asarray(x) - self.x_star) ** 2) / np.sum((self.x0 - self.x_star) ** 2))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        return np.zeros(1), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        return np.zeros(1), -float(self.measure(action)), True, False, {}

    def _times_a(self, x: ArrayLike) -> Array:
        """Return Ax, for the upper triangular A whose entries are 1/N."""
        return np.asarray(x, dtype=float)[..., ::-1].cumsum(axis=-1)[..., ::-1] / self.dim


class Quadratic(NoisyFunction):
    """The function is xᵀAx + Σx_i."""

    def __init__(self, dim: int = 10, sigma: float = 0.001) -> None:
        super().__init__(dim, sigma)
        self.x_star = np.full(dim, -dim / (dim + 1))

    def value(self, x: ArrayLike) -> Any:
        return (np.asarray(x) * (self._times_a(x) + 1)).sum(axis=-1)


class FourthOrder(NoisyFunction):
    """The function is Σ(z² + 0.1z³ + 0.01z⁴) for z = Ax."""

    def value(self, x: ArrayLike) -> Any:
        z = self._times_a(x)
        return (z * z * (1 + z * (0.1 + 0.01 * z))).sum(axis=-1)


class Rastrigin(NoisyFunction):
    """The function is Σ(x_i² − 10·cos 2πx_i) + 10N + 1, which has many local minima."""

    def __init__(self, dim: int = 10, sigma: float = 0.001) -> None:
        super().__init__(dim, sigma)
        self.x0 = np.full(dim, 2.0)

    def value(self, x: ArrayLike) -> Any:
        x = np.asarray(x, dtype=float)
        return (x**2 - 10 * np.cos(2 * math.pi * x)).sum(axis=-1) + 10 * self.dim + 1
