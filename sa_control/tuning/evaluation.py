"""Scoring a saved or live policy."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from sa_control.common.arrays import standard_error
from sa_control.common.errors import TuningWarning, UsageError
from sa_control.common.fields import integer, label, parsed, switch
from sa_control.common.files import PathLike, reading
from sa_control.common.imports import importable
from sa_control.common.limits import MAX_EVALUATION_EPISODES
from sa_control.common.seeds import Purpose, Stream
from sa_control.margins.margins import Margins, warnings_about
from sa_control.policies.controllers.controller import Controller
from sa_control.policies.policy import Policy, load_policy, parts_of
from sa_control.policies.policy_file import policy_path
from sa_control.policies.spaces import check_fit
from sa_control.rollout.dispatch import Dispatcher
from sa_control.rollout.environments import plain_id, versioned_id
from sa_control.rollout.fingerprint import Fingerprint
from sa_control.rollout.runner import ReproducibilityCheck, RolloutRunner
from sa_control.rollout.specs import Spec
from sa_control.rollout.threads import one_thread
from sa_control.settings.config import environment_key
from sa_control.settings.settings import INHERITED, Settings
from sa_control.tuning.closing.result import spec_table
from sa_control.tuning.loop.budget import Budget, Limits
from sa_control.tuning.loop.goal import Goal, SpecRow, refuse_unknown_keys
from sa_control.tuning.pulsing import Pulser
from sa_control.tuning.setup.description import EnvDescription

if TYPE_CHECKING:
    import pandas as pd


class _Score(NamedTuple):
    """The five values that an `Evaluation` unpacks to."""

    mean_return: float
    standard_error: float
    episodes: int  # in each variant
    steps: int
    returns: list[float]


class Evaluation(_Score):
    """What `evaluate` returns. `margins`, `specs_met`, `specs` and `variant_returns` are as in a `Result`."""

    margins: Margins | None
    specs_met: bool | None
    variant_returns: dict[str, float]
    spec_rows: list[SpecRow]

    @property
    def specs(self) -> pd.DataFrame:
        """Return each spec's worst value, with the columns variant, spec, value and holds."""
        return spec_table(self.spec_rows)


class Evaluator:
    """A policy with the environment that its file names, or the one given instead."""

    def __init__(
        self, policy: Policy | PathLike, env: Any = None, controller: Controller | None = None, **given: Any
    ) -> None:
        if isinstance(policy, Policy) and controller is not None:
            raise UsageError("This policy already has its controller. Leave the controller out.")
        self._name = "policy" if isinstance(policy, Policy) else policy_path(policy)
        self.policy = policy if isinstance(policy, Policy) else load_policy(policy, controller)
        self._parameterisation, self._candidate, origin = parts_of(self.policy)
        if env is None and "env" not in origin:
            raise UsageError(f"{self._name}: its environment was made in code, so give it again with env (--env).")
        env = versioned_id(env, origin.get("env")) if isinstance(env, str) else env
        self._env = origin["env"] if env is None else env
        wanted = Settings.of(given)
        stored = self._applicable(origin, env, wanted)
        kwargs = {**(stored.env_kwargs or {}), **(wanted.env_kwargs or {})}
        self.settings = Settings.of({**stored.given(), **wanted.given(), "env_kwargs": kwargs, "on_error": "raise"})
        if not self.settings.variants and not wanted.aggregate:
            self.settings = replace(self.settings, aggregate=None)
        is_as_stored = env is None and environment_key(self.settings) == environment_key(stored)
        self._fingerprint = origin.get("fingerprint") if is_as_stored and not wanted.vector else None

    def _applicable(self, origin: Mapping[str, Any], env: Any, wanted: Settings) -> Settings:
        """Return the stored settings that also describe `env`. Another environment has other arguments."""
        names: Sequence[str] = INHERITED
        is_the_stored_id = isinstance(env, str) and plain_id(env) == plain_id(origin.get("env", env))
        if env is not None and not is_the_stored_id:
            if "env" in origin:
                names = () if isinstance(env, str) else ("reset_options", "rig", "interlocks")
            else:
                takes_kwargs = isinstance(env, type) or not hasattr(env, "step")
                names = ["max_episode_steps", "reset_options", "specs", "rig", "interlocks"]
                names += ["variants", "aggregate"] if takes_kwargs else []
        for name in origin.get("not_stored", []):
            if name in names and getattr(wanted, name) is None:
                raise UsageError(f"{self._name}: it was tuned with {name} that a file cannot hold. Give {label(name)}.")
        return Settings.of({name: origin[name] for name in names if name in origin and name != "env"})

    @contextlib.contextmanager
    def open(self) -> Iterator[tuple[EnvDescription, RolloutRunner, int]]:
        """Open the environment, checked against the policy's file. Also give the length of a full episode."""
        description = EnvDescription(self._env, self.settings)
        runner = RolloutRunner(description.sources, self._parameterisation, description.first_env)
        with contextlib.closing(runner), one_thread(), importable(description.sources[0].folder):
            check_fit(self._parameterisation.spaces, description.spaces, self._name)
            horizon = description.full_episode(self._parameterisation)[0]
            if self._fingerprint:
                with reading(self._name):
                    reproducibility = ReproducibilityCheck([Fingerprint.from_text(self._fingerprint)], None)
                if found := runner.difference(reproducibility):
                    raise UsageError(
                        f"{self._name}: {self._env} is not the environment that it was tuned in: {found}. Give the "
                        "environment that you mean with env (--env)."
                    )
            yield description, runner, horizon

    def score(self, episodes: int, seed: int, margins: bool = False) -> Evaluation:
        """Score the policy on seeds that no run tunes on."""
        seeds = evaluation_seeds(episodes, seed)
        with self.open() as (description, runner, horizon):
            goal = Goal(self.settings, description.variant_names)
            settings = replace(self.settings, lockstep=1)
            budget = Budget(Dispatcher(runner, None, False), goal, horizon, settings, Limits())
            by_variant = budget.episodes_of("the evaluation", self._candidate, seeds)
            steps, measured = budget.state.steps, None
            if margins and self._parameterisation.has_margins:
                baselines = [
                    own[0] for own in budget.episodes_of("the margins", self._candidate, seeds[:1], trace=True)
                ]
                measured = Pulser(budget, description).margins(self._candidate, seeds[0], baselines)
        for message in [*warnings_about(measured), *self._period_warnings(description.dt), *description.warnings]:
            warnings.warn(message, TuningWarning, stacklevel=3)
        played, scores = [episode for own in by_variant for episode in own], goal.scores(by_variant)
        # A spec that the policy was tuned under is spelt rightly, so if it is not reported it is simply not met.
        tuned_under = {Spec.parse(text).name for text in parts_of(self.policy).origin.get("specs", [])}
        refuse_unknown_keys([name for name in goal.unreported(played) if name not in tuned_under], played)
        interlocks = [number for number, spec in enumerate(goal.info_specs) if spec.is_interlock]
        if (scores.violations[..., interlocks] > 0).any():
            message = "An interlock was broken and ended an episode early, so the return is not that of whole episodes."
            warnings.warn(message, TuningWarning, stacklevel=3)
        returns = goal.returns(scores).tolist()
        found = Evaluation(math.fsum(returns) / len(seeds), standard_error(returns), len(seeds), steps, returns)
        found.spec_rows, found.specs_met = goal.spec_rows(scores), goal.specs_met(scores, measured)
        found.variant_returns, found.margins = goal.variant_returns(scores), measured
        return found

    def _period_warnings(self, dt: float | None) -> list[str]:
        """Return a warning if the policy is played at another period than its own, in another environment."""
        own = self._parameterisation.period
        if self._fingerprint or not (own and dt) or math.isclose(own, dt):
            return []
        return [f"The policy assumes dt = {own:g}, but the environment has {dt:g}. Convert it by tuning with init."]


