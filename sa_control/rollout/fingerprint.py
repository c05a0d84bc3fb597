"""A short recorded episode, replayed wherever an environment is made again, since names cannot be trusted."""

from __future__ import annotations

import base64
import json
import zlib
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array
from sa_control.rollout.episodes import Episode

_MOST_VALUES = 2_000  # of actions, so that a policy file stays small
# Another processor rounds differently, and a chaotic plant magnifies that, so later steps are held less strictly.
_TOLERANCE, _TOLERANCE_GROWTH = 1e-6, 1.05
_LARGEST_TEXT = 2**26  # bytes, unpacked


class Fingerprint(NamedTuple):
    """What some actions led to, from one seed."""

    seed: int
    actions: Array  # flat, one row for each step
    signals: Array  # for each step: the reward, and one number made from the observation
    is_certain: bool = True  # the environment is known to repeat an episode for its seed

    @classmethod
    def of(cls, seed: int, episode: Episode, most_steps: int) -> Fingerprint | None:
        """Return the fingerprint of a traced episode, or None if it failed."""
        if episode.trace is None:
            return None
        actions = episode.trace.actions
        steps = min(most_steps, max(1, _MOST_VALUES // max(1, actions.shape[1])))
        return cls(seed, actions[:steps], _signals(episode)[:steps])

    def difference(self, replay: Episode, checks_actions: bool) -> str | None:
        """Return in what way a traced replay is not the recorded episode, or None if it is."""
        if replay.trace is None:
            return f"a recorded episode now fails: {replay.failure and replay.failure.text}"
        step, actions = _first_difference(self.signals, _signals(replay)), replay.trace.actions
        acted = _first_difference(self.actions, actions) if checks_actions and actions.size else None
        if acted is not None and (step is None or acted <= step):
            return f"the policy gives another action at step {acted} of a recorded episode"
        return None if step is None else f"a recorded episode gives another reward or observation at step {step}"

    def text(self) -> str:
        """Return it as text, for a settings or policy file."""
        plain = json.dumps([self.seed, self.actions.tolist(), self.signals.tolist(), self.is_certain])
        return base64.b64encode(zlib.compress(plain.encode())).decode()

    @classmethod
    def from_text(cls, text: str) -> Fingerprint:
        """Read it from text. Raises ValueError if the text is damaged."""
        try:
            seed, actions, signals, is_certain = json.loads(
                zlib.decompressobj().decompress(base64.b64decode(text), _LARGEST_TEXT)
            )
            arrays = np.array(actions, dtype=float), np.array(signals, dtype=float).reshape(-1, 2)
            return cls(int(seed), *arrays, bool(is_certain))
        except (zlib.error, TypeError, ValueError) as error:
            raise ValueError("its fingerprint cannot be read") from error


def _signals(episode: Episode) -> Array:
    assert episode.trace is not None
    observations = episode.trace.observations[1:]
    uneven_weights = np.sqrt(np.arange(2.0, observations.shape[1] + 2))  # so that no two changes are likely to cancel
    return np.column_stack([episode.rewards, np.arcsinh(observations) @ uneven_weights])


def _first_difference(expected: Array, found: Array) -> int | None:
    steps = min(len(expected), len(found))
    size = np.abs(expected) + np.median(np.abs(expected), axis=0)
    allowed = _TOLERANCE * _TOLERANCE_GROWTH ** np.arange(steps)[:, None] * size[:steps]
    differs = np.flatnonzero((np.abs(expected[:steps] - found[:steps]) > allowed).any(axis=1))
    if differs.size:
        return int(differs[0]) + 1
    return None if len(expected) == len(found) else steps + 1
