"""One batch, split among a backend's workers, and played again where a worker dies."""

from __future__ import annotations

from concurrent.futures import CancelledError, Future

import numpy as np

from sa_control.common.errors import EpisodeError, UsageError
from sa_control.rollout.backends import worker
from sa_control.rollout.backends.backend import Backend
from sa_control.rollout.episodes import Batch, Episode, Failure, Tally

_TRIES = 2  # for the whole batch, and then for each episode alone
_SECONDS_PER_PART = 0.1  # where the number of workers is not known
_MOST_PARTS_PER_WORKER = 4  # a part of more than a second is split, to even out the load


class SharedBatch:
    """The episodes of one batch, as they come back from the workers."""

    def __init__(self, backend: Backend, payload: bytes, batch: Batch, tally: Tally) -> None:
        self._backend, self._payload, self._batch, self._tally = backend, payload, batch, tally
        self._results: dict[int, Episode] = {}
        self.seconds = 0.0  # that the workers have spent on them

    def play(self, expected_seconds: float) -> list[Episode]:
        """Return the batch's episodes, in order."""
        try:
            self._play_all(_parts(self._backend, expected_seconds))
        except worker.Differs as error:
            raise UsageError(
                f"The workers do not have this process's environment and policy: in a worker, {error}. They import "
                "your modules afresh, so make any changes inside the function that makes the environment, or set "
                "workers=1."
            ) from None
        except EpisodeError:
            raise
        except (Exception, CancelledError) as error:
            message = self._backend.outage() or f"A worker could not play: {type(error).__name__}: {error}."
            if isinstance(error, ImportError | AttributeError) or isinstance(error.__cause__, ImportError):
                message += " Put the environment and controller in a module that workers can import, or set workers=1."
            raise EpisodeError(message) from error
        return [self._results[index] for index in range(len(self._batch.seeds))]

    def _play_all(self, parts: int) -> None:
        for _ in range(_TRIES):
            if left := self._missing():
                self._attempt([group.tolist() for group in np.array_split(left, min(parts, len(left)))])
        for index in self._missing():  # workers keep dying: find out which episode kills them
            for _ in range(_TRIES):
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
        futures: list[Future[tuple[list[Episode], float, Tally]]] = []
        try:
            for group in groups:
                futures.append(
                    backend.executor.submit(worker.play, backend.run, self._payload, self._batch.part(group))
                )
            for group, future in zip(groups, futures, strict=True):
                if (error := future.exception()) is None or not backend.is_death(error):
                    episodes, seconds, tally = future.result()
                    self._results.update(zip(group, episodes, strict=True))
                    self.seconds += seconds
                    self._tally.add(tally)
        except Exception as error:
            if not backend.is_death(error):
                raise
        finally:
            for future in futures:
                future.cancel()
        if all(index in self._results for group in groups for index in group):
            return
        if not backend.replaceable:
            raise EpisodeError(
                f"A worker died in an episode with seed {self._batch.seeds[self._missing()[0]]} or beside it, and "
                "broke the executor. Resume with a new one."
            )
        backend.repair()


def _parts(backend: Backend, expected_seconds: float) -> int:
    capacity = backend.capacity()
    if capacity is None:
        return max(2, int(expected_seconds / _SECONDS_PER_PART))
    return capacity * min(_MOST_PARTS_PER_WORKER, 1 + int(expected_seconds / capacity))
