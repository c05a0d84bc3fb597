"""Stable-Baselines3's PPO and SAC with their defaults, and sb3-contrib's ARS with rl-baselines3-zoo's settings.

They step their environments themselves, so they cannot run in the study. They are scored by its rule.
"""

from __future__ import annotations

import argparse
import contextlib
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import records
import torch
from policy_results import TASKS, measure
from sb3_contrib import ARS
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sa_control.app.study.trial import CLEARLY_SHORT, GROWTH_BETWEEN_LOOKS

SCORING_SEED = 2**40  # above any seed that a method draws
TIME_LIMIT = 180.0  # seconds of one core for each run of PPO or SAC
SAC_FIRST_LOOK = 1_000  # steps; scoring before it has begun to learn would only cost time


class Zoo(NamedTuple):
    hidden: bool
    learning_rate: float
    delta: float
    directions: int
    top: int
    normalise: bool
    alive_offset: float = 0.0


DEFAULT = Zoo(False, 0.02, 0.02, 2, 2, False)  # for a task that the zoo does not list
ZOO = {
    "CartPole-v1": Zoo(False, 0.02, 0.05, 2, 2, False),
    "MountainCarContinuous-v0": Zoo(True, 0.018, 0.2, 4, 1, True),
    "Acrobot-v1": Zoo(True, 0.018, 0.1, 4, 1, True),
    "Pendulum-v1": Zoo(True, 0.018, 0.1, 4, 1, True),
    "MountainCar-v0": Zoo(True, 0.018, 0.1, 8, 1, True),
    "LunarLander-v3": Zoo(True, 0.018, 0.1, 6, 1, True),
    "Swimmer-v5": Zoo(False, 0.02, 0.01, 1, 1, False),
    "Hopper-v5": Zoo(False, 0.01, 0.025, 8, 4, True, -1.0),
    "HalfCheetah-v5": Zoo(False, 0.02, 0.03, 32, 4, True),
    "Walker2d-v5": Zoo(False, 0.03, 0.025, 40, 30, True, -1.0),
    "LunarLanderContinuous-v3": Zoo(True, 0.018, 0.1, 4, 1, True),
}


def _hurry(model: Any, env: Any) -> None:
    """Steps do not depend on speed, so skip what ARS never reads, and give a linear Box policy a numpy forward pass."""
    model.policy.set_training_mode = lambda mode: None
    if statistics := getattr(env, "obs_rms", None):
        env._update_reward = lambda reward: None
        statistics.update = lambda batch: statistics.update_from_moments(batch[0], 0.0, 1)
    space = model.action_space
    if space.shape and len(list(model.policy.parameters())) == 1:

        class Quick(type(model.policy)):
            def load_from_vector(self, vector: Any) -> None:
                super().load_from_vector(vector)
                self.matrix = np.array(vector.numpy()).reshape(*space.shape, -1).T

            def predict(self, observation: Any, *_: Any, **__: Any) -> Any:
                return np.minimum(np.maximum(observation.astype(np.float32) @ self.matrix, space.low), space.high), None

        model.policy.__class__ = Quick
        model.policy.load_from_vector(model.weights)


def ars(env_id: str, seed: int, hurry: bool) -> Any:
    zoo = ZOO.get(env_id, DEFAULT)
    env: Any = DummyVecEnv([lambda: gym.make(env_id)])
    if zoo.normalise:
        env = VecNormalize(env, norm_obs=True, norm_reward=False)
    model = ARS(
        "MlpPolicy" if zoo.hidden else "LinearPolicy",
        env,
        n_delta=zoo.directions,
        n_top=zoo.top,
        learning_rate=zoo.learning_rate,
        delta_std=zoo.delta,
        zero_policy=not zoo.hidden,
        alive_bonus_offset=zoo.alive_offset,
        policy_kwargs={"net_arch": [16]} if zoo.hidden else None,
        seed=seed,
    )
    if hurry:
        _hurry(model, env)
    return model


def reaches_target(act: Callable[[Any], Any], env: gym.Env[Any, Any], task: dict[str, Any]) -> bool:
    returns = np.zeros(task["score_episodes"])
    for episode in range(len(returns)):
        observation, over = env.reset(seed=SCORING_SEED + episode)[0], False
        while not over:
            observation, reward, terminated, truncated, _ = env.step(act(observation))
            returns[episode] += reward
            over = terminated or truncated
        played = returns[: episode + 1]
        if (
            len(played) >= 5
            and played.mean() + CLEARLY_SHORT * played.std(ddof=1) / len(played) ** 0.5 < task["target"]
        ):
            return False
    return bool(returns.mean() >= task["target"])


class Watch(BaseCallback):
    """Ends the learning at the target or at a limit. It raises, since ARS ignores a callback's request to stop."""

    def __init__(self, env_id: str, task: dict[str, Any], time_limit: float, first_look: int) -> None:
        super().__init__()
        self.env, self.task, self.time_limit = gym.make(env_id), task, time_limit
        self.next_look: float = first_look
        self.steps_to_target = math.nan
        self.started = time.process_time()

    @property
    def seconds(self) -> float:
        return time.process_time() - self.started

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        steps = self.model.num_timesteps
        if steps > self.task["max_steps"] or self.seconds > self.time_limit:
            raise StopIteration
        if steps >= self.next_look:
            self.next_look, began = steps * GROWTH_BETWEEN_LOOKS, time.process_time()
            is_reached = reaches_target(self.act, self.env, self.task)
            self.started += time.process_time() - began  # the scoring is not the method's time
            if is_reached:
                self.steps_to_target = steps
                raise StopIteration

    def act(self, observation: Any) -> Any:
        normaliser = self.model.get_vec_normalize_env()
        seen = normaliser.normalize_obs(observation) if normaliser else observation
        return self.model.predict(seen, deterministic=True)[0][()]  # a number, where the action is one


def one_run(algo: str, env_id: str, seed: int, hurry: bool = True, **changes: Any) -> dict[str, Any]:
    """Timings of ARS must turn `hurry` off. `changes` replace settings of the task."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    task = TASKS[env_id] | changes
    if algo == "sb3-ars":
        model, time_limit = ars(env_id, seed, hurry), math.inf
    else:
        model, time_limit = {"ppo": PPO, "sac": SAC}[algo]("MlpPolicy", env_id, seed=seed, device="cpu"), TIME_LIMIT
    watch = Watch(env_id, task, time_limit, SAC_FIRST_LOOK if algo == "sac" else 1)
    with contextlib.suppress(StopIteration):
        model.learn(2 * task["max_steps"], callback=watch, log_interval=10**9)
    row = {"algo": algo, "env": env_id, "seed": seed, "steps_to_target": watch.steps_to_target}
    return row | {"cpu_seconds": watch.seconds, "versions": records.library_versions("sb3-contrib")}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algo", choices=["sb3-ars", "ppo", "sac"])
    measure(one_run, parser, usual_seeds=3)
