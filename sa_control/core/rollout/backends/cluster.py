"""A Dask cluster."""

from __future__ import annotations

import contextlib
import math
import time

from sa_control.core.common.errors import UsageError
from sa_control.core.common.imports import import_extra
from sa_control.core.rollout.backends import worker
from sa_control.core.rollout.backends.backend import Backend

_CONNECTING_SECONDS = 10  # so that a wrong address fails quickly
_DISCONNECTING_SECONDS = 2  # so that a lost scheduler cannot hold up the end of a run
_RECOUNT_SECONDS = 5  # workers come and go


class Cluster(Backend):
    """The workers of the scheduler at `address`."""

    replaceable = True
    tries = 1  # the scheduler has already tried the task on several workers, and each has died

    def __init__(self, address: str, workers: int | None) -> None:
        distributed = import_extra("distributed", "A cluster", "dask")
        try:
            self._client = distributed.Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise UsageError(
                f"Cannot reach a Dask scheduler at {address}. Check that it is running. {error}"
            ) from error
        super().__init__(self._client.get_executor(pure=False), workers)
        self._address = address
        self._threads = 0
        self._counted_at = -math.inf

    def capacity(self) -> int | None:
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            self._threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
        return self._workers or self._threads or None

    def outage(self) -> str | None:
        with contextlib.suppress(Exception):
            if self._client.status == "running":
                self._client.sync(self._client.scheduler.identity, callback_timeout=_DISCONNECTING_SECONDS)
                return None
        return f"The Dask scheduler at {self._address} was lost. Start it again and resume, or resume with workers."

    def close(self, at_once: bool) -> None:
        with contextlib.suppress(Exception):
            if not at_once:
                self._client.run(worker.release, self.run)
        with contextlib.suppress(Exception):  # the scheduler may be gone
            self._client.close(timeout=_DISCONNECTING_SECONDS)
