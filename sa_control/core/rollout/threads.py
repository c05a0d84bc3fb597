"""One BLAS and OpenMP thread while a run computes: sums then add up in the same order in every process."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """Shared by every run in the process. The last one to leave puts the libraries' own limits back."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self._libraries: Any = None
        self._modules = 0  # how many were loaded when the libraries were listed, which takes milliseconds
        self._applied: list[Any] = []

    def apply(self) -> None:
        is_stale = len(sys.modules) != self._modules
        if is_stale:
            self._libraries = ThreadpoolController()
            self._modules = len(sys.modules)
        if is_stale or not self._applied:
            self._applied.append(self._libraries.limit(limits=1))

    def lift(self) -> None:
        while self._applied:
            self._applied.pop().restore_original_limits()


_limit = _Limit()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit every numerical library that is loaded."""
    with _limit.lock:
        _limit.users += 1
        _limit.apply()
    try:
        yield
    finally:
        with _limit.lock:
            _limit.users -= 1
            if not _limit.users:
                _limit.lift()


def limit_new_libraries() -> None:
    """Extend a limit that is in force to whatever an environment has loaded since."""
    with _limit.lock:
        if _limit.users:
            _limit.apply()
