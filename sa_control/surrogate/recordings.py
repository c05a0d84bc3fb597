"""The real steps that a model is fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array
from sa_control.rollout.episodes import Episode

# Beyond either cap the oldest episodes are dropped, so that memory and the time of a fit stay bounded.
MOST_STEPS, MOST_VALUES = 8_000, 400_000
LONGEST = 2_000  # steps that are kept of one episode
_LARGEST = 1e30  # a value beyond this comes from a loop that has blown up


class Recording(NamedTuple):
    """The steps of one real episode."""

    observations: Array  # flat, from the reset on
    actions: Array
    rewards: Array
    terminated: bool

    @classmethod
    def of(cls, episode: Episode) -> Recording | None:
        """Return an episode's recording, or None if it has failed or has blown up at once."""
        if episode.trace is None:
            return None
        observations, actions = episode.trace
        sane = np.abs(np.column_stack([observations[1:], actions, episode.rewards])).max(axis=1) < _LARGEST
        steps = min(LONGEST, len(sane) if sane.all() else int(sane.argmin()))
        terminated = episode.ended == "terminated" and steps == len(sane)
        return cls(observations[: steps + 1], actions[:steps], episode.rewards[:steps], terminated) if steps else None


def with_more(recordings: Sequence[Recording], episodes: Sequence[Episode]) -> list[Recording]:
    """Add episodes to the recordings, and return the newest that fit the caps, oldest first."""
    kept: list[Recording] = []
    steps = values = 0
    for each in reversed([*recordings, *filter(None, map(Recording.of, episodes))]):
        steps, values = steps + len(each.rewards), values + each.observations.size + each.actions.size
        if kept and (steps > MOST_STEPS or values > MOST_VALUES):
            break
        kept.append(each)
    return kept[::-1]


def as_arrays(recordings: Sequence[Recording]) -> dict[str, Array]:
    """Return one row for each step, for a user who wants to look at them."""
    return {
        "episode": np.concatenate([np.full(len(each.rewards), number) for number, each in enumerate(recordings)]),
        "observation": np.concatenate([each.observations[:-1] for each in recordings]),
        "action": np.concatenate([each.actions for each in recordings]),
        "reward": np.concatenate([each.rewards for each in recordings]),
        "next_observation": np.concatenate([each.observations[1:] for each in recordings]),
    }
