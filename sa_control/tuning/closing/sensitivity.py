"""How far each gain can move, and which trade off, from the curvature that a run's last probes measured."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sa_control.common.arrays import Array
from sa_control.policies.parameterisation import Candidate, Parameterisation
from sa_control.tuning.closing.final_score import FinalScore, Scorer
from sa_control.tuning.loop.training import MOST_GAINS, Probed
from sa_control.tuning.run import Run

NOTICEABLE = 0.05  # of the return: the loss at the end of a gain's range
_STRONG_COUPLING = 0.5
_CERTAINTY = 2.5  # standard errors
_FEWEST_UPDATES = 4  # for the jackknife's errors to mean something
_UNSTABLE = 100  # times the median gap to the best probe; such a probe is no part of the parabola
_ROUNDING, _DETERMINED = 1e-9, 0.99  # relative sizes in the least-squares fits
_CHECK_SEEDS, _CHECK_SHARE = 2, 0.25  # a range's ends are played if that takes at most this share of tuning's episodes
_LEAST_LOSS, _MOST_LOSS = 0.5, 1.75  # times the promised one, for a range that holds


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


def sensitivity(run: Run, scorer: Scorer | None, chosen: Candidate, score: FinalScore | None) -> Sensitivity | None:
    """For a few named gains: a parabola through the last probes, with the ends of its ranges played to check it."""
    parameterisation, goal = run.task.parameterisation, run.task.goal
    if not 0 < len(parameterisation.labels()) <= MOST_GAINS:
        return None
    if goal.specs:
        return Sensitivity(False, "With specs, a gain is held by its limits, so no ranges are given.")
    if run.rounds is not None and not run.training.state.recent_probes:
        return Sensitivity(False, "How far each gain can move is measured by real probes, and this run needed none.")
    level = float(goal.returns(score.scores).mean()) if score else math.nan
    level = level if math.isfinite(level) else run.history.last().get("median_return", 0.0)
    found = _analyse(
        parameterisation,
        parameterisation.coordinates(chosen.theta),
        run.training.state.recent_probes,
        NOTICEABLE * abs(level),
    )
    ranges = {index: ends for index, ends in enumerate(found.ranges.values()) if ends}
    if not ranges:
        return found
    seeds = 1 if score is None or score.is_exact else min(_CHECK_SEEDS, score.scores.seeds)
    cost = 2 * len(ranges) * seeds * len(goal.variants)
    if scorer is None or score is None or cost > _CHECK_SHARE * run.history.last()["episodes"]:
        return _doubted(found, "The ranges come from a parabola, and were not checked with episodes.")
    at_centre, wrong = goal.returns(score.scores.first(seeds)).mean(), []
    bounds = [parameterisation.theta(side) for side in parameterisation.bounds()]
    for index, ends in ranges.items():
        for end, bound in zip(ends, bounds, strict=True):
            moved = Candidate(np.where(np.arange(parameterisation.size) == index, end, chosen.theta), chosen.normaliser)
            loss = at_centre - goal.returns(scorer.scores(moved, seeds)).mean()
            least = -math.inf if math.isclose(end, bound[index]) else _LEAST_LOSS * found.drop
            if not least <= loss <= _MOST_LOSS * found.drop:
                wrong.append(f"{parameterisation.labels()[index]} = {end:.4g} costs {loss:.3g}")
    return _doubted(found, f"Played, some ends cost more or less than that: {'; '.join(wrong)}.") if wrong else found


def _doubted(found: Sensitivity, reason: str) -> Sensitivity:
    return replace(found, trusted=False, note=f"{reason} {found.note}".strip())


def _analyse(parameterisation: Parameterisation, centre: Array, probes: Sequence[Probed], drop: float) -> Sensitivity:
    equations = [_curvature_equations(points, costs) for points, costs in probes]
    equations = [(design, values) for design, values in equations if np.abs(design).max(initial=0) > _ROUNDING]
    if not equations:
        return Sensitivity(False, "This method measures no curvature. Tune with auto or a Newton method to get it.")
    if len(equations) < _FEWEST_UPDATES:
        return Sensitivity(False, "Too few updates to tell how far each gain can move.")
    hessian = _fit(equations, parameterisation.size)
    left_out = np.array(
        [_fit(equations[:k] + equations[k + 1 :], parameterisation.size) for k in range(len(equations))]
    )
    error = np.sqrt((len(equations) - 1) * left_out.var(axis=0))  # the jackknife's
    diagonal, labels = np.diag(hessian), parameterisation.labels()
    known = diagonal > _CERTAINTY * np.diag(error)
    ranges: dict[str, tuple[float, float] | None] = dict.fromkeys(labels)
    for index in np.flatnonzero(known):
        move = np.eye(parameterisation.size)[index] * math.sqrt(2 * drop / diagonal[index])
        ranges[labels[index]] = (
            float(parameterisation.theta(centre - move)[index]),
            float(parameterisation.theta(centre + move)[index]),
        )
    trade_offs = []
    for i, j in zip(*np.triu_indices(parameterisation.size, 1), strict=True):
        if known[i] and known[j] and abs(hessian[i, j]) > _CERTAINTY * error[i, j]:
            coupling = float(np.clip(hessian[i, j] / math.sqrt(diagonal[i] * diagonal[j]), -1, 1))
            if abs(coupling) >= _STRONG_COUPLING:
                trade_offs.append((labels[i], labels[j], coupling))
    unclear = [label for label, found in ranges.items() if found is None]
    note = f"The return is too noisy, or too flat, to give a range for {', '.join(unclear)}." if unclear else ""
    if np.isnan(hessian).any():
        note += " These probes do not measure every pair of gains, so trade-offs may be missing."
    trade_offs.sort(key=lambda each: -abs(each[2]))
    return Sensitivity(not unclear, note.strip(), drop, ranges, trade_offs, hessian)


def _curvature_equations(points: Array, costs: Array) -> tuple[Array, Array]:
    """cost = c + g·u + ½uᵀHu, with each update's own c and g projected out, since they belong to its seed."""
    usable = np.isfinite(costs)
    if usable.sum() > 2:
        gaps = costs - costs[usable].min()
        usable &= gaps <= _UNSTABLE * np.median(gaps[usable])
    if usable.sum() < 3:
        return np.zeros((0, 0)), np.zeros(0)
    offsets, costs = points[usable] - points[usable].mean(axis=0), costs[usable] - costs[usable].min()
    size = np.abs(offsets).max() or 1.0
    offsets = offsets / size
    rows, columns = np.triu_indices(offsets.shape[1])
    quadratic = offsets[:, rows] * offsets[:, columns] * np.where(rows == columns, 0.5, 1.0)
    linear = np.column_stack([np.ones(len(costs)), offsets])
    both = np.column_stack([quadratic, costs / size**2])
    both -= linear @ np.linalg.lstsq(linear, both, rcond=_ROUNDING)[0]
    return both[:, :-1], both[:, -1]


def _fit(equations: list[tuple[Array, Array]], size: int) -> Array:
    """NaN for an entry that the equations leave open."""
    normal = sum(design.T @ design for design, _ in equations)
    inverse = np.linalg.pinv(normal, rcond=_ROUNDING / 10, hermitian=True)
    entries = inverse @ sum(design.T @ values for design, values in equations)
    entries[np.diag(inverse @ normal) < _DETERMINED] = np.nan
    hessian = np.zeros((size, size))
    hessian[np.triu_indices(size)] = hessian.T[np.triu_indices(size)] = entries
    return hessian
