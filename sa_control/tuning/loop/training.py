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
from sa_control.tuning.loop.budget import Budget, BudgetState
from sa_control.tuning.loop.penalty import Measured, Penalty, PenaltyState
from sa_control.tuning.loop.progress import BARREN_UPDATES, Progress, ProgressState, mean
from sa_control.tuning.loop.replicas import noise_share, wanted_replicas, without_luck_of_the_start
from sa_control.tuning.loop.truncation import Truncation, TruncationState
from sa_control.tuning.setup.task import Task

MOST_GAINS = 20  # for which probes are kept, to tell how far each can move
FEWEST_UPDATES_KEPT, _MOST_UPDATES_KEPT = 4, 60  # of those probes; otherwise the later half
_JACOBIAN_STEPS = 64  # of an update's episodes
_BLOWN_UP = 10  # times the usual size of a step's Jacobian; such a step would drown all the others
_NARROWING_AT_AN_EDGE = 0.25  # of the probes' limits, since wide ones would blur an optimum on a spec's edge


class Probed(NamedTuple):
    """One update's points, in the search's coordinates, and their costs."""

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
    noise_share: float | None = None  # of their variance, once replicas have shown it
    recent_probes: list[Probed] = field(default_factory=list)


def with_observations(moments: Moments | None, episodes: list[Episode]) -> Moments | None:
    """Return the moments with those of the episodes' observations."""
    seen = [episode.observed.moments for episode in episodes if episode.observed is not None]
    with np.errstate(over="ignore"):
        return (moments or seen.pop(0)).absorbing(seen) if seen else moments


