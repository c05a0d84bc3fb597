"""Ending an episode that hangs."""

from __future__ import annotations

import contextlib
import ctypes
import faulthandler
import sys
import threading
import traceback
from collections.abc import Callable

from sa_control.rollout.episodes import Episode, Failure, users_part

_GRACE = 2  # seconds after the timeout, before a process that cannot be interrupted ends itself
_LAST_STEP = 0.05  # seconds, for a thread that is not hung to stop before its device is made safe


def within_timeout(play: Callable[[], list[Episode]], seconds: float, expendable: bool) -> list[Episode]:
    """Play one episode in a helper thread, or return a failure that shows where it hung."""
    results: list[Episode] = []

    def play_until_stopped() -> None:
        with contextlib.suppress(SystemExit):
            results.extend(play())

    thread = threading.Thread(target=play_until_stopped, daemon=True)
    if expendable:  # compiled code that hangs may never let this thread run again
        faulthandler.dump_traceback_later(seconds + _GRACE, exit=True, file=sys.__stderr__ or 2)
    try:
        thread.start()
        thread.join(seconds)
        if results:
            return results
        frame = sys._current_frames().get(thread.ident or 0)
        stack = "".join(traceback.format_list(users_part(traceback.extract_stack(frame)))) if frame else ""
        return [Episode.failed(Failure(f"{stack}It ran past the episode timeout of {seconds:g} s."))]
    finally:
        if thread.is_alive() and not results:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
            thread.join(_LAST_STEP)
        if expendable:
            faulthandler.cancel_dump_traceback_later()
