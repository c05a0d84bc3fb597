"""Independent jobs, on the local cores or on a Dask cluster. A worker that dies costs only its own job's time."""

from __future__ import annotations

import contextlib
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from typing import Any

from sa_control.core.common.errors import EpisodeError, UsageError
from sa_control.core.common.fields import integer, parsed
from sa_control.core.common.limits import MAX_WORKERS
from sa_control.core.rollout.backends.backend import Backend
from sa_control.core.rollout.backends.cluster import Cluster
from sa_control.core.rollout.backends.packing import pack, unpack
from sa_control.core.rollout.backends.processes import Processes, cores
from sa_control.core.rollout.backends.sharing import WorkerWatch
from sa_control.core.rollout.backends.worker import Differs, WorkerError, errors_as_text

Arguments = tuple[Any, ...]
_LOOK_SECONDS = 1.0  # between two looks at the workers; on Windows Ctrl-C is heard only then
_DIED = "The worker process died each time it made this run: a crash, an exit, or too little memory."


@errors_as_text()
def _call(payload: bytes, job: Arguments) -> Any:
    function, _ = unpack(payload)
    return function(*job)


def worker_count(jobs: int, workers: int | None) -> int:
    """Return how many processes share the jobs. With one or none, this process does them."""
    return min(jobs, cores() if workers is None else parsed("workers", workers, integer(1, MAX_WORKERS)))


def _give_up(job: Arguments, message: str) -> Any:
    raise EpisodeError(message)


@contextlib.contextmanager
def completed(
    function: Callable[..., Any],
    jobs: Sequence[Arguments],
    workers: int | None,
    cluster: str | None = None,
    if_lost: Callable[[Arguments, str], Any] = _give_up,
) -> Iterator[Iterator[tuple[Arguments, Any]]]:
    """Yield (job, function(*job)) as each job ends, and leave no process behind.

    `if_lost(job, message)` gives the result of a job that keeps killing its workers.
    """
    count = worker_count(len(jobs), workers)
    if not jobs or (count <= 1 and not cluster):
        yield ((job, function(*job)) for job in jobs)
        return
    pool = _Pool(pack(function), jobs, if_lost)
    try:
        # A pool breaks whole when one of its processes dies, so each has its own.
        for _ in range(1 if cluster else count):
            pool.backends.append(Cluster(cluster, workers) if cluster else Processes(1))
        yield pool.results()
    finally:
        pool.close()


class _Pool:
    """Keeps each backend as busy as it can be, and no job waiting behind another."""

    def __init__(self, payload: bytes, jobs: Sequence[Arguments], if_lost: Callable[[Arguments, str], Any]) -> None:
        self.backends: list[Backend] = []
        self._payload = payload
        self._waiting = deque(jobs)
        self._if_lost = if_lost
        self._running: dict[Future[Any], tuple[Backend, Arguments]] = {}
        self._deaths: Counter[int] = Counter()  # by the identity of a job, which may hold a list
        self._watch = WorkerWatch()

    def results(self) -> Iterator[tuple[Arguments, Any]]:
        """Yield each job with its result."""
        began = looked = time.monotonic()
        self._fill()
        while self._running:
            done = wait(self._running, _LOOK_SECONDS, FIRST_COMPLETED).done
            ended = [each for future in done for each in self._result_of(future)]
            self._fill()  # first, so that no worker waits for the caller
            yield from ended
            if time.monotonic() > looked + _LOOK_SECONDS:
                looked = time.monotonic()
                self._watch.look(self.backends[0], waited=looked - began)

    def close(self) -> None:
        """End the workers, at once if they are still busy."""
        for future in self._running:
            future.cancel()
        with contextlib.ExitStack() as each_of_them:
            for backend in self.backends:
                each_of_them.callback(backend.close, bool(self._running))

    def _fill(self) -> None:
        busy = Counter(backend for backend, _ in self._running.values())
        for backend in self.backends:
            for _ in range(min(len(self._waiting), (backend.capacity() or 1) - busy[backend])):
                job = self._waiting.popleft()
                self._running[self._submitted(backend, job)] = backend, job

    def _submitted(self, backend: Backend, job: Arguments) -> Future[Any]:
        try:
            return backend.executor.submit(_call, self._payload, job)
        except Exception as error:  # as from a worker that has died while it was idle
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed

    def _result_of(self, future: Future[Any]) -> list[tuple[Arguments, Any]]:
        """Return the job with its result, or nothing if it is to be done again."""
        backend, job = self._running.pop(future)
        try:
            return [(job, future.result())]
        except (Differs, UsageError, EpisodeError):
            raise
        except (Exception, CancelledError) as error:
            if not backend.is_death(error):
                cause = f"\n{error}" if isinstance(error, WorkerError) else f" {type(error).__name__}: {error}."
                raise EpisodeError(backend.outage() or f"A worker could not run:{cause}") from error
        backend.repair()
        self._deaths[id(job)] += 1
        if self._deaths[id(job)] >= backend.tries:
            return [(job, self._if_lost(job, _DIED))]
        self._watch.warn("A worker has died, so its run is made again.")
        self._waiting.appendleft(job)
        return []