class Training:
    """Updates the search with real probes."""

    def __init__(self, task: Task, budget: Budget, search: Search, settings: Settings) -> None:
        self._task, self._budget, self.search, self._given_length = task, budget, search, settings.episode_length
        length = settings.episode_length or task.defaults.episode_length
        self.truncation = Truncation(task.horizon, length, settings.survival_bonus)
        self._progress, self.penalty = Progress(task.horizon), Penalty(task.goal)
        self.state = TrainingState(search.state, self.truncation.state, self._progress.state, self.penalty.state)
        self.played: list[Episode] = []  # the latest update's probes
        self.fill_batch(shares_seeds=True)
        self._first = self.state.snapshot()

    def start_again(self, moments: Moments | None, shares_seeds: bool) -> None:
        """Put the search, the cut of the episodes and the normaliser back to where they began, and count a restart."""
        state, restarts = self.state, self.search.state.restarts
        state.search.restore(self._first.search)
        state.truncation.restore(self._first.truncation)
        self.search.move_to(self.search.problem.start)
        state.moments, state.search.restarts = moments, restarts + 1
        self.fill_batch(shares_seeds)

    def normaliser(self) -> Normaliser | None:
        """Return the normaliser for the observations so far."""
        return self._task.parameterisation.normaliser(self.state.moments)

    def current(self) -> Candidate:
        """Return the search's answer as a policy."""
        return Candidate(self._task.parameterisation.theta(self.search.answer), self.normaliser())

    def fill_batch(self, shares_seeds: bool) -> None:
        """Use all of a batched simulator: for more probes, and where they cannot share a seed, to average each."""
        if (width := self._task.description.width) > 1:
            self.search.expect_batch(width if shares_seeds else width // wanted_replicas(self.state.noise_share))
            self.state.replicas = 1 if shares_seeds else max(1, width // len(self.search.plan().points))

    def next_episodes(self) -> int:
        """Return the most episodes that the next update can take."""
        points = len(self.search.plan().points) + self.search.most_trials
        return points * self.state.replicas * len(self.penalty.variants_to_play())

    def next_length(self) -> int:
        """Return the most steps in each of them.

        A spec that binds must be seen to the end. So must a search that has stalled, since the cut may be the cause.
        """
        if (self.penalty.is_active or self.search.has_stalled()) and not self._given_length:
            return self._task.horizon
        return self.truncation.next_length()

    def update(self, trace: bool = False) -> dict[str, float]:
        """Make one update of the search, and return its row of the history."""
        search, state, length = self.search, self.state, self.next_length()
        updates, before, plan = search.state.updates, self._budget.state.snapshot(), search.plan()
        measured, self.played = self._probe(plan, length, trace)
        probed, points = Probed(plan.points, self.penalty.costs(measured)), plan.points
        while search.state.updates == updates:  # a step that must prove itself takes a second batch
            plan = search.plan()
            more, _ = self._probe(plan, length, trace=False)
            points, measured = (
                np.vstack([points, plan.points]),
                Measured(*map(np.hstack, zip(measured, more, strict=True))),
            )
        self.penalty.learn(measured, self._task.parameterisation.theta(points), self.normaliser())
        self.observe(self.played)
        self.truncation.learn(self.played, length)
        if 0 < len(self._task.parameterisation.labels()) <= MOST_GAINS and length == self._task.horizon:
            kept = min(_MOST_UPDATES_KEPT, max(FEWEST_UPDATES_KEPT, search.state.updates // 2))
            state.recent_probes = [*state.recent_probes, probed][-kept:]
        if state.replicas > 1:
            self.fill_batch(shares_seeds=False)
        state.latest_steps = self._budget.state.steps - before.steps
        row = self.end_update(self.played, length, before, search.state.step_length)
        return row | {"training_return": mean((-probed.costs[probed.costs < np.inf]).tolist())}

    def _probe(self, plan: Plan, length: int, trace: bool) -> tuple[Measured, list[Episode]]:
        """Play the plan's points, and tell the search their costs."""
        search, budget, replicas, variants = (
            self.search,
            self._budget,
            self.state.replicas,
            self.penalty.variants_to_play(),
        )
        thetas = np.repeat(self._task.parameterisation.theta(plan.points), replicas, axis=0)
        seeds, occasion = np.repeat(plan.seeds, replicas).tolist(), f"update {search.state.updates + 1}"
        batch = budget.batch(thetas, seeds, self.normaliser(), horizon=length, trace=trace)
        episodes = [episode for each in variants for episode in budget.play(occasion, replace(batch, variant=each))]
        returns = self.truncation.returns(episodes)
        if replicas > 1:
            returns = self._with_less_noise(returns, episodes, len(variants))
        measured = self.penalty.measure(episodes, returns, len(variants), replicas)
        costs, search.objective = self.penalty.costs(measured), self.truncation.objective(episodes, length)
        if self.penalty.is_active:
            # The weights change, so only one update's costs can be compared. A one-measurement method has no choice.
            name = search.objective.name if search.compares_updates else occasion
            search.objective = Objective(name, narrowing=_NARROWING_AT_AN_EDGE)
        search.jacobian = self._jacobian(episodes) if search.takes_jacobians else None
        search.update(costs)
        return measured, episodes

    def _with_less_noise(self, returns: Array, episodes: list[Episode], variants: int) -> Array:
        """Return the returns of replicas without the luck of their starts, and measure the noise that is left."""
        state, each = self.state, len(episodes) // variants
        parts = [slice(first, first + each) for first in range(0, len(episodes), each)]
        by_variant = [without_luck_of_the_start(returns[part], episodes[part]) for part in parts]
        state.noise_share = noise_share(by_variant[0].reshape(-1, state.replicas), state.noise_share)
        return np.concatenate(by_variant)

    def _jacobian(self, episodes: list[Episode]) -> Array | None:
        """Return the Jacobian of the iterate's outputs, with a row for each output on a sample of the observations."""
        samples = [episode.observed.sample for episode in episodes if episode.observed is not None]
        if not samples:
            return None
        parameterisation, features = self._task.parameterisation, np.concatenate(samples)
        features = features[np.linspace(0, len(features) - 1, _JACOBIAN_STEPS).astype(int)]
        with np.errstate(over="ignore", invalid="ignore"):
            slopes = parameterisation.jacobian(parameterisation.theta(self.search.state.x), self.normaliser(), features)
            sizes = np.sqrt(np.square(slopes).sum(axis=(1, 2)))
        is_usual = sizes < _BLOWN_UP * np.median(sizes)
        return slopes[is_usual].reshape(-1, parameterisation.size) if is_usual.any() else None

    def observe(self, episodes: list[Episode]) -> None:
        """Add episodes to the normaliser's statistics."""
        if self._task.defaults.explores:
            self.state.moments = with_observations(self.state.moments, episodes)

    def end_update(self, episodes: list[Episode], length: int, before: BudgetState, step: float) -> dict[str, float]:
        """Count an update of any kind, and return its row of the history. Stop a run in which every episode fails."""
        row, used = self._progress.record(episodes, length), self._budget.state
        if (failed := self.state.progress.failed_updates) >= BARREN_UPDATES:
            raise EpisodeError(f"Every episode of {failed} updates failed. {self._budget.last_failure}")
        self.state.steps += used.steps - before.steps
        row |= {"probes": used.episodes - before.episodes, "training_return": row["mean_return"]}
        return row | {"probe_size": self.search.state.probe_size, "step_length": step}
