"""One cost for each probe, from its returns in the variants and from how far it breaks the specs.

The user gives no weights. A spec's price rises while the probes break it and falls while they keep it, until the
search sits on its edge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import LARGEST, Array
from sa_control.common.state import State
from sa_control.policies.normaliser import Normaliser
from sa_control.policies.parameterisation import Candidate
from sa_control.rollout.episodes import Episode
from sa_control.tuning.loop.goal import Goal

_AUDIT = 5  # every that many updates, all the variants are played
_NEAR = 0.5  # of a spec's limit; a variant whose better probes come this close may bind
_RAISE, _LOWER = 1.6, 0.85  # of a spec's price, in an update
_WEIGHT_RANGE = 1e3  # either side of the return's own size
_SHORTLIST = 4  # of the probes that kept every spec
_MARGIN = 2.5  # standard deviations between seeds, by which the search stays inside a limit


class FeasibleCandidate(NamedTuple):
    """A probe that kept every spec."""

    cost: float
    candidate: Candidate


class Measured(NamedTuple):
    """Some probes. The first axis counts the variants that were played, and the second the probes."""

    costs: Array  # inf where an episode failed
    violations: Array  # with a third axis for the specs, in units of their limits


@dataclass
class PenaltyState(State):
    """The specs' prices and margins, and the variants that matter."""

    binding: list[int]  # variants
    weights: Array | None = None  # of return, for each unit by which a spec is broken
    margins: Array | None = None  # in those units
    updates: int = 0
    shortlist: list[FeasibleCandidate] = field(default_factory=list)


class Penalty:
    """Turns episodes into what the search minimises."""

    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self.state = PenaltyState(list(range(len(goal.variants))))

    def variants_to_play(self) -> list[int]:
        """In the next update. A mean needs them all, but a worst case only those that bind."""
        if self._goal.worst_case and self.state.updates % _AUDIT:
            return self.state.binding
        return list(range(len(self._goal.variants)))

    def measure(self, by_variant: Sequence[Sequence[Episode]], returns: Array, replicas: int) -> Measured:
        """`returns` holds those of all the episodes in order, with NaN for a failure."""
        shape = len(by_variant), len(by_variant[0]) // replicas, replicas
        costs = np.where(np.isnan(returns), np.inf, -returns).reshape(shape).mean(axis=2)
        none = np.full(len(self._goal.specs), np.nan)
        violations = (
            [[none if each.failure else each.violations for each in own] for own in by_variant] if none.size else []
        )
        worst = np.nan_to_num(np.reshape(violations, (*shape, none.size)), nan=-LARGEST, posinf=LARGEST).max(axis=2)
        return Measured(costs, worst / self._goal.spec_units)

    def costs(self, measured: Measured) -> Array:
        """For the search."""
        costs, state = self._aggregated(measured.costs), self.state
        if not self._goal.specs:
            return costs
        if state.weights is None:
            state.weights = np.full(len(self._goal.specs), _size(costs))
        # A limit that is broken a hundredfold is not a hundred times worse: an unstable loop breaks it by any amount.
        return costs + np.log1p(np.maximum(0.0, measured.violations.max(axis=0) + self._margins())) @ state.weights

    def learn(self, measured: Measured, variants: list[int], thetas: Array, normaliser: Normaliser | None) -> None:
        """From all the probes of an update, which were played in those variants."""
        state, costs, order = self.state, self._aggregated(measured.costs), np.argsort(self.costs(measured))
        better, worst = order[: len(order) // 2 + 1], measured.violations.max(axis=0)
        state.updates += 1
        if self._goal.worst_case and len(variants) == len(self._goal.variants):
            costliest = set(measured.costs[:, better].argmax(axis=0).tolist())
            highest = measured.violations[:, better].argmax(axis=0)[worst[better] > -_NEAR]
            state.binding = sorted(costliest | set(highest.tolist()))
        if state.weights is None:
            return
        is_broken, size = worst[order[0]] + self._margins() > 0, _size(costs)
        state.weights = np.clip(
            state.weights * np.where(is_broken, _RAISE, _LOWER), size / _WEIGHT_RANGE, size * _WEIGHT_RANGE
        )
        keeps = np.flatnonzero((worst + self._margins() <= 0).all(axis=1) & (costs < np.inf))
        found = [FeasibleCandidate(float(costs[index]), Candidate(thetas[index], normaliser)) for index in keeps]
        distinct = {feasible.candidate.theta.tobytes(): feasible for feasible in [*state.shortlist, *found]}
        state.shortlist = sorted(distinct.values(), key=lambda feasible: feasible.cost)[:_SHORTLIST]

    def note_scatter(self, violations: Array) -> None:
        """Take one policy's excess on several seeds, with an axis each for seeds, variants and specs."""
        if self._goal.specs and len(violations) > 1 and np.isfinite(violations).all():
            binding = violations.mean(axis=0).argmax(axis=0)
            scatter = violations[:, binding, np.arange(len(binding))].std(axis=0, ddof=1) / self._goal.spec_units
            margins = np.minimum(_NEAR, _MARGIN * scatter)
            if self.state.margins is None and margins.any():
                self.state.shortlist = []  # those probes kept the limits without a margin, and so by luck
            self.state.margins = margins if self.state.margins is None else (self.state.margins + margins) / 2

    def _margins(self) -> Array | float:
        return 0.0 if self.state.margins is None else self.state.margins

    def _aggregated(self, costs: Array) -> Array:
        return costs.max(axis=0) if self._goal.worst_case else costs.mean(axis=0)


def _size(costs: Array) -> float:
    """Of the return: the best probe's, or the usual difference to it if that is larger."""
    finite = costs[costs < np.inf]
    return float(max(abs(finite.min()), np.median(finite) - finite.min()) or 1.0) if finite.size else 1.0
