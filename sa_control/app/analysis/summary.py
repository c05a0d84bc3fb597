"""The statistics of a comparison."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sa_control.core.common.arrays import LARGEST, Array

BEST = "best"
WITHIN_NOISE = "within noise"
WORSE = "worse"
FEWEST_SEEDS = 6  # below which a signed-rank test cannot reject
_TAIL_PROBABILITY = 0.025  # of a 95% interval
_RESAMPLES = 2000  # of the bootstrap; more would hardly move its ends


def interquartile_mean(values: Any, axis: int = -1) -> Any:
    """Return the mean of the middle half."""
    return stats.trim_mean(values, 0.25, axis=axis)


def with_interval(values: Array) -> tuple[float, float, float]:
    """Return the interquartile mean, and its 95% percentile bootstrap interval."""
    if len(values) < 2:
        return float(values[0]), math.nan, math.nan
    resampled = interquartile_mean(np.random.default_rng(0).choice(values, (_RESAMPLES, len(values))))
    low, high = np.percentile(resampled, [100 * _TAIL_PROBABILITY, 100 * (1 - _TAIL_PROBABILITY)], method="nearest")
    return float(interquartile_mean(values)), float(low), float(high)


def _verdicts(table: pd.DataFrame, typical: Callable[[Array], float]) -> dict[str, str]:
    """Test each column against the highest, by a signed-rank test over the seeds. Under six seeds it cannot reject."""
    best = max(table.columns, key=lambda algo: typical(table[algo].to_numpy()))
    verdicts = {}
    for algo in table.columns:
        gaps = np.clip(table[best], -LARGEST, None) - np.clip(table[algo], -LARGEST, None)
        gaps = gaps[gaps != 0].to_numpy()
        clear = len(gaps) >= FEWEST_SEEDS and stats.wilcoxon(gaps, alternative="greater").pvalue < _TAIL_PROBABILITY
        verdicts[algo] = WORSE if clear else WITHIN_NOISE
    return verdicts | {best: BEST}


def summarise(runs: pd.DataFrame, budget: int, has_target: bool) -> pd.DataFrame:
    """Return one row for each method. A run that never reaches the target counts as the whole budget."""
    algos = list(runs["algo"].unique())
    returns = runs.pivot(index="seed", columns="algo", values="final_return")[algos]
    steps = runs.pivot(index="seed", columns="algo", values="steps_to_target")[algos].astype(float)
    # A policy that breaks a spec ranks below any that keeps them, whatever its return.
    kept = (
        runs["final_return"].where(runs["specs_met"].fillna(True), -LARGEST)
        if "specs_met" in runs
        else runs["final_return"]
    )
    by_return = _verdicts(
        runs.assign(kept=kept).pivot(index="seed", columns="algo", values="kept")[algos], interquartile_mean
    )
    by_steps = _verdicts(-steps.fillna(budget + 1), lambda values: float(np.median(values)))
    rows = []
    for algo in algos:
        row: dict[str, Any] = {"algo": algo, "seeds": len(returns)}
        row |= zip(("return_iqm", "return_low", "return_high"), with_interval(returns[algo].to_numpy()), strict=True)
        row["return_verdict"] = by_return[algo]
        row["solved"] = steps[algo].notna().mean() if has_target else math.nan
        row["steps_to_target"] = steps[algo].fillna(budget).median() if has_target else math.nan
        row["steps_verdict"] = by_steps[algo] if steps.notna().any(axis=None) else ""
        if "specs_met" in runs:
            row["specs_met"] = runs.loc[runs["algo"] == algo, "specs_met"].astype(float).mean()
        if runs["nmse"].notna().any():
            row["nmse"] = runs.loc[runs["algo"] == algo, "nmse"].median()
        rows.append(row)
    return pd.DataFrame(rows)
