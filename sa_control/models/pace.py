"""How much a network's round plays for real."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_GROWTH = 0.2  # a round adds that share of the rounds' steps so far, so fits get rarer as they get dearer
_FEWEST_STEPS = 100  # that it adds; fewer would not be worth a fit
_STEPS_PER_ENTRY = 3  # at least, so that a large plant, whose rounds are dear, has fewer of them
MOST_STEPS = 4_000  # that it adds, so that it never replaces much of what is recorded
_MOST_EPISODES = 48  # that it adds, however short they are
SHORT_EPISODE = 200  # steps, at which the first episodes are cut, so that a fit follows soon
_ROOM_FOR_A_TEST = 1.5  # short episodes in a round, from which one of them may repeat a seed
_FEWEST_TESTING_SEEDS, _MOST_TESTING_SEEDS = 2, 8  # one may be luck, and more would hardly change a choice


class Pace(NamedTuple):
    """Everything is for one variant."""

    steps_so_far: float
    episode_length: float  # in the latest round
    horizon: int
    entries: int  # of an observation and an action
    has_references: bool  # which a seed's repeat can be compared with

    @property
    def steps(self) -> float:
        """Return the steps of the next round."""
        return float(min(MOST_STEPS, max(_GROWTH * self.steps_so_far, _FEWEST_STEPS, _STEPS_PER_ENTRY * self.entries)))

    @property
    def cut(self) -> int:
        """Return the most steps of one of its episodes."""
        return min(self.horizon, max(SHORT_EPISODE, round(self.steps)))

    @property
    def repeats_a_seed(self) -> bool:
        """Return whether it can spare a short episode for a test of the latest suggestion."""
        return self.has_references and self.steps >= _ROOM_FOR_A_TEST * min(SHORT_EPISODE, self.episode_length)

    @property
    def new_steps(self) -> float:
        """Return its steps on new seeds."""
        return self.steps - self.repeats_a_seed * min(SHORT_EPISODE, self.episode_length)

    @property
    def new_seeds(self) -> int:
        """Return the most new seeds, which allows for episodes half as long as the latest."""
        wanted = self._episodes_in(self.new_steps)
        return int(np.clip(2 * wanted if self.episode_length < self.horizon else wanted, 1, _MOST_EPISODES))

    @property
    def testing_seeds(self) -> int:
        """Return the seeds on which two networks are compared."""
        return int(np.clip(self._episodes_in(self.steps / 2), _FEWEST_TESTING_SEEDS, _MOST_TESTING_SEEDS))

    def _episodes_in(self, steps: float) -> int:
        return round(steps / max(1.0, self.episode_length))
