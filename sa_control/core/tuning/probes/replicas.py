"""Fills a batched simulator. Where its sub-environments cannot share a seed, each probe is played several times."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array, Indices
from sa_control.core.rollout.episodes import Episode

_FIRST_REPLICAS = 4  # of each probe, until the noise has been measured
_NEIGHBOURS = 8  # episodes with the nearest starts, whose mean says what a start is worth
_MOST_COMPARED = 1024  # episodes at a time, since every two are compared
_NOISE_MEMORY = 0.7  # of the running share of noise, which so remembers about three updates


def without_effect_of_the_start(returns: Array, episodes: Sequence[Episode]) -> Array:
    """Return the returns less the part that their first observations predict, which is a control variate.

    A start is drawn before the policy acts, so this takes out noise and none of the differences between probes.
    """
    starts = {row: each.observed.first for row, each in enumerate(episodes) if each.observed is not None}
    returns = returns.copy()
    rows = np.array(list(starts))
    if len(rows) <= 2 * _NEIGHBOURS:
        return returns
    for some in np.array_split(rows, 1 + (len(rows) - 1) // _MOST_COMPARED):
        own = np.clip(returns[some], -LARGEST, LARGEST)
        expected = own[_nearest(np.array([starts[row] for row in some]))].mean(axis=1)
        expected -= expected.mean()
        if expected.any():  # by least squares, so that a start which predicts nothing changes nothing
            returns[some] -= expected * np.clip(expected @ own / (expected @ expected), 0.0, 1.0)
    return returns


def _nearest(points: Array) -> Indices:
    """Return for each point the indices of its nearest others, with every coordinate on one scale."""
    spread = points.std(axis=0)
    points = (points - points.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    distances = np.square(points).sum(axis=1) - 2 * points @ points.T  # each row's, less a constant
    np.fill_diagonal(distances, np.inf)
    return np.argpartition(distances, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]


def noise_share(returns: Array, before: float | None) -> float | None:
    """Return a running mean of the share of one episode's variance that is noise. Each row holds a probe's replicas."""
    returns = np.clip(returns[np.isfinite(returns).all(axis=1)], -LARGEST, LARGEST)
    if min(returns.shape) < 2 or not (total := float(returns.var(ddof=1))):
        return before
    share = min(1.0, float(returns.var(axis=1, ddof=1).mean()) / total)
    return share if before is None else _NOISE_MEMORY * before + (1 - _NOISE_MEMORY) * share


def wanted_replicas(share_of_noise: float | None) -> int:
    """Return how many replicas make a probe's noise as small as the differences between probes.

    At least two are needed to measure it.
    """
    if share_of_noise is None:
        return _FIRST_REPLICAS
    return max(2, round(share_of_noise / max(1 - share_of_noise, 1 / LARGEST)))
