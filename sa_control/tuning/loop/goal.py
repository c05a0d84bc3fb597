"""A run's specs and variants by name, and the scores that its episodes earn under them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sa_control.common.arrays import Array
from sa_control.common.errors import UsageError, unknown
from sa_control.common.paired import Criterion, Scores
from sa_control.margins.margins import Margins
from sa_control.rollout.episodes import Episode
from sa_control.rollout.specs import Spec
from sa_control.settings.settings import Settings


class SpecRow(NamedTuple):
    """A spec's worst value in one variant. The value is NaN if no episode has reported it."""

    variant: str
    spec: str
    value: float
    holds: bool


class Goal(Criterion):
    """The criterion that a run's settings ask for."""

    def __init__(self, settings: Settings, variant_names: Sequence[str], max_sensitivity: float = math.inf) -> None:
        """A limit on Ms is the last of the specs. It is the only one that `info` does not report."""
        if settings.aggregate and not settings.variants:
            raise UsageError("aggregate says how to combine variants. Give variants too, or leave it out.")
        interlocks = [Spec.parse(text)._replace(is_interlock=True) for text in settings.interlocks or ()]
        self.info_specs = tuple(
            {each.text: each for each in [*map(Spec.parse, settings.specs or ()), *interlocks]}.values()
        )
        self.limit = Spec.parse(f"Ms <= {max_sensitivity:.12g}") if max_sensitivity < math.inf else None
        self.specs = (*self.info_specs, self.limit) if self.limit else self.info_specs
        self.variants, self.has_variants = list(variant_names), bool(settings.variants)
        super().__init__([abs(spec.limit) or 1.0 for spec in self.specs], worst_case=settings.aggregate == "worst")

    def scores(self, by_variant: Sequence[Sequence[Episode]] = ()) -> Scores:
        """Return the scores of each variant's episodes, or of no seed yet. An episode that failed has held no spec."""
        by_seed = list(zip(*by_variant, strict=True))
        episodes, shape = [each for row in by_seed for each in row], (len(by_seed), len(self.variants))
        returns = [-math.inf if each.failure else each.total for each in episodes]
        lengths = [len(each.rewards) for each in episodes]
        violations = [np.full(len(self.specs), np.inf) if each.failure else each.violations for each in episodes]
        return Scores(
            np.reshape(returns, shape), np.reshape(lengths, shape), np.reshape(violations, (*shape, len(self.specs)))
        )

    def mean_return(self, scores: Scores) -> float:
        """Return the mean over the seeds, without overflow."""
        return math.fsum(self.returns(scores) / scores.seeds)

    def over_variants(self, returns: Array) -> Array:
        """Return the worst or the mean of returns whose last axis counts the variants."""
        return returns.min(axis=-1) if self.worst_case else returns.mean(axis=-1)

    def variant_returns(self, scores: Scores) -> dict[str, float]:
        """Return the mean return in each variant, if the user has named any."""
        return dict(zip(self.variants, self.variant_means(scores).tolist(), strict=True)) if self.has_variants else {}

    def spec_rows(self, scores: Scores) -> list[SpecRow]:
        """Return a row for each variant and spec."""
        worst = np.fmax.reduce(scores.violations, axis=0)
        return [
            SpecRow(variant, spec.text, spec.value(violation), holds=violation <= 0)
            for variant, row in zip(self.variants, worst.tolist(), strict=True)
            for spec, violation in zip(self.specs, row, strict=True)
        ]

    def with_peaks(self, scores: Scores, margins: Margins, keeps_predictions: bool) -> Scores:
        """Return the scores with the Ms that was measured. Where none was, a predicted one may stay."""
        violations = scores.violations.copy()
        for variant, name in enumerate(self.variants if self.limit else ()):
            loops = [each for (own, _), each in margins.loops.items() if own == name]
            if any(each.stable is False for each in loops):
                violations[:, variant, -1] = math.inf
            elif loops and all(each.stable for each in loops):
                violations[:, variant, -1] = self.specs[-1].violations([each.max_sensitivity for each in loops]).max()
            elif not keeps_predictions:
                violations[:, variant, -1] = np.nan
        return scores._replace(violations=violations)

    def specs_met(self, scores: Scores, margins: Margins | None = None) -> bool | None:
        """Return whether every spec was reported and held, or None without specs. An unstable loop meets none."""
        is_unstable = margins is not None and margins.stable is False
        return not is_unstable and all(row.holds for row in self.spec_rows(scores)) if self.specs else None

    def unreported(self, episodes: Sequence[Episode]) -> list[str]:
        """Return the keys of `info` that a spec needs, and that none of these episodes has reported."""
        completed = [episode.violations for episode in episodes if not episode.failure]
        is_missing = np.isnan(np.reshape(completed, (len(completed), len(self.specs))))
        return [spec.name for number, spec in enumerate(self.info_specs) if is_missing[:, number].all()]


def refuse_unknown_keys(names: Sequence[str], episodes: Sequence[Episode]) -> None:
    """Refuse the first of these keys as a probable misspelling, unless no episode could have reported it."""
    if names and not all(episode.failure for episode in episodes):
        keys = sorted({key for episode in episodes for key in episode.info_keys})
        if not keys:
            raise UsageError(f"A spec needs info[{names[0]!r}], but info is always empty.")
        if names[0] not in keys:  # a key whose value is None is spelt rightly
            raise unknown("key of info", names[0], keys)
