"""One batch, split among a backend's workers, and played again where a worker dies."""

from __future__ import annotations

import math
import time
import warnings
from concurrent.futures import CancelledError, Future, wait

import numpy as np

from sa_control.core.common.errors import EpisodeError, TuningWarning, UsageError
from sa_control.core.rollout.backends import worker
from sa_control.core.rollout.backends.backend import Backend
from sa_control.core.rollout.episodes import Batch, Episode, Failure, Tally
from sa_control.core.rollout.variables import Variables

_SECONDS_PER_PART = 0.1  # where the number of workers is not known
_MOST_PARTS_PER_WORKER = 4  # a part of more than a second is split, to even out the load
_LOOK_SECONDS = 1.0  # between two looks at the workers, while waiting; on Windows Ctrl-C is heard only then
_STARTING_SECONDS = 5.0  # for a new cluster's first worker to join, before the user is told that there is none
_OVERDUE = 10  # times the expected seconds and one more, after which a batch's workers are taken for frozen


class WorkersOverdue(Exception):
    """The run's time is up, and the workers are gone or do not answer."""


def overdue_after(expected_seconds: float) -> float:
    """Return the seconds after which a worker is taken for frozen."""
    return _OVERDUE * (1 + expected_seconds)


class WorkerWatch:
    """Waits for workers, says when they are lost, and gives up on them once the run's time is up."""

    def __init__(self) -> None:
        self.deadline = math.inf  # of the run, by time.monotonic
        self.warnings: list[str] = []
        self._head_count = 0
        self._counted_at = -math.inf

    def warn(self, message: str) -> None:
        """Warn once, and at once, since the run may then wait for long."""
        if message not in self.warnings:
            self.warnings.append(message)
            warnings.warn(message, TuningWarning, stacklevel=2)

    def wait(self, backend: Backend, futures: list[Future[worker.Report]], expected_seconds: float) -> None:
        """Return once all are done, or raise `WorkersOverdue`."""
        began = time.monotonic()
        while not _are_done(backend, futures):
            waited = time.monotonic() - began
            is_empty = self.look(backend, waited)
            if time.monotonic() >= self.deadline and (is_empty or waited > overdue_after(expected_seconds)):
                raise WorkersOverdue
        if time.monotonic() > self._counted_at + _LOOK_SECONDS:
            self._count(backend)

    def look(self, backend: Backend, waited: float) -> bool:
        """Warn of workers that are lost, and return whether there are none."""
        is_empty = self._count(backend) == 0
        if is_empty and waited > _STARTING_SECONDS:
            until = ", or until max_seconds" if self.deadline < math.inf else ""
            self.warn(f"The cluster has no workers. The run waits for one{until}.")
        return is_empty

    def _count(self, backend: Backend) -> int | None:
        """Return how many workers there are, and warn if there were more."""
        count = backend.head_count()
        if count is not None and count < self._head_count:
            self.warn(f"The cluster has lost a worker, and has {count:,} left.")
        self._head_count = count or 0
        self._counted_at = time.monotonic()
        return count


def _are_done(backend: Backend, futures: list[Future[worker.Report]]) -> bool:
    """Wait a moment, and return whether all are done. A worker's own error is raised without waiting for the rest."""
    done, waiting = wait(futures, _LOOK_SECONDS)
    errors = [future.exception() for future in done]
    for error in errors:
        if error is not None and not backend.is_death(error):
            raise error
    return not waiting


class SharedBatch:
    """The episodes of one batch, as they come back from the workers."""

    def __init__(self, backend: Backend, payload: bytes, batch: Batch, tally: Tally, watch: WorkerWatch) -> None:
        self._backend = backend
        self._payload = payload
        self._batch = batch
        self._tally = tally
        self._watch = watch
        self._results: dict[int, Episode] = {}
        self._expected_seconds = 0.0
        self.seconds = 0.0  # that the workers have spent on them
        self.variables: list[Variables] = []  # of each worker that has played

    def play(self, expected_seconds: float) -> list[Episode]:
        """Return the batch's episodes, in order."""
        self._expected_seconds = expected_seconds
        try:
            self._play_all(_parts(self._backend, expected_seconds))
        except worker.Differs as error:
            raise UsageError(
                f"The workers do not have this process's environment and policy: in a worker, {error}. They import "
                "your modules afresh, so make any changes inside the function that makes the environment, or set "
                "workers=1."
            ) from None
        except (EpisodeError, WorkersOverdue, Warning):  # the user's filter may turn our warning into an error
            raise
        except (Exception, CancelledError) as error:
            cause = f"\n{error}" if isinstance(error, worker.WorkerError) else f" {type(error).__name__}: {error}."
            message = self._backend.outage() or f"A worker could not play:{cause}"
            if isinstance(error, ImportError) or isinstance(error.__cause__, ImportError):
                message += f" {worker.IMPORT_ADVICE}"
            raise EpisodeError(message) from error
        return [self._results[index] for index in range(len(self._batch.seeds))]

    def _play_all(self, parts: int) -> None:
        tries = self._backend.tries
        for _ in range(tries):
            if left := self._missing():
                self._attempt([group.tolist() for group in np.array_split(left, min(parts, len(left)))])
        for index in self._missing():  # workers keep dying: find out which episode kills them
            for _ in range(tries):
                if index not in self._results:
                    self._attempt([[index]])
            if index not in self._results:
                self._give_up(index)

    def _missing(self) -> list[int]:
        return [index for index in range(len(self._batch.seeds)) if index not in self._results]

    def _give_up(self, index: int) -> None:
        cause = "a crash, an exit, or too little memory"
        if self._batch.timeout:
            cause += ", or a hang past the timeout"
        self._tally.resets += 1  # the least that the dead workers have played
        failed = Episode.failed(Failure(f"The worker process died each time it played this episode: {cause}."))
        self._results.update(dict.fromkeys(self._missing() if self._batch.stop_on_error else [index], failed))

    def _attempt(self, groups: list[list[int]]) -> None:
        backend = self._backend
        futures: list[Future[worker.Report]] = []
        try:
            for group in groups:
                futures.append(
                    backend.executor.submit(worker.play, backend.run, self._payload, self._batch.part(group))
                )
            self._watch.wait(backend, futures, self._expected_seconds)
            for group, future in zip(groups, futures, strict=True):
                if (error := future.exception()) is None or not backend.is_death(error):
                    report = future.result()
                    self._results.update(zip(group, report.episodes, strict=True))
                    self.seconds += report.seconds
                    self.variables.append(report.variables)
                    self._tally.add(report.tally)
        except Exception as error:
            if not backend.is_death(error):
                raise
        finally:
            for future in futures:
                future.cancel()
        lost = [index for group in groups for index in group if index not in self._results]
        if not lost:
            return
        where = f"in an episode with seed {self._batch.seeds[lost[0]]} or beside it"
        if not backend.replaceable:
            raise EpisodeError(f"A worker died {where}, and broke the executor. Resume with a new one.")
        # Searching further for the bad episode would kill the cluster's other workers.
        if backend.tries == 1 and self._batch.stop_on_error:
            raise EpisodeError(f"Several workers died {where}: a crash, an exit, or too little memory.")
        self._watch.warn("A worker has died, so its episodes are played again.")
        backend.repair()


def _parts(backend: Backend, expected_seconds: float) -> int:
    capacity = backend.capacity()
    if capacity is None:
        return max(2, int(expected_seconds / _SECONDS_PER_PART))
    return capacity * min(_MOST_PARTS_PER_WORKER, 1 + int(expected_seconds / capacity))
