"""Scoring a saved or live policy."""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

from sa_control.app.given_gains import from_config, policy_of_gains
from sa_control.app.parts import Subject, goal_for
from sa_control.app.policy_kinds import about_the_period, load_policy
from sa_control.app.result import spec_table
from sa_control.control.controllers.responses import Response, responses_of
from sa_control.control.margins.inspection import with_margins
from sa_control.control.margins.margins import Margins, warnings_about
from sa_control.control.margins.peak_limit import PeakLimit
from sa_control.control.margins.pulsing import Pulser
from sa_control.control.rig import alerts, rules
from sa_control.control.rig.scoring import RigBudget, ScoringLog
from sa_control.control.rig.trials import INTERLOCK, NO_RESPONSE, TRIPPED
from sa_control.core.common.arrays import standard_error
from sa_control.core.common.errors import TuningWarning, UsageError
from sa_control.core.common.fields import integer, parsed, switch
from sa_control.core.common.files import PathLike
from sa_control.core.common.imports import importable
from sa_control.core.common.limits import MAX_EVALUATION_EPISODES
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.policies.controllers.controller import Controller, ControllerParameterisation
from sa_control.core.policies.controllers.torch_adapter import torch_controller
from sa_control.core.policies.parameterisation import Candidate, PolicyParts
from sa_control.core.policies.policy import Policy, parts_of
from sa_control.core.policies.policy_file import policy_path
from sa_control.core.policies.spaces import check_fit
from sa_control.core.rollout.dispatch import Dispatcher
from sa_control.core.rollout.environments import versioned_id
from sa_control.core.rollout.episodes import Episode, steps_of
from sa_control.core.rollout.runner import ReproducibilityCheck, RolloutRunner
from sa_control.core.rollout.specs import Spec
from sa_control.core.rollout.threads import one_thread
from sa_control.core.settings.inheritance import StoredRun
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning.budget import Budget, Limits
from sa_control.core.tuning.description import EnvDescription
from sa_control.core.tuning.goal import Goal, SpecRow, refuse_unknown_keys
from sa_control.core.tuning.score import FinalScore
from sa_control.core.tuning.whole_episodes import whole_episodes

if TYPE_CHECKING:
    import pandas as pd