def evaluation_seeds(episodes: int, seed: int) -> list[int]:
    """Return the episodes' seeds, which are apart from every run's."""
    stream = Stream(parsed("seed", seed, integer(0)), Purpose.EVALUATION)
    return stream.seeds(0, parsed("episodes", episodes, integer(1, MAX_EVALUATION_EPISODES)))


def evaluate(
    policy: Policy | PathLike,
    env: Any = None,
    *,
    episodes: int = 20,
    seed: int = 0,
    env_kwargs: Mapping[str, Any] | None = None,
    max_episode_steps: int | None = None,
    controller: Controller | None = None,
    specs: Sequence[str] | None = None,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    aggregate: Literal["mean", "worst"] | None = None,
    reset_options: Mapping[str, Any] | None = None,
    vector: int | None = None,
    margins: bool = False,
) -> Evaluation:
    """Score a policy on seeds that no run tunes on. What is not given is as it was in tuning.

    Args:
        policy: a policy, a policy file or a run folder.
        env: another environment with the same spaces: an id, a function or an instance.
        episodes: how many, in each variant.
        seed: chooses the episodes.
        env_kwargs: replace the stored arguments of the same name.
        max_episode_steps: the length of a whole episode.
        controller: your own controller, which a file never holds.
        specs: limits to check, such as "overshoot <= 0.05". An empty list checks none.
        variants: named sets of environment arguments. An empty mapping plays none.
        aggregate: how the variants' returns are combined.
        reset_options: passed to every reset.
        vector: play that many sub-environments at once.
        margins: also measure a controller's margins, with a few more episodes for each loop and variant.

    Returns:
        `mean_return`, `standard_error`, `episodes`, `steps`, `returns`, `specs_met`, `specs`, `variant_returns` and
        `margins`.

    Raises:
        UsageError: if the file cannot be read, or the environment is not the one that it describes.
        EpisodeError: if an episode fails.

    Example:
        >>> policy = sa.tune("CartPole-v1", seed=0).policy
        >>> sa.evaluate(policy, episodes=5).mean_return
        500.0
    """
    given: dict[str, Any] = {"env_kwargs": env_kwargs, "max_episode_steps": max_episode_steps, "vector": vector}
    given |= {"reset_options": reset_options, "specs": specs, "variants": variants, "aggregate": aggregate}
    return Evaluator(policy, env, controller, **given).score(episodes, seed, parsed("margins", margins, switch))
