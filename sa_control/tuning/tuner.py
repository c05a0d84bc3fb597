"""`tune` and `Tuner`: a run from its settings to its result."""

from __future__ import annotations

import contextlib
import copy
import warnings
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from sa_control.common.errors import UsageError
from sa_control.common.files import PathLike
from sa_control.policies.controller import Controller
from sa_control.policies.policy import Policy
from sa_control.rollout.blas import one_thread
from sa_control.tuning.finishing import finish
from sa_control.tuning.request import Request
from sa_control.tuning.result import Result
from sa_control.tuning.run import Run
from sa_control.tuning.starting import start

if TYPE_CHECKING:
    import pandas as pd

_UPDATES_BEFORE_NO_SIGNAL = 20


class Tuner:
    """Tunes a policy in `env`: an id, a function that makes an environment, or an instance (which stays open).

    `callback(tuner)` is called after each update, and stops the run by returning True. `out` is a folder to write;
    `resume` is one to go on from. `config` is a TOML file, which keywords override. docs/reference.md lists the
    other settings, such as `max_steps`, `target`, `workers` and `env_kwargs`.
    """

    def __init__(
        self,
        env: Any = None,
        algo: str | None = None,
        policy: str | Controller | None = None,
        seed: int | None = None,
        *,
        init: Policy | PathLike | None = None,
        out: PathLike | None = None,
        resume: PathLike | None = None,
        config: PathLike | None = None,
        callback: Callable[[Tuner], bool | None] | None = None,
        executor: Executor | None = None,
        **settings: Any,
    ) -> None:
        if callback is not None and not callable(callback):
            raise UsageError(f"callback must be a function of the tuner, not {callback!r}.")
        self._callback = callback
        given = {"env": env, "algo": algo, "policy": policy, "seed": seed, "init": init, "out": out, **settings}
        self._run: Run = start(Request.of(given, config, resume), executor)
        self._handed_over: Policy | None = None
        self._stop_requested = False
        self._warned: list[str] = []
        weakref.finalize(self, self._run.close, True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def policy(self) -> Policy:
        """The policy it would hand over now: the iterate, unless a check found an earlier one clearly better."""
        return copy.copy(self._handed_over) if self._handed_over else self._run.policy()

    @property
    def steps(self) -> int:
        return self._run.meter.steps

    @property
    def episodes(self) -> int:
        return self._run.meter.episodes

    @property
    def updates(self) -> int:
        return len(self._run.history)

    @property
    def seed(self) -> int:
        return self._run.seed

    @property
    def out(self) -> Path | None:
        return self._run.recorder.folder.path if self._run.recorder else None

    @property
    def history(self) -> pd.DataFrame:
        return self._run.history.frame()

    @property
    def notes(self) -> list[str]:
        """What the run has decided or noticed: its cycle, cap, budget and warnings."""
        return [*self._run.notes, *self._warned]

    def step(self) -> dict[str, float]:
        """One update, whatever the budget and target say. Returns its row of the history."""
        self._reopen()
        with self._transaction():
            self._run.update()
        self._warn(self.updates >= _UPDATES_BEFORE_NO_SIGNAL)
        if self._callback is not None:
            try:
                self._stop_requested = bool(self._callback(self))
            except StopIteration:
                self._stop_requested = True
        return self._run.history.last()

    def run(self) -> Result:
        """Go on to a stop, score the policy, and close the environments and workers."""
        run = self._run
        self._reopen()
        try:
            while not (reason := "callback" if self._stop_requested else run.stop_reason()):
                if run.confirmation.next_episodes():
                    with self._transaction():
                        run.confirm()
                else:
                    self.step()
            self._stop_requested = False
            self._warn(self.updates > 1)
            run.save()
            with one_thread():
                result = finish(run, reason, self.notes)
        except BaseException:
            self._abandon()
            raise
        self._handed_over = result.policy
        run.close()
        self._warn(False)
        return result

    def close(self) -> None:
        """Save, and close the environments and workers. A later `step` opens them again."""
        try:
            if self._run.is_open and self._handed_over is None:
                self._run.save()
        finally:
            self._run.close()

    def _reopen(self) -> None:
        self._handed_over = None
        self._run.reopen()

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        """Whatever interrupts the work leaves the run, in memory and on disk, as it was before."""
        try:
            with self._run.all_or_nothing(), one_thread():
                yield
            self._run.save(only_if_due=True)
        except BaseException:
            self._abandon()
            raise

    def _abandon(self) -> None:
        try:
            if self._run.is_open:
                with contextlib.suppress(UsageError):  # the error that brought us here is the one to tell
                    self._run.save()
        finally:
            self._run.close(at_once=True)

    def _warn(self, judge_signal: bool) -> None:
        for message in self._run.warnings(judge_signal):
            if message not in self._warned:
                self._warned.append(message)
                warnings.warn(message, TuningWarning, stacklevel=3)


class TuningWarning(UserWarning):
    """The run goes on, but something about the environment will hold it back."""


def tune(
    env: Any = None,
    algo: str | None = None,
    policy: str | Controller | None = None,
    seed: int | None = None,
    **keywords: Any,
) -> Result:
    """Run a `Tuner`, with the same arguments, to its stop."""
    return Tuner(env, algo, policy, seed, **keywords).run()
