"""Everything that a process needs to play a run's episodes, and its journey to a worker."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np

from sa_control.common.errors import UsageError
from sa_control.policies.parameterisation import Candidate, Parameterisation
from sa_control.rollout.environments import EnvSource, is_batched, portable
from sa_control.rollout.episodes import Batch, Episode, Tally, steps_of
from sa_control.rollout.fingerprint import Fingerprint
from sa_control.rollout.lockstep import LockstepPlayer
from sa_control.rollout.vector import VectorPlayer


class ReproducibilityCheck(NamedTuple):
    """Recorded episodes, whose replay shows that the environments and the policy are those that a run began with."""

    fingerprints: list[Fingerprint]  # one for each variant; none if the environment does not repeat an episode
    recorded_policy: Candidate | None  # chose the fingerprints' actions, unless they were random


class RolloutRunner:
    """Plays every variant of an environment in this process. Each variant's copies are made when first needed."""

    def __init__(
        self, sources: Sequence[EnvSource], parameterisation: Parameterisation, first_env: Any, expendable: bool = False
    ) -> None:
        """`first_env` is a copy of the first variant that is already made, or None."""
        self.sources, self.parameterisation, self._expendable = sources, parameterisation, expendable
        self.tally = Tally()
        self.wave_size: int = first_env.num_envs if is_batched(first_env) else 1  # episodes that share one reset
        self._players = {} if first_env is None else {0: self._player(0, first_env)}

    def play(self, batch: Batch) -> list[Episode]:
        """Play the episodes, none of which depends on its neighbours. A failure is returned, not raised."""
        for variant, other in self._players.items():
            if batch.on_a_rig and variant != batch.variant:
                other.close()
        if batch.variant not in self._players:
            self._players[batch.variant] = self._player(batch.variant, self.sources[batch.variant].make_copy())
        player = self._players[batch.variant]
        player.parameterisation = self.parameterisation
        episodes = player.play(batch)
        self.tally.steps += steps_of(episodes)
        return episodes

    def close(self) -> None:
        """Close the environments that it made. A later batch makes new ones."""
        with contextlib.ExitStack() as each_of_them:
            for player in self._players.values():
                each_of_them.callback(player.close)

    def difference(self, check: ReproducibilityCheck, timeout: float | None = None) -> str | None:
        """Replay the recorded episodes, and return in what way they now differ, or None if they do not."""
        theta, normaliser = check.recorded_policy or (np.zeros(self.parameterisation.size), None)
        for variant, fingerprint in enumerate(check.fingerprints):
            seed, actions = fingerprint.seed, fingerprint.actions
            script = None if check.recorded_policy else actions
            batch = Batch(
                theta[None], [seed], normaliser, len(actions), variant, timeout=timeout, script=script, trace=True
            )
            (replay,) = self.play(batch)
            found = fingerprint.difference(replay, checks_actions=script is None)
            # Where it is not known that a seed repeats, a difference counts only if a second replay agrees.
            if found and (fingerprint.is_certain or replay.failure or replay.repeats(self.play(batch)[0])):
                return found
        return None

    def _player(self, variant: int, env: Any) -> LockstepPlayer | VectorPlayer:
        if is_batched(env):
            return VectorPlayer(self.sources[variant], self.parameterisation, self.tally, env)
        return LockstepPlayer(self.sources[variant], self.parameterisation, self.tally, env, self._expendable)


def pack(value: Any) -> bytes:
    """Pickle `value` for another process, with the ids and the folder that only this one knows."""
    registered = []
    for spec in gym.registry.values():
        with contextlib.suppress(Exception):  # an id that cannot be sent may well not be needed
            registered.append((spec.id, cloudpickle.dumps(portable(spec))))
    try:
        return cloudpickle.dumps((os.getpid(), os.getcwd(), registered, cloudpickle.dumps(value)))
    except Exception as error:
        raise UsageError(
            f"The environment or controller cannot be sent to workers ({error}). Give a function that makes it "
            "from scratch, or set workers=1."
        ) from error


def unpack(payload: bytes) -> Any:
    """Return what `pack` was given."""
    sender, folder, registered, value = cloudpickle.loads(payload)
    if sender != os.getpid():
        if folder not in sys.path:
            sys.path.append(folder)
        for env_id, stored in registered:
            if env_id not in gym.registry:
                with contextlib.suppress(Exception):
                    spec = cloudpickle.loads(stored)  # which may import a module that registers it
                    gym.registry.setdefault(env_id, spec)
    return cloudpickle.loads(value)
