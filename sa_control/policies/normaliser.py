"""Observation statistics that merge, and the frozen normaliser that a policy takes from them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sa_control.common.arrays import Array


class Normaliser(NamedTuple):
    """normalised = (features − centre) · gain"""

    centre: Array
    gain: Array


class Moments(NamedTuple):
    samples: int
    mean: Array
    squares: Array  # Σ (x − mean)²

    @classmethod
    def of(cls, rows: Array) -> Moments:
        shifted = rows - rows[0]  # so that a constant feature has exactly no spread
        mean = shifted.sum(axis=0) / len(rows)
        shifted -= mean
        return cls(len(rows), rows[0] + mean, (shifted * shifted).sum(axis=0))

    def merged(self, other: Moments) -> Moments:
        total, gap = self.samples + other.samples, other.mean - self.mean
        share = other.samples / total
        return Moments(total, self.mean + gap * share, self.squares + other.squares + gap**2 * (self.samples * share))

    def absorbing(self, episodes: Sequence[Moments]) -> Moments:
        """Merged with all but the episodes that blew up, which would flatten every later observation."""
        varying = self.squares > 0
        if episodes and varying.any():
            spreads = np.array([each.squares / each.samples for each in episodes])[:, varying]
            growth = np.sort(spreads / (self.squares[varying] / self.samples), axis=1)[:, spreads.shape[1] // 2]
            limit = 1e3 * max(1.0, growth.min())
            episodes = [each for each, grown in zip(episodes, growth, strict=True) if grown <= limit]
        return reduce(Moments.merged, episodes, self)

    def normaliser(self, numeric: Any) -> Normaliser:
        """Indicators pass unchanged, and a feature that has never varied is ignored until it does.

        A mean that is small beside the spread is mostly left in: removing it would break a task's symmetry.
        """
        variance = self.squares / max(1, self.samples)
        varies = numeric & (np.sqrt(variance) > 1e-12 * np.abs(self.mean))
        variance = np.where(varies, variance, 1.0)
        left_in = self.mean / (1 + (self.mean**2 / variance) ** 2)
        gain = np.where(varies, 1 / np.sqrt(variance + left_in**2), ~numeric)
        return Normaliser(np.where(varies, self.mean - left_in, 0.0), gain)
