"""Scoring a saved or live policy."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from statistics import fmean
from typing import Any, NamedTuple

from sa_control.common.arrays import standard_error
from sa_control.common.errors import UsageError
from sa_control.common.fields import count, keywords, parsed, whole
from sa_control.common.files import PathLike
from sa_control.common.seeds import Purpose, Stream
from sa_control.policies.controller import Controller
from sa_control.policies.policy import Policy, check_fit, load_policy, policy_file
from sa_control.rollout.dispatch import Dispatcher
from sa_control.rollout.environments import EnvSource
from sa_control.tuning.measuring import Candidate, Meter
from sa_control.tuning.task import spaces_of, whole_episode


class Evaluation(NamedTuple):
    mean_return: float
    standard_error: float
    episodes: int
    steps: int
    returns: list[float]


class Stage:
    """A policy with the environment that its file names, or the one given instead."""

    def __init__(
        self,
        policy: Policy | PathLike,
        env: Any = None,
        env_kwargs: Any = None,
        max_episode_steps: int | None = None,
        controller: Controller | None = None,
    ) -> None:
        if isinstance(policy, Policy) and controller is not None:
            raise UsageError("This policy already has its controller. Leave the controller out.")
        self._name = "policy" if isinstance(policy, Policy) else policy_file(policy)
        self.policy = policy if isinstance(policy, Policy) else load_policy(policy, controller)
        origin = self.policy._origin
        if env is None and "env" not in origin:
            raise UsageError(f"{self._name}: its environment was made in code, so give it again with env (--env).")
        if env is not None and env != origin.get("env", env):
            origin = {}  # another environment has other arguments
        stored = origin.get("env_kwargs", {}) if env is None or isinstance(env, str) else {}
        kwargs = {**stored, **parsed("env_kwargs", env_kwargs or {}, keywords)}
        self._limit = origin.get("max_episode_steps")
        if max_episode_steps is not None:
            self._limit = parsed("max_episode_steps", max_episode_steps, count)
        self.source = EnvSource(origin["env"] if env is None else env, kwargs, self._limit)

    @contextlib.contextmanager
    def open(self, **more: Any) -> Iterator[tuple[Any, int]]:
        """The environment, and the length of a whole episode."""
        env, model = self.source.make(**more), self.policy._model
        try:
            check_fit(self.policy, spaces_of(env, raw_observations=not model.batched), self._name)
            yield env, whole_episode(env, self._limit, model.batched)[0]
        finally:
            if not self.source.is_instance:
                env.close()

    def score(self, episodes: int, seed: int) -> Evaluation:
        seeds = evaluation_seeds(episodes, seed)
        with self.open() as (env, horizon):
            borrowed = EnvSource(env, None, None)
            meter = Meter(Dispatcher(borrowed, self.policy._model, env), horizon, 1, None, "nothing")
            returns = meter.returns("the evaluation", Candidate(self.policy.theta, self.policy._normaliser), seeds)
        return Evaluation(fmean(returns), standard_error(returns), len(returns), meter.steps, returns)


def evaluation_seeds(episodes: int, seed: int) -> list[int]:
    stream = Stream(parsed("seed", seed, whole(0)), Purpose.EVALUATION)
    return stream.seeds(0, parsed("episodes", episodes, whole(1, 10**7)))


def evaluate(
    policy: Policy | PathLike,
    env: Any = None,
    *,
    episodes: int = 20,
    seed: int = 0,
    env_kwargs: dict[str, Any] | None = None,
    max_episode_steps: int | None = None,
    controller: Controller | None = None,
) -> Evaluation:
    """The mean return of a policy, a policy file or a run folder, on seeds that no run tunes on."""
    return Stage(policy, env, env_kwargs, max_episode_steps, controller).score(episodes, seed)
