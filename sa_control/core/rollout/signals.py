"""The signals that would end or suspend the process at once, and leave a device driven."""

from __future__ import annotations

import contextlib
import faulthandler
import os
import select
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

# In turn: kill, a closed terminal, Ctrl-\, Ctrl-Z, a limit on processor time, and Ctrl-Break. No system has all.
_NAMES = "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGXCPU", "SIGBREAK"
_TERMINATING = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_EXIT_CODES_OF_SIGNALS = 128  # the shell's convention adds the signal's number


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _unhandled() -> list[int]:
    """Return the terminating signals for which the program has no handler of its own."""
    return [number for number in _TERMINATING if signal.getsignal(number) is signal.SIG_DFL]


def can_catch_signals() -> bool:
    """Return whether this thread can act on a signal. On Windows only the main thread can."""
    return _in_main_thread() or hasattr(faulthandler, "register")


@contextlib.contextmanager
def postponed() -> Iterator[None]:
    """Make Ctrl-C and the terminating signals wait until the block is done."""
    waiting: list[int] = []
    try:
        with _handled([signal.SIGINT, *_TERMINATING], lambda number, _: waiting.append(number)):
            yield
    finally:
        if waiting:
            signal.raise_signal(waiting[0])


def unwinding_on_termination() -> contextlib.AbstractContextManager[None]:
    """Turn a terminating signal into `SystemExit`, so that every `finally` of the main thread runs first."""

    def unwind(number: int, _: Any) -> None:
        raise SystemExit(_EXIT_CODES_OF_SIGNALS + number)

    return _handled(_unhandled(), unwind)


@contextlib.contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Replace some signals' handlers for a while. Python lets only the main thread do so."""
    with contextlib.ExitStack() as restore:
        for number in numbers if _in_main_thread() else ():
            if (before := signal.getsignal(number)) is not None:  # None is one of compiled code, which would be lost
                restore.callback(signal.signal, number, before)
                signal.signal(number, handler)
        yield


class SignalWatch:
    """Catches terminating signals for threads other than the main one, which may not set a handler.

    Any thread may ask `faulthandler` to write to a pipe when a signal comes. A thread of ours waits on those pipes,
    and lets the signal take its usual course inside the context that `meanwhile` gives.
    """

    def __init__(self, meanwhile: Callable[[], contextlib.AbstractContextManager[None]]) -> None:
        self._meanwhile = meanwhile
        self._lock = threading.Lock()
        self._users = 0
        self._undo = contextlib.ExitStack()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Watch for as long as any thread is inside this block."""
        if _in_main_thread() or not can_catch_signals():
            yield
            return
        with self._lock:
            if not self._users:
                self._start()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()

    def _start(self) -> None:
        pipes = {number: self._pipe() for number in _unhandled()}
        stop_reader, stop_writer = self._pipe()
        readers = {reader: number for number, (reader, _) in pipes.items()}
        watcher = threading.Thread(target=self._wait, args=(readers, stop_reader), daemon=True)
        watcher.start()
        self._undo.callback(watcher.join)
        self._undo.callback(os.write, stop_writer, b".")
        for number, (_, writer) in pipes.items():
            faulthandler.register(number, writer, all_threads=False)
            self._undo.callback(faulthandler.unregister, number)

    def _pipe(self) -> tuple[int, int]:
        reader, writer = os.pipe()
        self._undo.callback(os.close, reader)
        self._undo.callback(os.close, writer)
        return reader, writer

    def _wait(self, readers: dict[int, int], stop_reader: int) -> None:
        poll = select.poll()
        for reader in (*readers, stop_reader):
            poll.register(reader, select.POLLIN)
        caught = [readers[reader] for reader, _ in poll.poll() if reader != stop_reader]
        if caught:
            with self._meanwhile():
                faulthandler.unregister(caught[0])
                signal.raise_signal(caught[0])
