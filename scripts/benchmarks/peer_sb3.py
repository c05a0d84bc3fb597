"""Stable-Baselines3's PPO and SAC with their default settings, on one core."""

from __future__ import annotations

from typing import Any

from harness import Referee

TIME_LIMIT = 180.0  # seconds of one core for each run
SAC_SCORING_START = 1_000  # steps; scoring before it has begun to learn would only cost time


def _learn(algorithm: Any, referee: Referee, seed: int, first_scoring: int) -> None:
    import torch
    from stable_baselines3.common.callbacks import BaseCallback

    torch.set_num_threads(1)
    model = algorithm("MlpPolicy", referee.make_env(), seed=seed, device="cpu")
    referee.restart_clock()

    def act(observation: Any) -> Any:
        return model.predict(observation, deterministic=True)[0]

    class Ask(BaseCallback):
        over = False

        def _on_rollout_start(self) -> None:
            self.over = referee.seconds > TIME_LIMIT or (
                referee.steps >= first_scoring and referee.finished(lambda: act)
            )

        def _on_step(self) -> bool:
            return not self.over

    model.learn(2 * referee.task.cap, callback=Ask())


def run_ppo(referee: Referee, seed: int) -> None:
    """Train PPO until the referee or the time limit ends the run."""
    from stable_baselines3 import PPO

    _learn(PPO, referee, seed, first_scoring=1)


def run_sac(referee: Referee, seed: int) -> None:
    """Train SAC until the referee or the time limit ends the run."""
    from stable_baselines3 import SAC

    _learn(SAC, referee, seed, SAC_SCORING_START)
