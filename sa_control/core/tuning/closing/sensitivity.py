"""How far each gain can move, and which trade off, from the curvature that a run's last probes measured."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sa_control.core.common.arrays import Array
from sa_control.core.optim.probe_hessian import equations_of, hessian_with_errors
from sa_control.core.policies.parameterisation import Candidate, Parameterisation
from sa_control.core.tuning.closing.final_score import FIRST_SEEDS, Scorer
from sa_control.core.tuning.probes.probing import FEWEST_UPDATES_KEPT, MOST_GAINS
from sa_control.core.tuning.probes.training import Probed
from sa_control.core.tuning.score import FinalScore
from sa_control.core.tuning.workbench import Workbench

NOTICEABLE_LOSS = 0.05  # of the return: the loss at the end of a gain's range
_STRONG_COUPLING = 0.5  # a weaker trade-off is not worth a line
_CLEAR_CURVATURE = 2.5  # standard errors; several entries are tested, so 2 would pass too many by chance
_CHECK_SHARE = 0.25  # a range's ends are played if that takes at most this share of tuning's episodes
_LEAST_LOSS = 0.5  # times the promised loss, at the end of a range that holds
_MOST_LOSS = 1.75  # likewise; a parabola is only roughly right so far out


@dataclass(frozen=True)
class Sensitivity:
    """`ranges` holds, for each gain moved alone, the values at which the return has dropped by `drop`.

    A gain whose curvature is lost in noise has None. `trade_offs` holds (gain, gain, coupling): with a positive
    coupling, raising one is offset by lowering the other; with a negative one, they must move together.
    """

    trusted: bool
    note: str = ""
    drop: float = math.nan
    ranges: dict[str, tuple[float, float] | None] = field(default_factory=dict)
    trade_offs: list[tuple[str, str, float]] = field(default_factory=list)
    hessian: Array | None = None  # of the cost, in the scaled coordinates


def most_checking_episodes(bench: Workbench, tuning_episodes: float) -> int:
    """Return the most episodes that checking the ranges may take, after so many episodes of tuning."""
    gains = len(bench.task.parameterisation.labels())
    all_ends = 2 * gains * FIRST_SEEDS * len(bench.task.goal.variants)
    return int(min(all_ends, _CHECK_SHARE * tuning_episodes)) if gains <= MOST_GAINS else 0


def sensitivity(bench: Workbench, scorer: Scorer, chosen: Candidate, score: FinalScore | None) -> Sensitivity | None:
    """Fit a parabola through the last probes of a few named gains, and play the ends of its ranges to check it."""
    parameterisation = bench.task.parameterisation
    goal = bench.task.goal
    probes = bench.training.state.recent_probes
    if not 0 < len(parameterisation.labels()) <= MOST_GAINS:
        return None
    if bench.training.penalty.is_active:
        return Sensitivity(False, "A gain is held by the specs' limits, so no ranges are given.")
    if not probes:
        return Sensitivity(
            False, "How far each gain can move is measured by real probes on whole episodes, and this run made none."
        )
    level = goal.mean_return(score.scores) if score else math.nan
    level = level if math.isfinite(level) else bench.progress.history.last().get("median_return", 0.0)
    found = _analyse(parameterisation, parameterisation.coordinates(chosen.theta), probes, NOTICEABLE_LOSS * abs(level))
    ranges = {index: ends for index, ends in enumerate(found.ranges.values()) if ends}
    if not ranges:
        return found
    seeds = 1 if score is None or score.is_exact else min(FIRST_SEEDS, score.scores.seeds)
    cost = 2 * len(ranges) * seeds * len(goal.variants)
    if score is None or cost > most_checking_episodes(bench, bench.progress.history.last()["episodes"]):
        return _untrusted(found, "The ranges come from a parabola, and were not checked with episodes.")
    bounds = [parameterisation.theta(side) for side in parameterisation.bounds()]
    wrong = []
    for index, ends in ranges.items():
        for end, bound in zip(ends, bounds, strict=True):
            moved = Candidate(np.where(np.arange(parameterisation.size) == index, end, chosen.theta), chosen.normaliser)
            loss = goal.compare(score.scores, scorer.score(moved, seeds).scores).gain
            least = -math.inf if math.isclose(end, bound[index]) else _LEAST_LOSS * found.drop
            if not least <= loss <= _MOST_LOSS * found.drop:
                outcome = "fails or breaks a spec" if loss == math.inf else f"costs {loss:.3g}"
                wrong.append(f"{parameterisation.labels()[index]} = {end:.4g} {outcome}")
    return _untrusted(found, f"Played, some ends cost more or less than that: {'; '.join(wrong)}.") if wrong else found


def _untrusted(found: Sensitivity, reason: str) -> Sensitivity:
    return replace(found, trusted=False, note=f"{reason} {found.note}".strip())


def _analyse(parameterisation: Parameterisation, centre: Array, probes: Sequence[Probed], drop: float) -> Sensitivity:
    equations = equations_of(probes)
    if not equations:
        return Sensitivity(False, "This method measures no curvature. Tune with auto or a Newton method to get it.")
    if len(equations) < FEWEST_UPDATES_KEPT:  # the jackknife's errors would mean nothing
        return Sensitivity(False, "Too few updates to tell how far each gain can move.")
    hessian, error = hessian_with_errors(equations, parameterisation.size)
    diagonal = np.diag(hessian)
    labels = parameterisation.labels()
    known = diagonal > _CLEAR_CURVATURE * np.diag(error)
    ranges: dict[str, tuple[float, float] | None] = dict.fromkeys(labels)
    for index in np.flatnonzero(known):
        move = np.eye(parameterisation.size)[index] * math.sqrt(2 * drop / diagonal[index])
        low, high = parameterisation.theta(np.array([centre - move, centre + move]))[:, index].tolist()
        ranges[labels[index]] = low, high
    trade_offs = []
    for i, j in zip(*np.triu_indices(parameterisation.size, 1), strict=True):
        if known[i] and known[j] and abs(hessian[i, j]) > _CLEAR_CURVATURE * error[i, j]:
            coupling = float(np.clip(hessian[i, j] / math.sqrt(diagonal[i] * diagonal[j]), -1, 1))
            if abs(coupling) >= _STRONG_COUPLING:
                trade_offs.append((labels[i], labels[j], coupling))
    unclear = [label for label, found in ranges.items() if found is None]
    note = f"The return is too noisy, or too flat, to give a range for {', '.join(unclear)}." if unclear else ""
    if np.isnan(hessian).any():
        note += " These probes do not measure every pair of gains, so trade-offs may be missing."
    trade_offs.sort(key=lambda each: -abs(each[2]))
    return Sensitivity(not unclear, note.strip(), drop, ranges, trade_offs, hessian)
