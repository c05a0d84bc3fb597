"""The loop of a run: the search asks, episodes are played, and the search is told."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.errors import EpisodeError
from sa_control.common.state import State
from sa_control.optim.search import Objective, Plan, Search, SearchState
from sa_control.policies.normaliser import Moments, Normaliser
from sa_control.policies.parameterisation import Candidate
from sa_control.rollout.episodes import Episode
from sa_control.settings.settings import Settings
from sa_control.tuning.loop.meter import Meter
from sa_control.tuning.loop.penalty import Measured, Penalty, PenaltyState
from sa_control.tuning.loop.progress import Progress, ProgressState, mean
from sa_control.tuning.loop.truncation import Truncation, TruncationState
from sa_control.tuning.setup.task import Task

MOST_GAINS = 20  # for which probes are kept, to tell how far each can move
_UPDATES_KEPT, _FEWEST_KEPT = 60, 4  # of those probes; otherwise the later half
_REPLICAS = 4  # episodes of each probe that are aimed at, where they cannot share a seed
_MOST_FAILED_UPDATES = 20


class Probed(NamedTuple):
    """One update's points, in the model's coordinates, and their costs."""

    points: Array
    costs: Array


@dataclass
class TrainingState(State):
    """The search, and what it has been shown."""

    search: SearchState
    truncation: TruncationState
    progress: ProgressState
    penalty: PenaltyState
    moments: Moments | None = None  # of the observations
    steps: int = 0  # of the probes alone
    latest_steps: int = 0  # of the latest update
    replicas: int = 1  # episodes of each probe
    recent_probes: list[Probed] = field(default_factory=list)


class Training:
    """Real probes."""

    def __init__(self, task: Task, meter: Meter, search: Search, settings: Settings) -> None:
        self._task, self._meter, self.search = task, meter, search
        length = settings.episode_length or (
            "full" if task.goal.specs else task.parameterisation.defaults.episode_length
        )
        self.truncation = Truncation(task.horizon, length, settings.survival_bonus)
        self._progress, self.penalty = Progress(task.horizon), Penalty(task.goal)
        self.state = TrainingState(search.state, self.truncation.state, self._progress.state, self.penalty.state)
        self.played: list[Episode] = []  # the latest update's probes

    def normaliser(self) -> Normaliser | None:
        """As the observations so far have it."""
        return self._task.parameterisation.normaliser(self.state.moments)

    def current(self) -> Candidate:
        """The search's answer."""
        return Candidate(self._task.parameterisation.theta(self.search.answer), self.normaliser())

    def fill_batch(self, width: int, shares_seeds: bool) -> None:
        """Use all of a batched simulator: for more probes, and where they cannot share a seed, to average each."""
        if width > 1:
            self.search.expect_batch(width if shares_seeds else width // _REPLICAS)
            self.state.replicas = 1 if shares_seeds else max(1, width // len(self.search.plan().points))

    def next_episodes(self) -> int:
        """At most, in the next update."""
        points = len(self.search.plan().points) + self.search.most_trials
        return points * self.state.replicas * len(self.penalty.variants_to_play())

    def update(self, trace: bool = False) -> dict[str, float]:
        """One update of the search, and its row of the history."""
        search, state, meter = self.search, self.state, self._meter.state
        updates, steps, episodes = search.state.updates, meter.steps, meter.episodes
        length = self.truncation.next_length()
        variants, normaliser, plan = self.penalty.variants_to_play(), self.normaliser(), search.plan()
        measured, self.played = self._probe(plan, variants, length, trace)
        probed, points = Probed(plan.points, self.penalty.costs(measured)), plan.points
        while search.state.updates == updates:  # a step that must prove itself takes a second batch
            plan = search.plan()
            more = self._probe(plan, variants, length, trace=False)[0]
            points, measured = (
                np.vstack([points, plan.points]),
                Measured(*map(np.hstack, zip(measured, more, strict=True))),
            )
        self.penalty.learn(measured, variants, self._task.parameterisation.theta(points), normaliser)
        self.observe(self.played)
        self.truncation.learn(self.played, length)
        self._keep(probed, length)
        state.latest_steps = meter.steps - steps
        state.steps += state.latest_steps
        return self.summary(self.played, length) | {
            "probes": meter.episodes - episodes,
            "training_return": mean((-probed.costs[probed.costs < np.inf]).tolist()),
            "probe_size": search.state.probe_size,
            "step_length": search.state.step_length,
        }

    def _probe(self, plan: Plan, variants: list[int], length: int, trace: bool) -> tuple[Measured, list[Episode]]:
        """Play the plan's points, and tell the search their costs."""
        search, meter, replicas = self.search, self._meter, self.state.replicas
        thetas, normaliser = self._task.parameterisation.theta(plan.points), self.normaliser()
        seeds = np.repeat(plan.seeds, replicas).tolist()
        batch = meter.batch(np.repeat(thetas, replicas, axis=0), seeds, normaliser, horizon=length, trace=trace)
        occasion = f"update {search.state.updates + 1}"
        by_variant = [meter.play(occasion, replace(batch, variant=variant)) for variant in variants]
        episodes = [episode for own in by_variant for episode in own]
        if not search.state.updates:
            self._task.goal.check_names(episodes)
        measured = self.penalty.measure(by_variant, self.truncation.returns(episodes), replicas)
        search.objective = self.truncation.objective(episodes, length)
        if self._task.goal.specs:  # prices change, so only one update's costs can be compared
            search.objective = Objective(occasion)
        search.update(self.penalty.costs(measured))
        return measured, episodes

    def observe(self, episodes: list[Episode]) -> None:
        """Add episodes to the normaliser's statistics."""
        seen = [episode.moments for episode in episodes if episode.moments is not None]
        if seen and self._task.parameterisation.defaults.explores:
            with np.errstate(over="ignore"):
                self.state.moments = (self.state.moments or seen.pop(0)).absorbing(seen)

    def summary(self, episodes: list[Episode], length: int) -> dict[str, float]:
        """The history's columns about an update's true returns. Stops a run in which every episode keeps failing."""
        row = self._progress.record(episodes, length)
        if (failed := self.state.progress.failed_updates) >= _MOST_FAILED_UPDATES:
            raise EpisodeError(f"Every episode of {failed} updates failed. {self._meter.last_failure}")
        return row

    def _keep(self, probed: Probed, length: int) -> None:
        if 0 < len(self._task.parameterisation.labels()) <= MOST_GAINS and length == self._task.horizon:
            kept = min(_UPDATES_KEPT, max(_FEWEST_KEPT, self.search.state.updates // 2))
            self.state.recent_probes = [*self.state.recent_probes, probed][-kept:]
