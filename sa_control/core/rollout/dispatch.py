"""Decides where a batch is played. That never changes its result, so timing may decide it."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import TypeVar

from sa_control.core.rollout.backends import worker
from sa_control.core.rollout.backends.backend import Backend
from sa_control.core.rollout.backends.packing import pack
from sa_control.core.rollout.backends.processes import Processes, cores
from sa_control.core.rollout.backends.sharing import SharedBatch, WorkersOverdue, WorkerWatch, overdue_after
from sa_control.core.rollout.episodes import Batch, Episode, steps_of
from sa_control.core.rollout.fingerprint import TESTED_STEPS, fingerprints_of
from sa_control.core.rollout.runner import ReproducibilityCheck, RolloutRunner
from sa_control.core.rollout.variables import Variables, first_difference

Answer = TypeVar("Answer")
_WORTH_SHARING = 0.04  # seconds in a batch, against a few milliseconds for the round trip
_WORTH_STARTING = 1.0  # seconds spent on such batches, against the workers' start-up
_SLOW_STEP = 1e-3  # seconds; beside this a policy call is free, and more copies of the simulator buy nothing


class Dispatcher:
    """Plays in this process, on the backend that the user asked for, or on local workers once they pay."""

    def __init__(
        self, runner: RolloutRunner, open_backend: Callable[[], Backend] | None, may_add_workers: bool
    ) -> None:
        self.runner = runner
        self._open_backend = open_backend
        self.may_add_workers = may_add_workers and open_backend is None and not runner.sources[0].is_instance
        self.notes: list[str] = []
        self.watch = WorkerWatch()
        self.variables = runner.variables() if self.may_add_workers or open_backend else {}  # before any episode
        self._seconds_per_step = 0.0
        self.has_been_slow = False
        self._reproducibility = ReproducibilityCheck([], None)
        self._whole_steps = 0
        # An episode of the policy as it was when the workers were first needed.
        self._latest: ReproducibilityCheck | None = None
        self._payload = self._pack() if open_backend else b""  # so that what cannot be sent is refused at once
        self._backend: Backend | None = None
        self._starting: list[Future[worker.Report]] = []
        self._in_workers: list[Variables] = []  # those of each that has started by itself
        self._steps_per_episode = self._shareable_seconds = 0.0

    @property
    def uses_workers(self) -> bool:
        """Return whether the user has asked for any."""
        return self._open_backend is not None

    def expect(self, reproducibility: ReproducibilityCheck, whole_steps: int) -> None:
        """Have every worker pass this check before it plays, and replay a whole episode of that many steps."""
        self._reproducibility = reproducibility
        self._whole_steps = whole_steps
        self._payload = self._pack() if self.uses_workers else b""

    def connect(self) -> None:
        """Open the backend that the user asked for."""
        if self._backend is None and self._open_backend is not None:
            self._backend = self._open_backend()

    def play(self, batch: Batch) -> list[Episode]:
        """Play the batch wherever it is quickest."""
        if batch.side_by_side:  # a test of this process's own copies
            return self.runner.play(batch)
        if self._seconds_per_step > _SLOW_STEP:
            batch = replace(batch, lockstep=1)
        expected = len(batch.seeds) * min(batch.horizon, self._steps_per_episode) * self._seconds_per_step
        self.connect()
        if self.uses_workers or (self.may_add_workers and len(batch.seeds) > 1 and self._workers_pay(expected, batch)):
            episodes, seconds = self._share(batch, expected)
        else:
            started = time.perf_counter()
            episodes = self.runner.play(batch)
            seconds = time.perf_counter() - started
        steps = max(1, steps_of(episodes))
        self._seconds_per_step = seconds / steps
        self._steps_per_episode = steps / len(episodes)
        if seconds > _WORTH_SHARING:
            self._shareable_seconds += seconds
            self.has_been_slow |= self._seconds_per_step > _SLOW_STEP and self._shareable_seconds > _WORTH_STARTING
        return episodes

    def computed(self, jobs: Sequence[Callable[[], Answer]]) -> list[Answer]:
        """Return the answers of some jobs that need no environment. All but the first go to local workers, if any.

        A job that fails or is overdue there is done here, where any error is its own.
        """
        backend = self._backend
        if not isinstance(backend, Processes) or self._starting:  # another machine might round otherwise
            return [job() for job in jobs]
        futures = []
        with contextlib.suppress(Exception):  # the pool is broken, and the next batch will repair it
            futures = [backend.executor.submit(job) for job in jobs[1:]]
        started = time.perf_counter()
        answers = [jobs[0]()]
        done = wait(futures, overdue_after(time.perf_counter() - started)).done
        for job, future in zip_longest(jobs[1:], futures):
            answers.append(future.result() if future in done and not future.exception() else job())
        return answers

    def collect_tallies(self) -> None:
        """Add what the workers that have finished starting have played to the runner's tally."""
        for future in [each for each in self._starting if each.done() and not (each.cancelled() or each.exception())]:
            self._starting.remove(future)
            self.runner.tally.add(future.result().tally)
            self._in_workers.append(future.result().variables)

    def close(self, at_once: bool = False) -> None:
        """End the workers and close the environments. A later batch opens them again."""
        try:
            self._close_backend(at_once)
        finally:
            self.runner.close()

    def _share(self, batch: Batch, expected: float) -> tuple[list[Episode], float]:
        """Play on the workers, and return the episodes with the seconds that they took."""
        assert self._backend is not None
        self._record_for_workers(batch)
        shared = SharedBatch(self._backend, self._payload, batch, self.runner.tally, self.watch)
        try:
            episodes = shared.play(expected)
        except WorkersOverdue:
            self._open_backend = None
            self.may_add_workers = False
            self._close_backend(at_once=True)
            self.watch.warn("The time is up and the workers have not answered, so the run ends in this process.")
            raise
        for variables in filter(None, shared.variables):
            # A variable that has changed in this process too is a log or a counter, and no part of the task.
            unchanged = dict(self.variables.items() & self.runner.variables().items())
            if name := first_difference(unchanged, variables):
                self.watch.warn(
                    f"In the workers {name} has another value, since they import your modules afresh. If that changes "
                    "the task, set it inside the function that makes the environment, or give workers=1."
                )
        return episodes, shared.seconds

    def _close_backend(self, at_once: bool) -> None:
        backend = self._backend
        self._backend = None
        if backend is not None:
            backend.close(at_once or not all(future.done() for future in self._starting))

    def _pack(self) -> bytes:
        checks = [self._reproducibility, *filter(None, [self._latest])]
        return pack(worker.Assignment(self.runner.sources, self.runner.parameterisation, checks))

    def _record_for_workers(self, batch: Batch) -> None:
        """Record a whole episode of the batch's first policy for workers to replay, unless there is one already."""
        known = self._reproducibility.fingerprints
        is_covered = self._whole_steps <= TESTED_STEPS or all(len(each.actions) == self._whole_steps for each in known)
        if is_covered or self._latest is not None:
            return
        whole = batch.part([0], horizon=self._whole_steps, trace=True, step_limit=math.inf)
        whole = replace(whole, script=None, pulse=None, fresh_copies=self.runner.makes_new_copies)
        episodes = [self.runner.play(replace(whole, variant=variant))[0] for variant in range(len(known))]
        self._latest = ReproducibilityCheck(
            fingerprints_of(whole.seeds[0], episodes, whole.specs, is_certain=False), None
        )
        self._payload = self._pack()

    def _workers_pay(self, expected: float, batch: Batch) -> bool:
        """Return whether to use workers. They start in the background, and this process plays on meanwhile."""
        if expected < _WORTH_SHARING or self._shareable_seconds < _WORTH_STARTING:
            return False
        if cores() == 1 or not self._reproducibility.fingerprints:  # without those, workers could differ unnoticed
            self.may_add_workers = False
            return False
        try:
            if name := first_difference(self.variables, self.runner.variables()):
                return self._stay(f"{name} changes while it runs, which workers would not follow")
            if self._backend is None:
                self._record_for_workers(batch)
                self._payload = self._pack()
                self._backend = Processes(cores())
                prepare = partial(worker.prepare, self._backend.run, self._payload, batch.timeout)
                self._starting = [self._backend.executor.submit(prepare) for _ in range(cores())]
            self.collect_tallies()
            for future in self._starting:
                if future.done():
                    future.result()  # which raises the worker's error
            for variables in self._in_workers:
                if name := first_difference(self.variables, variables):
                    return self._stay(f"in a worker, {name} has another value")
            return not self._starting
        except Exception as error:  # nobody asked for workers, so a run that cannot have them goes on without
            return self._stay(f"in a worker, {error}" if isinstance(error, worker.Differs) else None)

    def _stay(self, reason: str | None) -> bool:
        """Do without workers from now on, and return False."""
        if reason:
            self.notes.append(f"The run stays in one process: {reason}.")
        self.may_add_workers = False
        self._close_backend(at_once=True)
        return False
