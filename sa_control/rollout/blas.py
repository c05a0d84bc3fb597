"""One BLAS thread while a run computes: sums then add up in the same order in every process."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users: list[Any] = []  # the first holds the limits to put back


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _lock:
        _users.append(None if _users else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limits := _users.pop()) is not None:
                limits.restore_original_limits()
