"""What runs inside a worker, be it our own process, a thread, or a cluster's."""

from __future__ import annotations

import contextlib
import multiprocessing.util
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import psutil

from sa_control.core.common.errors import EpisodeError, UsageError
from sa_control.core.policies.parameterisation import Parameterisation
from sa_control.core.rollout.backends.packing import unpack
from sa_control.core.rollout.environments import EnvSource
from sa_control.core.rollout.episodes import Batch, Episode, Failure, Tally
from sa_control.core.rollout.runner import ReproducibilityCheck, RolloutRunner
from sa_control.core.rollout.threads import one_thread
from sa_control.core.rollout.variables import Variables

IMPORT_ADVICE = "Put the environment and controller in a module that workers can import, or set workers=1."
_RUNS_KEPT = 4  # by each thread; a shared worker is not always told that a run has ended
_CLOSING_SECONDS = 1.0  # before giving up on an environment's `close`, which may hang
_WATCHING_SECONDS = 0.1  # between looks at the parent, so that an orphan ends soon
_runners: dict[tuple[str, int], _Served] = {}  # by run and thread
_ours = threading.Event()


class _Served(NamedTuple):
    """What a thread keeps of a run."""

    runner: RolloutRunner
    specs: dict[str, Any]  # the sender's ids


class Assignment(NamedTuple):
    """What a worker is sent with every batch, packed."""

    sources: Sequence[EnvSource]
    parameterisation: Parameterisation
    checks: Sequence[ReproducibilityCheck]


class Differs(Exception):
    """The worker's environment or policy is not the main process's."""


class WorkerError(Exception):
    """An error in a worker, as text, since the user's own class may not survive the journey back."""


class Report(NamedTuple):
    """What a worker has done."""

    tally: Tally  # of all that was played
    variables: Variables  # if it has just made the run's environments
    episodes: Sequence[Episode] = ()
    seconds: float = 0.0  # that those took


@contextlib.contextmanager
def errors_as_text() -> Iterator[None]:
    """Raise a `WorkerError` in place of an error that is not ours."""
    try:
        yield
    except (Differs, WorkerError, UsageError, EpisodeError):
        raise
    except Exception as error:
        text = Failure.of(error).text
        if isinstance(error, ImportError | AttributeError):
            text += f"\n{IMPORT_ADVICE}"
        raise WorkerError(text) from None


@errors_as_text()
def prepare(run: str, payload: bytes, timeout: float | None) -> Report:
    """Make the run's environments in this thread, unless it has them, and check that they are the right ones."""
    thread = threading.get_ident()
    if (run, thread) in _runners:
        gym.registry.update(_runners[run, thread].specs)  # another run may have sent its own since
        return Report(Tally(), {})
    if not _runners:
        multiprocessing.util.Finalize(None, release, exitpriority=0)
    for old in [key for key in list(_runners) if key[1] == thread][: 1 - _RUNS_KEPT]:
        _runners.pop(old).runner.close()
    (sources, parameterisation, checks), specs = unpack(payload)
    runner = RolloutRunner(sources, parameterisation, None, expendable=_ours.is_set())
    _runners[run, thread] = _Served(runner, specs)
    try:
        with one_thread():
            before_playing = runner.variables()
            for check in checks:
                if found := runner.difference(check, timeout):
                    raise Differs(found)
    except BaseException:
        _runners.pop((run, thread)).runner.close()
        raise
    return Report(runner.tally.take(), runner.variables() | before_playing)  # playing may have imported more


@errors_as_text()
def play(run: str, payload: bytes, batch: Batch) -> Report:
    """Play a batch, after preparing for its run."""
    report = prepare(run, payload, batch.timeout)
    runner = _runners[run, threading.get_ident()].runner
    started = time.perf_counter()
    with one_thread():
        episodes = runner.play(batch)
    report.tally.add(runner.tally.take())
    return report._replace(episodes=episodes, seconds=time.perf_counter() - started)


def release(run: str | None = None) -> None:
    """Close this process's environments, of one run or of all."""
    for key in list(_runners):
        if run in (None, key[0]) and (served := _runners.pop(key, None)):
            served.runner.close()


def wait_for_end(pid: int) -> None:
    """Return once that process has ended. `os.getppid` cannot tell: on Windows it never changes."""
    try:
        process = psutil.Process(pid)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCHING_SECONDS)
    except psutil.NoSuchProcess:
        return


def adopt(parent: int) -> None:
    """Make one of our own processes leave Ctrl-C to its parent, and never outlive it."""
    _ours.set()

    def leave(*_: Any) -> None:
        threading.Timer(_CLOSING_SECONDS, os._exit, [1]).start()
        release()
        os._exit(1)

    def watch() -> None:
        wait_for_end(parent)
        leave()

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(signal, "SIGBREAK"):  # Windows sends Ctrl-Break to every process of the console too
        signal.signal(signal.SIGBREAK, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, leave)
    threading.Thread(target=watch, daemon=True).start()
