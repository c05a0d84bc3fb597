"""Shares a batch among workers. Where an episode runs never changes its result, so timing may decide it."""

from __future__ import annotations

import time
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import replace
from typing import Any

import numpy as np

from sa_control.common.errors import EpisodeError, UsageError
from sa_control.policies.model import Model
from sa_control.rollout import worker
from sa_control.rollout.environments import EnvSource, pack
from sa_control.rollout.episodes import Batch, Episode, Failure, Player
from sa_control.rollout.executors import Cluster, Place, Processes, check_executor, cores

_WORTH_SHARING = 0.04  # seconds in a batch, against a few milliseconds for the round trip
_WORTH_STARTING = 1.0  # seconds spent on such batches, against the workers' start-up
_SLOW_STEP = 1e-3  # seconds; beside this a policy call is free, and more copies of the simulator buy nothing
_DEATHS_ALONE = 2


class Dispatcher:
    def __init__(
        self,
        source: EnvSource,
        model: Model,
        first_env: Any,
        workers: int | None = 1,
        executor: Executor | None = None,
        cluster: str | None = None,
    ) -> None:
        check_executor(executor)
        if executor is not None and cluster:
            raise UsageError("Give executor or cluster, not both.")
        self._source, self._model = source, model
        self._workers, self._executor, self._cluster = workers, executor, cluster
        self._player = Player(source, model, first_env)
        self.required = executor is not None or bool(cluster) or (workers or 1) > 1
        self.optional = workers is None and not self.required and not source.is_instance
        self._payload = pack((source, model)) if self.required else b""
        self._place: Place | None = None
        self._starting: list[Future[None]] = []
        self._seconds_per_step, self._steps_per_episode, self._shareable_seconds = 0.0, 0.0, 0.0

    def connect(self) -> None:
        if self._place is None and self.required:
            if self._cluster:
                self._place = Cluster(self._cluster, self._workers)
            elif self._executor is not None:
                self._place = Place(self._executor, self._workers)
            else:
                self._place = Processes(self._workers or 1)

    def play(self, batch: Batch, together: bool = False) -> list[Episode]:
        """With `together`, one worker plays them all, side by side."""
        if self._seconds_per_step > _SLOW_STEP and not together:
            batch = replace(batch, lockstep=1)
        expected = len(batch.seeds) * min(batch.horizon, self._steps_per_episode) * self._seconds_per_step
        self.connect()
        if self.required or (self.optional and len(batch.seeds) > 1 and self._workers_pay(expected)):
            episodes, seconds = self._share(batch, 1 if together else self._parts(expected))
        else:
            started = time.perf_counter()
            episodes = self._player.play(batch)
            seconds = time.perf_counter() - started
        steps = max(1, sum(len(episode.rewards) for episode in episodes))
        if not together:
            self._seconds_per_step, self._steps_per_episode = seconds / steps, steps / len(episodes)
            self._shareable_seconds += seconds * (seconds > _WORTH_SHARING)
        return episodes

    def close(self, at_once: bool = False) -> None:
        place, self._place = self._place, None
        try:
            if place is not None:
                place.close(at_once or not all(future.done() for future in self._starting))
        finally:
            self._player.close()

    def _workers_pay(self, expected: float) -> bool:
        """Workers start in the background, and this process plays on until they are ready."""
        if expected < _WORTH_SHARING or self._shareable_seconds < _WORTH_STARTING:
            return False
        try:
            if self._place is None:
                self.optional = cores() > 1
                if not self.optional:
                    return False
                self._payload = pack((self._source, self._model))
                self._place = Processes(cores())
                self._starting = [self._place.executor.submit(worker.prepare, self._payload) for _ in range(cores())]
            return all(future.done() and future.result() is None for future in self._starting)
        except Exception:  # nobody asked for workers, so a run that cannot have them goes on without
            self.optional = False
            return False

    def _parts(self, expected: float) -> int:
        assert self._place is not None
        capacity = self._place.capacity()
        if capacity is None:
            return max(2, int(expected / 0.1))
        return capacity * min(4, 1 + int(expected / capacity))  # long parts are split, to even out the load

    def _share(self, batch: Batch, parts: int) -> tuple[list[Episode], float]:
        place = self._place
        assert place is not None
        results: dict[int, Episode] = {}

        def attempt(groups: list[list[int]]) -> float:
            futures, seconds, died = [], 0.0, False
            try:
                try:
                    for group in groups:
                        futures.append(place.executor.submit(worker.play, place.run, self._payload, batch.part(group)))
                except BrokenExecutor:
                    died = True
                for group, future in zip(groups, futures, strict=False):
                    try:
                        episodes, spent = future.result()
                    except Exception as error:
                        if not (isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"):
                            raise EpisodeError(
                                f"A worker could not play: {type(error).__name__}: {error}. Put the environment and "
                                "controller in a module that workers can import, or run in one process (workers=1)."
                            ) from error
                        died = True
                    else:
                        results.update(zip(group, episodes, strict=True))
                        seconds += spent
            finally:
                for future in futures:
                    future.cancel()
            if died and not place.replaceable:
                raise EpisodeError(
                    f"A worker died in an episode with seed {batch.seeds[missing()[0]]} or beside it, and broke the "
                    "executor. Resume with a new one."
                )
            if died:
                place.repair()
            return seconds

        def missing() -> list[int]:
            return [index for index in range(len(batch.seeds)) if index not in results]

        seconds = 0.0
        for _ in range(2):
            if left := missing():
                seconds += attempt([group.tolist() for group in np.array_split(left, min(parts, len(left)))])
        for index in missing():  # workers keep dying: find out which episode kills them
            for _ in range(_DEATHS_ALONE):
                seconds += 0 if index in results else attempt([[index]])
            if index not in results:
                cause = "a crash, an exit, or too little memory" + (
                    ", or a hang past the timeout" * bool(batch.timeout)
                )
                failed = Episode.failed(Failure(f"The worker process died each time it played this episode: {cause}."))
                results.update(dict.fromkeys(missing() if batch.stop_on_error else [index], failed))
        return [results[index] for index in range(len(batch.seeds))], seconds
