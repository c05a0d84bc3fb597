"""The loop of a run: the search asks, episodes are played, and the search is told."""

from __future__ import annotations

import math
from statistics import fmean
from typing import Any

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.errors import EpisodeError, UsageError
from sa_control.common.seeds import Purpose, Stream
from sa_control.common.state import Stateful
from sa_control.optim.box import Box
from sa_control.optim.build import build
from sa_control.optim.search import Problem
from sa_control.policies.network import Network
from sa_control.policies.normaliser import Moments, Normaliser
from sa_control.rollout.episodes import Episode
from sa_control.tuning import sensitivity
from sa_control.tuning.measuring import Candidate, Meter
from sa_control.tuning.settings import Settings
from sa_control.tuning.shaping import Shaping
from sa_control.tuning.task import Task

_AFFORDABLE_EPISODES = 80  # in one update; a longer cycle goes into blocks
_CALIBRATION_STEPS = 100
_MOST_FAILED_UPDATES = 20


class Training(Stateful):
    saved = (
        *("search", "shaping", "moments", "calibrated", "repeatable", "steps", "episode_length", "hope"),
        *("first_return", "has_signal", "failed_updates", "recent_probes"),
    )

    def __init__(self, task: Task, meter: Meter, settings: Settings, planned_episodes: int | None) -> None:
        """`planned_episodes` is the budget that the run began with, of which a warm-up may be a share."""
        self._task, self._meter, model = task, meter, task.model
        if settings.algo.endswith("sg"):
            raise UsageError(
                f"{settings.algo} needs noisy gradients, and an environment gives only returns. "
                f"Use {settings.algo[0]}spsa here, or sa.minimize(f, x0, algo={settings.algo!r}, jac=...)."
            )
        if isinstance(settings.episode_length, int) and settings.episode_length > task.horizon:
            raise UsageError(f"episode_length is longer than a whole episode, {task.horizon} steps. Lower it.")
        box = Box(*model.bounds())
        if settings.preset and task.iterate_bounds:
            start = model.theta(np.zeros(model.size))
            box = Box(task.iterate_bounds[0] - start, task.iterate_bounds[1] - start)
        scale = 0.1 if model.rugged else 0.5 / math.sqrt(model.size)
        if isinstance(model, Network):  # a probe moves a lone action by 0.6 of its half-range, and several by less
            scale = 0.6 / max(1, model.decoder.size) ** 0.25
        if task.normaliser is not None:
            scale /= 4  # a policy that already works is disturbed less
        wants_share = settings.preset or 0 < (settings.warmup or 0) < 1
        budget = planned_episodes if wants_share else None
        traits = {"episodic": True, "rugged": model.rugged, "linear": model.name == "linear"}
        problem = Problem(np.zeros(model.size), box, task.seed, scale, budget, _AFFORDABLE_EPISODES, **traits)
        self.search = build(settings.algo, problem, settings.options())
        length = settings.episode_length or ("auto" if model.rugged else "full")
        self.shaping = Shaping(task.horizon, length, settings.survival_bonus)
        self._shares_seeds = self.search.options.paired is not False
        self._learns_normaliser = isinstance(model, Network) and task.normaliser is None
        self.moments: Any = None
        self.calibrated = self.has_signal = False
        self.repeatable = True
        self.steps = self.failed_updates = 0
        self.episode_length = float(task.horizon)  # of whole episodes, lately
        self.hope = -math.inf  # what the iterate might score
        self.first_return: float | None = None
        self.recent_probes: list[Any] = []

    def normaliser(self) -> Normaliser | None:
        model = self._task.model
        if not (self._learns_normaliser and isinstance(model, Network)):
            return self._task.normaliser
        return (
            model.unnormalised() if self.moments is None else Moments(*self.moments).normaliser(model.encoder.numeric)
        )

    def current(self) -> Candidate:
        return Candidate(self._task.model.theta(self.search.answer), self.normaliser())

    def calibration_episodes(self) -> int:
        return 0 if self.calibrated else 2 + self._learns_normaliser

    def calibrate(self) -> None:
        """Start the observation statistics, and find out whether a seed repeats its episode."""
        first, other = Stream(self._task.seed, Purpose.CALIBRATION).seeds(0, 2)
        horizon = min(self._task.horizon, _CALIBRATION_STEPS)

        def play(*seeds: int) -> list[Episode]:
            theta, normaliser = self.current()
            thetas, explore = np.tile(theta, (len(seeds), 1)), self._learns_normaliser
            return self._meter.play(
                "calibration, before update 1", thetas, list(seeds), normaliser, horizon, True, explore
            )

        episodes = play(first, first, other) if self._learns_normaliser else play(first, first)
        self.repeatable = _alike(episodes[0], episodes[1])
        if not self.repeatable:
            # Copies that share a global generator, or one device, disturb each other but may repeat alone.
            self._meter.lockstep_safe = False
            if self._task.model.batched:
                episodes = play(first, first, other) if self._learns_normaliser else play(first, first)
                self.repeatable = _alike(episodes[0], episodes[1])
        self.observe(episodes[1:])
        if self.repeatable and self._shares_seeds:
            self.search.expect_shared_noise()
        self.calibrated = True

    def update(self) -> dict[str, float]:
        """One update of the search, and its row of the history."""
        search, model, before = self.search, self._task.model, self._meter.steps
        updates, length, played = search.updates, self.shaping.next_length(), 0
        normaliser = self.normaliser()
        batches = []
        while search.updates == updates:  # a step that must prove itself takes a second batch
            plan = search.plan()
            episodes = self._meter.play(
                f"update {updates + 1}", model.theta(plan.points), plan.seeds, normaliser, length
            )
            returns = self.shaping.returns(episodes)
            costs = np.where(np.isnan(returns), np.inf, -returns)
            search.objective = self.shaping.objective(episodes, length)
            search.update(costs)
            batches.append((plan.points, costs, episodes))
            played += len(episodes)
        points, costs, episodes = batches[0]
        self.observe(episodes)
        row = self._summarise(episodes, length)
        self.shaping.learn(episodes, length)
        if not model.rugged and model.size <= sensitivity.MOST_PARAMETERS and length == self._task.horizon:
            kept = min(sensitivity.UPDATES_KEPT, max(4, search.updates // 2))
            self.recent_probes = [*self.recent_probes, (points, costs)][-kept:]
        self.steps += self._meter.steps - before
        scored = -costs[costs < np.inf]
        row |= {
            "update": search.updates,
            "probes": played,
            "training_return": _mean(scored) if scored.size else math.nan,
        }
        return row | {"probe_size": search.probe_size, "step_length": search.moved}

    def observe(self, episodes: list[Episode]) -> None:
        seen = [episode.moments for episode in episodes if episode.moments is not None]
        if self._learns_normaliser and seen:
            with np.errstate(over="ignore"):
                self.moments = Moments(*(self.moments or seen.pop(0))).absorbing(seen)

    def _summarise(self, episodes: list[Episode], length: int) -> dict[str, float]:
        """The probes' true returns, for the history."""
        good = [episode for episode in episodes if not episode.failure]
        whole = length == self._task.horizon or all(episode.ended != "cut" for episode in good)
        self.failed_updates = 0 if good else self.failed_updates + 1
        if self.failed_updates >= _MOST_FAILED_UPDATES:
            raise EpisodeError(f"Every episode of {self.failed_updates} updates failed. {self._meter.last_failure}")
        totals = sorted(episode.total for episode in good) or [math.nan]
        last = len(totals) - 1
        lower, upper = totals[last // 4], totals[-1 - last // 4]
        # An episode that was cut may go on as it began. If it would not, a confirmation soon finds out.
        projected = sorted(each.total * (self._task.horizon / length if each.ended == "cut" else 1) for each in good)
        self.hope = projected[-1 - last // 4] if good else -math.inf
        if whole and good:
            self.episode_length = fmean(len(episode.rewards) for episode in good)
        if good:
            self.first_return = totals[0] if self.first_return is None else self.first_return
            self.has_signal |= totals[0] != totals[-1] or (len(episodes) == 1 and totals[0] != self.first_return)
        median = totals[last // 2] / 2 + totals[-1 - last // 2] / 2
        row = {"mean_return": _mean(totals), "lower_quartile": lower, "median_return": median, "upper_quartile": upper}
        return {**row, "whole": whole, "episode_length": length}


def _mean(values: Array | list[float]) -> float:
    return math.fsum(value / len(values) for value in values)  # which cannot overflow


def _alike(first: Episode, second: Episode) -> bool:
    if first.failure or second.failure:
        return True  # nothing is known
    same_rewards = np.array_equal(first.rewards, second.rewards)
    statistics: Any = zip(first.moments or (), second.moments or (), strict=True)
    return same_rewards and all(np.array_equal(*pair) for pair in statistics)
