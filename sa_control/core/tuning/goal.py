"""A run's constraints and variants by name, and the scores that its episodes earn under them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.common.errors import UsageError, unknown
from sa_control.core.common.paired import Criterion, Scores
from sa_control.core.rollout.episodes import Episode
from sa_control.core.settings.settings import Settings
from sa_control.core.tuning.constraint import Constraint
from sa_control.core.tuning.metrics import Metrics
from sa_control.core.tuning.score import FinalScore

if TYPE_CHECKING:
    from sa_control.core.tuning.budget import Budget


class SpecRow(NamedTuple):
    """A spec's worst value in one variant. The value is NaN if no episode has reported it."""

    variant: str
    spec: str
    value: float
    holds: bool


class Goal(Criterion):
    """The criterion that a run's settings ask for."""

    def __init__(self, settings: Settings, variant_names: Sequence[str], constraints: Sequence[Constraint]) -> None:
        if settings.aggregate and not settings.variants:
            raise UsageError("aggregate says how to combine variants. Give variants too, or leave it out.")
        # Those in `info` come first, so that each keeps the column that the recorder gave it.
        self.constraints = sorted(constraints, key=lambda each: not each.is_in_info)
        self.specs = tuple(each.spec for each in self.constraints)
        self.info_specs = tuple(each.spec for each in self.constraints if each.is_in_info)
        self.metrics = Metrics(settings.metrics or ())
        self.variants = list(variant_names)
        self.has_variants = bool(settings.variants)
        super().__init__([abs(spec.limit) or 1.0 for spec in self.specs], worst_case=settings.aggregate == "worst")

    @property
    def has_predictions(self) -> bool:
        """Return whether the value of some constraint is only predicted during tuning."""
        return any(each.is_predicted for each in self.constraints)

    def judged(self, thetas: Array, variant: int, episodes: list[Episode]) -> list[Episode]:
        """Return the episodes, each with its violation of every constraint."""
        if not self.constraints:
            return episodes
        violations = np.column_stack([each.violations(thetas, variant, episodes) for each in self.constraints])
        return [episode._replace(violations=own) for episode, own in zip(episodes, violations, strict=True)]

    def scores(self, by_variant: Sequence[Sequence[Episode]] = ()) -> Scores:
        """Return the scores of each variant's episodes, or empty scores. A failed episode breaks every spec."""
        by_seed = list(zip(*by_variant, strict=True))
        episodes = [each for row in by_seed for each in row]
        shape = (len(by_seed), len(self.variants))
        returns = [-math.inf if each.failure else each.total for each in episodes]
        lengths = [len(each.rewards) for each in episodes]
        violations = [np.full(len(self.specs), np.inf) if each.failure else each.violations for each in episodes]
        names = self.metrics.names
        return Scores(
            np.reshape(returns, shape),
            np.reshape(lengths, shape),
            np.reshape(violations, (*shape, len(self.specs))),
            self.metrics.values(episodes).reshape(*shape, len(names)) if names else None,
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

    def verified(self, score: FinalScore, budget: Budget | None) -> FinalScore:
        """Return the score with the violations that the constraints have measured in place of the predicted ones."""
        to_choose_by = score.scores.violations.copy()
        to_report = score.scores.violations.copy()
        for column, constraint in enumerate(self.constraints):
            measured = constraint.verify(score, budget)
            if measured is not None:
                to_choose_by[..., column] = np.where(np.isnan(measured), to_choose_by[..., column], measured)
                to_report[..., column] = measured
        return score._replace(
            scores=score.scores._replace(violations=to_choose_by), verified=score.scores._replace(violations=to_report)
        )

    def specs_met(self, scores: Scores, is_unfit: bool = False) -> bool | None:
        """Return whether every spec was reported and held, or None without specs. An unfit policy meets none."""
        if not self.specs:
            return None
        return not is_unfit and all(row.holds for row in self.spec_rows(scores))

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
