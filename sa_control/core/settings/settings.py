"""Every setting of a run. Keywords, flags and config files are all read through this one dataclass."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from sa_control.core.common.fields import (
    Expected,
    choice,
    count,
    integer,
    keywords,
    positive,
    real,
    setting,
    switch,
    text,
    texts,
)
from sa_control.core.common.limits import MAX_VECTOR, MAX_WORKERS
from sa_control.core.optim.options import AUTO, Options

MAIN = "main"
STOPPING = "stopping"
EPISODES = "environment and policy"
PARALLEL = "workers and failures"
LIMITS = "limits and variants"
GROUP_ORDER = (MAIN, STOPPING, EPISODES, LIMITS, PARALLEL, AUTO)

# These do not change the iterates so far, so a resumed run may change them.
CHANGEABLE = (
    *("max_steps", "max_episodes", "max_seconds", "target", "stop_at_plateau", "score_episodes", "tensorboard"),
    *("workers", "cluster", "lockstep", "on_error", "episode_timeout", "progress"),
)
DEFINE_ENVIRONMENT = ("env", "env_kwargs", "max_episode_steps", "reset_options", "variants")
NOT_IN_COMPARISONS = (
    *("seed", "max_episodes", "max_seconds", "stop_at_plateau", "tensorboard"),
    *("rig", "interlocks", "progress"),
)


def _target(value: Any) -> float:
    found = choice("none", otherwise=real("a number", lambda number: number > -math.inf))(value)
    return math.inf if found == "none" else found


def _sensitivity_limit(value: Any) -> float:
    found = choice("none", otherwise=real("a number above 1, such as 1.6", lambda number: number > 1))(value)
    return math.inf if found == "none" else found


def _algorithm(value: Any) -> Any:
    from sa_control.core.optim.searches import canonical

    return canonical(value)


def _gain_settings(value: Any) -> dict[str, Any]:
    return {name: keywords(each) if isinstance(each, Mapping) else each for name, each in keywords(value).items()}


def _variants(value: Any) -> dict[str, dict[str, Any]]:
    variants = keywords(value)
    if not all(isinstance(each, Mapping) for each in variants.values()):
        raise Expected('a mapping from names to environment arguments, such as {"cold": {"gain": 1.4}}')
    return {name: keywords(each) for name, each in variants.items()}


@dataclass(frozen=True)
class Settings(Options):
    """A run's own settings, on top of its search's options. None means the default."""

    env: str | None = setting(text, MAIN, "a Gymnasium id, or module:Id-v0 for your own", metavar="ID")
    algo: str | Callable[..., Any] = setting(
        _algorithm, MAIN, "auto (default), one from `sa-control algorithms`, or module:name", "auto", "NAME"
    )
    policy: str | None = setting(
        text, MAIN, "linear (default), mlp:16, rnn:8, pid, state-feedback, module:name", metavar="KIND"
    )
    seed: int | None = setting(integer(0), MAIN, "repeats a run exactly (default: drawn and kept)", metavar="N")
    max_steps: int | None = setting(count, MAIN, "budget of environment steps, such as 1e6 or 500k", metavar="N")

    surrogate: bool | None = setting(switch, MAIN, "probe a model fitted to a few real episodes")
    rig: bool | None = setting(switch, MAIN, "a real device: run it only max_episodes times")

    max_episodes: int | None = setting(count, STOPPING, "budget of episodes", metavar="N")
    max_seconds: float | None = setting(positive, STOPPING, "budget of wall time", metavar="S")
    target: float | None = setting(
        _target, STOPPING, "stop at this return (default: reward_threshold), or none", metavar="R"
    )
    stop_at_plateau: bool | None = setting(
        switch, STOPPING, "stop once it no longer gains (default: only with no target or budget)"
    )
    score_episodes: int | None = setting(
        integer(0, 10**6), STOPPING, "episodes of the final score (default: as its precision needs)", metavar="N"
    )

    env_kwargs: dict[str, Any] | None = setting(keywords, EPISODES, "arguments of the environment", metavar="JSON")
    max_episode_steps: int | None = setting(count, EPISODES, "the length of a whole episode", metavar="N")
    policy_kwargs: dict[str, Any] | None = setting(
        _gain_settings, EPISODES, "a ready controller's settings and start values", metavar="JSON"
    )
    init: str | None = setting(text, EPISODES, "start from this saved policy or run", metavar="POLICY")
    reset_options: dict[str, Any] | None = setting(keywords, EPISODES, "passed to every reset", metavar="JSON")
    action_mask: bool | None = setting(switch, EPISODES, "keep to the actions that the environment's mask allows")
    vector: int | None = setting(integer(1, MAX_VECTOR), EPISODES, "play a batch of N sub-environments", metavar="N")
    stochastic: bool | None = setting(switch, EPISODES, "a network draws its actions, from the episode's seed")
    metrics: list[str] | None = setting(texts, EPISODES, "a key of info to report, such as is_success", metavar="KEY")
    progress: bool | None = setting(switch, EPISODES, "show how it goes (default: only on the command line)")
    tensorboard: bool | None = setting(switch, EPISODES, "log to the run folder for TensorBoard")

    specs: list[str] | None = setting(texts, LIMITS, 'a limit on a key of info: "overshoot <= 0.05"', metavar="LIMIT")
    interlocks: list[str] | None = setting(texts, LIMITS, "a limit that ends a rig's episode", metavar="LIMIT")
    max_sensitivity: float | None = setting(
        _sensitivity_limit, LIMITS, "a limit on a controller's sensitivity peak Ms, or none", metavar="MS"
    )
    variants: dict[str, dict[str, Any]] | None = setting(
        _variants, LIMITS, "named sets of environment arguments to serve", metavar="JSON"
    )
    aggregate: str | None = setting(
        choice("mean", "worst"), LIMITS, "tune for the variants' mean (default) or the worst", metavar="mean|worst"
    )

    workers: int | None = setting(
        integer(1, MAX_WORKERS), PARALLEL, "processes (default: all cores, once they pay)", metavar="N"
    )
    cluster: str | None = setting(text, PARALLEL, "a Dask scheduler", metavar="tcp://HOST:PORT")
    lockstep: int = setting(
        integer(1, 1024), PARALLEL, "most copies of the environment in one process (default 16)", 16, "N"
    )
    on_error: str | None = setting(
        choice("raise", "worst"),
        PARALLEL,
        "a failed episode stops the run, or is its batch's worst",
        None,
        "raise|worst",
    )
    episode_timeout: float | None = setting(
        real("a positive number up to 1e6", lambda value: 0 < value <= 1e6),
        PARALLEL,
        "seconds after which an episode has failed",
        metavar="S",
    )

    episode_length: int | str | None = setting(
        choice("auto", "full", otherwise=count), AUTO, "steps in a training episode: auto, full or N", metavar="N"
    )
    survival_bonus: str = setting(
        choice("auto", "keep", "remove"),
        AUTO,
        "info['reward_survive'] in training: auto, keep or remove",
        "auto",
        "HOW",
    )

    @property
    def algo_name(self) -> str:
        """Return what the search is called in messages and tables."""
        from sa_control.core.optim.searches import name_of

        return name_of(self.algo)

    def options(self) -> Options:
        """Return the part that the search is given."""
        return Options(**{field.name: getattr(self, field.name) for field in fields(Options)})
