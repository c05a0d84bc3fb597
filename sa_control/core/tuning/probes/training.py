"""The search that a simulator's strategies share, with all that it has been shown."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import counted
from sa_control.core.common.state import State, stored_as
from sa_control.core.optim.search import Search, SearchState
from sa_control.core.optim.searches import is_ours
from sa_control.core.policies.normaliser import Moments, Normaliser
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.budget import Budget, BudgetState
from sa_control.core.tuning.part import Part
from sa_control.core.tuning.probes.penalty import Penalty, PenaltyState
from sa_control.core.tuning.probes.replicas import wanted_replicas
from sa_control.core.tuning.probes.truncation import Truncation, TruncationState
from sa_control.core.tuning.progress import Progress
from sa_control.core.tuning.task import Task

_PLOTTED_HESSIAN = 200  # parameters; a larger matrix would be unreadable in the report


class Probed(NamedTuple):
    """One update's points, in the search's coordinates, and their costs."""

    points: Array
    costs: Array


@stored_as(truncation="shaping", penalty="merit")
@dataclass
class TrainingState(State):
    """The search, and what it has been shown."""

    search: SearchState
    truncation: TruncationState
    penalty: PenaltyState
    moments: Moments | None = None  # of the observations
    steps: int = 0  # of the updates alone
    latest_steps: int = 0  # of the latest update with probes
    replicas: int = 1  # episodes of each probe
    noise_share: float | None = None  # of their variance, once replicas have shown it
    recent_probes: list[Probed] = field(default_factory=list)


def with_observations(moments: Moments | None, episodes: list[Episode]) -> Moments | None:
    """Return the moments with those of the episodes' observations."""
    seen = [episode.observed.moments for episode in episodes if episode.observed is not None]
    with np.errstate(over="ignore"):
        return (moments or seen.pop(0)).absorbing(seen) if seen else moments


class Training(Part):
    """Holds the search, the normaliser's statistics, the cut of the episodes and the penalty for specs."""

    key = "training"
    state: TrainingState

    def __init__(self, task: Task, budget: Budget, progress: Progress, search: Search) -> None:
        self._task = task
        self._budget = budget
        self._progress = progress
        self.search = search
        usual_length = task.defaults.episode_length if is_ours(task.settings.algo) else "full"
        length = task.settings.episode_length or usual_length  # only our searches are told when the cut moves
        self.truncation = Truncation(task.horizon, length, task.settings.survival_bonus)
        self.penalty = Penalty(task.goal)
        self.state = TrainingState(search.state, self.truncation.state, self.penalty.state)
        self.played: list[Episode] = []  # in the latest update
        self.fill_batch(shares_seeds=True)

    def current(self) -> Candidate:
        """Return the search's answer as a policy."""
        return Candidate(self._task.parameterisation.theta(self.search.answer), self.normaliser())

    def normaliser(self) -> Normaliser | None:
        """Return the normaliser for the observations so far."""
        return self._task.parameterisation.normaliser(self.state.moments)

    def overshoots(self, thetas: Array, episodes: list[Episode]) -> Array:
        """Return how far each θ's actions lay beyond their bounds, on a sample of its own episode's observations."""
        overshoot = self._task.parameterisation.overshoot
        normaliser = self.normaliser()
        pairs = zip(thetas, (each.observed for each in episodes), strict=True)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array([overshoot(theta, normaliser, seen.sample) if seen else 0.0 for theta, seen in pairs])

    def observe(self, episodes: list[Episode]) -> None:
        """Add episodes to the normaliser's statistics."""
        if self._task.parameterisation.follows_observations():
            self.state.moments = with_observations(self.state.moments, episodes)

    def calibrated(self, episodes: list[Episode], seeds_repeat: bool) -> None:
        """Start the normaliser from calibration's episodes, and tell the search whether its probes share noise."""
        self.observe(episodes)
        if seeds_repeat and self.search.options.paired is not False:
            self.search.expect_shared_noise()
        self.fill_batch(seeds_repeat)

    def fill_batch(self, shares_seeds: bool) -> None:
        """Use all of a batched simulator: for more probes, and where they cannot share a seed, to average each."""
        width = self._task.description.width
        if width > 1:
            self.search.expect_batch(width if shares_seeds else width // wanted_replicas(self.state.noise_share))
            self.state.replicas = 1 if shares_seeds else max(1, width // len(self.search.plan().points))

    def probe_episodes(self) -> int:
        """Return the most episodes that the search's next update with probes can take."""
        points = len(self.search.plan().points) + self.search.most_trials()
        return points * self.state.replicas * len(self.penalty.variants_to_play())

    def end_update(self, episodes: list[Episode], length: int, before: BudgetState, **columns: float) -> None:
        """Count an update of any strategy, and add its row to the history, as `Progress.record` describes."""
        self.played = episodes
        self.state.steps += self._budget.state.steps - before.steps
        columns = {"probe_size": self.search.state.probe_size, **columns}
        theta = self._task.parameterisation.theta(self.search.answer)
        self._progress.record(episodes, length, before, theta, **columns)

    def notes(self) -> list[str]:
        moments = self.state.moments
        ignored = self._task.parameterisation.taken_for_rounding(moments) if moments else []
        if not ignored:
            return []
        return [
            f"The policy ignores {counted(len(ignored), 'feature')} that varied only as much as rounding does, "
            f"the first at index {ignored[0]}. If that is a signal, give it larger units or its true bounds."
        ]

    def warnings(self) -> list[str]:
        return [*self.search.warnings(), *self._lack_of_bonus()]

    def _lack_of_bonus(self) -> list[str]:
        if self._task.settings.survival_bonus != "remove" or self.state.truncation.has_seen_bonus is not False:
            return []
        cause = "has reported no info['reward_survive']"
        if self._budget.state.is_reward_changed:
            cause += " in the units of its wrappers' reward"
        return [f"survival_bonus is 'remove', but the environment {cause}, so nothing is removed."]

    def for_report(self) -> dict[str, Any]:
        return {"hessian": self.search.hessian()} if self._task.parameterisation.size <= _PLOTTED_HESSIAN else {}
