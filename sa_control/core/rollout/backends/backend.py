"""What every backend provides. As it stands, it serves an executor of the user's."""

from __future__ import annotations

import contextlib
import uuid
from concurrent.futures import BrokenExecutor, Executor, wait
from typing import Any

from sa_control.core.common.errors import UsageError
from sa_control.core.rollout.backends import worker

_GUESSED_CAPACITY = 4  # workers of an executor that does not say how many it has
_RELEASE_SECONDS = 2  # to wait for workers to close their environments; the run ends anyway


class Backend:
    """Workers behind a `concurrent.futures.Executor`. The user's own stays theirs to shut down."""

    replaceable = False  # whether it can go on after a worker's death has broken it
    tries = 2  # for a batch whose worker has died, and then for each episode alone

    def __init__(self, executor: Any, workers: int | None) -> None:
        if not isinstance(executor, Executor):
            is_dask = hasattr(executor, "get_executor")
            hint = " For a Dask client, pass client.get_executor(pure=False)." if is_dask else ""
            raise UsageError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}.{hint}")
        self.executor = executor
        self._workers = workers
        self.run = uuid.uuid4().hex  # names this run's environments in the workers

    def capacity(self) -> int | None:
        """Return how many batches it can play at once, if that is known."""
        return self._workers or getattr(self.executor, "_max_workers", None)

    def head_count(self) -> int | None:
        """Return how many workers there are now, if they come and go. A Dask executor knows that by its client."""
        client: Any = getattr(self.executor, "_client", None)
        return len(client.nthreads()) if hasattr(client, "nthreads") else None

    def is_death(self, error: BaseException) -> bool:
        """Return whether the error means that a worker died."""
        return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"

    def outage(self) -> str | None:
        """Return a message if an error has come from the loss of the backend itself."""
        return None

    def repair(self) -> None:
        """Make the backend usable again after a worker has died."""

    def close(self, at_once: bool) -> None:
        """Have the workers close this run's environments."""
        worker.release(self.run)  # the environments of threads
        if not at_once:
            with contextlib.suppress(Exception):  # it may be shut down or broken by now
                chances = 2 * (self.capacity() or _GUESSED_CAPACITY)  # no executor can address each of its workers
                wait([self.executor.submit(worker.release, self.run) for _ in range(chances)], _RELEASE_SECONDS)
