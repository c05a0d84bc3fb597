"""What makes one policy better than another: its specs first, and then its return over the variants."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import LARGEST, Array
from sa_control.common.errors import UsageError, unknown
from sa_control.rollout.episodes import Episode
from sa_control.rollout.specs import Spec
from sa_control.settings.settings import Settings


class Scores(NamedTuple):
    """One policy's whole episodes. The first axis counts seeds, and the second variants."""

    returns: Array  # −inf where an episode failed
    lengths: Array
    violations: Array  # with a third axis for the specs; NaN where a spec was not reported

    @classmethod
    def of(cls, by_variant: Sequence[Sequence[Episode]], specs: int) -> Scores:
        """From the episodes of each variant. One that failed has held no spec."""
        by_seed = list(zip(*by_variant, strict=True))
        shape = len(by_seed), len(by_variant)
        returns = [[-math.inf if each.failure else each.total for each in row] for row in by_seed]
        lengths = [[len(each.rewards) for each in row] for row in by_seed]
        unknown_violations = np.full(specs, np.inf)
        violations = [[unknown_violations if each.failure else each.violations for each in row] for row in by_seed]
        return cls(np.reshape(returns, shape), np.reshape(lengths, shape), np.reshape(violations, (*shape, specs)))

    @property
    def seeds(self) -> int:
        """How many have been played."""
        return len(self.returns)

    def joined(self, more: Scores) -> Scores:
        """With further seeds."""
        return Scores(*(np.concatenate(pair) for pair in zip(self, more, strict=True)))

    def first(self, seeds: int) -> Scores:
        """Only the first seeds."""
        return Scores(*(each[:seeds] for each in self))


class SpecRow(NamedTuple):
    """A spec's worst value in one variant."""

    variant: str
    spec: str
    value: float
    holds: bool


class Goal:
    """A run's specs, variants and aggregate."""

    def __init__(self, settings: Settings, variant_names: Sequence[str]) -> None:
        if settings.aggregate and not settings.variants:
            raise UsageError("aggregate says how to combine variants. Give variants too, or leave it out.")
        self.specs = tuple(Spec.parse(text) for text in dict.fromkeys(settings.specs or ()))
        self.variants, self.has_variants = list(variant_names), bool(settings.variants)
        self.worst_case = settings.aggregate == "worst"
        self.spec_units = np.array([abs(spec.limit) or 1.0 for spec in self.specs])  # in which violations add up

    def no_scores(self) -> Scores:
        """Of no seed yet."""
        return Scores.of([[] for _ in self.variants], len(self.specs))

    def returns(self, scores: Scores, failed: float | None = None) -> Array:
        """One for each seed: the mean over the variants, or the variant whose mean is worst.

        An episode that failed counts as `failed`, which is by default the worst of the others.
        """
        returns = _with_failures(scores.returns, failed)
        return returns[:, returns.mean(axis=0).argmin()] if self.worst_case else returns.mean(axis=1)

    def variant_returns(self, scores: Scores) -> dict[str, float]:
        """The mean in each."""
        return dict(zip(self.variants, _with_failures(scores.returns, None).mean(axis=0).tolist(), strict=True))

    def violation(self, scores: Scores) -> float:
        """Zero if every spec has held in every episode."""
        worst = np.nan_to_num(scores.violations, posinf=LARGEST).max(axis=0, initial=0.0)
        return float((worst / self.spec_units).sum())

    def lead(self, scores: Scores, rival: Scores) -> Array:
        """For each seed, how far a policy is ahead of its rival. Specs count first, then failures, then returns."""
        for mine, theirs in (
            (self.violation(scores), self.violation(rival)),
            (np.isinf(scores.returns).sum(), np.isinf(rival.returns).sum()),
        ):
            if mine != theirs:
                return np.full(scores.seeds, 1.0 if mine < theirs else -1.0)
        worst = _worst(np.append(scores.returns, rival.returns))
        own, other = (np.clip(self.returns(each, worst), -LARGEST, LARGEST) for each in (scores, rival))
        return own - other

    def spec_rows(self, scores: Scores) -> list[SpecRow]:
        """For each variant and spec. The value is NaN where the spec was never reported."""
        worst = np.fmax.reduce(scores.violations, axis=0)
        return [
            SpecRow(variant, spec.text, spec.value(violations), not violations > 0)
            for variant, row in zip(self.variants, worst.tolist(), strict=True)
            for spec, violations in zip(self.specs, row, strict=True)
        ]

    def check_names(self, episodes: Sequence[Episode]) -> None:
        """Refuse a spec that none of these episodes has reported."""
        watched = [episode for episode in episodes if not episode.failure]
        for number, spec in enumerate(self.specs):
            if watched and all(np.isnan(each.violations[number]) for each in watched):
                keys = sorted({key for episode in watched for key in episode.info_keys})
                if not keys:
                    raise UsageError(f"The spec {spec.text!r} needs info[{spec.name!r}], but info is always empty.")
                raise unknown("key of info", spec.name, keys)


def _worst(returns: Array) -> float:
    return float(returns[returns > -math.inf].min()) if (returns > -math.inf).any() else -math.inf


def _with_failures(returns: Array, failed: float | None) -> Array:
    return np.maximum(returns, _worst(returns) if failed is None else failed)
