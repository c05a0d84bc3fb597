"""Environments and helpers that several test files share. Subprocesses import it as `support:Faulty-v0`."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sa_control.app.tuner import run_of
from sa_control.core.optim.papers.methods import METHODS
from sa_control.core.policies.policy import parts_of

ROOT = Path(__file__).parents[1]
VALUE_METHODS = [name for name in METHODS if not name.endswith("sg")]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT / "tests")}
COMMAND = [sys.executable, "-m", "sa_control"]


def command(*words, variables=None):
    return subprocess.run(
        [*COMMAND, *map(str, words)], capture_output=True, text=True, env=ENVIRONMENT | (variables or {}), timeout=120
    )


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def assert_same_run(first, second):
    assert first.history.equals(second.history)
    assert np.array_equal(first.theta, second.theta)
    assert np.array_equal(*(parts_of(each.policy).candidate.normaliser or [] for each in (first, second)))
    assert (first.steps, first.mean_return) == (second.steps, second.mean_return)


class Drift(gym.Env):
    """Keep a drifting point at 0. With `fault`, it misbehaves in the episodes whose seed is a multiple of `every`."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(-1, 1, (1,), np.float32)

    def __init__(self, fault=None, every=5, only_while=None, log=None, pause=0.0):
        self.fault, self.every, self.only_while, self.log, self.pause = fault, every, only_while, log, pause
        self._note("open")

    def _note(self, event):
        if self.log:
            with open(self.log, "a") as file:
                file.write(f"{event} {os.getpid()}\n")

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.normal(size=2)
        tuning = seed is not None and seed < 2**29  # the probes' seeds
        self.broken = tuning and seed % self.every == 0 and (not self.only_while or os.path.exists(self.only_while))
        return self.state.copy(), {}

    def step(self, action):
        time.sleep(self.pause) if self.pause else None
        self.state = self.state + [0.2 * self.state[1], 0.5 * action[0]] + 0.05 * self.np_random.normal(size=2)
        observation, reward = self.state.copy(), -float(self.state @ self.state)
        fault = self.fault if self.broken else None
        if fault == "raise":
            raise RuntimeError("the [red]solver[/red] gave up")
        if fault == "die once":
            Path(self.only_while).unlink(missing_ok=True)
        if fault in ("die", "die once"):
            os._exit(7)
        while fault == "hang":
            time.sleep(0.01)
        observation[0] = np.nan if fault == "observation" else observation[0]
        return observation, np.inf if fault == "reward" else reward, False, False, {}

    def close(self):
        self._note("close")


if "Drift-v0" not in gym.registry:
    gym.register("Drift-v0", "support:Drift", max_episode_steps=20)


class Counting(gym.Env):
    """Steers a point for 4 to 8 steps. It writes R for each reset and s for each step to `log`, in any process.

    With `fault`, the episodes of one seed in seven fail: in "reset", in "step", or by a "reward" that is not finite.
    """

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, gain=1.0, fault=None, log="counts"):
        self.gain, self.fault, self.log = gain, fault, log

    def _count(self, letter):
        with open(self.log, "a") as file:
            file.write(letter)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._count("R")
        self.x, self.left = self.np_random.uniform(-1, 1, 1), int(self.np_random.integers(4, 9))
        self.broken = self.fault if seed is not None and seed % 7 == 0 else None
        if self.broken == "reset":
            raise RuntimeError("no start for this seed")
        return self.x.copy(), {}

    def step(self, action):
        self._count("s")
        if self.broken == "step":
            raise RuntimeError("the solver gave up")
        self.x, self.left = self.x + 0.3 * self.gain * action + 0.02 * self.np_random.normal(), self.left - 1
        reward = -np.inf if self.broken == "reward" else -float(self.x @ self.x)
        return self.x.copy(), reward, False, self.left == 0, {"effort": abs(action[0])}


if "Counting-v0" not in gym.registry:
    gym.register("Counting-v0", "support:Counting", max_episode_steps=8, disable_env_checker=True)


def counted(log="counts"):
    """The resets and steps that `Counting` has seen since the last call."""
    letters = Path(log).read_text() if Path(log).exists() else ""
    Path(log).unlink(missing_ok=True)
    return letters.count("R"), letters.count("s")


class Tensor:
    """Gives up its numbers only as a tensor on a GPU does."""

    def __init__(self, values):
        self.detach = self.cpu = lambda: self
        self.numpy = lambda: values


class AnySpaces(gym.Env):
    """Refuses any action outside its space."""

    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        self.left = 3
        return self.observation_space.sample(), {}

    def step(self, action):
        assert_inside(action, self.action_space)
        self.left -= 1
        reward = float(np.tanh(np.sum(numbers_in(action))))
        return self.observation_space.sample(), reward, self.left == 0, False, {}


def numbers_in(value):
    if isinstance(value, dict):
        value = tuple(value[key] for key in sorted(value))
    if isinstance(value, tuple):
        return np.concatenate([numbers_in(each) for each in value])
    return np.ravel(value).astype(float)


def assert_inside(action, space):
    assert space.contains(action)
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key in space.spaces if isinstance(space, spaces.Dict) else range(len(space)):
            assert_inside(action[key], space[key])
    else:
        assert action.dtype == space.dtype


def quadratic(size, seed=0):
    """(f, Hessian, minimiser), with coupled coordinates."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    hessian, best = rotation @ np.diag(np.linspace(1, 6, size)) @ rotation.T, rng.uniform(-2, 2, size)
    return lambda x: 0.5 * (x - best) @ hessian @ (x - best), hessian, best


def drive(optimizer, f, rounds):
    for _ in range(rounds):
        optimizer.tell([f(point) for point in optimizer.ask().points])
    return optimizer


class Point(gym.Env):
    """Steer a point to `goal` in 20 steps. Doing nothing scores about −14, and a tuned policy about −0.5."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(-1, 1, (2,), np.float64)

    def __init__(self, goal=(0.0, 0.0)):
        self.goal = np.array(goal)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t = self.np_random.uniform(-1, 1, 2) + (options or {}).get("shift", 0), 0
        return self.observe(), {}

    def observe(self):
        return self.x.copy()

    def reward(self):
        return -float((self.x - self.goal) @ (self.x - self.goal))

    def step(self, action):
        self.x, self.t = self.x + 0.2 * np.asarray(action), self.t + 1
        return self.observe(), self.reward(), False, self.t >= 20, {}


if "Point-v0" not in gym.registry:
    gym.register("Point-v0", "support:Point", max_episode_steps=20)

LAGS = {"num": [2], "den": [30, 13, 1], "dead_time": 2, "dt": 0.5, "duration": 50}  # for SA/Plant-v0


def played(policy, env, seed=0):
    """One episode's return and last info, in plain Gymnasium."""
    policy.reset()
    (observation, _), total, over = env.reset(seed=seed), 0.0, False
    while not over:
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        total, over = total + reward, terminated or truncated
    return total, info


def bench_of(tuner):
    """The search, the calibration and the best policy of a run in a simulator."""
    return run_of(tuner).referee.bench


@contextlib.contextmanager
def brief_rounds():
    """Short fits and searches in a network's model, where only the course of a run is tested."""
    import pytest

    from sa_control.models import network_search
    from sa_control.models.neural import model

    with pytest.MonkeyPatch.context() as patch:
        for name in ("_WIDE", "_NARROW"):
            patch.setattr(network_search, name, getattr(network_search, name)._replace(batches=3))
        for name in ("_FEWEST_UPDATES", "_MOST_UPDATES"):
            patch.setattr(model, name, 20)
        yield
