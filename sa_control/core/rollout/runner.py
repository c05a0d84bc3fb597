"""Everything that a process needs to play a run's episodes."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.files import PathLike, reading
from sa_control.core.policies.parameterisation import Candidate, Parameterisation
from sa_control.core.rollout.environments import EnvSource, is_batched, layers_of
from sa_control.core.rollout.episodes import Batch, Episode, Tally, steps_of
from sa_control.core.rollout.fingerprint import TESTED_STEPS, Fingerprint
from sa_control.core.rollout.lockstep import LockstepPlayer
from sa_control.core.rollout.specs import Spec
from sa_control.core.rollout.variables import Variables, variables_read_by
from sa_control.core.rollout.vector import VectorPlayer


class ReproducibilityCheck(NamedTuple):
    """Recorded episodes, whose replay shows that the environments and the policy are those that a run began with."""

    fingerprints: list[Fingerprint]  # one for each variant; none if the environment does not repeat an episode
    recorded_policy: Candidate | None  # chose the fingerprints' actions, unless they were random

    @classmethod
    def from_text(cls, fingerprint: str, file: PathLike) -> ReproducibilityCheck:
        """Return the check that replays the actions of a file's fingerprint. An error names `file`."""
        with reading(file):
            return cls([Fingerprint.from_text(fingerprint)], None)


class RolloutRunner:
    """Plays every variant of an environment in this process. Each variant's copies are made when first needed."""

    def __init__(
        self, sources: Sequence[EnvSource], parameterisation: Parameterisation, first_env: Any, expendable: bool = False
    ) -> None:
        """`first_env` is a copy of the first variant that is already made, or None."""
        self.sources = sources
        self.parameterisation = parameterisation
        self._expendable = expendable
        self.tally = Tally()
        self.wave_size: int = first_env.num_envs if is_batched(first_env) else 1  # episodes that share one reset
        self._players: dict[int, LockstepPlayer | VectorPlayer] = {}
        self._classes: list[type] = []  # of the environments and their wrappers
        if first_env is not None:
            self._add_player(0, first_env)

    def play(self, batch: Batch) -> list[Episode]:
        """Play the episodes, none of which depends on its neighbours. A failure is returned, not raised."""
        for variant, other in self._players.items():
            if batch.is_exclusive and variant != batch.variant:
                other.close()
        player = self._player_of(batch.variant)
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
        for variant, fingerprint in enumerate(check.fingerprints):
            theta, normaliser = check.recorded_policy or (np.zeros(self.parameterisation.size), None)
            batch = Batch(
                theta[None],
                [fingerprint.seed],
                normaliser,
                horizon=len(fingerprint.actions),
                variant=variant,
                specs=tuple(map(Spec.parse, fingerprint.specs)),
                timeout=timeout,
                script=None if check.recorded_policy else fingerprint.actions,
                trace=True,
            )
            (replay,) = self.play(batch)
            found = fingerprint.difference(replay, checks_actions=batch.script is None)
            if found is None:
                continue
            is_certain = replay.failure or (fingerprint.is_certain and found.step <= TESTED_STEPS)
            if is_certain or self._repeats(batch, replay, found.step):
                return found.words
        return None

    def _repeats(self, batch: Batch, episode: Episode, steps: int) -> bool:
        """Return whether a new copy plays these first steps alike. If not, chance may explain a difference in them."""
        (again,) = self.play(replace(batch, fresh_copies=self.makes_new_copies))
        return episode.first(steps).repeats(again.first(steps))

    @property
    def makes_new_copies(self) -> bool:
        """Return whether a copy is known to be replaced by another when it is closed."""
        player = self._player_of(0)
        return isinstance(player, LockstepPlayer) and player.makes_new_copies

    def variables(self) -> Variables:
        """Return those that the environment's and the controller's code read, as they are now."""
        self._player_of(0)
        controller = getattr(self.parameterisation, "controller", None) if self.parameterisation.is_users_code else None
        return variables_read_by([*self._classes, self.sources[0].maker, getattr(controller, "factory", None)])

    def _player_of(self, variant: int) -> LockstepPlayer | VectorPlayer:
        if variant not in self._players:
            self._add_player(variant, self.sources[variant].make_copy())
        return self._players[variant]

    def _add_player(self, variant: int, env: Any) -> None:
        self._classes += [type(layer) for layer in layers_of(env)]
        source = self.sources[variant]
        if is_batched(env):
            self._players[variant] = VectorPlayer(source, self.parameterisation, self.tally, env)
        else:
            self._players[variant] = LockstepPlayer(source, self.parameterisation, self.tally, env, self._expendable)
