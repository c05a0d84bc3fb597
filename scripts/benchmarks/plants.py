"""The plants that PID tuning is measured on, and each one's true cost and best gains."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable
from functools import cache
from statistics import fmean
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import records
from scipy import optimize

import sa_control as sa
import sa_envs  # noqa: F401  (registers the SA/ ids)
from sa_control.control.controllers.pid import Loop, pid

SCORING_SEEDS = range(2**40, 2**40 + 10)
NOISY = {"sensor_noise": 0.01, "move_cost": 0.1, "limit": 2.0, "dt": 0.5, "duration": 150, "load": -0.4}


class VaryingGain(gym.Wrapper[Any, Any, Any, Any]):
    """The plant's gain is drawn for each episode, within ±30%."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self.unwrapped.gain = 2.0 * np.random.default_rng(seed).uniform(0.7, 1.3)
        return super().reset(seed=seed, options=options)


class Problem(NamedTuple):
    make: Callable[[], Any]
    sign: float = 1.0  # which the peers are told, and we are not
    loops: int = 1


PLANTS = {
    "SA/Process-v0": Problem(lambda: gym.make("SA/Process-v0")),
    "long dead time": Problem(lambda: gym.make("SA/Process-v0", dead_time=8.0)),
    "integrating": Problem(lambda: gym.make("SA/Plant-v0", num=[0.2], den=[2, 1, 0], dead_time=1, **NOISY)),
    "reverse-acting": Problem(lambda: gym.wrappers.TransformAction(gym.make("SA/Process-v0"), np.negative, None), -1.0),
    "coupled loops": Problem(
        lambda: gym.make(
            "SA/Plant-v0",
            num=[[[2], [0.8]], [[0.6], [1.5]]],
            den=[[[10, 1], [12, 1]], [[8, 1], [6, 1]]],
            dead_time=[[2, 3], [3, 1]],
            set_point_time=[0, 35],
            **NOISY,
        ),
        loops=2,
    ),
    "varying gain": Problem(lambda: VaryingGain(gym.make("SA/Process-v0"))),
}


@cache
def _env(name: str) -> Any:
    return PLANTS[name].make()


def episode_cost(name: str, gains: Any, seed: int, sign: float | None = None) -> float:
    """`gains` holds every loop's kp, then every ki, then every kd."""
    env, problem = _env(name), PLANTS[name]
    dt, limit = env.unwrapped.dt, float(env.action_space.high[0])
    loops = [Loop(index, sign or problem.sign, dt, dt, -limit, limit) for index in range(problem.loops)]
    laws = [pid(*own, loop) for own, loop in zip(np.reshape(gains, (3, -1)).T.tolist(), loops, strict=True)]
    (observation, _), cost, over = env.reset(seed=seed), 0.0, False
    while not over:
        entries = observation.tolist()
        observation, reward, _, over, _ = env.step([law(entries) for law in laws])
        cost -= reward
    return cost


@cache
def true_cost(name: str, gains: tuple[float, ...], sign: float | None = None) -> float:
    return fmean(episode_cost(name, gains, seed, sign) for seed in SCORING_SEEDS)


def cost_of(name: str, policy: sa.Policy) -> float:
    """With the sign that the policy has found."""
    from sa_control.core.policies.policy import parts_of

    return true_cost(name, tuple(policy.theta), parts_of(policy).parameterisation.loops[0].error_sign)


@cache
def best_gains(name: str) -> tuple[float, ...]:
    """A 7×7×7 grid over four decades, polished by Nelder–Mead on the scoring seeds. It is kept with the results."""
    path = records.RESULTS / "best_gains.csv"
    for row in records.read(path):
        if row["plant"] == name:
            return tuple(json.loads(row["gains"]))
    loops = PLANTS[name].loops
    grid = (np.repeat(each, loops) for each in itertools.product(np.geomspace(0.003, 30, 7), repeat=3))
    point = np.log(min(grid, key=lambda gains: episode_cost(name, gains, SCORING_SEEDS[0])))
    for size in (1.0, 0.3):
        options = {
            "initial_simplex": point + np.vstack([0 * point, size * np.eye(len(point))]),
            "xatol": 0.02,
            "fatol": 0.002,
        }
        point = optimize.minimize(
            lambda z: true_cost(name, tuple(np.exp(z))), point, method="Nelder-Mead", options=options
        ).x
    records.append(path, {"plant": name, "gains": json.dumps(np.exp(point).round(4).tolist())})
    return best_gains.__wrapped__(name)


def start_gains(name: str, seed: int) -> Any:
    """Each gain ten times too low or too high: the corners in turn, and at random for several loops."""
    best = np.array(best_gains(name))
    corners = list(itertools.product((-1, 1), repeat=len(best)))
    return best * 10.0 ** np.array(corners[seed * (1 if len(best) == 3 else 11) % len(corners)])


def as_kwargs(gains: Any) -> dict[str, Any]:
    return dict(zip(("kp", "ki", "kd"), np.squeeze(np.reshape(gains, (3, -1))).tolist(), strict=True))
