"""Worker processes of our own, on this machine."""

from __future__ import annotations

import os
import signal
import time
from typing import Any

from sa_control.core.rollout.backends import worker
from sa_control.core.rollout.backends.backend import Backend

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_WAIT_FOR_CLOSING = 1.5  # seconds that a worker has to close its environments, before it is killed
_POLLING_SECONDS = 0.01  # between looks at whether it has


def local_executor(workers: int) -> Any:
    """Start processes that need no `__main__` guard, use one thread each, and end with this one."""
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
    """End its processes: after their work, or `at_once`."""
    from loky.backend.utils import kill_process_tree

    if at_once:
        known = executor._processes or {}
        processes = list(known.values())
        known.clear()  # or else loky kills the other workers, while they are closing, as soon as one has left
        for process in processes:
            process.terminate()  # which lets it close its environments
        deadline = time.monotonic() + _WAIT_FOR_CLOSING
        while time.monotonic() < deadline and any(process.is_alive() for process in processes):
            time.sleep(_POLLING_SECONDS)
        for process in processes:
            if process.is_alive():
                kill_process_tree(process)
    executor.shutdown(wait=True, kill_workers=at_once)


def cores() -> int:
    """Return how many cores this process may use."""
    import loky

    return int(loky.cpu_count())


class Processes(Backend):
    """A pool that is replaced when one of its workers dies."""

    replaceable = True

    def __init__(self, workers: int) -> None:
        super().__init__(local_executor(workers), workers)

    def repair(self) -> None:
        self.close(at_once=True)
        self.executor = local_executor(self._workers or 1)

    def close(self, at_once: bool) -> None:
        stop_local_executor(self.executor, at_once)
