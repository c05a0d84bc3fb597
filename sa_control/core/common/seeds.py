"""Every random draw is a function of the run's seed, a purpose and an index, so there is no random state to lose."""

from __future__ import annotations

import secrets
from enum import IntEnum

import numpy as np

_SEEDS_PER_PURPOSE = 2**28  # eight purposes fit below 2**31, which every simulator takes as a seed


class Purpose(IntEnum):
    """What a draw is for. The numbers decide seeded results, so they never change."""

    WARMUP_DIRECTIONS = 0
    PROBES = 1
    CALIBRATION = 2
    SELECTION = 3
    CONFIRMATION = 4
    SCORE = 5
    EVALUATION = 6
    DIRECTIONS = 7


def draw_seed() -> int:
    """Draw a seed for a run that was given none."""
    return secrets.randbelow(2**31)


class Stream:
    """The seeds and generators of one purpose in one run."""

    def __init__(self, seed: int, purpose: Purpose) -> None:
        sequence = np.random.SeedSequence([seed, purpose])
        self._first, self._stride = (int(word) | 1 for word in sequence.generate_state(2))
        self._base = purpose * _SEEDS_PER_PURPOSE
        self._bits = np.random.Philox(sequence)
        self._origin = self._bits.state
        self._generator = np.random.Generator(self._bits)

    def seed(self, index: int) -> int:
        """Return a seed below 2**31. Each purpose has its own range, so that no seed serves two of them."""
        return self._base + (self._first + self._stride * index) % _SEEDS_PER_PURPOSE

    def seeds(self, start: int, count: int) -> list[int]:
        """Return `count` seeds, from index `start` on."""
        return [self.seed(index) for index in range(start, start + count)]

    def generator(self, index: int) -> np.random.Generator:
        """Return the generator for an index. It is valid until the next call."""
        self._origin["state"]["counter"][3] = index
        self._bits.state = self._origin
        return self._generator