Scorable = Policy | PathLike | Callable[[Any], Any]
_USUAL_EPISODES = 20  # which give a standard error of about a fifth of the returns' spread
_CAUSES = {INTERLOCK: "An interlock was broken", TRIPPED: "The device has tripped", NO_RESPONSE: "A sensor is stuck"}


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` returns. The attributes that a `Result` has too mean the same."""

    mean_return: float
    standard_error: float
    episodes: int  # in each variant
    steps: int
    returns: list[float]
    seeds: list[int]  # of those returns
    metrics: dict[str, float]
    specs_met: bool | None
    stop_reason: str  # "max_episodes", or on a rig "unsafe"
    variant_returns: dict[str, float] = field(repr=False)
    margins: Margins | None = field(repr=False)
    responses: list[Response] = field(repr=False)
    spec_rows: list[SpecRow] = field(repr=False)

    @property
    def specs(self) -> pd.DataFrame:
        """Return each spec's worst value, with the columns variant, spec, value and holds."""
        return spec_table(self.spec_rows)


class Evaluator:
    """A policy with the environment that its file names, or the one given instead."""

    def __init__(
        self,
        policy: Scorable,
        env: Any = None,
        controller: Controller | None = None,
        policy_kwargs: Mapping[str, Any] | None = None,
        config: PathLike | None = None,
        **given: Any,
    ) -> None:
        self._has_given_gains = policy_kwargs is not None
        job_kwargs: Mapping[str, Any] = {}
        if config is not None:
            env, given, job_kwargs = from_config(config, env, given)
        if policy_kwargs is not None:
            policy = policy_of_gains(policy, policy_kwargs, job_kwargs, env, Settings.of(given))
        elif policy == "pid" and not os.path.exists("pid"):
            raise UsageError("Give the PID's gains in policy_kwargs (--policy-kwargs): kp, ki, kd, or Kc, Ti, Td.")
        if not isinstance(policy, Policy | str | os.PathLike):
            policy = _as_policy(policy, env, Settings.of(given))
        if isinstance(policy, Policy) and controller is not None:
            raise UsageError("This policy already has its controller. Leave the controller out.")
        self._name = "policy" if isinstance(policy, Policy) else policy_path(policy)
        self.policy = policy if isinstance(policy, Policy) else load_policy(policy, controller)
        self._parameterisation, self._candidate, origin = parts_of(self.policy)
        if env is None and "env" not in origin:
            raise UsageError(f"{self._name}: its environment was made in code, so give it again with env (--env).")
        stored = StoredRun.of(self.policy)
        wanted = Settings.of(given)
        values = wanted.given()
        if env is not None:
            values["env"] = versioned_id(env, origin.get("env")) if isinstance(env, str) else env
        if wanted.specs == []:  # the limit on Ms is one of them
            values.setdefault("max_sensitivity", math.inf)
        values = stored.passed_on(values, starts_a_run=False)
        self._env = values.pop("env")
        self.settings = Settings.of({**values, "on_error": "raise", "lockstep": 1})
        if not self.settings.variants and not wanted.aggregate:
            self.settings = replace(self.settings, aggregate=None)
        rules.check_guards(self.settings)
        self._fingerprint = None
        if env is None and not (wanted.vector or self.settings.rig):
            self._fingerprint = stored.fingerprint_for(replace(self.settings, env=self._env))
        self._on_the_rig = ScoringLog()

    @contextlib.contextmanager
    def open(self) -> Iterator[tuple[EnvDescription, RolloutRunner]]:
        """Open the environment, checked against the policy's file."""
        description = EnvDescription(self._env, self.settings)
        if description.dt and not self._fingerprint:  # in its own environment it runs as it did there
            self._parameterisation = self._parameterisation.stepped_every(description.dt) or self._parameterisation
        runner = RolloutRunner(description.sources, self._parameterisation, description.first_env)
        with contextlib.closing(runner), one_thread(), importable(description.sources[0].folder):
            check_fit(self._parameterisation.spaces, description.spaces, self._name)
            if self.settings.rig:
                rules.check_device(description)
                _warn(alerts.about_the_device(description))
            if description.is_batched and self.settings.episode_timeout:
                raise UsageError("A vector environment plays its own batch, so it takes no episode_timeout.")
            if self._fingerprint:
                reproducibility = ReproducibilityCheck.from_text(self._fingerprint, self._name)
                if found := runner.difference(reproducibility, self.settings.episode_timeout):
                    raise UsageError(
                        f"{self._name}: {self._env} is not the environment that it was tuned in: {found}. Give the "
                        "environment that you mean with env (--env)."
                    )
            yield description, runner

    def watch(self, description: EnvDescription, env: Any, seeds: list[int]) -> None:
        """Play episodes in `env`, a copy of the first variant that draws itself, and close it.

        On a rig they are the first of the score, so the device is run no more often for being watched.
        """
        theta, normaliser = self._candidate
        runner = RolloutRunner(description.sources, self._parameterisation, env)
        with contextlib.closing(runner), one_thread(), importable(description.sources[0].folder):
            budget = self._budget(description, runner)
            for seed in seeds:
                budget.play("a watched episode", budget.batch(theta[None], [seed], normaliser))

    def score(self, seeds: list[int], margins: bool = False) -> Evaluation:
        """Score the policy on an episode for each seed."""
        log = self._on_the_rig
        is_rig = bool(self.settings.rig)
        with self.open() as (description, runner):
            budget = self._budget(description, runner)
            goal = budget.goal
            is_capped = description.full_episode(self._parameterisation)[1] and not is_rig
            has_margins = self._parameterisation.has_margins
            by_variant = whole_episodes(budget, is_capped, "the evaluation", self._candidate, seeds)
            measured: Margins | None = None
            firsts = [own[0] for own in by_variant]
            is_pulsed = margins or ((goal.has_predictions or self._has_given_gains) and not is_rig)
            if has_margins and is_pulsed and not log.unsafe:
                baselines = whole_episodes(budget, is_capped, "the margins", self._candidate, seeds[:1], trace=True)
                firsts = [own[0] for own in baselines]
                measured = Pulser(budget, description).margins(self._candidate, seeds[0], firsts)
            responses = responses_of(self._parameterisation, self._candidate.theta, firsts, description)
            score = _verified(budget, self._candidate, by_variant, measured, may_play=not is_rig)
        played = [episode for own in by_variant for episode in own]
        _warn([*warnings_about(measured), *self._period_warnings(description.dt), *description.warnings])
        if margins and not has_margins:
            _warn([f"A {self._parameterisation.name} policy has no margins: only a controller with gains has."])
        if self._has_given_gains and measured and measured.stable is False:
            _warn(["If the plant is reverse-acting, so that more action raises the error, give error_sign = -1."])
        if is_capped and any(episode.ended == "cut" for episode in played):
            steps = max(len(episode.rewards) for episode in played)
            _warn([f"An episode has no end, so {steps:,} steps of it are scored. Set max_episode_steps to choose."])
        if log.unsafe:
            ending = alerts.ending(goal, description, log.resets, log.unsafe)
            _warn([f"{_CAUSES[log.unsafe.ended]}, so the evaluation stops with no return. {ending}"])
        else:
            self._check_limits(goal, played, measured)
            _warn(goal.metrics.warnings(played))
        return _evaluation(goal, score, responses, seeds, steps_of(played), is_unsafe=log.unsafe is not None)

    def _budget(self, description: EnvDescription, runner: RolloutRunner) -> Budget:
        """Return what plays the episodes, under the limits and guards of the settings."""
        horizon, _ = description.full_episode(self._parameterisation)
        goal = goal_for(Subject(self.settings, description, runner))
        dispatcher = Dispatcher(runner, open_backend=None, may_add_workers=False)
        if self.settings.rig:
            return RigBudget(dispatcher, goal, horizon, self.settings, self._on_the_rig)
        return Budget(dispatcher, goal, horizon, self.settings, Limits())

    def _check_limits(self, goal: Goal, played: list[Episode], measured: Margins | None) -> None:
        """Refuse a spec that seems misspelt, and warn of a limit on Ms that could not be measured."""
        # A spec that the policy was tuned under cannot be misspelt. If it is not reported, it is not met.
        tuned_under = {Spec.parse(text).name for text in parts_of(self.policy).origin.get("specs", [])}
        refuse_unknown_keys([name for name in goal.unreported(played) if name not in tuned_under], played)
        has_limit = any(isinstance(each, PeakLimit) for each in goal.constraints)
        if has_limit and (measured is None or measured.stable is None):
            _warn([f"The limit on Ms is not verified. {measured.note if measured else 'A rig is not pulsed unasked.'}"])

    def _period_warnings(self, dt: float | None) -> list[str]:
        """Return a warning if the policy's period is not the environment's, unless that was meant."""
        is_meant = self._parameterisation.hold > 1 and (self._fingerprint or self._has_given_gains)
        is_in_steps = self._fingerprint and self._parameterisation.period == 1  # as where no dt had been found
        return [] if is_meant or is_in_steps else about_the_period(self._parameterisation, dt)


def _verified(
    budget: Budget, policy: Candidate, by_variant: list[list[Episode]], margins: Margins | None, may_play: bool
) -> FinalScore:
    """Return the verified score on the seeds that were begun."""
    begun = sum(len(episode.rewards) > 0 for episode in by_variant[0])
    score = FinalScore(policy, budget.goal.scores(by_variant).first(begun), [own[0] for own in by_variant])
    if margins is not None:
        score = with_margins(score, margins)
    return budget.goal.verified(score, budget if may_play else None)


def _evaluation(
    goal: Goal, score: FinalScore, responses: list[Response], seeds: list[int], steps: int, is_unsafe: bool
) -> Evaluation:
    scores = score.verified
    assert scores is not None
    returns = goal.returns(scores).tolist()
    return Evaluation(
        mean_return=math.fsum(returns) / scores.seeds,
        standard_error=standard_error(returns),
        episodes=scores.seeds,
        steps=steps,
        returns=returns,
        seeds=seeds[: scores.seeds],
        metrics=goal.metrics.means(scores.metrics),
        specs_met=goal.specs_met(scores, is_unfit=score.is_unfit or is_unsafe),
        stop_reason="unsafe" if is_unsafe else "max_episodes",
        variant_returns=goal.variant_returns(scores),
        margins=score.findings.get("margins"),
        responses=responses,
        spec_rows=goal.spec_rows(scores),
    )


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, TuningWarning, stacklevel=4)


def _as_policy(law: Any, env: Any, settings: Settings) -> Policy:
    """Return a function of the observation as a controller without gains. A `reset` of its own begins each episode."""
    if hasattr(law, "predict") or getattr(law, "__name__", "") == "predict":
        raise UsageError("predict also returns a state. Give lambda obs: model.predict(obs, deterministic=True)[0].")
    if not callable(law):
        raise UsageError(f"policy must be a Policy, a file or a function of the observation, not {type(law).__name__}.")
    if hasattr(law, "named_parameters"):  # a torch module, which takes tensors
        law = torch_controller(law, "*").factory()
    if env is None:
        raise UsageError("A function does not say which environment it is for. Give env.")

    def begin_episode() -> Any:
        getattr(law, "reset", lambda: None)()
        return law

    description = EnvDescription(env, settings)
    description.close()
    if description.is_batched and hasattr(law, "reset"):
        raise UsageError("A function with a reset has one state, so it cannot play a batch. Give a single environment.")
    parameterisation = ControllerParameterisation(Controller(begin_episode), description.spaces)
    return Policy(PolicyParts(parameterisation, Candidate(parameterisation.start, None), {}))


def evaluation_seeds(episodes: int | None, seed: int | Iterable[int]) -> list[int]:
    """Return the seeds that are listed, or else those that a single one chooses, which are apart from every run's."""
    count = parsed("episodes", _USUAL_EPISODES if episodes is None else episodes, integer(1, MAX_EVALUATION_EPISODES))
    seed = seed.tolist() if hasattr(seed, "tolist") else seed
    if isinstance(seed, str) or not isinstance(seed, Iterable):
        return Stream(parsed("seed", seed, integer(0)), Purpose.EVALUATION).seeds(0, count)
    listed = [parsed("Each seed", each, integer(0)) for each in seed]
    if not listed:
        raise UsageError("seed is an empty list. Give one number, or a seed for each episode.")
    if episodes is not None and count != len(listed):
        raise UsageError(f"episodes is {count}, but {len(listed)} seeds are listed. Leave episodes out.")
    return listed


def evaluate(
    policy: Scorable,
    env: Any = None,
    *,
    episodes: int | None = None,
    seed: int | Iterable[int] = 0,
    metrics: Sequence[str] | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    max_episode_steps: int | None = None,
    controller: Controller | None = None,
    policy_kwargs: Mapping[str, Any] | None = None,
    config: PathLike | None = None,
    specs: Sequence[str] | None = None,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    aggregate: Literal["mean", "worst"] | None = None,
    reset_options: Mapping[str, Any] | None = None,
    vector: int | None = None,
    margins: bool = False,
    max_sensitivity: float | Literal["none"] | None = None,
    rig: bool | None = None,
    interlocks: Sequence[str] | None = None,
    episode_timeout: float | None = None,
) -> Evaluation:
    """Score a policy on seeds that no run tunes on. What is not given is as it was in tuning.

    Args:
        policy: a policy, a policy file, a run folder, or any function of the observation. Or "pid".
        env: another environment with the same spaces: an id, a function or an instance.
        episodes: how many, in each variant; by default 20.
        seed: chooses the episodes. A list gives each episode's own seed.
        metrics: keys of `info` whose last values to average, such as "is_success".
        env_kwargs: replace the stored arguments of the same name.
        max_episode_steps: the length of a whole episode.
        controller: your own controller, which a file never holds.
        policy_kwargs: with "pid", the gains that run now, as kp, ki, kd or as Kc, Ti, Td, and any settings. Their
            margins are measured unasked, except on a rig.
        config: a job's TOML file, such as `fit` writes, for the environment and the limits.
        specs: limits to check, such as "overshoot <= 0.05". An empty list checks none.
        variants: named sets of environment arguments. An empty mapping plays none.
        aggregate: how the variants' returns are combined.
        reset_options: passed to every reset.
        vector: play that many sub-environments at once.
        margins: also measure a controller's margins, with a few more episodes for each loop and variant.
        max_sensitivity: the limit on Ms. Under one, the margins are measured unasked, except on a rig.
        rig: whether the environment is a device. Its evaluation stops at the first episode that is not safe.
        interlocks: on a rig, limits that end an episode.
        episode_timeout: seconds after which an episode has failed.

    Returns:
        `mean_return`, `standard_error`, `episodes`, `steps`, `returns`, `seeds`, `metrics`, `specs_met`, `specs`,
        `variant_returns`, `margins`, `stop_reason`, and with a PID's margins its `responses`.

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
    given |= {"max_sensitivity": max_sensitivity, "rig": rig, "interlocks": interlocks}
    given |= {"episode_timeout": episode_timeout, "metrics": metrics}
    seeds = evaluation_seeds(episodes, seed)
    return Evaluator(policy, env, controller, policy_kwargs, config, **given).score(
        seeds, parsed("margins", margins, switch)
    )
