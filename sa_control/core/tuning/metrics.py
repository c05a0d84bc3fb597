"""Keys of `info` that a run reports beside the return. An episode's value is the last one that it has reported."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError, nearest
from sa_control.core.rollout.episodes import Episode
from sa_control.core.storage.history import COLUMNS, NMSE, POLICY_RETURN, of_policy


class Metrics:
    """The keys that the user has named."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = tuple(dict.fromkeys(names))

    def refuse_clashes(self) -> None:
        """Refuse a key whose column the history has already."""
        taken = {*COLUMNS, POLICY_RETURN, NMSE, *map(of_policy, self.names)}
        for name in self.names:
            if name in taken or of_policy(name) == POLICY_RETURN:
                raise UsageError(f"The history has its own column for {name!r}. Report that metric under another key.")

    def values(self, episodes: Sequence[Episode]) -> Array:
        """Return a row for each episode, with NaN where it has failed or reported nothing."""
        rows = [each.metrics or [math.nan] * len(self.names) for each in episodes]
        return np.reshape(rows, (len(episodes), len(self.names)))

    def means(self, values: Array | None) -> dict[str, float]:
        """Return each one's mean over the episodes that have reported it. The last axis of `values` counts the keys."""
        if values is None:
            return dict.fromkeys(self.names, math.nan)
        columns = (values[..., number] for number in range(len(self.names)))
        known = (column[~np.isnan(column)] for column in columns)
        return {name: float(own.mean()) if own.size else math.nan for name, own in zip(self.names, known, strict=True)}

    def warnings(self, episodes: Sequence[Episode]) -> list[str]:
        """Return a warning for each key that none of these episodes has reported."""
        keys = sorted({key for each in episodes for key in each.info_keys})
        found = []
        for name, mean in self.means(self.values(episodes)).items():
            if math.isnan(mean):
                close = nearest(name, set(keys) - {name})
                advice = f"Did you mean {close!r}?" if close else f"It holds: {', '.join(keys) or 'nothing'}."
                found.append(f"info[{name!r}] was not reported, and a metric is NaN until it is. {advice}")
        return found
