"""A recorded episode, replayed wherever an environment is made again, since names cannot be trusted."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.rollout.episodes import Episode
from sa_control.core.rollout.specs import Spec

TESTED_STEPS = 100  # over which a run tests whether a seed repeats an episode; a source of chance shows early
_MOST_RECORDED_VALUES = 200_000  # of actions and signals, which keeps a policy file to about two megabytes
_LARGEST_TEXT = 2**26  # bytes once unpacked, so that a damaged file cannot fill the memory
# Another processor rounds differently, and a chaotic plant magnifies that. So the tolerance grows: slowly through the
# tested steps, and from the step at which the two episodes part, as fast as chaos could. An edit shows faster.
_TOLERANCE = 1e-6  # of a signal's size; above the rounding of float32
_PARTED = 1e-9  # likewise; far above the rounding of a plant that is not chaotic
_EARLY_GROWTH = 1.05  # in each of the tested steps
_CHAOTIC_GROWTH = 1.25  # in each step after the episodes part


class Difference(NamedTuple):
    """Where a replay first leaves the recorded episode, and in what way."""

    step: int
    words: str


class Fingerprint(NamedTuple):
    """What some actions led to, from one seed."""

    seed: int
    actions: Array  # flat, one row for each step
    signals: Array  # for each step: the reward, one number made from the observation, and two for each spec
    is_certain: bool = True  # the environment is known to repeat the tested steps for its seed
    specs: Sequence[str] = ()  # whose values in `info` are among the signals
    has_ended: bool = False  # the environment has ended the episode at the last of these steps

    @classmethod
    def of(cls, seed: int, episode: Episode, specs: Sequence[Spec], is_certain: bool = True) -> Fingerprint | None:
        """Return the fingerprint of an episode that was traced with these specs, or None if it failed."""
        if episode.trace is None:
            return None
        actions = episode.trace.actions
        signals = _signals(episode)
        steps = max(1, _MOST_RECORDED_VALUES // (actions.shape[1] + signals.shape[1]))
        has_ended = episode.ended != "cut" and len(actions) <= steps
        return cls(seed, actions[:steps], signals[:steps], is_certain, [spec.text for spec in specs], has_ended)

    def difference(self, replay: Episode, checks_actions: bool) -> Difference | None:
        """Return how a traced replay is not the recorded episode, or None if it is."""
        if replay.trace is None:
            cause = replay.failure and replay.failure.text
            return Difference(len(replay.rewards), f"a recorded episode now fails: {cause}")
        expected = self.signals
        found = _signals(replay)
        meanings = ["a recorded episode gives another reward or observation"] * 2
        meanings += [f"a recorded episode gives another value for {spec!r}" for spec in self.specs for _ in range(2)]
        if checks_actions:  # which come first in a step
            expected = np.hstack([self.actions, expected])
            found = np.hstack([replay.trace.actions, found])
            meanings = ["the policy gives another action in a recorded episode"] * self.actions.shape[1] + meanings
        errors = _relative_errors(expected, found)
        allowed = _allowed_errors(errors.max(axis=1))
        too_large = np.argwhere(errors > allowed[:, None])
        if len(too_large):
            row, column = too_large[0].tolist()
            return Difference(row + 1, f"{meanings[column]} at step {row + 1}")
        ends_alike = len(found) == len(expected) and not (self.has_ended and replay.ended == "cut")
        if ends_alike or allowed[-1] >= 1:  # then rounding may have led anywhere
            return None
        return Difference(len(errors), f"a recorded episode has another length, from step {len(errors)} on")

    def text(self) -> str:
        """Return it as text, for a settings or policy file."""
        plain = json.dumps([self.seed, self.actions.tolist(), self.signals.tolist(), *self[3:]])
        return base64.b64encode(zlib.compress(plain.encode())).decode()

    @classmethod
    def from_text(cls, text: str) -> Fingerprint:
        """Read it from text. Raises ValueError if the text is damaged."""
        try:
            stored = cls(*json.loads(zlib.decompressobj().decompress(base64.b64decode(text), _LARGEST_TEXT)))
            specs = [Spec.parse(each).text for each in stored.specs]
            actions = np.array(stored.actions, dtype=float)
            signals = np.array(stored.signals, dtype=float).reshape(len(actions), 2 + 2 * len(specs))
            return stored._replace(seed=int(stored.seed), actions=actions, signals=signals, specs=specs)
        except (zlib.error, TypeError, ValueError) as error:
            raise ValueError("its fingerprint cannot be read") from error


def fingerprints_of(
    seed: int, episodes: Sequence[Episode], specs: Sequence[Spec], is_certain: bool
) -> list[Fingerprint]:
    """Return one for each variant's episode, or none if one of those has failed."""
    found = [Fingerprint.of(seed, each, specs, is_certain) for each in episodes]
    return list(filter(None, found)) if all(found) else []


def _signals(episode: Episode) -> Array:
    assert episode.trace is not None
    observations = episode.trace.observations[1:]
    uneven_weights = np.sqrt(np.arange(2.0, observations.shape[1] + 2))  # so that no two changes are likely to cancel
    columns = [episode.rewards, np.arcsinh(observations) @ uneven_weights]
    for values in episode.reported:
        columns += [np.isfinite(values), np.where(np.isfinite(values), values, 0.0)]
    return np.column_stack(columns)


def _relative_errors(expected: Array, found: Array) -> Array:
    """Return the differences as shares of each signal's size so far, for the steps that both have."""
    steps = min(len(expected), len(found))
    sizes = np.maximum.accumulate(np.abs(expected)) + np.median(np.abs(expected), axis=0)
    with np.errstate(over="ignore"):
        return np.abs(expected[:steps] - found[:steps]) / np.maximum(sizes[:steps], np.finfo(float).tiny)


def _allowed_errors(errors: Array) -> Array:
    """Return the largest relative error at each step that rounding could explain."""
    steps = np.arange(len(errors))
    since_parting = np.cumsum(np.maximum.accumulate(errors) > _PARTED) - 1
    with np.errstate(over="ignore"):
        early = np.where(steps < TESTED_STEPS, _EARLY_GROWTH**steps, np.inf)
        allowed = _TOLERANCE * np.minimum(early, _CHAOTIC_GROWTH ** np.maximum(0, since_parting))
    return np.where(allowed < 1, allowed, np.inf)
