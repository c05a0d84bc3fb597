"""What the probes' true returns say about a run: its row of the history, and whether it has any signal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from sa_control.common.state import State
from sa_control.rollout.episodes import Episode

BARREN_UPDATES = 20  # with no signal the user is told, and with no episode that works the run stops


@dataclass
class ProgressState(State):
    """What the recent updates have shown."""

    episode_length: float  # of full episodes
    promised_return: float = -math.inf  # what the iterate might score
    first_return: float | None = None
    has_signal: bool = False
    failed_updates: int = 0  # in a row, without one good episode


def mean(values: Sequence[float]) -> float:
    """Return a mean that cannot overflow, or NaN for no values."""
    return math.fsum(value / len(values) for value in values) if len(values) else math.nan


class Progress:
    """Follows the probes from update to update."""

    def __init__(self, horizon: int) -> None:
        self._horizon = horizon
        self.state = ProgressState(float(horizon))

    def record(self, episodes: Sequence[Episode], length: int) -> dict[str, float]:
        """Take an update's episodes, of at most `length` steps, and give their columns of the history."""
        state, good = self.state, [episode for episode in episodes if not episode.failure]
        full = length == self._horizon or all(episode.ended != "cut" for episode in good)
        totals = sorted(episode.total for episode in good) or [math.nan]
        quarter, half = (len(totals) - 1) // 4, (len(totals) - 1) // 2
        state.failed_updates = 0 if good else state.failed_updates + 1
        state.promised_return = -math.inf
        if good:
            # An episode that was cut may go on as it began. If it would not, a confirmation soon finds out.
            projected = [each.total * (self._horizon / length if each.ended == "cut" else 1) for each in good]
            state.promised_return = sorted(projected)[-1 - quarter]
            state.first_return = totals[0] if state.first_return is None else state.first_return
            state.has_signal |= totals[0] != totals[-1] or (len(episodes) == 1 and totals[0] != state.first_return)
            if full:
                state.episode_length = fmean(len(episode.rewards) for episode in good)
        return {
            "mean_return": mean(totals),
            "lower_quartile": totals[quarter],
            "median_return": totals[half] / 2 + totals[-1 - half] / 2,
            "upper_quartile": totals[-1 - quarter],
            "whole": full,
            "episode_length": length,
        }
