"""What runs inside a worker, be it our own process, a thread, or a cluster's."""

from __future__ import annotations

import multiprocessing.util
import os
import signal
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import psutil

from sa_control.policies.parameterisation import Parameterisation
from sa_control.rollout.environments import EnvSource
from sa_control.rollout.episodes import Batch, Episode, Tally
from sa_control.rollout.runner import ReproducibilityCheck, RolloutRunner, unpack
from sa_control.rollout.threads import one_thread

_RUNS_KEPT = 4  # by each thread; a shared worker is not always told that a run has ended
_CLOSING_SECONDS, _WATCHING_SECONDS = 1.0, 0.1  # before giving up on `close`, and between looks at the parent
_runners: dict[tuple[str, int], RolloutRunner] = {}  # by run and thread
_ours = threading.Event()


class Assignment(NamedTuple):
    """What a worker is sent with every batch, packed."""

    sources: Sequence[EnvSource]
    parameterisation: Parameterisation
    reproducibility: ReproducibilityCheck


class Differs(Exception):
    """The worker's environment or policy is not the main process's."""


def prepare(run: str, payload: bytes, timeout: float | None) -> Tally:
    """Make the run's environments in this thread, unless it has them, and check that they are the right ones.

    Return what that check has played.
    """
    thread = threading.get_ident()
    if (run, thread) in _runners:
        return Tally()
    if not _runners:
        multiprocessing.util.Finalize(None, release, exitpriority=0)
    for old in [key for key in list(_runners) if key[1] == thread][: 1 - _RUNS_KEPT]:
        _runners.pop(old).close()
    sources, parameterisation, check = unpack(payload)
    runner = _runners[run, thread] = RolloutRunner(sources, parameterisation, None, expendable=_ours.is_set())
    try:
        with one_thread():
            if found := runner.difference(check, timeout):
                raise Differs(found)
    except BaseException:
        _runners.pop((run, thread)).close()
        raise
    return runner.tally.take()


def play(run: str, payload: bytes, batch: Batch) -> tuple[list[Episode], float, Tally]:
    """Return the batch's episodes, the seconds that they took, and all that was played for them."""
    tally, runner = prepare(run, payload, batch.timeout), _runners[run, threading.get_ident()]
    started = time.perf_counter()
    with one_thread():
        episodes = runner.play(batch)
    tally.add(runner.tally.take())
    return episodes, time.perf_counter() - started, tally


def release(run: str | None = None) -> None:
    """Close this process's environments, of one run or of all."""
    for key in list(_runners):
        if run in (None, key[0]) and (runner := _runners.pop(key, None)):
            runner.close()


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
    signal.signal(signal.SIGTERM, leave)
    threading.Thread(target=watch, daemon=True).start()
