"""One batch, split among a place's workers, and played again where a worker dies."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import CancelledError, Future

import numpy as np

from sa_control.common.errors import EpisodeError, UsageError
from sa_control.rollout.backends import worker
from sa_control.rollout.backends.backend import Backend
from sa_control.rollout.episodes import Batch, Episode, Failure

_TRIES = 2  # for the whole batch, and then for each episode alone


def share(
    backend: Backend, payload: bytes, batch: Batch, parts: Callable[[Backend], int]
) -> tuple[list[Episode], float]:
    """The batch's episodes, and the seconds that the workers spent on them."""
    try:
        return _Shared(backend, payload, batch).play(parts(backend))
    except worker.Differs as error:
        raise UsageError(
            f"The workers do not have this process's environment and policy: in a worker, {error}. They import your "
            "modules afresh, so make any changes inside the function that makes the environment, or set workers=1."
        ) from None
    except EpisodeError:
        raise
    except (Exception, CancelledError) as error:
        message = backend.outage() or f"A worker could not play: {type(error).__name__}: {error}."
        if isinstance(error, ImportError | AttributeError) or isinstance(error.__cause__, ImportError):
            message += " Put the environment and controller in a module that workers can import, or set workers=1."
        raise EpisodeError(message) from error


class _Shared:
    """The episodes of one batch, as they come back."""

    def __init__(self, backend: Backend, payload: bytes, batch: Batch) -> None:
        self._backend, self._payload, self._batch = backend, payload, batch
        self._results: dict[int, Episode] = {}
        self._seconds = 0.0

    def play(self, parts: int) -> tuple[list[Episode], float]:
        for _ in range(_TRIES):
            if left := self._missing():
                self._attempt([group.tolist() for group in np.array_split(left, min(parts, len(left)))])
        for index in self._missing():  # workers keep dying: find out which episode kills them
            for _ in range(_TRIES):
                if index not in self._results:
                    self._attempt([[index]])
            if index not in self._results:
                self._give_up(index)
        return [self._results[index] for index in range(len(self._batch.seeds))], self._seconds

    def _missing(self) -> list[int]:
        return [index for index in range(len(self._batch.seeds)) if index not in self._results]

    def _give_up(self, index: int) -> None:
        cause = "a crash, an exit, or too little memory"
        if self._batch.timeout:
            cause += ", or a hang past the timeout"
        failed = Episode.failed(Failure(f"The worker process died each time it played this episode: {cause}."))
        self._results.update(dict.fromkeys(self._missing() if self._batch.stop_on_error else [index], failed))

    def _attempt(self, groups: list[list[int]]) -> None:
        backend = self._backend
        futures: list[Future[tuple[list[Episode], float]]] = []
        try:
            for group in groups:
                futures.append(
                    backend.executor.submit(worker.play, backend.run, self._payload, self._batch.part(group))
                )
            for group, future in zip(groups, futures, strict=True):
                if (error := future.exception()) is None or not backend.is_death(error):
                    episodes, seconds = future.result()
                    self._results.update(zip(group, episodes, strict=True))
                    self._seconds += seconds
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
