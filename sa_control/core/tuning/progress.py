"""What the probes' true returns say about a run: its row of the history, and what it may promise."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean, median

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import EpisodeError
from sa_control.core.common.paired import Scores
from sa_control.core.common.state import State, stored_as
from sa_control.core.rollout.episodes import Episode
from sa_control.core.storage.history import NMSE, History
from sa_control.core.tuning.budget import Budget, BudgetState
from sa_control.core.tuning.last_update import Update
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.signal import Signal
from sa_control.core.tuning.task import Task

_BARREN_UPDATES = 20  # with no episode that works, after which the run stops
_FEWEST_PROBES = 3  # whose returns span what one step can change
_KEPT_DROPS = 5  # fewer may be a few bad steps


@stored_as(promised_return="hope")
@dataclass
class ProgressState(State):
    """What the recent updates have shown."""

    episode_length: float  # of full episodes
    promised_return: float = -math.inf  # what the iterate might score
    first_return: float | None = None
    latest_worst: float = -math.inf  # return, in the latest update
    drops: list[float] = field(default_factory=list)  # the latest, by which all of an update's probes fell below that
    failed_updates: int = 0  # in a row, without one good episode
    about_metrics: list[str] | None = None  # warnings; None until they have been looked for


def mean(values: Sequence[float]) -> float:
    """Return a mean that cannot overflow, or NaN for no values."""
    return math.fsum(value / len(values) for value in values) if len(values) else math.nan


class Progress(Part):
    """Keeps the history, with a row for each update of any strategy."""

    key = "progress"
    state: ProgressState

    def __init__(self, task: Task, budget: Budget) -> None:
        self.state = ProgressState(float(task.horizon))
        self._metrics = task.goal.metrics
        self._metrics.refuse_clashes()
        self._nmse = task.nmse
        self.history = History(task.parameterisation.labels(), self._metrics.names, has_nmse=bool(task.nmse))
        self.last_update: Callable[[], Update] | None = None  # worked out only if it is read
        self.signal = Signal(task)
        self._horizon = task.horizon
        self._budget = budget

    def record(
        self, episodes: Sequence[Episode], length: int, before: BudgetState, theta: Array, **columns: float
    ) -> None:
        """Add the row of an update that has led to θ. Stop a run in which every episode fails.

        Its episodes had at most `length` steps, and the budget stood at `before` when it began. `columns` must hold
        its `probe_size` and `step_length`.
        """
        row = self._summarise(episodes, length)
        self.signal.see(episodes)
        if self.state.failed_updates >= _BARREN_UPDATES:
            raise EpisodeError(
                f"Every episode of {self.state.failed_updates} updates failed. {self._budget.last_failure}"
            )
        used = self._budget.state
        row["update"] = len(self.history) + 1
        row["steps"] = used.steps
        row["episodes"] = used.episodes
        row["failures"] = used.failures
        row["probes"] = used.episodes - before.episodes
        row["training_return"] = row["mean_return"]
        if self._nmse:
            row[NMSE] = self._nmse(theta)
        if self._metrics.names:
            row |= self._metrics.means(self._metrics.values(episodes))
            self._look_for_metrics(episodes, length)
        self.history.append(row | columns, theta)
        self.last_update = partial(Update.without_probes, len(theta))

    def record_check(self, scores: Scores) -> None:
        """Note what the search's current policy has scored on whole episodes."""
        self.history.add_check(self._budget.goal.mean_return(scores), self._metrics.means(scores.metrics).values())

    def warnings(self) -> list[str]:
        return self.state.about_metrics or []

    def _look_for_metrics(self, episodes: Sequence[Episode], length: int) -> None:
        """Look once, in the first episodes that come to their end, since a metric may be reported only there."""
        good = [each for each in episodes if not each.failure]
        if self.state.about_metrics is None and any(length == self._horizon or each.ended != "cut" for each in good):
            self.state.about_metrics = self._metrics.warnings(good)

    def inner_parts(self) -> Sequence[Part]:
        return (self.signal,)

    def cost_of_a_bad_seed(self) -> float:
        """Return by how much the probes have fallen together again and again, or 0. One step does not do that."""
        drops = self.state.drops
        return median(drops) if len(drops) == _KEPT_DROPS else 0.0

    def _summarise(self, episodes: Sequence[Episode], length: int) -> dict[str, float]:
        """Return the columns of the history that follow from the episodes, and bring the state up to date."""
        state = self.state
        good = [episode for episode in episodes if not episode.failure]
        are_whole = length == self._horizon or all(episode.ended != "cut" for episode in good)
        totals = sorted(episode.total for episode in good) or [math.nan]
        quarter = (len(totals) - 1) // 4
        half = (len(totals) - 1) // 2
        state.failed_updates = 0 if good else state.failed_updates + 1
        state.promised_return = -math.inf
        if good:
            # An episode that was cut is assumed to go on as it began. If that is wrong, a confirmation soon finds out.
            projected = [each.total * (self._horizon / length if each.ended == "cut" else 1) for each in good]
            state.promised_return = sorted(projected)[-1 - quarter]
            if state.first_return is None:
                state.first_return = totals[0]
            if are_whole:
                state.episode_length = fmean(len(episode.rewards) for episode in good)
        are_probes = are_whole and len(good) >= _FEWEST_PROBES
        if are_probes and totals[-1] < state.latest_worst:
            state.drops = [*state.drops[1 - _KEPT_DROPS :], state.latest_worst - totals[-1]]
        state.latest_worst = totals[0] if are_probes else -math.inf
        return {
            "mean_return": mean(totals),
            "lower_quartile": totals[quarter],
            "median_return": totals[half] / 2 + totals[-1 - half] / 2,
            "upper_quartile": totals[-1 - quarter],
            "whole": are_whole,
            "episode_length": length,
        }
