"""What runs inside a worker, be it our own process, a thread, or a cluster's."""

from __future__ import annotations

import multiprocessing.util
import os
import signal
import threading
import time
from typing import Any

from sa_control.rollout.blas import one_thread
from sa_control.rollout.environments import unpack
from sa_control.rollout.episodes import Batch, Episode, Player

_RUNS_KEPT = 4  # by each thread; a shared worker is not always told that a run has ended
_players: dict[tuple[str, int], Player] = {}
_ours = threading.Event()


def play(run: str, payload: bytes, batch: Batch) -> tuple[list[Episode], float]:
    """The episodes, and the seconds they took."""
    thread = threading.get_ident()
    if (run, thread) not in _players:
        if not _players:
            multiprocessing.util.Finalize(None, release, exitpriority=0)
        for old in [key for key in list(_players) if key[1] == thread][: 1 - _RUNS_KEPT]:
            _players.pop(old).close()
        source, model = unpack(payload)
        _players[run, thread] = Player(source, model, expendable=_ours.is_set())
    started = time.perf_counter()
    with one_thread():
        return _players[run, thread].play(batch), time.perf_counter() - started


def release(run: str | None = None) -> None:
    """Close this process's environments, of one run or of all."""
    for key in list(_players):
        if run in (None, key[0]) and (player := _players.pop(key, None)):
            player.close()


def prepare(payload: bytes) -> None:
    """Import all that the run needs, or fail."""
    unpack(payload)


def adopt(parent: int) -> None:
    """Make one of our own processes leave Ctrl-C to its parent, and never outlive it."""
    _ours.set()

    def leave(*_: Any) -> None:
        threading.Timer(1.0, os._exit, [1]).start()  # in case closing hangs
        release()
        os._exit(1)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        leave()

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, leave)
    threading.Thread(target=watch, daemon=True).start()
