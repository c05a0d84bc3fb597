"""The papers' test functions. An episode is one step: the action is θ and the reward is −(f(θ) + noise)."""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sa_envs.checks import one_each, require_non_negative, warn_of_rendering

Array = NDArray[np.float64]
_USUAL_DIM = 10  # as in the papers


class NoisyFunction(gym.Env[Array, Array]):
    """A step measures a test function at the action. The noise is [xᵀ, 1]·z with z ~ N(0, σ²I)."""

    metadata = {"render_modes": [], "policy": "constant"}
    iterate_bounds = (-2.048, 2.047)  # the papers clip iterates to this, and not probes
    dim: int
    sigma: float
    x0: Array
    _usual_start = 1.0  # in each coordinate, as in the papers

    def __init__(
        self, dim: int | None = None, sigma: float = 0.001, x0: ArrayLike | None = None, render_mode: str | None = None
    ) -> None:
        """`dim` is 10, unless `x0` has another length."""
        if dim is None:
            dim = int(np.size(x0)) if x0 is not None and np.ndim(x0) else _USUAL_DIM
        if not isinstance(dim, Integral) or not 1 <= dim <= 10**6:
            raise ValueError(f"dim must be a whole number from 1 to 1,000,000, not {dim!r}.")
        require_non_negative(sigma=sigma)
        warn_of_rendering(render_mode)
        self.dim, self.sigma = int(dim), sigma
        self.observation_space = gym.spaces.Box(-1.0, 1.0, (1,), np.float64)
        self.action_space = gym.spaces.Box(-np.inf, np.inf, (self.dim,), np.float64)
        if x0 is not None and np.shape(x0) not in ((), (self.dim,)):
            raise ValueError(f"x0 has shape {np.shape(x0)}, but dim is {self.dim}.")
        self.x0 = one_each("x0", self._usual_start if x0 is None else x0, self.dim)

    @property
    def x_star(self) -> Array:
        """Return the minimum."""
        return np.zeros(self.dim)

    def value(self, x: ArrayLike) -> Any:
        """Return f without noise, of one point or of each row."""
        raise NotImplementedError

    def gradient(self, x: ArrayLike) -> Array:
        """Return that of f, and so of minus the return, at one point or at each row."""
        raise NotImplementedError

    def hessian(self, x: ArrayLike) -> Array:
        """Return that of f, likewise."""
        raise NotImplementedError

    def measure(self, x: ArrayLike) -> Any:
        """Return f with fresh noise, of one point or of each row."""
        x = self._points(x)
        z = self.np_random.standard_normal((*x.shape[:-1], self.dim + 1))
        return self.value(x) + self.sigma * ((x * z[..., :-1]).sum(axis=-1) + z[..., -1])

    def nmse(self, x: ArrayLike) -> Any:
        """Return the squared distance to the minimum as a share of the start's, or NaN if the start is the minimum."""
        errors = np.sum((self._points(x) - self.x_star) ** 2, axis=-1) / (
            np.sum((self.x0 - self.x_star) ** 2) or np.nan
        )
        return errors if errors.ndim else float(errors)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        return np.zeros(1), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        return np.zeros(1), -float(self.measure(action)), True, False, {}

    def _points(self, x: ArrayLike) -> Array:
        points = np.asarray(x, dtype=float)
        if points.shape[-1:] != (self.dim,):
            raise ValueError(f"A point has {self.dim} coordinates here, but this has shape {points.shape}.")
        return points

    def _times_a(self, x: ArrayLike) -> Array:
        """Return Ax, for the upper triangular A whose entries are 1/N."""
        return self._points(x)[..., ::-1].cumsum(axis=-1)[..., ::-1] / self.dim


class Quadratic(NoisyFunction):
    """The function is xᵀAx + Σx_i."""

    @property
    def x_star(self) -> Array:
        return np.full(self.dim, -self.dim / (self.dim + 1))

    def value(self, x: ArrayLike) -> Any:
        return (np.asarray(x) * (self._times_a(x) + 1)).sum(axis=-1)

    def gradient(self, x: ArrayLike) -> Array:
        x = self._points(x)
        return (x + x.sum(axis=-1, keepdims=True)) / self.dim + 1

    def hessian(self, x: ArrayLike) -> Array:
        return np.ones_like(self._points(x))[..., None] * (np.eye(self.dim) + 1) / self.dim


class FourthOrder(NoisyFunction):
    """The function is Σ(z² + 0.1z³ + 0.01z⁴) for z = Ax."""

    def value(self, x: ArrayLike) -> Any:
        z = self._times_a(x)
        return (z * z * (1 + z * (0.1 + 0.01 * z))).sum(axis=-1)

    def gradient(self, x: ArrayLike) -> Array:
        z = self._times_a(x)
        return (z * (2 + z * (0.3 + 0.04 * z))).cumsum(axis=-1) / self.dim

    def hessian(self, x: ArrayLike) -> Array:
        z = self._times_a(x)
        sums = (2 + z * (0.6 + 0.12 * z)).cumsum(axis=-1) / self.dim**2
        return sums[..., np.minimum.outer(np.arange(self.dim), np.arange(self.dim))]


class Rastrigin(NoisyFunction):
    """The function is Σ(x_i² − 10·cos 2πx_i) + 10N + 1, which has many local minima."""

    _usual_start = 2.0

    def value(self, x: ArrayLike) -> Any:
        x = self._points(x)
        return (x**2 - 10 * np.cos(2 * math.pi * x)).sum(axis=-1) + 10 * self.dim + 1

    def gradient(self, x: ArrayLike) -> Array:
        x = self._points(x)
        return 2 * x + 20 * math.pi * np.sin(2 * math.pi * x)

    def hessian(self, x: ArrayLike) -> Array:
        return (2 + 40 * math.pi**2 * np.cos(2 * math.pi * self._points(x)))[..., None] * np.eye(self.dim)
