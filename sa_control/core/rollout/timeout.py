"""Ending an episode that hangs."""

from __future__ import annotations

import contextlib
import ctypes
import faulthandler
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, wait

from sa_control.core.rollout.episodes import Episode, Failure, users_part

_GRACE_SECONDS = 2  # after the timeout, before a process that cannot be interrupted ends itself
_WAIT_SECONDS = 0.05  # of one wait, since on Windows Ctrl-C wakes no waiting thread


def within_timeout(play: Callable[[], list[Episode]], seconds: float, expendable: bool) -> list[Episode] | Failure:
    """Play one episode in a helper thread, or return a failure that shows where it hung."""
    outcome: Future[list[Episode]] = Future()  # not Thread.join, after whose interruption a live thread counts as ended

    def play_until_stopped() -> None:
        with contextlib.suppress(SystemExit):  # which ends this thread, and may come at any moment
            try:
                outcome.set_result(play())
            except BaseException as error:
                outcome.set_exception(error)

    thread = threading.Thread(target=play_until_stopped, daemon=True)
    if expendable:  # compiled code that hangs may never let this thread run again
        faulthandler.dump_traceback_later(seconds + _GRACE_SECONDS, exit=True, file=sys.__stderr__ or 2)
    try:
        deadline = time.monotonic() + seconds
        thread.start()
        while not outcome.done() and time.monotonic() < deadline:
            wait([outcome], _WAIT_SECONDS)
        if outcome.done():
            return outcome.result()
        frame = sys._current_frames().get(thread.ident or 0)
        stack = "".join(traceback.format_list(users_part(traceback.extract_stack(frame)))) if frame else ""
        return Failure(f"{stack}It ran past the episode timeout of {seconds:g} s.")
    finally:
        if thread.is_alive() and not outcome.done():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
            wait([outcome], _WAIT_SECONDS)  # so that a thread that is not hung has left the environment
        if expendable:
            faulthandler.cancel_dump_traceback_later()
