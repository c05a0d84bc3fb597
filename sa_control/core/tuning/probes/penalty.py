"""One cost for each probe, from its returns in the variants and a penalty for breaking the specs.

There is no penalty until a spec binds, so a spec that never does changes nothing. From then on its weight rises while
the probes break it and falls while they keep it, until the search sits on its edge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sa_control.core.common.arrays import LARGEST, Array
from sa_control.core.common.paired import Scores
from sa_control.core.common.state import State, stored_as
from sa_control.core.policies.normaliser import Normaliser
from sa_control.core.policies.parameterisation import Candidate
from sa_control.core.rollout.episodes import Episode
from sa_control.core.tuning.goal import Goal

_ALL_VARIANTS_EVERY = 5  # updates, since another variant may have come to be the worst
_NEAR_BINDING = 0.5  # of a spec's limit; a variant whose better probes come this close may bind
_WEIGHT_RISE = 1.6  # of a spec's weight, in an update whose best probe breaks it
_WEIGHT_FALL = 0.85  # in one whose best probe keeps it; slower, so that the search rests on the safe side
_WEIGHT_RANGE = 1e3  # either side of the return's own size, so that a weight can always come back
MOST_FEASIBLE = 4  # updates, of which the best feasible probe is kept; each may cost a final score
_SCATTER_MARGIN = 2.5  # standard deviations between seeds, by which the search stays inside a limit


class Measured(NamedTuple):
    """What some probes gave. The first axis counts the variants that were played, and the second the probes."""

    costs: Array  # inf where an episode failed
    # A third axis counts the specs, in units of their limits. A spec that was not reported is inf if the episode ran to
    # its end, and else NaN.
    violations: Array

    def joined(self, more: Measured) -> Measured:
        """Return these with those of further probes."""
        return Measured(np.hstack([self.costs, more.costs]), np.hstack([self.violations, more.violations]))


@stored_as(weights="prices")
@dataclass
class PenaltyState(State):
    """The specs' weights and margins, and the variants that matter."""

    binding: list[int]  # variants
    weights: Array | None = None  # in return, for each unit by which a spec is broken; None until one binds
    margins: Array | None = None  # in those units
    updates: int = 0
    feasible: list[Candidate] = field(default_factory=list)  # probes that kept every spec, the newest first


class Penalty:
    """Turns episodes into the costs that the search minimises."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self.state = PenaltyState(list(range(len(goal.variants))))

    @property
    def is_active(self) -> bool:
        """Return whether a spec has ever bound."""
        return self.state.weights is not None

    def variants_to_play(self) -> list[int]:
        """Return the next update's variants. A mean needs them all, but a worst case only those that bind."""
        if self._goal.worst_case and self.state.updates % _ALL_VARIANTS_EVERY:
            return self.state.binding
        return list(range(len(self._goal.variants)))

    def measure(self, episodes: Sequence[Episode], returns: Array, variants: int, replicas: int) -> Measured:
        """Arrange the episodes of each variant in turn. `returns` holds theirs in training, with NaN for a failure."""
        shape = (variants, len(episodes) // variants // replicas, replicas)
        units = self._goal.spec_units
        costs = np.where(np.isnan(returns), np.inf, -returns).reshape(shape).mean(axis=2)
        violations = np.full((len(episodes), len(units)), np.nan)
        for own, episode in zip(violations, episodes if len(units) else (), strict=False):
            if not episode.failure:
                unreported = np.nan if episode.ended == "cut" else np.inf
                own[:] = np.where(np.isnan(episode.violations), unreported, np.minimum(episode.violations, LARGEST))
        return Measured(costs, np.fmax.reduce(violations.reshape(*shape, len(units)), axis=2) / units)

    def costs(self, measured: Measured) -> Array:
        """Return the probes' costs, with the penalty once a spec binds."""
        costs = self._aggregated(measured.costs)
        state = self.state
        if state.weights is None and _binds(measured.violations):
            self._activate(costs)
        if state.weights is None:
            return costs
        # A limit that is broken a hundredfold is not a hundred times worse: an unstable loop breaks it by any amount.
        return costs + np.log1p(np.fmax(0.0, self._with_margins(measured))) @ state.weights

    def learn(self, measured: Measured, thetas: Array, normaliser: Normaliser | None) -> None:
        """Adapt the weights and the binding variants to all the probes of an update."""
        state = self.state
        costs = self._aggregated(measured.costs)
        order = np.argsort(self.costs(measured))
        state.updates += 1
        if self._goal.worst_case and len(measured.costs) == len(self._goal.variants):
            better = order[: len(order) // 2 + 1]
            binding = measured.costs[:, better].argmax(axis=0).tolist()
            if self.is_active:
                violations = np.fmax(measured.violations[:, better], -np.inf)
                binding += violations.argmax(axis=0)[violations.max(axis=0) > -_NEAR_BINDING].tolist()
            state.binding = sorted(set(binding))
        if state.weights is None:
            return
        violations = self._with_margins(measured)
        size = _size(costs)
        factors = np.where(violations[order[0]] > 0, _WEIGHT_RISE, _WEIGHT_FALL)
        state.weights = np.clip(state.weights * factors, size / _WEIGHT_RANGE, size * _WEIGHT_RANGE)
        # Only the probes of one update share a seed, so only they are ranked here. Checks compare the others.
        if feasible := [index for index in order if (violations[index] <= 0).all() and costs[index] < np.inf]:
            self.keep_feasible(Candidate(thetas[feasible[0]], normaliser))

    def keep_feasible(self, policy: Candidate) -> None:
        """Keep a policy that has held every spec, for the end of the run to fall back on."""
        self.state.feasible = [policy, *self.state.feasible][:MOST_FEASIBLE]

    def learn_from_check(self, scores: Scores) -> None:
        """Take one policy's full episodes on several seeds. They may show that a spec binds, and how it scatters."""
        state = self.state
        violations = scores.violations / self._goal.spec_units
        if state.weights is None and (violations[scores.returns > -np.inf] > 0).any():
            self._activate(-self._goal.returns(scores))
        if self.is_active and np.isfinite(violations).all():
            binding = violations.mean(axis=0).argmax(axis=0)
            scatter = violations[:, binding, np.arange(len(binding))].std(axis=0, ddof=1)
            margins = np.minimum(_NEAR_BINDING, _SCATTER_MARGIN * scatter)
            state.margins = margins if state.margins is None else (state.margins + margins) / 2

    def _activate(self, costs: Array) -> None:
        self.state.weights = np.full(len(self._goal.specs), _size(costs))

    def _with_margins(self, measured: Measured) -> Array:
        """Return each probe's worst violation of each spec, with the limits drawn in by their margins."""
        worst = np.minimum(np.fmax.reduce(measured.violations, axis=0), LARGEST)
        return worst if self.state.margins is None else worst + self.state.margins

    def _aggregated(self, costs: Array) -> Array:
        return -self._goal.over_variants(-costs.T)


def _binds(violations: Array) -> bool:
    """Return whether a probe has broken a spec, or has not reported one that another in its variant did."""
    return bool(((violations > 0).any(axis=1) & np.isfinite(violations).any(axis=1)).any())


def _size(costs: Array) -> float:
    """Return the scale of the returns: the size of the best one, or the median distance to it if that is larger."""
    finite = costs[costs < np.inf]
    return float(max(abs(finite.min()), np.median(finite) - finite.min()) or 1.0) if finite.size else 1.0
