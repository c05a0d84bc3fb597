"""A study's runs as tables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sa_control.app.study import statistics
from sa_control.app.study.folder import TABLES, Runs, files_of
from sa_control.app.study.record import EnvRecord, Job, RunRecord, StudyRecord
from sa_control.core.common.arrays import LARGEST, Array
from sa_control.core.storage.history import csv_text

MISS_COSTS = 2  # budgets, so that a run which misses the target counts as slower than any that reaches it
_THRESHOLDS = 101  # of a performance profile
_SUMMARY = (
    *("algo", "seeds", "return_iqm", "return_low", "return_high", "return_verdict"),
    *("solved", "steps_to_target", "steps_verdict"),
)
_TIMES = "seconds", "cpu_seconds"
_OVERALL = "algo", "envs", "runs", "failed", "iqm", "iqm_low", "iqm_high", "improvement", "solved", "steps_to_target"


class _Three(NamedTuple):
    """The tables that a study unpacks into."""

    summary: pd.DataFrame
    curves: pd.DataFrame
    runs: pd.DataFrame


class Study(_Three):
    """What `compare` and `merge` return. It unpacks as `summary, curves, runs`.

    Attributes:
        summary: a row for each environment and method.
        curves: each run's mean return against its steps.
        runs: a row for each run that has ended, with its error if it has failed.
        overall: a row for each method, over all the environments.
        improvement: the probability that a run of the row's method beats one of the column's.
        profiles: the share of each method's runs whose score is above each threshold.
        ranges: the returns that score 0 and 1, in each environment.
        missing: the runs that have not been made.
        times: each run's seconds on the wall and on a processor, without its scoring.
    """

    overall: pd.DataFrame
    improvement: pd.DataFrame
    profiles: pd.DataFrame
    ranges: pd.DataFrame
    missing: pd.DataFrame
    times: pd.DataFrame


class _Results:
    """One environment's runs, by method and seed."""

    def __init__(self, record: EnvRecord, runs: Mapping[str, list[RunRecord]], given_range: list[float] | None) -> None:
        self.record = record
        self.runs = {algo: own for algo, own in runs.items() if own}
        curves = [run.curve for own in runs.values() for run in own if run.curve]
        starts = _finite([curve[0][1] for curve in curves])
        finals = _finite([_final_return(run) for own in runs.values() for run in own])
        self._worst = min([*starts, *finals], default=math.nan)
        self.low, self.high = given_range or _usual_range(starts, finals, record.target)

    def returns(self, algo: str) -> Array:
        """Return a method's final returns. A failed run counts as the worst that any run has started or ended with."""
        values = [self._worst if run.error else run.curve[-1][1] for run in self.runs[algo]]
        return np.clip(values, -LARGEST, LARGEST)

    def scores(self, algo: str) -> Array:
        """Return its normalised scores. A policy that breaks a spec counts as a failed run does."""
        breaks_specs = [run.specs_met is False for run in self.runs[algo]]
        returns = np.where(breaks_specs, np.minimum(self._worst, self.returns(algo)), self.returns(algo))
        return np.nan_to_num((returns - self.low) / (self.high - self.low))  # where every run has failed at once, 0

    def steps(self, algo: str, of_a_miss: int) -> list[int]:
        """Return its steps to the target."""
        return [of_a_miss if run.steps_to_target is None else run.steps_to_target for run in self.runs[algo]]

    def summary(self, env: str) -> list[dict[str, Any]]:
        """Return a row for each method. A run that never reaches the target counts as the whole budget."""
        if not self.runs:
            return []
        budget = self.record.budget
        has_target = self.record.target < math.inf
        by_return = statistics.verdicts(self._by_seed(self._ranked), statistics.interquartile_mean)
        by_steps = statistics.verdicts(self._by_seed(lambda algo: -np.array(self.steps(algo, budget + 1))), np.median)
        is_ever_solved = any(run.steps_to_target is not None for own in self.runs.values() for run in own)
        rows = []
        for algo, own in self.runs.items():
            solved = np.mean([run.steps_to_target is not None for run in own]) if has_target else math.nan
            steps = float(np.median(self.steps(algo, budget))) if has_target else math.nan
            returns = *statistics.with_interval([self.returns(algo)]), by_return[algo]
            cells = algo, len(own), *returns, solved, steps, by_steps[algo] if is_ever_solved else ""
            rows.append(
                {**dict(zip(_SUMMARY, cells, strict=True)), "env": env, "failed": sum(bool(run.error) for run in own)}
            )
        return rows

    def _ranked(self, algo: str) -> Array:
        """Return the returns to rank by, in which a run that fails or breaks a spec comes last."""
        is_last = [bool(run.error) or run.specs_met is False for run in self.runs[algo]]
        return np.where(is_last, -LARGEST, self.returns(algo))

    def _by_seed(self, values_of: Any) -> dict[str, dict[int, float]]:
        seeds = {algo: [run.job.seed for run in own] for algo, own in self.runs.items()}
        return {algo: dict(zip(own, values_of(algo).tolist(), strict=True)) for algo, own in seeds.items()}


