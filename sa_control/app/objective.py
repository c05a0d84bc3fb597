"""`objective`: an environment's return as a plain function of θ."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sa_control.app.tuner import Tuner, run_of
from sa_control.core.common.arrays import Array, finite_array
from sa_control.core.common.errors import TuningWarning, UsageError
from sa_control.core.common.fields import integer, label, parsed
from sa_control.core.common.files import PathLike
from sa_control.core.common.seeds import Purpose, Stream
from sa_control.core.policies.controllers.controller import Controller
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.policies.policy import Policy
from sa_control.core.rollout.episodes import Episode
from sa_control.core.settings.keywords import shows_keywords
from sa_control.core.settings.settings import DEFINE_ENVIRONMENT, Settings
from sa_control.core.tuning import remarks
from sa_control.core.tuning.checks.referee import CheckingReferee

if TYPE_CHECKING:
    from sa_control.app.tuner import Environment

_APPLY = (
    *(*DEFINE_ENVIRONMENT, "aggregate", "policy_kwargs", "action_mask", "stochastic", "vector"),
    *("workers", "cluster", "lockstep", "on_error", "episode_timeout"),
)
_ONLY_FOR_TUNING = [name for name in Settings.names() if name not in _APPLY]
_UNSEEDED = "A seed does not decide an episode here, so J(theta, seed) may differ from call to call."


class Objective:
    """The return of one episode, as a function of θ and a seed. Made by `objective`."""

    def __init__(self, tuner: Tuner) -> None:
        self._run = run = run_of(tuner)
        self._tuner = tuner  # which closes the run when it is dropped
        assert isinstance(run.referee, CheckingReferee)
        with run.computing(), run.budget.without_limits():
            run.referee.calibrate()
        bench = run.referee.bench
        self._start, self._normaliser = bench.training.current()
        self._fresh_seeds = Stream(run.task.seed, Purpose.PROBES)
        self._drawn = 0
        self._warned: set[str] = set()
        self.seed = run.task.seed
        self._warn([] if bench.calibration.state.repeatable else [_UNSEEDED], stacklevel=4)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def start(self) -> Array:
        """Return a θ to begin at."""
        return self._start.copy()

    @property
    def steps(self) -> int:
        """Return the steps that have been played, those of calibration included."""
        return self._run.budget.state.steps

    @property
    def episodes(self) -> int:
        """Return the episodes that have been played, likewise."""
        return self._run.budget.state.episodes

    def __call__(self, theta: ArrayLike, seed: int | Iterable[int] | None = None) -> Any:
        """Return the return of one θ, or an array of them for rows of θ.

        The rows share one seed, or have one each. With none, they share a fresh one. A failed episode raises
        `EpisodeError`, or gives −inf if `on_error` is "worst" or a controller's loop has diverged.
        """
        thetas = self._checked(theta, may_be_rows=True)
        rows = np.atleast_2d(thetas)
        seeds = self._seeds(seed, len(rows))
        run = self._run
        run.reopen()
        returns = np.empty((len(rows), len(run.task.goal.variants)))
        try:
            with run.computing(), run.budget.without_limits():
                for variant in range(returns.shape[1]):
                    batch = run.budget.batch(rows, seeds, self._normaliser, variant=variant)
                    returns[:, variant] = list(map(_return_of, run.budget.play("a call of the objective", batch)))
        except BaseException:
            run.close(at_once=True)  # workers may be in the middle of a batch
            raise
        self._warn([])
        combined = run.task.goal.over_variants(returns)
        return combined if thetas.ndim == 2 else float(combined[0])

    def policy(self, theta: ArrayLike) -> Policy:
        """Return the policy that earns J(theta, seed) after a reset with that seed."""
        return self._run.policy(Candidate(self._checked(theta, may_be_rows=False), self._normaliser))

    def close(self) -> None:
        """Close the environments and workers. A later call opens them again."""
        self._run.close()

    def _checked(self, theta: Any, may_be_rows: bool) -> Array:
        thetas = finite_array("theta", theta)
        size = len(self._start)
        if thetas.shape[-1:] != (size,) or thetas.ndim > 1 + may_be_rows:
            shapes = f"({size},) or (k, {size})" if may_be_rows else f"({size},)"
            raise UsageError(f"theta must have shape {shapes}, not {thetas.shape}.")
        return thetas

    def _seeds(self, seed: Any, count: int) -> list[int]:
        if seed is None:
            self._drawn += 1
            return [self._fresh_seeds.seed(self._drawn)] * count
        seed = seed.tolist() if hasattr(seed, "tolist") else seed
        listed = list(seed) if isinstance(seed, Iterable) and not isinstance(seed, str) else [seed] * count
        if len(listed) != count:
            raise UsageError(f"Give one seed, or one for each θ: there are {len(listed)} seeds for {count}.")
        return [parsed("seed", each, integer(0)) for each in listed]

    def _warn(self, more: list[str], stacklevel: int = 3) -> None:
        for message in [*more, *remarks.warnings(self._run), *self._run.budget.dispatcher.watch.warnings]:
            if message not in self._warned:
                self._warned.add(message)
                warnings.warn(message, TuningWarning, stacklevel=stacklevel)


def _return_of(episode: Episode) -> float:
    return -np.inf if episode.failure else episode.total


@shows_keywords(Settings, without=_ONLY_FOR_TUNING)
def objective(
    env: Environment | None = None,
    policy: str | Controller | None = None,
    seed: int | None = None,
    *,
    init: Policy | PathLike | None = None,
    executor: Executor | None = None,
    **settings: Any,
) -> Objective:
    """Make J(θ), the return of a whole episode, for an optimiser or a study of your own.

    A few short episodes are played at once. They test whether a seed repeats an episode, and they set a network's
    normaliser, unless `init` brings one. It never changes after that, so a return depends on θ and its seed alone.

    Args:
        env: as for `tune`.
        policy: as for `tune`.
        seed: decides the start, the normaliser and the fresh seeds. By default one is drawn, and kept in `.seed`.
        init: take the start and the normaliser from this policy, policy file or run folder.
        executor: any `concurrent.futures.Executor`, to play the episodes.

    Returns:
        A function `J(theta, seed=None)` with `start`, `steps`, `episodes`, `policy(theta)` and `close()`. It closes
        itself in a `with` block.

    Raises:
        UsageError: for a mistake in an argument, or a setting that only tuning has.
        EpisodeError: if an episode fails.

    Example:
        >>> with sa.objective("CartPole-v1", seed=0) as J:
        ...     J([J.start, J.start + [0, 0.1, 1, 1, 0]], seed=3)
        array([  9., 500.])
    """
    Settings.of(settings)  # which refuses an unknown name
    for name in _ONLY_FOR_TUNING:
        if settings.get(name) is not None:
            raise UsageError(f"{label(name)} is for tuning, and an objective only plays episodes. Leave it out.")
    no_limits: dict[str, Any] = {"specs": [], "max_sensitivity": "none"}  # which init or a plant may bring
    tuner = Tuner(env, None, policy, seed, init=init, executor=executor, **settings | no_limits)
    try:
        return Objective(tuner)
    except BaseException:
        tuner.close()
        raise
