"""Playing episodes in this process, several in lockstep where the policy gains from it."""

from __future__ import annotations

import contextlib
import ctypes
import faulthandler
import math
import sys
import threading
import traceback
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sa_control.common.arrays import Array
from sa_control.policies.model import Actors, Model
from sa_control.policies.network import Network
from sa_control.policies.normaliser import Moments, Normaliser
from sa_control.rollout.environments import EnvSource


@dataclass(frozen=True)
class Batch:
    thetas: Array
    seeds: list[int]
    normaliser: Normaliser | None
    horizon: int
    lockstep: int = 1
    timeout: float | None = None
    explore: bool = False  # random actions instead of θ's
    trace: bool = False  # keep observations and actions
    stop_on_error: bool = False

    def part(self, indices: list[int]) -> Batch:
        return replace(self, thetas=self.thetas[indices], seeds=[self.seeds[index] for index in indices])


class Failure(NamedTuple):
    text: str
    diverged: bool = False  # numbers overflowed, as they do in an unstable loop


class Episode(NamedTuple):
    rewards: Array
    total: float = math.nan
    survival: float = 0.0  # the part of the total that was paid for staying alive
    ended: str = "failed"  # or terminated, truncated (by the environment), cut (by the horizon)
    moments: Moments | None = None
    failure: Failure | None = None
    trace: list[tuple[Any, Any]] | None = None

    @classmethod
    def failed(cls, failure: Failure, steps: int = 0) -> Episode:
        return cls(np.zeros(steps), failure=failure)


class _Running:
    __slots__ = ("index", "env", "rewards", "survival", "trace")

    def __init__(self, index: int, env: Any, trace: bool) -> None:
        self.index, self.env = index, env
        self.rewards: list[Any] = []
        self.survival = 0.0
        self.trace: list[tuple[Any, Any]] | None = [] if trace else None


