"""`fine_tune`: a trained Stable-Baselines3 model, improved in place."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from sa_control.app.result import Result
from sa_control.app.tuner import tune
from sa_control.core.common.errors import UsageError
from sa_control.core.policies.controllers.stable_baselines import model_controller, write_back
from sa_control.core.settings.keywords import shows_keywords
from sa_control.core.settings.settings import Settings


@shows_keywords(Settings, without=("policy", "policy_kwargs", "init", "action_mask"))
def fine_tune(
    model: Any, env: Any, *, vec_normalize: Any = None, parameters: str | Iterable[str] | None = None, **settings: Any
) -> Result:
    """Tune the deterministic policy of a Stable-Baselines3 model, and write the result into the model.

    Args:
        model: a PPO, A2C, SAC, TD3, DDPG or DQN, or a MaskablePPO, which keeps to its masks. If nothing
            better is found, it stays as it is.
        env: as for `tune`: the environment itself, without `VecNormalize`.
        vec_normalize: the `VecNormalize` whose statistics the model expects; by default the model's own, if it has
            one. They are not changed.
        parameters: patterns of the names in `model.policy` to tune. By default its last layer.

    Returns:
        A `Result`, whose `start_return` is the model's score before.

    Raises:
        UsageError: if `model` is no such model, or for a mistake in a setting.
        EpisodeError: if an episode fails. The model is then unchanged.

    Example:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", "CartPole-v1", seed=0)
        >>> result = sa.fine_tune(model, "CartPole-v1", seed=0, max_steps=3000)
        >>> result.mean_return >= result.start_return
        True
    """
    if "policy" in settings:
        raise UsageError("fine_tune takes its policy from the model. Leave policy out.")
    if vec_normalize is None and hasattr(model, "get_vec_normalize_env"):
        vec_normalize = model.get_vec_normalize_env()
    result = tune(env, policy=model_controller(model, vec_normalize, parameters), **settings)
    write_back(model, result.parameters)
    return result
