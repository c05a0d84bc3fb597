"""The usual strategy: the search asks for probes, their episodes are played, and the search is told their costs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.optim.advice import size_advice
from sa_control.core.optim.mean.search import TURNED_TO_THE_MEAN
from sa_control.core.optim.search import Plan, UpdateContext
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.constraint import Constraint
from sa_control.core.tuning.last_update import Update
from sa_control.core.tuning.part import Detail
from sa_control.core.tuning.probes.penalty import Measured
from sa_control.core.tuning.probes.replicas import noise_share, without_effect_of_the_start
from sa_control.core.tuning.probes.training import Probed
from sa_control.core.tuning.progress import mean
from sa_control.core.tuning.strategy import Commit, Strategy
from sa_control.core.tuning.workbench import Workbench

MOST_GAINS = 20  # for which probes are kept to give their ranges; a full Hessian of more needs too many
FEWEST_UPDATES_KEPT = 4  # of those probes, since a jackknife's errors mean nothing with fewer
_MOST_UPDATES_KEPT = 60  # which bounds the checkpoint's size; below that, the later half is kept
_JACOBIAN_STEPS = 64  # of an update's episodes; a sample, since every step would cost as much as playing it
_BLOWN_UP_JACOBIAN = 10  # times the usual size of a step's Jacobian; such a step would drown all the others
_NARROWING_AT_AN_EDGE = 0.25  # of the probes' limits, since wide ones would blur an optimum on a spec's edge


class Probing(Strategy):
    """Updates the search with real probes."""

    def __init__(self, bench: Workbench) -> None:
        self._task = bench.task
        self._budget = bench.budget
        self._training = bench.training
        self._search = bench.training.search
        self._best = bench.best
        self._calibration = bench.calibration
        self._signal = bench.progress.signal
        self._progress = bench.progress
        self._history = bench.progress.history

    def update(self, commit: Commit) -> None:
        self.probe(trace=self._signal.wants_traces())

    def probe(self, trace: bool) -> None:
        """Make one update. With `trace`, its episodes keep their observations and actions."""
        earlier = self._training.current()
        restarts = self._search.state.restarts
        for constraint in self._due_constraints():
            constraint.refresh(self._budget, earlier, len(self._history))
            self._best.forget_scores()
        self._update_search(trace)
        if self._search.state.restarts > restarts and not self._search.has_left_the_usual():  # its answer is the start
            self._best.prefer(self._best.state.policy or earlier)

    def next_episodes(self) -> int:
        refreshing = sum(each.next_episodes(len(self._history)) for each in self._due_constraints())
        return self._training.probe_episodes() + refreshing

    def next_length(self) -> int:
        """A spec that binds must be seen to the end. So must a search that has stalled, since the cut may be why."""
        needs_the_end = self._training.penalty.is_active or self._search.has_stalled()
        if needs_the_end and not self._task.settings.episode_length:
            return self._task.horizon
        return self._training.truncation.next_length()

    def notes(self) -> list[str]:
        notes: list[str] = (
            [] if self._task.settings.algo == "auto" else [Detail(f"It probes along {self._search.form}.")]
        )
        return [*notes, TURNED_TO_THE_MEAN] if self._search.has_left_the_usual() else notes

    def advice(self) -> list[str]:
        found = size_advice(self._task.settings.algo_name, self._search, self._task.limits.episodes)
        return [found] if found else []

    def _due_constraints(self) -> list[Constraint]:
        """Return those that must measure anew. Measuring compares episodes on one seed, so seeds must repeat."""
        if not self._calibration.state.repeatable:
            return []
        return [each for each in self._task.goal.constraints if each.next_episodes(len(self._history))]

    def _update_search(self, trace: bool) -> None:
        training = self._training
        search = self._search
        length = self.next_length()
        updates = search.state.updates
        before = self._budget.state.snapshot()

        x = search.state.x
        plan = search.plan()
        measured, episodes = self._measure(plan, length, trace)
        probed = Probed(plan.points, training.penalty.costs(measured))
        batches = [(plan, episodes)]
        while search.state.updates == updates:  # a step that must prove itself takes a second batch
            plan = search.plan()
            more, more_episodes = self._measure(plan, length, trace=False)
            batches.append((plan, more_episodes))
            measured = measured.joined(more)

        thetas = self._task.parameterisation.theta(np.vstack([each.points for each, _ in batches]))
        played = partial(self._as_update, thetas, batches, len(measured.costs), x)
        training.penalty.learn(measured, thetas, training.normaliser())
        training.observe(episodes)
        training.truncation.learn(episodes, length)
        if length == self._task.horizon:
            self._keep_for_ranges(probed)
        if training.state.replicas > 1:
            training.fill_batch(shares_seeds=False)
        training.state.latest_steps = self._budget.state.steps - before.steps
        training_return = mean((-probed.costs[probed.costs < np.inf]).tolist())
        step_length = search.state.step_length
        training.end_update(episodes, length, before, step_length=step_length, training_return=training_return)
        self._progress.last_update = played

    def _as_update(self, thetas: Array, batches: list[tuple[Plan, list[Episode]]], variants: int, x: Array) -> Update:
        """Return the update that has begun at x. A probe's return is its mean over any replicas."""
        returns = []
        for plan, episodes in batches:
            totals = [-np.inf if each.failure else each.total for each in episodes]
            by_variant = np.reshape(totals, (variants, len(plan.points), -1)).mean(axis=2)
            returns.append(self._task.goal.over_variants(by_variant.T))
        update = Update(thetas.copy(), [seed for plan, _ in batches for seed in plan.seeds], np.concatenate(returns))
        return update.with_estimates(self._search, self._task.parameterisation, x)

    def _measure(self, plan: Plan, length: int, trace: bool) -> tuple[Measured, list[Episode]]:
        """Play the plan's points, and tell the search their costs."""
        training = self._training
        replicas = training.state.replicas
        variants = training.penalty.variants_to_play()
        occasion = f"update {self._search.state.updates + 1}"
        thetas = np.repeat(self._task.parameterisation.theta(plan.points), replicas, axis=0)
        seeds = np.repeat(plan.seeds, replicas).tolist()
        batch = self._budget.batch(thetas, seeds, training.normaliser(), horizon=length, trace=trace)
        episodes: list[Episode] = []
        for variant in variants:
            episodes += self._budget.play(occasion, replace(batch, variant=variant))

        returns = training.truncation.returns(episodes)
        if replicas > 1:
            returns = self._with_less_noise(returns, episodes, len(variants))
        measured = training.penalty.measure(episodes, returns, len(variants), replicas)
        costs = training.penalty.costs(measured)
        overshoots = partial(training.overshoots, thetas[::replicas], episodes[: len(thetas) : replicas])
        self._search.update(costs, self._context(episodes, length, occasion)._replace(overshoots=overshoots))
        return measured, episodes

    def _context(self, episodes: list[Episode], length: int, occasion: str) -> UpdateContext:
        objective = self._training.truncation.objective(episodes, length)
        jacobian = self._jacobian(episodes) if self._search.takes_jacobian() else None
        if not self._training.penalty.is_active:
            return UpdateContext(objective, jacobian=jacobian)
        # The weights change, so only one update's costs can be compared. A one-measurement method has no choice.
        objective = objective if self._search.compares_updates else occasion
        return UpdateContext(objective, _NARROWING_AT_AN_EDGE, jacobian)

    def _keep_for_ranges(self, probed: Probed) -> None:
        state = self._training.state
        if 0 < len(self._task.parameterisation.labels()) <= MOST_GAINS:
            kept = min(_MOST_UPDATES_KEPT, max(FEWEST_UPDATES_KEPT, self._search.state.updates // 2))
            state.recent_probes = [*state.recent_probes, probed][-kept:]

    def _with_less_noise(self, returns: Array, episodes: list[Episode], variants: int) -> Array:
        """Return the returns of replicas without the effect of their starts, and measure the noise that is left."""
        state = self._training.state
        per_variant = len(episodes) // variants
        parts = [slice(first, first + per_variant) for first in range(0, len(episodes), per_variant)]
        by_variant = [without_effect_of_the_start(returns[part], episodes[part]) for part in parts]
        state.noise_share = noise_share(by_variant[0].reshape(-1, state.replicas), state.noise_share)
        return np.concatenate(by_variant)

    def _jacobian(self, episodes: list[Episode]) -> Array | None:
        """Return the Jacobian of the iterate's outputs, with a row for each output on a sample of the observations."""
        samples = [episode.observed.sample for episode in episodes if episode.observed is not None]
        if not samples:
            return None
        parameterisation = self._task.parameterisation
        features = np.concatenate(samples)
        features = features[np.linspace(0, len(features) - 1, _JACOBIAN_STEPS).astype(int)]
        with np.errstate(over="ignore", invalid="ignore"):
            theta = parameterisation.theta(self._search.state.x)
            slopes = parameterisation.jacobian(theta, self._training.normaliser(), features)
            sizes = np.sqrt(np.square(slopes).sum(axis=(1, 2)))
        is_usual = sizes < _BLOWN_UP_JACOBIAN * np.median(sizes)
        return slopes[is_usual].reshape(-1, parameterisation.size) if is_usual.any() else None
