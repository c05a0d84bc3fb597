"""Decides where a batch is played. That never changes its result, so timing may decide it."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

from sa_control.rollout.backends import worker
from sa_control.rollout.backends.backend import Backend
from sa_control.rollout.backends.processes import Processes, cores
from sa_control.rollout.backends.sharing import share
from sa_control.rollout.episodes import Batch, Episode
from sa_control.rollout.runner import ReproducibilityCheck, RolloutRunner, pack

_WORTH_SHARING = 0.04  # seconds in a batch, against a few milliseconds for the round trip
_WORTH_STARTING = 1.0  # seconds spent on such batches, against the workers' start-up
_SLOW_STEP = 1e-3  # seconds; beside this a policy call is free, and more copies of the simulator buy nothing
_SECONDS_PER_PART = 0.1  # where the number of workers is not known
_MOST_PARTS_PER_WORKER = 4  # a part of more than a second is split, to even out the load


class Dispatcher:
    """Plays in this process, in the place that the user asked for, or on local workers once they pay."""

    def __init__(
        self, runner: RolloutRunner, open_backend: Callable[[], Backend] | None, may_add_workers: bool
    ) -> None:
        self.runner, self._open_backend = runner, open_backend
        self.may_add_workers = may_add_workers and open_backend is None and not runner.sources[0].is_instance
        self.notes: list[str] = []
        self._seconds_per_step = 0.0
        self.has_been_slow = False
        self._reproducibility = ReproducibilityCheck([], None)
        self._payload = self._pack() if open_backend else b""  # so that what cannot be sent is refused at once
        self._backend: Backend | None = None
        self._starting: list[Future[None]] = []
        self._steps_per_episode = self._shareable_seconds = 0.0

    @property
    def uses_workers(self) -> bool:
        """Whether the user has asked for any."""
        return self._open_backend is not None

    def expect(self, reproducibility: ReproducibilityCheck) -> None:
        """Have every worker pass this proof before it plays."""
        self._reproducibility = reproducibility
        self._payload = self._pack() if self.uses_workers else b""

    def connect(self) -> None:
        """Open the place that the user asked for."""
        if self._backend is None and self._open_backend is not None:
            self._backend = self._open_backend()

    def play(self, batch: Batch) -> list[Episode]:
        """Wherever it is quickest."""
        if self._seconds_per_step > _SLOW_STEP:
            batch = replace(batch, lockstep=1)
        expected = len(batch.seeds) * min(batch.horizon, self._steps_per_episode) * self._seconds_per_step
        self.connect()
        if self.uses_workers or (self.may_add_workers and len(batch.seeds) > 1 and self._workers_pay(expected, batch)):
            assert self._backend is not None
            episodes, seconds = share(self._backend, self._payload, batch, lambda backend: _parts(backend, expected))
        else:
            started = time.perf_counter()
            episodes = self.runner.play(batch)
            seconds = time.perf_counter() - started
        steps = max(1, sum(len(episode.rewards) for episode in episodes))
        self._seconds_per_step, self._steps_per_episode = seconds / steps, steps / len(episodes)
        if seconds > _WORTH_SHARING:
            self._shareable_seconds += seconds
            self.has_been_slow |= self._seconds_per_step > _SLOW_STEP and self._shareable_seconds > _WORTH_STARTING
        return episodes

    def close(self, at_once: bool = False) -> None:
        """End the workers and close the environments. A later batch opens them again."""
        try:
            self._close_backend(at_once)
        finally:
            self.runner.close()

    def _close_backend(self, at_once: bool) -> None:
        backend, self._backend = self._backend, None
        if backend is not None:
            backend.close(at_once or not all(future.done() for future in self._starting))

    def _pack(self) -> bytes:
        return pack(worker.Assignment(self.runner.sources, self.runner.parameterisation, self._reproducibility))

    def _workers_pay(self, expected: float, batch: Batch) -> bool:
        """Workers start in the background, and this process plays on until they are ready."""
        if expected < _WORTH_SHARING or self._shareable_seconds < _WORTH_STARTING:
            return False
        if (
            cores() == 1 or not self._reproducibility.fingerprints
        ):  # without a proof, nobody could tell if they differed
            self.may_add_workers = False
            return False
        try:
            if self._backend is None:
                self._payload, self._backend = self._pack(), Processes(cores())
                task = worker.prepare, self._backend.run, self._payload, batch.timeout
                self._starting = [self._backend.executor.submit(*task) for _ in range(cores())]
            return all(future.done() and future.result() is None for future in self._starting)
        except Exception as error:  # nobody asked for workers, so a run that cannot have them goes on without
            if isinstance(error, worker.Differs):
                self.notes.append(f"The run stays in one process: in a worker, {error}.")
            self.may_add_workers = False
            self._close_backend(at_once=True)
            return False


def _parts(backend: Backend, expected_seconds: float) -> int:
    capacity = backend.capacity()
    if capacity is None:
        return max(2, int(expected_seconds / _SECONDS_PER_PART))
    return capacity * min(_MOST_PARTS_PER_WORKER, 1 + int(expected_seconds / capacity))
