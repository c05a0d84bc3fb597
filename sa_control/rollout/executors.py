"""The places where episodes can run: our own processes, the user's executor, or a Dask cluster."""

from __future__ import annotations

import contextlib
import os
import signal
import time
import uuid
from concurrent.futures import Executor, wait
from typing import Any

from sa_control.common.errors import UsageError
from sa_control.common.imports import import_extra
from sa_control.rollout import worker

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Place:
    """The user's executor, which stays theirs to shut down."""

    replaceable = False  # whether it can go on after a worker's death has broken it

    def __init__(self, executor: Any, workers: int | None) -> None:
        self.executor, self._workers = executor, workers
        self.run = uuid.uuid4().hex

    def capacity(self) -> int | None:
        return self._workers or getattr(self.executor, "_max_workers", None)

    def repair(self) -> None:
        """After a worker has died."""

    def close(self, at_once: bool) -> None:
        worker.release(self.run)  # the environments of threads
        if not at_once:
            with contextlib.suppress(Exception):  # it may be shut down or broken by now
                wait([self.executor.submit(worker.release, self.run) for _ in range(2 * (self.capacity() or 4))], 2)


def local_executor(workers: int) -> Any:
    import loky

    one_thread = dict.fromkeys(_THREAD_VARIABLES, "1")
    executor = loky.ProcessPoolExecutor(workers, initializer=worker.adopt, initargs=(os.getpid(),), env=one_thread)
    if hasattr(signal, "pthread_sigmask"):  # workers inherit the mask, so a Ctrl-C cannot catch them starting up
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            executor.submit(int)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return executor


def stop_local_executor(executor: Any, at_once: bool) -> None:
    from loky.backend.utils import kill_process_tree

    if at_once:
        known = executor._processes or {}
        processes = list(known.values())
        known.clear()  # or loky kills the others, in the middle of closing, as soon as one has left
        for process in processes:
            process.terminate()  # which lets it close its environments
        deadline = time.monotonic() + 1.5
        while time.monotonic() < deadline and any(process.is_alive() for process in processes):
            time.sleep(0.01)
        for process in processes:
            if process.is_alive():
                kill_process_tree(process)
    executor.shutdown(wait=True, kill_workers=at_once)


def cores() -> int:
    import loky

    return int(loky.cpu_count())


class Processes(Place):
    replaceable = True

    def __init__(self, workers: int) -> None:
        super().__init__(local_executor(workers), workers)

    def repair(self) -> None:
        self.close(at_once=True)
        self.executor = local_executor(self._workers or 1)

    def close(self, at_once: bool) -> None:
        stop_local_executor(self.executor, at_once)


class Cluster(Place):
    replaceable = True

    def __init__(self, address: str, workers: int | None) -> None:
        distributed = import_extra("distributed", "A cluster", "dask")
        try:
            self._client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise UsageError(
                f"Cannot reach a Dask scheduler at {address}. Check that it is running. {error}"
            ) from error
        super().__init__(self._client.get_executor(pure=False), workers)
        self._counted = 0, -1e9

    def capacity(self) -> int | None:
        if time.monotonic() - self._counted[1] > 5:  # workers come and go
            self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return self._workers or self._counted[0] or None

    def close(self, at_once: bool) -> None:
        with contextlib.suppress(Exception):
            if not at_once:
                self._client.run(worker.release, self.run)
        self._client.close(timeout=2)


def check_executor(executor: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        hint = " For a Dask client, pass client.get_executor(pure=False)." if hasattr(executor, "get_executor") else ""
        raise UsageError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}.{hint}")
