"""The real steps that a model is fitted to."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.policies.parameterisation import Trace
from sa_control.core.rollout.episodes import Ending, Episode

# Beyond either cap a variant's oldest episodes are dropped, so that memory and the time of a fit stay bounded.
MOST_RECORDED_STEPS = 8_000  # of one variant
_MOST_STORED_VALUES = 400_000  # likewise, of observations and actions
LONGEST_RECORDING = 10_000  # steps that are kept of one episode
_ALWAYS_KEPT = 2  # episodes that are kept however many steps they have, since their difference shows the plant
_RUNAWAY = 100.0  # times a calm episode's largest value; no stable loop that is worth modelling overshoots so far
_BLOWN_UP_VALUE = 1e30  # a value beyond this comes from a loop that has blown up


class Recording(NamedTuple):
    """The steps of one real episode."""

    observations: Array  # flat, from the reset on
    actions: Array
    rewards: Array
    terminated: bool
    truncated: bool = False  # by the environment itself
    reported: Array | None = None  # a column for each spec's value in `info`, with NaN where there was none
    seed: int | None = None
    variant: int = 0
    total: float = math.nan  # of the whole episode, though later steps may not have been kept
    violations: Array = np.zeros(0)  # likewise

    @classmethod
    def of(cls, episode: Episode) -> Recording | None:
        """Return an episode's recording, or None if it has failed or has blown up at once."""
        if episode.trace is None:
            return None
        observations, actions = episode.trace
        sane = np.abs(np.column_stack([observations[1:], actions, episode.rewards])).max(axis=1) < _BLOWN_UP_VALUE
        steps = min(LONGEST_RECORDING, len(sane) if sane.all() else int(sane.argmin()))
        steps = _before_running_away(_sizes(observations[: steps + 1]))
        ending = episode.ended if steps == len(sane) else "cut"
        reported = np.column_stack(episode.reported)[:steps] if episode.reported else None
        if not steps:
            return None
        return cls(
            observations[: steps + 1],
            actions[:steps],
            episode.rewards[:steps],
            ending == "terminated",
            ending == "truncated",
            reported,
            episode.seed,
            episode.variant,
            episode.total,
            episode.violations,
        )

    def episode(self) -> Episode:
        """Return the episode again, as far as it has been kept."""
        ended: Ending = "truncated" if self.truncated else "cut"
        return Episode(
            self.rewards,
            self.total,
            ended="terminated" if self.terminated else ended,
            violations=self.violations,
            trace=Trace(self.observations, self.actions),
            reported=() if self.reported is None else tuple(self.reported.T),
            seed=self.seed,
            variant=self.variant,
        )

    def first(self, steps: int) -> Recording:
        """Return it as if it had been cut after that many steps."""
        reported = None if self.reported is None else self.reported[:steps]
        signals = self.observations[: steps + 1], self.actions[:steps], self.rewards[:steps]
        return Recording(*signals, False, False, reported, self.seed, self.variant, self.total, self.violations)

    def noise_key(self) -> tuple[int | None, bytes]:
        """Return what two episodes have in common if they share their noise."""
        return self.seed, self.observations[0].tobytes()

    def without_last_reward(self) -> Recording:
        """Return it with its last reward replaced by the one before. The last may hold a penalty or a final cost."""
        return self._replace(rewards=np.append(self.rewards[:-1], self.rewards[max(0, len(self.rewards) - 2)]))


def _before_running_away(sizes: Array) -> int:
    """Return how many steps to keep, so that the size does not grow a hundredfold in each of their last quarters."""
    peaks, steps = np.maximum.accumulate(sizes), len(sizes) - 1
    while peaks[steps] > _RUNAWAY * peaks[3 * steps // 4] > _RUNAWAY**2 * peaks[steps // 2] > 0:
        steps = 3 * steps // 4
    return steps


def with_more(recordings: Sequence[Recording], episodes: Sequence[Episode], most_steps: float) -> list[Recording]:
    """Add episodes to the recordings, and return the newest that fit the caps."""
    return newest(_tamed([*recordings, *filter(None, map(Recording.of, episodes))]), most_steps)


def _tamed(recordings: Sequence[Recording]) -> list[Recording]:
    """Cut each recording where it runs away from all that a far better one, at least as long, has shown.

    A model's least error there would outweigh the whole of a working loop's episode.
    """
    peaks = np.array([_sizes(each.observations).max() or np.inf for each in recordings])
    facts = [(len(each.rewards), each.variant, each.total) for each in recordings]
    lengths, variants, totals = np.reshape(facts, (-1, 3)).T
    tamed = []
    for each in recordings:
        is_alike = (lengths >= len(each.rewards)) & (variants == each.variant)
        calmest = peaks[is_alike & (np.abs(totals) < -each.total / _RUNAWAY)].min(initial=np.inf)
        steps = int(np.argmax(_sizes(each.observations) / _RUNAWAY > calmest)) - 1
        tamed.append(each.first(steps) if steps > 0 else each)
    return tamed


def _sizes(observations: Array) -> Array:
    return np.abs(observations).max(axis=1, initial=0.0)


def newest(recordings: Sequence[Recording], most_steps: float) -> list[Recording]:
    """Return each variant's newest recordings with at most so many steps, oldest first."""
    kept: list[Recording] = []
    counts = Counter[int]()
    steps = Counter[int]()
    values = Counter[int]()
    for each in reversed(recordings):
        counts[each.variant] += 1
        steps[each.variant] += len(each.rewards)
        values[each.variant] += each.observations.size + each.actions.size
        fits_steps = counts[each.variant] <= _ALWAYS_KEPT or steps[each.variant] <= most_steps
        if counts[each.variant] == 1 or (fits_steps and values[each.variant] <= _MOST_STORED_VALUES):
            kept.append(each)
    return kept[::-1]


def real_length(recordings: Sequence[Recording], horizon: float) -> int:
    """Return how long an episode lasts: the horizon, unless the environment has shown an earlier end of its own."""
    lengths = [len(each.rewards) for each in recordings]
    longest = [each for each in recordings if len(each.rewards) == max(lengths)]
    is_a_time_limit = any(each.truncated for each in longest)
    # Some environments report their time limit as a termination.
    is_a_time_limit |= len(longest) > len(recordings) / 2 and len(longest) > 2 and longest[0].terminated
    return int(min(horizon, max(lengths) if is_a_time_limit else LONGEST_RECORDING, LONGEST_RECORDING))


def as_arrays(recordings: Sequence[Recording]) -> dict[str, Array]:
    """Return one row for each step, for a user who wants to look at them."""
    return {
        "episode": np.concatenate([np.full(len(each.rewards), number) for number, each in enumerate(recordings)]),
        "variant": np.concatenate([np.full(len(each.rewards), each.variant) for each in recordings]),
        "observation": np.concatenate([each.observations[:-1] for each in recordings]),
        "action": np.concatenate([each.actions for each in recordings]),
        "reward": np.concatenate([each.rewards for each in recordings]),
        "next_observation": np.concatenate([each.observations[1:] for each in recordings]),
    }
