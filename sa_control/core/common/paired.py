"""The paired comparison: the one answer to "is A better than B?", for policies and for points of a function.

Both sides are measured on the same seeds. Fewer failures win; then a smaller violation of the specs; then a higher
return over the variants.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sa_control.core.common.arrays import LARGEST, Array, standard_error
from sa_control.core.common.errors import counted
from sa_control.core.common.state import stored_as

_CLEAR_LEAD = 2.0  # standard errors, which noise alone seldom reaches
_UNSEEN_LOSSES = 2  # added to those seen, as in Agresti and Coull's interval for a chance
FALSE_ALARM = 0.01  # the chance of a wrong verdict that is accepted where a test can state one


@stored_as(violations="excess")
class Scores(NamedTuple):
    """One policy's full episodes. The first axis counts seeds, and the second variants."""

    returns: Array  # −inf where an episode failed
    lengths: Array
    violations: Array  # with a third axis for the specs; negative where a spec held, and NaN where it was not reported
    metrics: Array | None = None  # likewise with a third axis, if the user has named any

    @classmethod
    def of_returns(cls, returns: ArrayLike) -> Scores:
        """Make the scores of a problem with no specs or variants, from one return for each seed."""
        column = np.reshape(np.asarray(returns, dtype=float), (-1, 1))
        return cls(column, np.ones_like(column), np.zeros((*column.shape, 0)))

    @property
    def seeds(self) -> int:
        """Return how many seeds have been played."""
        return len(self.returns)

    @property
    def failures(self) -> int:
        """Return how many episodes have failed."""
        return int(np.isinf(self.returns).sum())

    def joined(self, more: Scores) -> Scores:
        """Return these scores with those of further seeds."""
        pairs = zip(self, more, strict=True)
        return Scores._make(None if own is None else np.concatenate([own, other]) for own, other in pairs)

    def first(self, seeds: int) -> Scores:
        """Return the scores of the first seeds."""
        return Scores._make(None if each is None else each[:seeds] for each in self)


class PairedComparison(NamedTuple):
    """How a policy stands against another."""

    gain: float  # in mean return; infinite where failures or specs decide
    standard_error: float = 0.0  # of the gain; a single seed is taken as exact
    is_separated: bool = False  # every return beats every one of the other policy, on too many seeds to be chance

    def is_clear_win(self, standard_errors: float = _CLEAR_LEAD) -> bool:
        """Return whether the policy is ahead by more than noise."""
        # With heavy-tailed noise the standard error is too large to show a win, but the order of the returns still
        # does.
        return self.is_separated or self.gain > standard_errors * self.standard_error


class Criterion:
    """Says what makes one policy better than another."""

    def __init__(self, spec_units: Sequence[float] = (), worst_case: bool = False) -> None:
        """Violations add up in `spec_units`. With `worst_case` the worst variant counts, and else their mean."""
        self.spec_units = np.array(spec_units, dtype=float)
        self.worst_case = worst_case

    def compare(self, scores: Scores, opponent: Scores, rare_loss: float = 0.0) -> PairedComparison:
        """Compare two policies on the seeds that both have played. Either may hide losses of size `rare_loss`."""
        seeds = min(scores.seeds, opponent.seeds)
        scores = scores.first(seeds)
        opponent = opponent.first(seeds)
        faults, opponents_faults = ((each.failures, self.violation(each)) for each in (scores, opponent))
        if faults != opponents_faults:
            return PairedComparison(math.inf if faults < opponents_faults else -math.inf)
        both = np.clip(_without_failures(np.concatenate([scores.returns, opponent.returns])), -LARGEST, LARGEST)
        own, other = self._aggregated(both[:seeds]), self._aggregated(both[seeds:])
        is_separated = not rare_loss and own.min() > other.max() and 1 / math.comb(2 * seeds, seeds) <= FALSE_ALARM
        return _mean_gain(own - other, rare_loss)._replace(is_separated=bool(is_separated))

    def compare_with_target(self, scores: Scores, target: float, rare_loss: float = 0.0) -> PairedComparison:
        """Compare a policy with one that keeps every spec and always scores `target`."""
        returns = self.returns(scores)
        if self.violation(scores) or np.isinf(returns).any() or math.isinf(target):
            return PairedComparison(-math.inf)
        return _mean_gain(returns - target, rare_loss)

    def best_of(
        self, contenders: Sequence[Scores], standard_errors: float = _CLEAR_LEAD, rare_loss: float = 0.0
    ) -> int:
        """Return the index of the best contender. An earlier one stands, unless a later one is a clear win."""
        best = 0
        for index, scores in enumerate(contenders[1:], 1):
            if self.compare(scores, contenders[best], rare_loss).is_clear_win(standard_errors):
                best = index
        return best

    def returns(self, scores: Scores) -> Array:
        """Return one return for each seed: the mean over the variants, or that of the worst variant."""
        return self._aggregated(_without_failures(scores.returns))

    def variant_means(self, scores: Scores) -> Array:
        """Return the mean return in each variant."""
        return _without_failures(scores.returns).mean(axis=0)

    def violation(self, scores: Scores) -> float:
        """Return by how much the episodes that did not fail have broken the specs, or 0 if all have held.

        A spec that no episode of a variant has reported is not known to hold, and counts as broken beyond measure.
        """
        completed = scores.returns > -math.inf
        violations = np.where(completed[..., None], scores.violations, np.nan)
        worst = np.fmax.reduce(violations, axis=0, initial=np.nan)[completed.any(axis=0)]
        worst = np.nan_to_num(worst, nan=LARGEST, posinf=LARGEST)
        return float((np.maximum(worst, 0.0) / self.spec_units).sum())

    def _aggregated(self, returns: Array) -> Array:
        return returns[:, returns.mean(axis=0).argmin()] if self.worst_case else returns.mean(axis=1)


def error_of_mean(samples: Array, rare_loss: float) -> float:
    """Return the standard error of the samples' mean, which may have missed losses of that size."""
    return error_with_losses(standard_error(samples), rare_loss, len(samples))


def error_with_losses(error: float, rare_loss: float, samples: int) -> float:
    """Return a mean's standard error, enlarged since samples with few rare losses or none make it look too small."""
    return math.hypot(error, math.sqrt(_UNSEEN_LOSSES) * rare_loss / samples) if rare_loss else error


def describe_rare_losses(costs: Array, rare_loss: float, unit: str) -> str:
    """Return a sentence on the rare losses that a search has met, and on how many a mean of these costs holds."""
    finite = costs[np.isfinite(costs)]
    met = np.count_nonzero((finite - np.median(finite)) / rare_loss > 0.5) if finite.size else 0
    kind = "losses" if rare_loss > 0 else "gains"
    return (
        f"The search met rare {kind} of about {abs(rare_loss):.3g}. The mean holds {met:,} of them in "
        f"{counted(len(costs), unit)}, and its standard error allows for more."
    )


def _mean_gain(gains: Array, rare_loss: float) -> PairedComparison:
    error = standard_error(gains) if len(gains) > 1 else 0.0
    return PairedComparison(float(gains.mean()), error_with_losses(error, rare_loss, len(gains)))


def _without_failures(returns: Array) -> Array:
    """Count a failure as the worst other episode of its own variant. Where all have failed, −inf stays."""
    worst = np.where(returns > -math.inf, returns, math.inf).min(axis=0, initial=math.inf)
    return np.maximum(returns, np.where(worst < math.inf, worst, -math.inf))