class Player:
    """Keeps its environments from batch to batch. An episode's result does not depend on its neighbours."""

    def __init__(self, source: EnvSource, model: Model, first: Any = None, expendable: bool = False) -> None:
        self._source, self._model = source, model
        self._envs = [] if first is None else [first]
        self._most = 1 if source.is_instance or not model.batched else math.inf
        self._expendable = expendable  # this process may be killed to end a hang

    def play(self, batch: Batch) -> list[Episode]:
        episodes: list[Episode] = []
        while (done := len(episodes)) < len(batch.seeds):
            left = len(batch.seeds) - done
            width = 1 if batch.timeout else self._open(-(-left // -(-left // batch.lockstep)))
            part = batch.part(list(range(done, done + width)))
            episodes += self._timed(part) if batch.timeout else self._lockstep(part, self._envs)
            failures = [each.failure for each in episodes[done:] if each.failure]
            if failures:
                self._discard([index for index, each in enumerate(episodes[done:]) if each.failure])
            if batch.stop_on_error and not all(failure.diverged for failure in failures):
                episodes += [Episode.failed(failures[0])] * (left - width)
        return episodes

    def close(self) -> None:
        self._discard(list(range(len(self._envs))))

    def _open(self, wanted: int) -> int:
        while len(self._envs) < min(wanted, self._most):
            try:
                env = self._source.make_copy()
            except Exception:
                if not self._envs:
                    raise
                self._most = len(self._envs)  # a simulator that allows only so many copies
                break
            if any(getattr(env, "unwrapped", env) is getattr(other, "unwrapped", other) for other in self._envs):
                self._most = 1  # the function hands out one and the same environment
            else:
                self._envs.append(env)
        return int(min(wanted, self._most))

    def _discard(self, indices: list[int]) -> None:
        """A failed environment may be in any state, so the next episode gets a new one."""
        for index in reversed(indices):
            env = self._envs.pop(index)
            if not self._source.is_instance:
                with contextlib.suppress(Exception):
                    env.close()

    def _timed(self, batch: Batch) -> list[Episode]:
        assert batch.timeout
        self._open(1)
        results: list[Episode] = []
        envs = self._envs[:1]
        thread = threading.Thread(target=lambda: results.extend(self._lockstep(batch, envs)), daemon=True)
        if self._expendable:  # compiled code that hangs may never let this thread run again
            faulthandler.dump_traceback_later(batch.timeout + 2, exit=True, file=sys.__stderr__ or 2)
        try:
            thread.start()
            thread.join(batch.timeout)
            if results:
                return results
            frame = sys._current_frames().get(thread.ident or 0)
            stack = "".join(traceback.format_list(_users_part(traceback.extract_stack(frame)))) if frame else ""
            return [Episode.failed(Failure(f"{stack}It ran past the episode timeout of {batch.timeout:g} s."))]
        finally:
            if thread.is_alive() and not results:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
                )
            if self._expendable:
                faulthandler.cancel_dump_traceback_later()

    def _lockstep(self, batch: Batch, envs: list[Any]) -> list[Episode]:
        everyone = [_Running(index, envs[index], batch.trace) for index in range(len(batch.seeds))]
        results: dict[int, Episode] = {}
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is reported with its seed
                explore = batch.explore and isinstance(self._model, Network)
                model: Any = self._model
                actors = model.explorers(batch.seeds) if explore else model.actors(batch.thetas, batch.normaliser)
                _play(actors, everyone, batch, results)
        except Exception as error:  # the policy's, which ends every episode that it serves
            for each in everyone:
                results.setdefault(each.index, Episode.failed(_failure(error), len(each.rewards)))
        return [results[each.index] for each in everyone]


def _play(actors: Actors, everyone: list[_Running], batch: Batch, results: dict[int, Episode]) -> None:
    see = actors.see
    for each, seed in zip(everyone, batch.seeds, strict=True):
        try:
            observation, _ = each.env.reset(seed=seed)
            see(each.index, observation)
        except Exception as error:
            results[each.index] = Episode.failed(_failure(error))
    running = [each for each in everyone if each.index not in results]
    for steps_left in range(batch.horizon - 1, -1, -1):
        if not running:
            break
        actions, ended = actors.act(), len(results)
        for each in running:
            index = each.index
            try:
                each.rewards.append(0.0)  # a step that raises is still a step
                observation, each.rewards[-1], terminated, truncated, info = each.env.step(actions[index])
                see(index, observation)
                if info:
                    each.survival += info.get("reward_survive", 0.0)
                if each.trace is not None:
                    each.trace.append((np.array(observation), np.array(actions[index])))
                if terminated or truncated or not steps_left:
                    results[index] = _finish(
                        actors, each, "terminated" if terminated else "truncated" if truncated else "cut"
                    )
            except Exception as error:
                results[index] = Episode.failed(_failure(error), len(each.rewards))
        if len(results) > ended:
            running = [each for each in running if each.index not in results]


def _finish(actors: Actors, each: _Running, ended: str) -> Episode:
    rewards = np.array(each.rewards, dtype=float).reshape(len(each.rewards))
    total = float(rewards.sum())
    if not math.isfinite(total):
        step = int(np.argmin(np.isfinite(rewards.cumsum())))
        raise FloatingPointError(f"The return is not finite: the reward at step {step + 1} is {rewards[step]}.")
    return Episode(rewards, total, float(each.survival), ended, actors.finish(each.index), trace=each.trace)


def _users_part(frames: traceback.StackSummary) -> list[traceback.FrameSummary]:
    ours = (__file__.rpartition("rollout")[0], threading.__file__)
    return [frame for frame in frames if not frame.filename.startswith(ours)]


def _failure(error: Exception) -> Failure:
    report = traceback.TracebackException.from_exception(error)
    report.stack = traceback.StackSummary.from_list(_users_part(report.stack))
    return Failure("".join(report.format()).rstrip(), isinstance(error, OverflowError | FloatingPointError))
