"""`tune` and `Tuner`: a run from its settings to its result."""

from __future__ import annotations

import contextlib
import copy
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

from sa_control.app.outcome import result_of, write_result
from sa_control.app.result import Result
from sa_control.app.start import Hooks, start
from sa_control.core.common.errors import TuningWarning, UsageError
from sa_control.core.common.files import PathLike
from sa_control.core.policies.controllers.controller import Controller
from sa_control.core.policies.policy import Policy
from sa_control.core.settings.keywords import RunKeywords, shows_keywords
from sa_control.core.settings.request import Request
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning import remarks
from sa_control.core.tuning.referee import Stop
from sa_control.core.tuning.run import Run

if TYPE_CHECKING:
    import gymnasium as gym
    import pandas as pd

    from sa_control.control.rig.consent import Approve
    from sa_control.core.optim.searches import Algo
    from sa_control.core.tuning.last_update import Update

    Environment = str | gym.Env[Any, Any] | gym.vector.VectorEnv[Any, Any, Any] | Callable[..., Any]
    Callback = Callable[["Tuner"], object]

_FEWEST_TO_COMPARE = 2  # updates; a run that ends after so many without a signal says so


class Tuner:
    """A run that you step yourself. It takes the arguments of `tune`, and closes itself in a `with` block.

    Example:
        >>> with sa.Tuner("CartPole-v1", seed=0) as tuner:
        ...     while tuner.steps < 1000:
        ...         row = tuner.step()
        >>> len(tuner.history) == tuner.updates
        True
    """

    @shows_keywords(Settings)
    def __init__(
        self,
        env: Environment | None = None,
        algo: Algo | None = None,
        policy: str | Controller | None = None,
        seed: int | None = None,
        *,
        init: Policy | PathLike | None = None,
        out: PathLike | None = None,
        resume: PathLike | None = None,
        config: PathLike | None = None,
        callback: Callback | Sequence[Callback] | None = None,
        approve: Approve | None = None,
        executor: Executor | None = None,
        **settings: Unpack[RunKeywords],
    ) -> None:
        """Make the environment and check every argument. `help(sa.tune)` explains them."""
        self._callbacks = _listed(callback)
        given = {"env": env, "algo": algo, "policy": policy, "seed": seed, "init": init, "out": out, **settings}
        self._run: Run = start(Request.of(given, config, resume), Hooks(executor, approve))
        self._stop_requested = False
        self._warned: list[str] = []
        weakref.finalize(self, self._run.close, True)
        self._warn(self._run.strategy.advice())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def policy(self) -> Policy:
        """Return the policy to hand over now: the latest, unless a check found an earlier one clearly better."""
        return copy.copy(self._run.handed_over or self._run.policy())

    @property
    def steps(self) -> int:
        """Return the steps that tuning has taken in the real environment."""
        return self._run.budget.state.steps

    @property
    def episodes(self) -> int:
        """Return the episodes that tuning has played in the real environment."""
        return self._run.budget.state.episodes

    @property
    def updates(self) -> int:
        """Return how many updates have been made."""
        return len(self._run.history)

    @property
    def seed(self) -> int:
        """Return the run's seed, which repeats it."""
        return self._run.task.seed

    @property
    def out(self) -> Path | None:
        """Return the run's folder, if it has one."""
        return self._run.writer.folder.path if self._run.writer else None

    @property
    def history(self) -> pd.DataFrame:
        """Return one row per update so far."""
        return self._run.history.frame()

    @property
    def last_update(self) -> Update | None:
        """Return the latest update's `thetas`, `seeds` and `returns`, or None until this tuner has made one.

        Its `gradient` and `hessian` estimate those of the return by θ, and are None where a method has none.
        """
        latest = self._run.progress.last_update
        return latest() if latest else None

    @property
    def notes(self) -> list[str]:
        """Return what the run has decided or noticed: its cycle, cap, budget and warnings."""
        return [*remarks.notes(self._run), *self._run.budget.dispatcher.watch.warnings, *self._warned]

    def step(self) -> dict[str, float]:
        """Make one update, whatever the budget and target say, and return its row of the history.

        On a rig it plays one episode, and raises `UsageError` if the budget, a refusal or an interlock forbids that.
        """
        with self._saved_on_error():
            stop = self._run.loop(after_update=lambda: True, is_bounded=False)
        if stop.reason != "callback":
            raise UsageError(f"The rig may not be run ({stop.reason}). Call run() for the result.")
        self._after_update()
        return self._run.history.last()

    def run(self) -> Result:
        """Go on to a stop, score the policy, and close the environments and workers."""
        run = self._run
        with self._saved_on_error():
            stop = Stop("callback", run.budget.state.snapshot()) if self._stop_requested else self._loop()
            self._stop_requested = False
            self._warn([*remarks.warnings(run), *run.progress.signal.lack_of_signal(_FEWEST_TO_COMPARE)])
            run.save()
            handover = run.finish(stop)
            result = result_of(run, handover, self.notes)
            write_result(run, result, handover)
        run.handed_over = result.policy
        run.close()
        self._warn(handover.warnings)
        return result

    def close(self) -> None:
        """Save, and close the environments and workers. A later `step` opens them again."""
        try:
            if self._run.is_open:
                self._run.save()
        finally:
            self._run.close()

    def _loop(self) -> Stop:
        if not self._run.task.settings.progress:
            return self._run.loop(self._after_update)
        from sa_control.app.display.progress_display import shown

        with shown(self._run) as show:

            def after_update() -> bool:
                show()
                return self._after_update()

            return self._run.loop(after_update)

    def _after_update(self) -> bool:
        """Warn of what is new, call every callback, and return whether one has asked for a stop."""
        self._warn(remarks.warnings(self._run))
        if self._callbacks:
            self._stop_requested = any([_asks_to_stop(each, self) for each in self._callbacks])  # noqa: C419
        return self._stop_requested

    @contextlib.contextmanager
    def _saved_on_error(self) -> Iterator[None]:
        """Open the run for some work. Whatever interrupts that leaves the run saved and closed."""
        self._run.reopen()
        try:
            with self._run.strategy.guarded():
                yield
        except BaseException:
            try:
                with contextlib.suppress(UsageError):  # the error that brought us here is the one to tell
                    if self._run.is_open:
                        self._run.save()
            finally:
                self._run.close(at_once=True)
            raise

    def _warn(self, messages: list[str]) -> None:
        for message in messages:
            if message not in self._warned:
                self._warned.append(message)
                warnings.warn(message, TuningWarning, stacklevel=3)


