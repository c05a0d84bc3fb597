"""Independent jobs on the local cores."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from typing import Any

from sa_control.core.common.fields import integer, parsed
from sa_control.core.common.limits import MAX_WORKERS
from sa_control.core.rollout.backends.packing import pack, unpack
from sa_control.core.rollout.backends.processes import cores, local_executor, stop_local_executor
from sa_control.core.rollout.backends.worker import errors_as_text


@errors_as_text()
def _call(payload: bytes, job: tuple[Any, ...]) -> Any:
    function, _ = unpack(payload)
    return function(*job)


def worker_count(jobs: int, workers: int | None) -> int:
    """Return how many processes share the jobs. With one or none, this process does them."""
    return min(jobs, cores() if workers is None else parsed("workers", workers, integer(1, MAX_WORKERS)))


@contextlib.contextmanager
def completed(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], workers: int | None
) -> Iterator[Iterator[tuple[tuple[Any, ...], Any]]]:
    """Yield (job, function(*job)) as each job ends, and leave no process behind."""
    workers = worker_count(len(jobs), workers)
    if workers <= 1:
        yield ((job, function(*job)) for job in jobs)
        return
    payload = pack(function)
    executor = local_executor(workers)
    futures = {}
    try:
        futures = {executor.submit(_call, payload, job): job for job in jobs}
        yield ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        stop_local_executor(executor, at_once=not all(future.done() for future in futures))
