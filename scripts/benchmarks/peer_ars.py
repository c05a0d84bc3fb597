"""sb3-contrib's ARS, with the per-task settings of rl-baselines3-zoo."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from harness import Referee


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


def run_ars(referee: Referee, seed: int, hurry: bool = True) -> None:
    """Timings must turn `hurry` off."""
    import torch
    from sb3_contrib import ARS
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    torch.set_num_threads(1)
    zoo = ZOO.get(referee.task.env_id, DEFAULT)
    env: Any = DummyVecEnv([referee.make_env])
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
        referee.keeps_info = False

    def act(observation: Any) -> Any:
        seen = env.normalize_obs(observation) if zoo.normalise else observation
        return model.predict(seen, deterministic=True)[0][()]  # a number, where the action is one

    class Ask(BaseCallback):
        def _on_step(self) -> bool:
            return True

        def _on_rollout_start(self) -> None:
            # ARS ignores a callback's request to stop.
            if referee.finished(lambda: act):
                raise StopIteration

    try:
        model.learn(2 * referee.task.cap, callback=Ask(), log_interval=10**9)
    except StopIteration:
        env.close()