def _listed(callback: Any) -> list[Callback]:
    callbacks = list(callback) if isinstance(callback, Sequence) else [] if callback is None else [callback]
    for each in callbacks:
        if hasattr(each, "on_training_start"):
            raise UsageError(
                "A Stable-Baselines3 callback needs a model. Here a callback is a function of the tuner, which is "
                "called after each update and returns True to stop."
            )
        if not callable(each):
            raise UsageError(f"callback must be a function of the tuner, or a list of them, not {callback!r}.")
    return callbacks


def _asks_to_stop(callback: Callback, tuner: Tuner) -> bool:
    """Only True does, as numpy or torch gives it too. A logger may return anything else."""
    try:
        answer: Any = callback(tuner)
    except StopIteration:
        return True
    return (answer.item() if getattr(answer, "shape", None) in ((), (1,)) else answer) is True


def run_of(tuner: Tuner) -> Run:
    """Return the parts behind a tuner, for the command line, comparisons and the benchmark scripts."""
    return tuner._run


def run_unbounded(tuner: Tuner) -> None:
    """Make updates as `Tuner.step` does, whatever the budget and target say, until the callback asks for a stop."""
    with tuner._saved_on_error():
        tuner._run.loop(tuner._after_update, is_bounded=False)


@shows_keywords(Settings)
def tune(
    env: Environment | None = None,
    algo: Algo | None = None,
    policy: str | Controller | None = None,
    seed: int | None = None,
    *,
    init: Policy | PathLike | None = None,
    out: PathLike | None = None,
    resume: PathLike | None = None,
    config: PathLike | None = None,
    callback: Callback | Sequence[Callback] | None = None,
    approve: Approve | None = None,
    executor: Executor | None = None,
    **settings: Unpack[RunKeywords],
) -> Result:
    """Tune a policy or a controller in a Gymnasium environment, from the returns of its episodes.

    Args:
        env: an id, a function that makes an environment, or an instance, which stays open. It may be a vector
            environment.
        algo: "auto" (the default), a method from `sa-control algorithms`, or your own search: a class or function
            of `(start, seed)`, whose result has `ask()`, `tell(costs)` and `x`.
        policy: "linear" (the default), "mlp:16", "rnn:8", "pid", "state-feedback", or a `Controller`.
        seed: repeats a run exactly. By default one is drawn, and kept in the result.
        init: start from this policy, policy file or run folder.
        out: a folder to write the run into. Without it nothing is written.
        resume: a run folder to go on from.
        config: a TOML file of settings, which keywords override.
        callback: `callback(tuner)` is called after each update, and stops the run by returning True. It may be a list.
        approve: on a rig, `approve(parameters)` is called before new gains are played, and ends the run unless it
            returns True. The mapping also has the attributes `predicted_return`, `peaks` and `margins`.
        executor: any `concurrent.futures.Executor`, to play the episodes.

    Returns:
        A `Result`, with the policy, its score on fresh episodes, what it cost, and the history.

    Raises:
        UsageError: for a mistake in an argument or a file.
        EpisodeError: if an episode fails. A run with a folder can then be resumed.

    Example:
        >>> result = sa.tune("CartPole-v1", seed=0)
        >>> result.stop_reason, result.mean_return >= 475
        ('target', True)
    """
    files: dict[str, Any] = {"init": init, "out": out, "resume": resume, "config": config}
    return Tuner(
        env, algo, policy, seed, callback=callback, approve=approve, executor=executor, **files, **settings
    ).run()