def _finite(values: list[float]) -> list[float]:
    return [each for each in values if math.isfinite(each)]


def _final_return(run: RunRecord) -> float:
    return math.nan if run.error else run.curve[-1][1]


def _usual_range(starts: list[float], finals: list[float], target: float) -> list[float]:
    """Return the untuned policies' median return, and the target or else the best final return, if that is higher."""
    low = float(np.median(starts)) if starts else 0.0
    higher = [each for each in (target, max(finals, default=low)) if low < each < math.inf]
    return [low, higher[0] if higher else low + (abs(low) or 1.0)]


def study_of(record: StudyRecord, runs: Runs) -> Study:
    """Return the tables of what the record asks for."""
    results = {}
    for env in record.envs:
        jobs = {algo: [Job(env, algo, seed) for seed in record.seeds] for algo in record.algos}
        ended = {algo: [runs[job] for job in own if job in runs] for algo, own in jobs.items()}
        results[env] = _Results(record.environments[env], ended, record.ranges.get(env))
    table = _runs_table(results)
    points = [
        (algo, run.job.seed, *point, env)
        for env, each in results.items()
        for algo, own in each.runs.items()
        for run in own
        for point in run.curve
    ]
    study = Study(
        _summary(results, table), pd.DataFrame(points, columns=["algo", "seed", "steps", "mean_return", "env"]), table
    )
    # A method that lacks an environment has no overall figure, since that could not be compared with the others'.
    complete = [algo for algo in record.algos if all(algo in each.runs for each in results.values())]
    scores = {algo: [each.scores(algo) for each in results.values()] for algo in complete}
    study.improvement = _improvement(scores)
    rows = [_overall(algo, results, scores.get(algo), study.improvement) for algo in record.algos]
    study.overall = pd.DataFrame(rows, columns=list(_OVERALL))
    study.profiles = _profiles(scores)
    ranges = [(env, each.low, each.high) for env, each in results.items()]
    study.ranges = pd.DataFrame(ranges, columns=["env", "low", "high"])
    study.missing = pd.DataFrame([job for job in record.jobs() if job not in runs], columns=list(Job._fields))
    ran = [run for each in results.values() for own in each.runs.values() for run in own]
    study.times = pd.DataFrame(
        [(*run.job, run.seconds, run.cpu_seconds) for run in ran], columns=[*Job._fields, *_TIMES]
    )
    study.times = study.times.astype(dict.fromkeys(_TIMES, float))
    return study


