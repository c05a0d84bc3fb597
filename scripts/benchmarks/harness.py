"""The control benchmark's tasks, and the referee that counts steps and scores every method alike."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

SCORING_SEED = 2**40  # above any seed that a method draws
GROWTH = 1.15


@dataclass(frozen=True)
class Task:
    env_id: str
    target: float
    cap: int
    scoring_episodes: int
    policy: str = "linear"
    held_out: bool = False  # only published: no default was chosen on it


TASKS = {
    task.env_id: task
    for task in (
        Task("CartPole-v1", 475, 100_000, 100),
        Task("InvertedPendulum-v5", 950, 100_000, 20),
        Task("MountainCarContinuous-v0", 90, 200_000, 100),
        Task("Acrobot-v1", -100, 200_000, 100),
        Task("MountainCar-v0", -110, 500_000, 100),
        Task("Pendulum-v1", -250, 1_000_000, 100, "mlp:16"),
        Task("LunarLander-v3", 200, 600_000, 20),
        Task("Swimmer-v5", 325, 600_000, 20),
        Task("Hopper-v5", 3000, 1_000_000, 20),
        Task("HalfCheetah-v5", 3430, 1_500_000, 20),
        Task("InvertedDoublePendulum-v5", 9100, 300_000, 20),
        Task("Reacher-v5", -6, 400_000, 20, "mlp:16"),
        Task("LunarLanderContinuous-v3", 200, 600_000, 20),
        Task("Walker2d-v5", 2000, 1_000_000, 20, held_out=True),
        Task("Pusher-v5", -40, 400_000, 20, held_out=True),
        Task("FrozenLake-v1", 0.7, 200_000, 100, held_out=True),
    )
}


class Counted(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], referee: Referee) -> None:
        super().__init__(env)
        self.referee = referee

    def step(self, action: Any) -> Any:
        self.referee.steps += 1
        outcome = self.env.step(action)
        return outcome if self.referee.keeps_info else (*outcome[:4], {})


class Referee:
    """One run of one method on one task."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.steps = 0
        self.solved = False
        self.keeps_info = True
        self.curve: list[tuple[int, float]] = []
        self._scoring_env = gym.make(task.env_id)
        self._next_scoring = 1.0
        self._started = time.process_time()
        self._scoring_seconds = 0.0

    @property
    def seconds(self) -> float:
        """The method's own processor time, without ours."""
        return time.process_time() - self._started - self._scoring_seconds

    def restart_clock(self) -> None:
        """Leave out a library's imports and set-up."""
        self._started, self._scoring_seconds = time.process_time(), 0.0

    def make_env(self) -> gym.Env[Any, Any]:
        return Counted(gym.make(self.task.env_id), self)

    def finished(self, policy: Callable[[], Callable[[Any], Any]]) -> bool:
        """Call after each update, with a way to get the policy that the method would hand over."""
        if self.steps > self.task.cap:
            return True
        if self.steps >= self._next_scoring:
            started = time.process_time()
            self._next_scoring = self.steps * GROWTH
            score = self._score(policy())
            self.curve.append((self.steps, float(f"{score:.4g}")))
            self.solved = score >= self.task.target
            self._scoring_seconds += time.process_time() - started
        return self.solved

    def _score(self, act: Callable[[Any], Any]) -> float:
        returns: list[float] = []
        for episode in range(self.task.scoring_episodes):
            observation, _ = self._scoring_env.reset(seed=SCORING_SEED + episode)
            total, over = 0.0, False
            while not over:
                observation, reward, terminated, truncated, _ = self._scoring_env.step(act(observation))
                total += float(reward)
                over = terminated or truncated
            returns.append(total)
            if len(returns) >= 5:
                error = np.std(returns, ddof=1) / math.sqrt(len(returns))
                if np.mean(returns) + 3 * error < self.task.target:
                    break
        return float(np.mean(returns))
