"""Making a device safe, on whatever way its episode ends."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from sa_control.common.errors import EpisodeError
from sa_control.rollout.episodes import Failure

# By default these end the process at once. SIGHUP comes when the terminal is closed, and Windows has none.
_TERMINATING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_EXIT_CODES_OF_SIGNALS = 128  # the shell's convention adds the signal's number


def make_safe(method: Callable[[], Any]) -> None:
    """Call a device's `make_safe`. A signal waits until it is done, and its failure stops the run."""
    waiting: list[int] = []
    try:
        with _handled([signal.SIGINT, *_TERMINATING], lambda number, _: waiting.append(number)):
            method()
    except Exception as error:
        raise EpisodeError(f"make_safe() failed, so the device MAY NOT BE SAFE:\n{Failure.of(error).text}") from error
    finally:
        for number in waiting[:1]:
            signal.raise_signal(number)


def unwinding_on_termination() -> contextlib.AbstractContextManager[None]:
    """Turn a signal that would end the process at once into `SystemExit`, so that every `finally` runs first."""

    def unwind(number: int, _: Any) -> None:
        raise SystemExit(_EXIT_CODES_OF_SIGNALS + number)

    return _handled([number for number in _TERMINATING if signal.getsignal(number) is signal.SIG_DFL], unwind)


@contextlib.contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Replace some signals' handlers for a while. Python lets only the main thread do so."""
    with contextlib.ExitStack() as restore:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            if (before := signal.getsignal(number)) is not None:  # None is one of compiled code, which would be lost
                restore.callback(signal.signal, number, before)
                signal.signal(number, handler)
        yield