def _runs_table(results: Mapping[str, _Results]) -> pd.DataFrame:
    scored = [
        (run, score)
        for each in results.values()
        for algo, own in each.runs.items()
        for run, score in zip(own, each.scores(algo).tolist(), strict=True)
    ]
    runs = [run for run, _ in scored]
    table = pd.DataFrame({"algo": [run.job.algo for run in runs], "seed": [run.job.seed for run in runs]})
    table["final_return"] = np.array([_final_return(run) for run in runs], dtype=float)
    table["steps_to_target"] = np.array([run.steps_to_target for run in runs], dtype=float)
    table["nmse"] = np.array([run.nmse for run in runs], dtype=float)
    has_specs = any(each.record.layer.settings.get("specs") for each in results.values())
    if has_specs or any(run.specs_met is not None for run in runs):
        table["specs_met"] = pd.array([run.specs_met for run in runs], dtype="boolean")
    table["env"] = [run.job.env for run in runs]
    table["policy_file"] = [str(files_of(run.job)[0]) if run.has_files else None for run in runs]
    table["history_file"] = [str(files_of(run.job)[1]) if run.has_files else None for run in runs]
    table["score"] = np.array([score for _, score in scored], dtype=float)
    table["error"] = [run.error for run in runs]
    table["versions"] = [" ".join(f"{name}=={each}" for name, each in run.versions.items()) for run in runs]
    for name in dict.fromkeys(name for run in runs for name in run.metrics):
        table[name] = [run.metrics.get(name, math.nan) for run in runs]
    return table


def _summary(results: Mapping[str, _Results], runs: pd.DataFrame) -> pd.DataFrame:
    rows = [row for env, each in results.items() for row in each.summary(env)]
    summary = pd.DataFrame(rows, columns=[*_SUMMARY, "env", "failed"])
    by_cell = runs.groupby(["env", "algo"], sort=False)
    if runs["nmse"].notna().any():
        summary.insert(len(_SUMMARY), "nmse", by_cell["nmse"].median().to_numpy())
    if "specs_met" in runs:
        summary.insert(len(_SUMMARY), "specs_met", by_cell["specs_met"].mean().to_numpy(float, na_value=math.nan))
    for name in runs.columns[runs.columns.get_loc("versions") + 1 :]:
        summary[name] = by_cell[name].mean().to_numpy()
    return summary


def _improvement(scores: Mapping[str, list[Array]]) -> pd.DataFrame:
    rows = [[statistics.probability_of_improvement(own, other) for other in scores.values()] for own in scores.values()]
    return pd.DataFrame(rows, index=list(scores), columns=list(scores))


def _overall(
    algo: str, results: Mapping[str, _Results], scores: list[Array] | None, improvement: pd.DataFrame
) -> dict[str, Any]:
    own = [each for each in results.values() if algo in each.runs]
    runs = [run for each in own for run in each.runs[algo]]
    row: dict[str, Any] = {"algo": algo, "envs": len(own), "runs": len(runs)}
    row["failed"] = sum(bool(run.error) for run in runs)
    if scores is None:
        return row
    row |= zip(("iqm", "iqm_low", "iqm_high"), statistics.with_interval(scores), strict=True)
    row["improvement"] = improvement.loc[algo].drop(algo).mean()
    if with_target := [each for each in own if each.record.target < math.inf]:
        solved = [[run.steps_to_target is not None for run in each.runs[algo]] for each in with_target]
        steps = [each.steps(algo, MISS_COSTS * each.record.budget) for each in with_target]
        row["solved"] = float(np.mean([np.mean(each) for each in solved]))
        row["steps_to_target"] = geometric_mean([geometric_mean([max(1, one) for one in each]) for each in steps])
    return row


def _profiles(scores: Mapping[str, list[Array]]) -> pd.DataFrame:
    """The thresholds run from 0 to the highest score, or at least to 1."""
    highest = max([1.0, *(float(each.max()) for own in scores.values() for each in own)])
    thresholds = np.linspace(0, highest, _THRESHOLDS)
    rows = [
        (algo, *pair)
        for algo, own in scores.items()
        for pair in zip(thresholds.tolist(), statistics.performance_profile(own, thresholds).tolist(), strict=True)
    ]
    return pd.DataFrame(rows, columns=["algo", "threshold", "share"])


def as_csv(study: Study) -> dict[str, str]:
    """Return the tables that a folder keeps, in which a label stays text."""
    texts = {}
    for name in TABLES:
        table = getattr(study, name)
        if name == "improvement":
            table = table.rename_axis("algo").reset_index(allow_duplicates=True)
        cells = table.astype(object).where(table.notna(), "")
        texts[name] = csv_text([list(table.columns), *cells.to_numpy().tolist()])
    return texts
